"""The optimal policy: by policy or value iteration, and under a floor on revenue."""
