"""Checks a stored negotiation against its own files, with a second implementation of the model.

Nothing here uses the link costs, the logit or the equilibrium of the solver, so a fault in those shows as a
failure. The file readers and the shortest paths are shared. `stored` reads a result, `model` and
`equilibrium` are the second implementation, `figures` recomputes what a result states, and `checks` compares.
`peak` holds the same for departure times and queues.
"""
