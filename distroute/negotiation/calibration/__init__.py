"""Fits the baseline's time sensitivity, demand and capacity to counts and observed times.

`search` runs trials on a lattice and moves to the best place, `surface` interpolates the trials around one
place, and `regression` finds the best values on that surface, with their covariance.
"""
