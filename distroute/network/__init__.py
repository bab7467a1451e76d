"""Links, demand, costs, shortest paths and route sets."""
