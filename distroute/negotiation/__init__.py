"""Fair route incentives."""
