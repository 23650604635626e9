"""The priors module."""
