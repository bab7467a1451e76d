"""The radio as the coordinator runs it: shares of each channel, surveys of users, and figures."""
