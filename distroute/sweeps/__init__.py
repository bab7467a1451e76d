"""A command run over a grid of settings: the grid, and the table of its points."""
