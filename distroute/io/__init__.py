"""Scenario files in, result folders out."""
