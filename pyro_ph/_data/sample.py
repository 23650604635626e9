"""A weighted sample of rows that is the same however the data are ordered or split."""

import math
from typing import NamedTuple

import numpy as np
import torch

from .rows import Rows

__all__ = ["Sample"]

_TAIL_ROWS = 32  # kept for certain, because a heavy tail rests on them


class Sample(NamedTuple):
    """A priority sample (Duffield, Lund and Thorup, 2007), with a row's hash as its luck.

    Attributes:
        kept: distinct rows with their own weights. They include each coordinate's extremes.
        threshold: the highest priority of a row that was dropped; 0 if none was.
    """

    kept: Rows
    threshold: float = 0.0

    def merge(self, other: "Sample", size: int) -> "Sample":
        rows = Rows.join([self.kept, other.kept]).collapsed()
        return Sample(rows, max(self.threshold, other.threshold)).thin(size)

    def thin(self, size: int) -> "Sample":
        """At most `size` of the rows, or more if the extremes alone would crowd out the rest."""
        rows = self.kept
        size = max(size, 2 * (_TAIL_ROWS + 2 * math.prod(rows.lower.shape[1:])))
        if rows.size <= size:
            return self
        luck = (rows.hashes() >> np.uint64(11)).astype(np.float64) + 1
        priority = rows.weight * 2.0**53 / torch.from_numpy(luck).to(rows.weight)
        priority[_extremes(rows)] = math.inf
        cut = float(np.partition(priority.cpu().numpy(), -size - 1)[-size - 1])
        return Sample(rows.take(priority > cut), max(self.threshold, cut))

    def rows(self) -> Rows:
        """The rows, weighted so that sums over them estimate sums over the data."""
        weight = self.kept.weight.clamp(min=self.threshold)
        extremes = _extremes(self.kept)
        weight[extremes] = self.kept.weight[extremes]
        return self.kept._replace(weight=weight)


def _extremes(rows: Rows) -> torch.Tensor:
    """The rows with the least, the least non-zero and the few greatest values of each column."""
    values = rows.typical().reshape(rows.size, -1)
    finite = values.masked_fill(values == -math.inf, math.inf)
    least = [finite.argmin(0), finite.masked_fill(values == 0, math.inf).argmin(0)]
    count = min(max(_TAIL_ROWS // values.shape[1], 1), rows.size)
    return torch.cat([*least, values.topk(count, 0).indices.flatten()])
