"""A layered network from zones and trip records."""
