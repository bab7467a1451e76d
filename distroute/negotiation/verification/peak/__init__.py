"""The second implementation of the peak model. It uses nothing of `negotiation.peak` but its settings."""
