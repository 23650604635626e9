"""The distributions as parts of Pyro models."""

from .initialization import init_to_fit

__all__ = ["init_to_fit"]
