"""Static traffic assignment."""
