"""link-admm: the steps of groups and of RSUs, the projection onto agreement, and the stopping rule."""
