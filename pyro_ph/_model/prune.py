"""Cut off phases that no row visits.

A search leaves them with a tiny probability instead of zero. If such a phase is the slowest,
it sets the tail index and can make a mean infinite, on no evidence at all.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .chart import Chart

__all__ = ["idle_phases", "pruned"]

_IDLE_ROWS = 0.05


def idle_phases(chart: Chart, point: Tensor, weight: Tensor) -> Tensor:
    """Which phases can be reached, but hardly would be by any of the rows of these weights."""
    visits = chart.visits(point)[0]
    return (visits > 0) & (visits * weight.sum() < _IDLE_ROWS * weight.min())


def pruned(
    chart: Chart, point: Tensor, weight: Tensor, objective: Callable[[Tensor], float], least: float
) -> tuple[Tensor, float] | None:
    """The point with no way into its idle phases, and its objective, if that is at least `least`.

    The point, (1, size), may have more coordinates after those of the chart.
    """
    own, rest = point.tensor_split([sum(chart.sizes)], 1)
    idle = torch.constant_pad_nd(idle_phases(chart, own, weight), (0, 1))
    if not idle.any():
        return None
    probabilities, *others = chart.unpack(own)
    own = chart.pack(probabilities * ~(idle & ~idle.unsqueeze(1)), *others)
    point = torch.cat([own, rest], 1)
    value = objective(point)
    return (point, value) if value >= least else None
