"""What is known of several phase-type times: each is exact or lies in an interval."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

__all__ = ["ABOVE", "BELOW", "BETWEEN", "EXACT", "FREE", "Box", "groups"]

EXACT, ABOVE, BETWEEN, BELOW, FREE = range(5)


class Box(NamedTuple):
    """Times of one shape (..., d): `late` where `exact`, and in ``(early, late]`` elsewhere.

    A negative `early` lets in an atom at zero.
    """

    early: Tensor
    late: Tensor
    exact: Tensor

    def map(self, function: Callable[[Tensor], Tensor]) -> "Box":
        return Box._make(function(part) for part in self)

    def kinds(self) -> Tensor:
        """For each coordinate, which of its ends bind."""
        endless = self.late == math.inf
        from_zero = torch.where(endless, FREE, BELOW)
        kinds = torch.where(self.early < 0, from_zero, torch.where(endless, ABOVE, BETWEEN))
        return kinds.masked_fill(self.exact, EXACT)

    def possible(self) -> Tensor:
        """The rows that are neither empty nor NaN."""
        return torch.where(self.exact, self.late < math.inf, self.late > self.early).all(-1)

    def blank(self) -> Tensor:
        """The log-probability of the other rows: ``-inf``, or NaN for NaN."""
        missing = (self.early.isnan() | self.late.isnan()).any(-1)
        return self.late.new_full(missing.shape, -math.inf).masked_fill(missing, math.nan)


def groups(labels: Tensor, wanted: Tensor) -> Iterator[tuple[list[int], Tensor]]:
    """Each distinct row of `labels`, (..., d), among those `wanted`, and where it occurs."""
    while wanted.any():
        first = labels.reshape(-1, labels.shape[-1])[wanted.flatten().byte().argmax()]
        mask = wanted & (labels == first).all(-1)
        wanted = wanted & ~mask
        yield first.tolist(), mask
