"""Logit equilibrium with flow-dependent capacities."""
