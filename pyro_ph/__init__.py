"""Phase-type distributions for PyTorch and Pyro."""

from . import build, constraints, datasets, nn, priors, risk, transforms
from ._data.observations import Observations
from ._distributions.families import (
    MatrixGEV,
    MatrixGompertz,
    MatrixLogLogistic,
    MatrixLognormal,
    MatrixPareto,
    MatrixWeibull,
)
from ._distributions.inhomogeneous import InhomogeneousPhaseType
from ._distributions.phase_type import PhaseType
from ._multivariate import *  # noqa: F403
from ._pyro import *  # noqa: F403
from ._version import __version__

__all__ = [
    "InhomogeneousPhaseType",
    "MatrixGEV",
    "MatrixGompertz",
    "MatrixLogLogistic",
    "MatrixLognormal",
    "MatrixPareto",
    "MatrixWeibull",
    "Observations",
    "PhaseType",
    "__version__",
    "build",
    "constraints",
    "datasets",
    "nn",
    "priors",
    "risk",
    "transforms",
]
