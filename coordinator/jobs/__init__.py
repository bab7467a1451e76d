"""The functions behind the commands: read, solve, assemble a result."""
