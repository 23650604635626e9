"""Transforms in a file: by a registered name, and their parameters."""

from typing import Any, TypeVar

import numpy as np
import torch
from torch.distributions import Transform

from .. import transforms
from ..transforms import TimeChange
from ..transforms._base import _Foreign
from .node import Node, write_array

__all__ = ["read_transform", "register_transform", "write_transform"]

T = TypeVar("T", bound=type[Transform])

_CLASSES: dict[str, type[Transform]] = {
    "Identity": transforms.Identity,
    "Pareto": transforms.Pareto,
    "Weibull": transforms.Weibull,
    "Gompertz": transforms.Gompertz,
    "Lognormal": transforms.Lognormal,
    "LogLogistic": transforms.LogLogistic,
    "GEV": transforms.GEV,
}
_NAMES = {cls: name for name, cls in _CLASSES.items()}
_BOOKKEEPING = {"_inv", "_cache_size", "_cached_x_y", "_untyped", "fixed"}


def register_transform(cls: T, name: str | None = None) -> T:
    """Let `save` and `load` handle your own transform. It also serves as a class decorator.

    A file holds the name and the parameters, never code, so the program that loads it must
    register the class too. It is rebuilt as ``cls(**parameters)``.

    Args:
        cls: a subclass of `pyro_ph.transforms.TimeChange`, or a torch `Transform` class
            whose constructor needs no arguments.
        name: its name in files; by default the class's.

    Returns:
        `cls`.

    Example:
        >>> register_transform(torch.distributions.ExpTransform, "exp").__name__
        'ExpTransform'
    """
    if not (isinstance(cls, type) and issubclass(cls, Transform)):
        raise TypeError(
            f"cls must be a transform's class, but is {cls!r}; call register_transform(cls, name)"
        )
    name = cls.__name__ if name is None else name
    if not isinstance(name, str) or not name:
        raise TypeError(f"name must be some text, but is {name!r}")
    # The same definition may come again, as when a notebook's cell is run twice.
    if _origin(_CLASSES.get(name, cls)) != _origin(cls):
        raise ValueError(f"name {name!r} belongs to {_origin(_CLASSES[name])}; choose another")
    _CLASSES[name] = cls
    if not cls.__module__.startswith(transforms.__name__):
        _NAMES[cls] = name
    return cls


def _origin(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def write_transform(transform: Transform) -> dict[str, Any]:
    if isinstance(transform, _Foreign):
        transform = transform.wrapped
    cls = type(transform)
    if cls not in _NAMES:
        raise TypeError(
            f"cannot save the transform {cls.__name__}, because a file holds no code; call "
            f"pyro_ph.register_transform({cls.__name__}) before saving, and before loading"
        )
    record: dict[str, Any] = {"name": _NAMES[cls], "parameters": {}, "fixed": [], "untyped": []}
    parameters = {}
    if isinstance(transform, TimeChange):
        parameters = transform.parameters
        record["parameters"] = {name: write_array(value) for name, value in parameters.items()}
        record["fixed"], record["untyped"] = sorted(transform.fixed), sorted(transform._untyped)
    _check_rebuilt(transform, parameters)
    return record


def _check_rebuilt(transform: Transform, parameters: dict[str, Any]) -> None:
    """Refuse a transform that its parameters do not determine."""
    cls = type(transform)
    problem = f"cannot save the transform {cls.__name__}: {cls.__name__}({', '.join(parameters)})"
    cure = "write it as a pyro_ph.transforms.TimeChange with all its state in arg_constraints"
    try:
        ours, rebuilt = vars(transform), vars(cls(**parameters))
    except TypeError as error:
        raise TypeError(f"{problem} does not rebuild it ({error}); {cure}") from None
    names = (ours.keys() | rebuilt.keys()) - _BOOKKEEPING
    if lost := sorted(name for name in names if not _same(ours.get(name), rebuilt.get(name))):
        raise TypeError(f"{problem} does not give back its {lost}; {cure}")


def _same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if isinstance(first, torch.Tensor) and isinstance(second, torch.Tensor):
        return torch.equal(first, second)
    return np.array_equal(first, second)


def read_transform(node: Node) -> Transform:
    fields = node.fields("name", "parameters", "fixed", "untyped")
    name = fields["name"].text()
    if name not in _CLASSES:
        fields["name"].fail(
            f"is {name!r}, which is not a registered transform; define its class and call "
            f"pyro_ph.register_transform(cls, {name!r}) before loading"
        )
    cls = _CLASSES[name]
    known = list(cls.arg_constraints) if issubclass(cls, TimeChange) else []
    parameters = {key: item.array() for key, item in fields["parameters"].fields(*known).items()}
    fixed, untyped = (
        frozenset(fields[key].each(lambda item: item.choice(known))) for key in ("fixed", "untyped")
    )
    with node.blamed():
        transform = cls(**parameters)  # type: ignore[arg-type]
    if isinstance(transform, TimeChange):
        transform.fixed, transform._untyped = fixed, untyped
    return transform
