"""Distributions in a file: the class's public name, and its constructor's arguments."""

import math
from typing import Any

from torch import Tensor
from torch.distributions import Transform

from .._distributions import families
from .._distributions.base import Base, Rates
from .._distributions.inhomogeneous import InhomogeneousPhaseType
from .._distributions.named import from_transform
from .._distributions.phase_type import PhaseType
from .._multivariate import BivariateIPH, BivariatePhaseType, InhomogeneousMPHStar, MPHStar
from .._numerics.layout import broadcast_shape
from .node import DTYPES, Node, write_array, write_dtype
from .transforms import read_transform, write_transform

__all__ = ["read_distribution", "write_distribution"]

_CLASSES: dict[str, Any] = {
    "PhaseType": PhaseType,
    "InhomogeneousPhaseType": InhomogeneousPhaseType,
    "MatrixPareto": families.MatrixPareto,
    "MatrixWeibull": families.MatrixWeibull,
    "MatrixGompertz": families.MatrixGompertz,
    "MatrixLognormal": families.MatrixLognormal,
    "MatrixLogLogistic": families.MatrixLogLogistic,
    "MatrixGEV": families.MatrixGEV,
    "MPHStar": MPHStar,
    "InhomogeneousMPHStar": InhomogeneousMPHStar,
    "BivariatePhaseType": BivariatePhaseType,
    "BivariateIPH": BivariateIPH,
}
_NAMES = {cls: name for name, cls in _CLASSES.items()}
_BIVARIATE = BivariatePhaseType, BivariateIPH
_REWARDED = MPHStar, InhomogeneousMPHStar
_PLAIN = PhaseType, MPHStar, BivariatePhaseType
_OPTIONAL = "rate", "atom"
_MAX_BROADCAST = 2**24


def write_distribution(distribution: Any) -> dict[str, Any]:
    d, cls = distribution, type(distribution)
    if cls not in _NAMES:
        raise TypeError(
            f"cannot save a {cls.__name__}: only pyro_ph's own distribution classes and the "
            "results of fit and select can be saved; build one of those from its parameters"
        )
    transforms = [] if cls in _PLAIN else d.transforms if d.event_shape else [d.transform]
    return {
        "class": _NAMES[cls],
        "parameters": {name: write_array(value) for name, value in d._parameters.items()},
        "transforms": [write_transform(transform) for transform in transforms],
        "batch_shape": list(d.batch_shape),
        "dtype": None if d._dtype is None else write_dtype(d._dtype),
        "validate_args": True if d._refuse_nan else None if d._validate_args else False,
    }


def read_distribution(node: Node) -> Base:
    fields = node.fields(
        "class", "parameters", "transforms", "batch_shape", "dtype", "validate_args"
    )
    cls = fields["class"].lookup(_CLASSES)
    arguments, keywords = _arguments(cls, fields["parameters"])
    keywords["validate_args"] = fields["validate_args"].optional(Node.flag)
    transforms = fields["transforms"].each(read_transform)
    with node.blamed():
        new = _build(cls, arguments, transforms, keywords).expand(fields["batch_shape"].shape())
    new._dtype = fields["dtype"].optional(lambda item: item.lookup(DTYPES))
    return new


def _arguments(cls: type, node: Node) -> tuple[list[Any], dict[str, Any]]:
    """The constructor's arguments before the transforms, and its keywords."""
    before, matrix, after = ["initial_probs"], "subintensity", ["rewards"] * (cls in _REWARDED)
    if cls in _BIVARIATE:
        before, matrix = [*before, "t11", "t12"], "t22"
    pieces = [matrix] if matrix in node.members() else ["transition_rates", "exit_rates"]
    optional = () if cls in _BIVARIATE + _REWARDED else _OPTIONAL
    fields = node.fields(*before, *pieces, *after, optional=optional)
    given: dict[str, Any] = {name: item.array() for name, item in fields.items()}
    keywords = {name: given.pop(name) for name in optional if name in given}
    with node.blamed():
        _check_broadcast(given)
    if matrix not in given:
        given[matrix] = Rates(*(given[name] for name in pieces))
    return [given[name] for name in (*before, matrix, *after)], keywords


def _check_broadcast(chain: dict[str, Tensor]) -> None:
    """Refuse a chain whose checks would take far more memory than its parameters do."""
    vectors = "initial_probs", "exit_rates"
    batch = broadcast_shape(x.shape[: -1 if name in vectors else -2] for name, x in chain.items())
    phases = max(x.shape[-1:].numel() for name, x in chain.items() if name != "rewards")
    held = sum(x.numel() for x in chain.values())
    if math.prod(batch) * phases**2 > max(_MAX_BROADCAST, 128 * held):
        raise ValueError(
            f"its {held} numbers broadcast to {tuple(batch)} chains, too many to check; "
            "save the batch in parts"
        )


def _build(
    cls: Any, arguments: list[Any], transforms: tuple[Transform, ...], keywords: dict[str, Any]
) -> Base:
    if cls in (BivariateIPH, InhomogeneousMPHStar):
        return cls(*arguments, transforms, **keywords)
    count = int(cls not in _PLAIN)
    if len(transforms) != count:
        raise ValueError(f"{_NAMES[cls]} takes {count} transforms, but has {len(transforms)}")
    if cls in (*_PLAIN, InhomogeneousPhaseType):
        return cls(*arguments, *transforms, **keywords)
    new = from_transform(arguments[0], arguments[1], transforms[0], **keywords)
    if type(new) is not cls:
        raise ValueError(f"{_NAMES[cls]} cannot have the transform {transforms[0]}")
    return new
