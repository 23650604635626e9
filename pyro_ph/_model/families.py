"""The named families in a fit: first guesses, and the plainest form of a fitted transform."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..transforms import (
    GEV,
    Gompertz,
    Identity,
    LogLogistic,
    Lognormal,
    Pareto,
    TimeChange,
    Weibull,
)
from .landmarks import Landmarks

__all__ = ["FAMILIES", "family_name", "guesses", "has_redundancy", "simplified"]

FAMILIES: dict[str, type[TimeChange]] = {
    "ph": Identity,
    "pareto": Pareto,
    "weibull": Weibull,
    "gompertz": Gompertz,
    "lognormal": Lognormal,
    "loglogistic": LogLogistic,
    "gev": GEV,
}
_GUMBEL_SPREAD = math.pi / math.sqrt(6)  # the standard deviation of a log-exponential


def family_name(transform: TimeChange) -> str:
    """The name that `fit` knows the transform's family by, or else that of its class."""
    known = (name for name, kind in FAMILIES.items() if type(transform) is kind)
    return next(known, type(getattr(transform, "wrapped", transform)).__name__)


def _spread(marks: Landmarks, function: Callable[[Tensor], Tensor]) -> float:
    """A standard deviation of ``function(x)``, not so small that the extremes overflow."""
    low, high = function(marks.extremes).tolist()
    return max(float(function(marks.quantiles).std()), (high - low) / 15) or 1.0


def guesses(name: str, marks: Landmarks) -> list[TimeChange]:
    """Transforms of the family under which the data are plausible; the plainest first."""
    median, (least, greatest) = float(marks.median), marks.extremes.tolist()
    if name == "pareto":
        return [Pareto(median * factor) for factor in (2, 0.2, 20)]
    if name == "weibull":
        return [Weibull(_GUMBEL_SPREAD / _spread(marks, torch.log), median)]
    if name == "gompertz":
        steep = min(_GUMBEL_SPREAD / _spread(marks, torch.clone), 100 / greatest)
        return [Gompertz(1 / greatest), Gompertz(steep)]
    if name == "lognormal":
        reach = abs(math.log(math.log1p(median))) + 1e-9
        return [
            Lognormal(min(_GUMBEL_SPREAD / _spread(marks, lambda x: x.log1p().log()), 100 / reach))
        ]
    if name == "loglogistic":
        beta = 1.8 / _spread(marks, torch.log)
        return [LogLogistic(median, beta), LogLogistic(greatest, 0.7 * beta)]
    if name == "gev":
        scale = _spread(marks, torch.clone) / _GUMBEL_SPREAD
        below = max(median - least, (greatest - least) * 1e-9) or 1.0
        heavy = [GEV(median, 1.1 * xi * below, xi) for xi in (0.4, 1.5)]
        return [GEV(median, scale, 0.0), *heavy]
    return [Identity()]


def has_redundancy(transform: TimeChange) -> bool:
    """Whether the free parameters can also rescale time, which the matrix does already."""
    return type(transform) is GEV and not transform.fixed & {"loc", "scale"}


def simplified(transform: TimeChange, mean_time: float) -> tuple[TimeChange, float]:
    """An equal model in its usual form: the new transform, and the factor for the rates."""
    if type(transform) is Weibull:
        log_factor = -float(transform.beta * transform.scale.log())
        if abs(log_factor) < 280:
            return transform.replace(scale=1.0), math.exp(log_factor)
    if isinstance(transform, GEV) and has_redundancy(transform):  # make the mean time one
        loc = transform(transform.loc.new_tensor(mean_time))
        return transform.replace(
            loc=loc, scale=transform.scale * mean_time**-transform.xi
        ), mean_time
    return transform, 1.0
