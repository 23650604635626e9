"""The maps ``y -> x`` that turn a phase-type time into an inhomogeneous one."""

from ._base import TimeChange
from ._gev import GEV
from ._positive import Gompertz, Identity, LogLogistic, Lognormal, Pareto, Weibull

__all__ = [
    "GEV",
    "Gompertz",
    "Identity",
    "LogLogistic",
    "Lognormal",
    "Pareto",
    "TimeChange",
    "Weibull",
]
