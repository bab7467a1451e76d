"""The riders' equilibrium, the rebalancing of empty vehicles, and the operator's decisions."""
