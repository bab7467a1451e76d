"""Offers as an agency handles them: its own from a file, and in whole steps of money."""
