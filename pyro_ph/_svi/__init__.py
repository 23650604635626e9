"""Estimation by Pyro's stochastic variational inference."""
