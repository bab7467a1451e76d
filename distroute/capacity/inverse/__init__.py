"""The inverse model, which estimates the interactions from observed flows."""
