"""What an estimator maximises: a sum over data sets, for a batch of points at once."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._data.dataset import Dataset
from .chart import Chart
from .objective import evaluate

__all__ = ["Likelihood", "Parts", "Target", "attach", "information"]

Parts = Sequence[Dataset]
"""The data set of each term: the real ones, stand-ins for them, or mini-batches."""

_STEP = 1e-4
_MAX_TERMS = 2e7  # rows times evaluations; beyond it the information comes from a sample
_AT_ONCE = 64


class Target:
    """A log-likelihood or a log-posterior.

    Attributes:
        parts: the real data.
        weight: roughly the information about a step of one unit.
    """

    parts: Parts
    weight: float

    def evaluate(self, parts: Parts, point: Tensor, gradient: bool = True) -> tuple[Tensor, Tensor]:
        """Values (starts,) and gradients (starts, size); ``-inf`` and zero where infeasible."""
        raise NotImplementedError

    def units(self, point: Tensor) -> Tensor:
        """For each coordinate, a step that changes the distribution by a fair amount."""
        raise NotImplementedError

    def in_turns(self, parts: Parts, point: Tensor, gradient: bool = True) -> tuple[Tensor, Tensor]:
        """`evaluate` for more points than memory could hold the work for."""
        found = [self.evaluate(parts, some, gradient) for some in point.split(_AT_ONCE)]
        return torch.cat([each[0] for each in found]), torch.cat([each[1] for each in found])

    def affordable(self, evaluations: int) -> Parts:
        """The real data, or samples of them if this many evaluations would take too long."""
        if evaluations * self.parts[0].count <= _MAX_TERMS:
            return self.parts
        return [Dataset.of(part.sample) for part in self.parts]


class Likelihood(Target):
    """The log-likelihood of a univariate or block-form model, at the points of its chart."""

    def __init__(self, chart: Chart, data: Dataset):
        self.chart, self.parts, self.weight = chart, [data], data.weight

    def evaluate(self, parts: Parts, point: Tensor, gradient: bool = True) -> tuple[Tensor, Tensor]:
        return evaluate(self.chart, parts[0], point, gradient)

    def units(self, point: Tensor) -> Tensor:
        return self.chart.units(point)


def attach(point: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
    """`value` as a function of `point`. Chunks and ranks hand over a gradient, not a graph."""
    return value + ((point - point.detach()) * gradient).sum(-1)


def information(target: Target, point: Tensor) -> tuple[Tensor, Tensor]:
    """Minus the Hessian at a point (1, size), for steps counted in units; and those units."""
    units = target.units(point)[0]
    steps = torch.diag(units * _STEP)
    around = torch.cat([point + steps, point - steps])
    ahead, behind = target.in_turns(target.affordable(len(around)), around)[1].chunk(2)
    matrix = (behind - ahead) * units / (2 * _STEP)
    return (matrix + matrix.T) / 2, units
