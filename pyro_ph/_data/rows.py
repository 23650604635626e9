"""A block of checked rows, as the estimators use it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

__all__ = ["Rows"]


class Rows(NamedTuple):
    """Float64 bounds of shape (rows,) or (rows, coordinates), with a weight per row.

    `upper` is the very same tensor as `lower` if every value is exact.
    """

    lower: Tensor
    upper: Tensor
    weight: Tensor
    entry: Tensor | None = None
    covariates: Tensor | None = None

    @property
    def size(self) -> int:
        return len(self.weight)

    def take(self, index: Any) -> "Rows":
        lower = self.lower[index]
        upper = lower if self.upper is self.lower else self.upper[index]
        entry, covariates = (x if x is None else x[index] for x in (self.entry, self.covariates))
        return Rows(lower, upper, self.weight[index], entry, covariates)

    def coordinate(self, j: int) -> "Rows":
        """The rows of one coordinate of multivariate data."""
        lower = self.lower[:, j].contiguous()
        upper = lower if self.upper is self.lower else self.upper[:, j].contiguous()
        entry = None if self.entry is None else self.entry[:, j]
        return Rows(lower, upper, self.weight, entry, self.covariates)

    @staticmethod
    def join(parts: Sequence["Rows"]) -> "Rows":
        if len(parts) == 1:
            return parts[0]
        lower = upper = torch.cat([part.lower for part in parts])
        if any(part.upper is not part.lower for part in parts):
            upper = torch.cat([part.upper for part in parts])
        entry = None
        if any(part.entry is not None for part in parts):
            entry = torch.cat(
                [torch.full_like(p.lower, -math.inf) if p.entry is None else p.entry for p in parts]
            )
        covariates = [part.covariates for part in parts if part.covariates is not None]
        weight = torch.cat([part.weight for part in parts])
        return Rows(lower, upper, weight, entry, torch.cat(covariates) if covariates else None)

    def typical(self) -> Tensor:
        """One number for each value: itself, an interval's middle, or the one finite bound."""
        lower, upper = self.lower, self.upper
        if upper is lower:
            return lower
        middle = torch.where(lower > -math.inf, lower / 2 + upper / 2, upper)
        return torch.where((upper < math.inf) & (lower < upper), middle, lower)

    def _columns(self) -> list[np.ndarray]:
        entry = torch.tensor(-math.inf).expand_as(self.lower) if self.entry is None else self.entry
        parts = [self.lower, self.upper, entry]
        parts += [] if self.covariates is None else [self.covariates]
        arrays = (part.cpu().double().numpy().reshape(self.size, -1) for part in parts)
        return [column + 0.0 for array in arrays for column in array.T]  # -0.0 becomes 0.0

    def hashes(self) -> np.ndarray:
        """Sixty-four well-mixed bits that depend on a row's content alone."""
        mixed = np.full(self.size, 0x243F6A8885A308D3, np.uint64)
        for column in self._columns():
            mixed ^= column.view(np.uint64)
            for factor in (0x9E3779B97F4A7C15, 0xD1342543DE82EF95):
                mixed ^= mixed >> np.uint64(32)
                mixed *= np.uint64(factor)
        return mixed

    def collapsed(self) -> "Rows":
        """Equal rows merged into weights, in an order that depends on their content alone."""
        order = self.hashes().argsort()
        rows = self.take(torch.from_numpy(order))
        fresh = np.zeros(self.size, bool)
        fresh[0] = True
        for column in rows._columns():
            fresh[1:] |= column[1:] != column[:-1]
        if not fresh.all():
            first = torch.from_numpy(fresh).to(self.weight.device)
            weight = self.weight.new_zeros(int(first.sum()))
            weight.index_add_(0, first.cumsum(0) - 1, rows.weight)
            rows = rows.take(first)._replace(weight=weight)
        return rows._replace(upper=rows.lower) if torch.equal(rows.lower, rows.upper) else rows
