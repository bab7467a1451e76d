"""Maximum likelihood, its standard errors, and cross-validation."""
