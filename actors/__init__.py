"""The parties of a negotiation, their messages and their hosts. Internal."""
