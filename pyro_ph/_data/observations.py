"""Exact, censored and truncated rows."""

import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._tensors import TensorLike, as_tensor

__all__ = ["Observations", "RowError", "column_names", "require_rows", "to_double"]


class RowError(ValueError):
    """Bad data: the problem, the first (row, value) pairs, their count, and the cure.

    Attributes:
        offset: the number of rows before the chunk in which they were found.
    """

    offset = 0

    def __str__(self) -> str:
        if len(self.args) != 4:  # Pyro rebuilds an exception from its text
            return super().__str__()
        problem, rows, count, cure = self.args
        listed = ", ".join(f"{row + self.offset} ({value})" for row, value in rows)
        more = f" and {count - len(rows)} more" if count > len(rows) else ""
        return f"{problem} in row{'s' * (count > 1)} {listed}{more}, counting from 0. {cure}"


def require_rows(valid: Tensor, values: Tensor, problem: str, cure: str) -> None:
    """Raise a `RowError` that shows the first rows with an entry that is not `valid`."""
    if valid.all():
        return
    valid, values = (torch.atleast_1d(x) for x in torch.broadcast_tensors(valid, values.detach()))
    valid, values = valid.reshape(len(valid), -1), values.reshape(len(valid), -1)
    rows = (~valid).any(1).nonzero()[:, 0].tolist()
    shown = [(row, f"{float(values[row][~valid[row]][0]):.6g}") for row in rows[:5]]
    raise RowError(problem, shown, len(rows), cure)


def to_double(value: TensorLike, name: str) -> Tensor:
    """`value` as a float64 tensor. pandas' and numpy's missing values become NaN."""
    if hasattr(value, "to_numpy") and hasattr(value, "isna"):
        dtypes = value.dtypes if value.ndim == 2 else [value.dtype]
        if all(dtype.kind in "biuf" for dtype in dtypes):
            value = value.to_numpy(dtype=np.float64, na_value=np.nan)
    elif isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.float64), np.nan)
    return as_tensor(value, name)[0].double()


def column_names(value: Any) -> tuple[str, ...] | None:
    """The names of a pandas DataFrame's columns, or of a Series, as text."""
    if hasattr(value, "columns"):
        return tuple(str(name) for name in value.columns)
    name = getattr(value, "name", None) if hasattr(value, "to_numpy") else None
    return None if name is None else (str(name),)


class Observations:
    """Values known exactly, or only to lie in ``(lower, upper]``, perhaps left-truncated.

    =================  =========  =========
    A row that is      `lower`    `upper`
    =================  =========  =========
    exact              x          x
    right-censored     x          ``inf``
    left-censored      ``-inf``   x
    interval-censored  a          b
    =================  =========  =========

    For a positive variable a `lower` of 0 is left-censoring too, but leaves out an atom at
    zero. Each coordinate of a multivariate row has its own bounds.

    Args:
        lower: (rows,) or (rows, coordinates).
        upper: broadcasts with `lower`. Without it every value is exact.
        entry: the row could only have been seen with a value of at least this.

    Attributes:
        names: the column names, if the data came from pandas.

    Example:
        >>> Observations([1.0, 2.0, 0.0], [1.0, float("inf"), 3.0])
        Observations(3 rows: 1 exact, 1 right-censored, 1 left- or interval-censored)
    """

    def __init__(
        self, lower: TensorLike, upper: TensorLike | None = None, *, entry: TensorLike | None = None
    ):
        self.names = column_names(lower)
        if upper is not None and column_names(upper) not in (None, self.names):
            self.names = None  # they name the bounds, not the variables
        self.lower = self.upper = to_double(lower, "data" if upper is None else "lower")
        if upper is not None:
            bound = to_double(upper, "upper")
            if self.lower.dim() == 0:
                self.lower = self.lower.expand_as(bound)
            self.upper = self._aligned(bound, "upper")
        self.entry = None if entry is None else self._aligned(to_double(entry, "entry"), "entry")
        if not torch.jit.is_tracing():
            self._check()

    @classmethod
    def from_events(
        cls, time: TensorLike, event: TensorLike, *, entry: TensorLike | None = None
    ) -> Self:
        """Survival data: `event` is true (or 1) where `time` was seen, else it is censored.

        Example:
            >>> Observations.from_events([5, 8], [True, False]).upper
            tensor([5., inf], dtype=torch.float64)
        """
        new = cls(time)
        seen = new._aligned(to_double(event, "event"), "event")
        new.upper = torch.where(seen == 1, new.lower, math.inf)
        new.entry = None if entry is None else new._aligned(to_double(entry, "entry"), "entry")
        if not torch.jit.is_tracing():
            cure = "Use true or 1 for an observed time, and false or 0 for a censored one."
            require_rows((seen == 0) | (seen == 1), seen, "event is neither 0 nor 1", cure)
            new._check()
        return new

    def _aligned(self, value: Tensor, name: str) -> Tensor:
        shape = self.lower.shape
        if value.dim() and value.shape not in (shape, shape[1:]):
            raise ValueError(
                f"{name} must have the data's shape {tuple(shape)} or be one number, "
                f"but has shape {tuple(value.shape)}"
            )
        return value.to(self.lower.device).expand(shape)

    def _check(self) -> None:
        lower, upper, entry = self.lower, self.upper, self.entry
        if upper is not lower or not lower.sum().isfinite():
            require_rows(~lower.isnan(), lower, "data is NaN", _MISSING)
            require_rows(~upper.isnan(), upper, "upper is NaN", "Use inf for right-censoring.")
            cure = "Swap the bounds or correct them."
            require_rows(lower <= upper, lower, "the interval is reversed (lower > upper)", cure)
            cure = "For a censored value give a finite lower bound and an upper bound of inf."
            require_rows((lower < upper) | lower.isfinite(), lower, "data is infinite", cure)
        if entry is not None:
            cure = "Use -inf, or 0 for positive data, where a row is not truncated."
            require_rows(entry < math.inf, entry, "entry is NaN or inf", cure)
            seen = (lower >= entry) | ((upper > entry) & (upper < math.inf))
            seen |= (upper == 0) & (entry == 0)  # an atom at zero
            cure = "A left-truncated row cannot end before it enters; correct it or leave it out."
            require_rows(seen, entry, "entry lies above the value", cure)

    @property
    def shape(self) -> torch.Size:
        """(rows,) or (rows, coordinates)."""
        return self.lower.shape

    @property
    def exact(self) -> Tensor:
        """Where the value is known exactly."""
        return self.lower == self.upper

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, index: Any) -> Self:
        """Some of the rows, such as a plate's subsample."""
        new = object.__new__(type(self))
        new.lower = self.lower[index]
        new.upper = new.lower if self.upper is self.lower else self.upper[index]
        new.entry = None if self.entry is None else self.entry[index]
        new.names = self.names if new.lower.shape[1:] == self.lower.shape[1:] else None
        return new

    def __repr__(self) -> str:
        exact, right = int(self.exact.sum()), int((self.upper == math.inf).sum())
        counts = {
            "exact": exact,
            "right-censored": right,
            "left- or interval-censored": self.lower.numel() - exact - right,
        }
        listed = ", ".join(f"{count} {kind}" for kind, count in counts.items() if count)
        size = " x ".join(str(size) for size in self.shape) or "1"
        truncated = "" if self.entry is None else ", left-truncated"
        return f"Observations({size} rows: {listed}{truncated})"


_MISSING = "Leave those rows out, or give each the bounds that are known."
