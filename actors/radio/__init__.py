"""The emulated radio: what becomes of each message, on a simulated clock."""
