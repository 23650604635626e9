"""Phase-type distributions for PyTorch and Pyro."""

from . import build, constraints, datasets, diagnostics, nn, plot, priors, risk, transforms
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
from ._em.trainer import EMTrainer
from ._fit.fit import fit
from ._fit.posterior import Posterior
from ._fit.result import FitResult
from ._fit.target import fit_distribution
from ._fit.verdict import FitWarning
from ._multivariate import *  # noqa: F403
from ._pyro import *  # noqa: F403
from ._saving import *  # noqa: F403
from ._selection import *  # noqa: F403
from ._version import __version__

__all__ = [
    "EMTrainer",
    "FitResult",
    "FitWarning",
    "InhomogeneousPhaseType",
    "MatrixGEV",
    "MatrixGompertz",
    "MatrixLogLogistic",
    "MatrixLognormal",
    "MatrixPareto",
    "MatrixWeibull",
    "Observations",
    "PhaseType",
    "Posterior",
    "__version__",
    "build",
    "constraints",
    "datasets",
    "diagnostics",
    "fit",
    "fit_distribution",
    "nn",
    "plot",
    "priors",
    "risk",
    "transforms",
]
