"""The arguments of `fit` that steer the estimator."""

import dataclasses
import math
import numbers
import os
from collections.abc import Callable
from typing import Any

from torch.nn import Module

__all__ = ["Options", "VariationalOptions", "check_count"]


def check_count(name: str, value: Any, least: int) -> int:
    """`value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, but is {value!r}")
    return int(value)


@dataclasses.dataclass(frozen=True)
class Options:
    """See `fit`. None leaves the choice to the estimator."""

    starts: int | None = None
    seed: int = 0
    max_iter: int | None = None
    tol: float | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        check_count("seed", self.seed, 0)
        if self.starts is not None:
            check_count("starts", self.starts, 1)
        if self.max_iter is not None:
            check_count("max_iter", self.max_iter, 0)
        tol: Any = self.tol
        if tol is not None and not (isinstance(tol, numbers.Real) and 0 <= float(tol) < math.inf):
            raise ValueError(f"tol must be a finite number >= 0, but is {tol!r}")
        if self.progress not in (None, True, False):
            raise ValueError(f"progress must be True, False or None, but is {self.progress!r}")
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise TypeError(f"checkpoint must be a path, but is {self.checkpoint!r}")


@dataclasses.dataclass(frozen=True)
class VariationalOptions:
    """The arguments of `fit` that only SVI takes. None leaves the choice to it."""

    batch_size: int | None = None
    prior: Any = None
    guide: Callable[..., Any] | None = None
    draws: int | None = None

    def check(self, method: str, options: Options) -> None:
        """Refuse what `method` would otherwise ignore."""
        given = [
            k for k, v in vars(self).items() if not (v is None or (k == "prior" and v is False))
        ]
        if method != "svi":
            if given:
                raise ValueError(
                    f"{' and '.join(given)} cannot be used with method={method!r}; "
                    "pass method='svi'"
                )
            return
        if options.checkpoint is not None:
            raise ValueError(
                "checkpoint cannot be used with method='svi'; use method='em', or fit in stages "
                "with max_iter and pass each result as the next init"
            )
        for name in ("batch_size", "draws"):
            if name in given:
                check_count(name, getattr(self, name), 1)
        if "prior" not in given and (idle := [k for k in given if k != "batch_size"]):
            raise ValueError(
                f"{' and '.join(idle)} cannot be used without a prior; pass prior=True"
            )
        if "guide" in given and (isinstance(self.guide, Module) or not callable(self.guide)):
            raise TypeError(
                "guide must be an autoguide class, such as pyro.infer.autoguide.AutoNormal, or a "
                f"function that makes a guide from a model, but is {self.guide!r}"
            )
