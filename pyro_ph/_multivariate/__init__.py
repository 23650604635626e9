"""The multivariate distributions."""
