"""The equilibrium: by Newton on the dual or by Frank-Wolfe, or the proof that there is none."""
