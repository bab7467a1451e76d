"""Day-to-day toll policies."""
