"""Attributes, observed trips and saved models, read and checked."""
