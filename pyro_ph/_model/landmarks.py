"""The few numbers about one coordinate of the data that starts and coordinates rest on."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._data.bins import weighted_quantiles
from .._data.dataset import Dataset

__all__ = ["Landmarks", "landmarks_of"]

_LEVELS = 64


class Landmarks(NamedTuple):
    """Evenly spaced quantiles of the values, and the least and greatest of them."""

    quantiles: Tensor
    extremes: Tensor

    @property
    def median(self) -> Tensor:
        return self.quantiles[_LEVELS // 2]

    @property
    def points(self) -> Tensor:
        return torch.cat([self.extremes[:1], self.quantiles, self.extremes[1:]])


def landmarks_of(data: Dataset, positive: list[bool]) -> list[Landmarks]:
    """One set per coordinate. Zeros are left out of a `positive` one."""
    typical = data.sample.typical().reshape(data.sample.size, -1)
    levels = (torch.arange(_LEVELS).to(typical) + 0.5) / _LEVELS
    found = []
    for values, skip_zero in zip(typical.T, positive, strict=True):
        usable = values > (0 if skip_zero else -math.inf)
        values, weight = values[usable], data.sample.weight[usable]
        found.append(
            Landmarks(weighted_quantiles(values, weight, levels), torch.stack(values.aminmax()))
        )
    return found
