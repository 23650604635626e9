"""The composite likelihood of MPH*: that of each marginal, times that of the row sums."""

import functools
import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from .._data.dataset import Dataset
from .._data.rows import Rows
from .._model.chart import Chart
from .._model.model import Model
from .._model.mphstar import rewards_of, roots_of
from .._model.target import Likelihood, Parts
from .._numerics.ascent import only_finite
from .._numerics.rewards import reward_law
from ..transforms import TimeChange

__all__ = ["Composite"]

_FLOOR = 1e-10  # see `rewards_of`


class Composite(Likelihood):
    """A point holds that of `chart`, and then the roots of the rewards, whose zeros stay zero.

    Args:
        chart: that of the chain, as the law of the row sums.
        sums: the row sums, after the transforms.
        data: the rows as given.
        transforms: one per coordinate, all fixed.
        shares: (coordinates,), the typical reward of each, so that their units drop out.
    """

    def __init__(
        self,
        chart: Chart,
        sums: Dataset,
        data: Dataset,
        transforms: Sequence[TimeChange],
        shares: Tensor,
    ):
        super().__init__(chart, sums)
        columns = [operator.methodcaller("coordinate", j) for j in range(len(transforms))]
        self.parts = [sums, *map(data.map, columns)]
        self.weight *= len(self.parts)
        self.transforms, self.shares = transforms, shares
        self.sizes = [sum(chart.sizes), chart.phases * len(transforms)]

    def join(self, chain: Tensor, rewards: Tensor) -> Tensor:
        """The points of chains (starts, size) and rewards (starts, p, d)."""
        return torch.cat([chain, roots_of(rewards, self.shares).flatten(1)], -1)

    def split(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `join`. Each phase's rewards sum to one."""
        chain, roots = point.split(self.sizes, -1)
        return chain, rewards_of(roots.unflatten(-1, (self.chart.phases, -1)), self.shares, _FLOOR)

    def units(self, point: Tensor) -> Tensor:
        chain, roots = point.split(self.sizes, -1)
        return torch.cat([self.chart.units(chain), torch.full_like(roots, 0.5)], -1)

    def evaluate(self, parts: Parts, point: Tensor, gradient: bool = True) -> tuple[Tensor, Tensor]:
        value, grad = super().evaluate(parts, point[:, : self.sizes[0]], gradient)
        grad, feasible = torch.constant_pad_nd(grad, (0, self.sizes[1])), value.isfinite()
        for j, data in enumerate(parts[1:] if feasible.any() else []):
            term = data.total(functools.partial(self._marginal, j, point[feasible], gradient))
            value[feasible] += term[0]
            grad[feasible] += term[1]
        return only_finite(value, grad)

    def _marginal(self, j: int, point: Tensor, gradient: bool, rows: Rows) -> tuple[Tensor, Tensor]:
        with torch.set_grad_enabled(gradient):
            leaf = point.detach().requires_grad_(gradient)
            chain, rewards = self.split(leaf)
            state, reward = self.chart.decode(chain), rewards[:, None, :, j]
            law, atom = reward_law(state.law, reward)
            transforms = (self.transforms[j],)
            state = state._replace(
                law=law, transforms=transforms, atom=None if reward.all() else atom
            )
            model = Model((self.chart.phases,), transforms, design=self.chart.model.design)
            value = model.log_likelihood(state, rows)
        if not value.requires_grad:
            return value, torch.zeros_like(point)
        return value.detach(), torch.autograd.grad(value.sum(), leaf)[0]
