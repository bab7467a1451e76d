"""The users: where their data come from, how they choose, and what they reveal."""
