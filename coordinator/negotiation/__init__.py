"""The coordinator of a negotiation: placement, post, round loops and projection."""
