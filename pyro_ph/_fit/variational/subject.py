"""What SVI fits: a model's likelihood, where to start, and the result at a point."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from ..._data.dataset import Dataset
from ..._model import mphstar
from ..._model.convert import state_of
from ..._model.design import Design
from ..._model.target import Likelihood, information
from ..._svi.composite import Composite
from ..estimate import Estimate
from ..mphstar import SumsProblem, draw_rewards
from ..problem import Problem
from ..report import result_of
from ..request import Request
from ..result import FitResult
from .beliefs import under_prior

__all__ = ["Subject"]


class Subject:
    """A univariate model, the block form or MPH*, behind one interface.

    Attributes:
        problem: the model; for MPH*, that of the row sums.
        likelihood: the full one, or for MPH* the composite one.
        start: (1, size), the point of the request's `init`, or None.
    """

    def __init__(self, data: Dataset, request: Request, design: Design | None, priors: dict):
        self._request = request
        if not request.is_mphstar:
            self.problem = under_prior(Problem(data, request, design), priors)
            self.likelihood, self.start = Likelihood(self.problem.chart, data), self.problem.start
            return
        self.problem, transforms, times, rewards = SumsProblem.of(data, request, design)
        self._times, sums, self.start = times, self.problem.data, None
        shares = times.sample.weight @ times.sample.typical().clamp(min=0)
        self.likelihood = Composite(
            self.problem.chart, sums, data, transforms, shares / shares.sum()
        )
        if self.problem.start is not None and rewards is not None:
            self.start = self.likelihood.join(self.problem.start, rewards[0])

    def starts(self, count: int | None, seed: int) -> Tensor:
        """`count` points, or as many as suit the model; `start` comes first."""
        problem, rng, phases = self.problem, np.random.default_rng(seed), self.problem.chart.phases
        shapes = problem.guesses
        if self.start is not None and problem.start is not None:
            count, shapes = (count or 1) - 1, problem.chart.unpack(problem.start)[2]
            if not count:
                return self.start
        elif count is None:
            simple = phases == len(problem.request.blocks)
            count = 2 * len(shapes) if simple else problem.default_starts
            if isinstance(self.likelihood, Composite) and any(self._times.zero_weight):
                count *= 3  # no step can change which rewards are zero
        points = problem.draw(count, rng, shapes, None)
        if isinstance(self.likelihood, Composite):
            drawn = [draw_rewards(self._times, phases, rng)[0] for _ in range(count)]
            rewards = torch.cat(drawn)
            if self.start is not None:
                given = self.likelihood.split(self.start)[1]
                rewards = (rewards + 0.01 * given) * (given > 0)
            points = self.likelihood.join(points, rewards)
        return points if self.start is None else torch.cat([self.start, points])

    def split(self, point: Tensor) -> tuple[Tensor, Tensor | None]:
        """The points of the problem's chart, and for MPH* the rewards (starts, p, d)."""
        if isinstance(self.likelihood, Composite):
            return self.likelihood.split(point)
        return point, None

    def result(self, estimate: Estimate, covariance: Tensor | None = None) -> FitResult:
        """The result at a point of the likelihood; `covariance` replaces the coefficients' own."""
        chain, rewards = self.split(estimate.point)
        if rewards is not None and covariance is None:
            covariance = self._composite_covariance(estimate.point)
        result = result_of(self.problem, estimate._replace(point=chain), "svi", covariance)
        if rewards is None or not isinstance(self.likelihood, Composite):
            return result
        law, chart = state_of(result.distribution, chain.device)[1].law, self.problem.chart
        free = int(chart.pattern.sum()) - 1 + int(rewards.count_nonzero()) - chart.phases
        atoms = int((rewards == 0).any(1).sum())
        seen = len(self.likelihood.parts) * (2 * chart.phases - 1) + atoms
        return dataclasses.replace(
            result,
            distribution=mphstar.mphstar_of(law, rewards[None], self.likelihood.transforms),
            likelihood="composite",
            families=self._request.family_names,
            n_parameters=min(free, seen) + chart.sizes[3],
        )

    def _composite_covariance(self, point: Tensor) -> Tensor | None:
        """A bound on the sandwich: k scores' sum has at most k times their summed variances."""
        chart = self.problem.chart
        if chart.model.design is None:
            return None
        matrix, _ = information(self.likelihood, point)
        span = torch.arange(sum(chart.sizes[:3]), sum(chart.sizes), device=point.device)
        values, vectors = torch.linalg.eigh(matrix)
        kept = values > 1e-6 * self.likelihood.weight
        if (vectors[span][:, kept].square().sum(1) < 0.99).any():
            return matrix.new_full((len(span), len(span)), torch.nan)
        root = chart.model.design.whitening @ (vectors[span][:, kept] * values[kept].rsqrt())
        return len(self.likelihood.parts) * root @ root.T
