"""The threshold rule as a mixed-integer linear program."""
