"""Recursive logit route choice."""
