"""The arguments of `fit` that steer the estimator."""

import dataclasses
import math
import numbers
import os
from typing import Any

__all__ = ["Options", "check_count"]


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
