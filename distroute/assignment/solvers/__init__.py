"""The solvers of `ue` and `so` (deterministic.py) and of `sue` (stochastic.py)."""
