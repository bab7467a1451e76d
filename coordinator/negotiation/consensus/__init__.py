"""The coordinator of consensus-admm."""
