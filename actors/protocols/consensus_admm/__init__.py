"""The parties of consensus-admm."""
