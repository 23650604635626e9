"""Constraints on the parameters of phase-type distributions, for `pyro.param` and guides."""

from ._parameters import InitialProbs, Rewards, Subintensity, rewards, subintensity
from ._support import _Columns as _Columns
from ._support import _Image as _Image

__all__ = ["InitialProbs", "Rewards", "Subintensity", "rewards", "subintensity"]
