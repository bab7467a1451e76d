"""How messages travel between the coordinator and the hosts, and what they cost."""
