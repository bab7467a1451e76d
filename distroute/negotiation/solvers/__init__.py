"""The mathematics of each protocol. Their parties and messages are in `actors.protocols`."""
