"""Ready priors for the initial probabilities and the rates of a chain."""

from ._priors import OrderedCoxian, Prior, Structured

__all__ = ["OrderedCoxian", "Prior", "Structured"]
