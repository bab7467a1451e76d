"""The equilibrium under given offers, and its gradient in them, from sums over blocks of OD pairs."""
