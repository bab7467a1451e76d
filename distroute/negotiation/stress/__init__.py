"""A stored negotiation's offers, held fixed in worlds other than the one that they were made for."""
