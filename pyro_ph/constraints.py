"""Constraints on the parameters and values of phase-type distributions."""

from torch import Tensor
from torch.distributions import constraints

from ._numerics.law import off_diagonal
from .transforms import TimeChange

__all__ = ["subintensity"]


class _Subintensity(constraints.Constraint):
    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        return (off_diagonal(value) >= 0).all(-1).all(-1)


class _Image(constraints.Constraint):
    """The values that a time change can give."""

    def __init__(self, transform: TimeChange, with_zero: bool = False):
        self.transform, self.with_zero = transform, with_zero
        self.lower_bound, self.upper_bound = transform.bounds()

    def check(self, value: Tensor) -> Tensor:
        inside = (value >= self.lower_bound) & (value <= self.upper_bound)
        return inside | (value == 0) if self.with_zero else inside

    def __repr__(self) -> str:
        return f"Interval(lower_bound={self.lower_bound}, upper_bound={self.upper_bound})"


subintensity = _Subintensity()
