"""Runs jobs: the command line, the Ray session and the round loop. Internal."""
