"""Incentives beside doing nothing, marginal-cost tolls and the system optimum, on the same users."""
