"""Which checkpoints a negotiation may resume from, and how older formats are read."""
