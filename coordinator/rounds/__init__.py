"""The one round loop, and all that it does for any protocol."""
