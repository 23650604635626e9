"""A univariate or block-form model on its data: where to start, and what a point means."""

import dataclasses
import itertools
import math

import numpy as np
import torch
from torch import Tensor

from .._data.dataset import Dataset
from .._model.chart import Chart
from .._model.convert import scaled, state_of
from .._model.design import Design
from .._model.families import guesses, has_redundancy, simplified
from .._model.landmarks import landmarks_of
from .._model.model import Model, State
from .._model.objective import evaluate
from .._model.starts import draw_starts, pattern_of
from .request import Request

__all__ = ["Problem"]


class Problem:
    """What every estimator needs before it starts and after it ends.

    Attributes:
        chart: the model and its coordinates.
        guesses: (count, free), plausible unconstrained parameters of the transforms.
        start: (1, size), the point of the request's `init`, or None.
    """

    def __init__(self, data: Dataset, request: Request, design: Design | None):
        self.data, self.request = data, request
        landmarks = landmarks_of(data, request.positive)
        device = data.sample.lower.device
        options = [
            [t._double(device) for t in guesses(family, marks)]
            if isinstance(family, str)
            else [family]
            for family, marks in zip(request.families, landmarks, strict=True)
        ]
        state = None if request.init is None else state_of(request.init, device)[1]
        zeros = len(request.blocks) == 1 and (request.positive[0] or (state and state.atom))
        self.atom = data.zero_weight[0] / data.weight if zeros else 0.0
        model = Model(request.blocks, tuple(each[0] for each in options), self.atom > 0, design)
        one = data.sample.weight.new_ones(1)
        self.guesses = torch.cat(
            [model.shapes_of(each, one) for each in itertools.product(*options)]
        )
        pattern = pattern_of(request.structure, request.blocks, model.has_atom).to(device)
        self.start = None
        if state is not None:
            atom = one.view(1, 1) * self.atom if model.has_atom else None
            state = state._replace(transforms=model.transforms, atom=atom)
            used = Chart.probabilities(state)[0] > 0
            if (used & ~pattern).any():
                raise ValueError(
                    f"init does not have the structure {request.structure!r}; leave structure "
                    "out, since the zeros in init stay zero"
                )
            pattern = used
        self.chart = Chart(model, landmarks, pattern)
        if state is not None:
            if design is not None and request.effects is not None:
                coefficients, origin = request.effects
                state = state._replace(
                    law=scaled(state.law, ((design.origin - origin) @ coefficients).exp()),
                    coefficients=torch.linalg.solve(design.whitening, coefficients).unsqueeze(0),
                )
            self.start = self.chart.encode(state)

    def resized(self, blocks: tuple[int, ...]) -> Chart:
        """The chart of the same family and structure with other numbers of phases."""
        model = dataclasses.replace(self.chart.model, blocks=blocks)
        pattern = pattern_of(self.request.structure, blocks, model.has_atom)
        return Chart(model, self.chart.landmarks, pattern.to(self.chart.pattern.device))

    def one_phase_starts(self) -> tuple[Chart, Tensor]:
        """The model with one phase per coordinate, and a start for each guess."""
        chart = self.resized((1,) * len(self.request.blocks))
        points = draw_starts(chart, self.guesses, None, self.atom, np.random.default_rng(0))
        return chart, points

    @property
    def default_starts(self) -> int:
        """How many starts to draw: fewer for more phases, since each costs more."""
        return max(min(72 // self.chart.phases, 24), 3)

    def draw(
        self, count: int, rng: np.random.Generator, shapes: Tensor, coefficients: Tensor | None
    ) -> Tensor:
        """Random starts, whose transforms scatter about the rows of `shapes` in turn."""
        chart = self.chart
        centres = shapes[torch.from_numpy(rng.permutation(count) % len(shapes))]
        relative, total = chart.sensitivity(centres)
        noise = torch.from_numpy(rng.normal(0, 0.6, centres.shape)).to(centres)
        moved = centres + noise * chart.shape_units(torch.maximum(relative, 0.3 * total))
        if coefficients is not None:
            coefficients = coefficients.expand(count, -1)
        points = draw_starts(chart, moved, coefficients, self.atom, rng)
        if all(self.request.positive):
            sound = chart.feasible(points, chart.decode(points).transforms, self.data.sample)
        else:  # the support may have moved off the data
            sound = evaluate(chart, Dataset.of(self.data.thinned(50)), points, False)[0].isfinite()
        if sound.all():
            return points
        return points.where(
            sound[:, None], draw_starts(chart, centres, coefficients, self.atom, rng)
        )

    def with_exact_atom(self, point: Tensor) -> tuple[Tensor, float]:
        """The point with the share of zeros as its atom, if that is the maximum; and the gain."""
        if not (self.atom and self.data.zeros_counted):
            return point, 0.0
        probabilities, *rest = self.chart.unpack(point)
        old, new = float(probabilities[0, -1, -1]), self.atom
        probabilities[0, -1] *= (1 - new) / (1 - old)
        probabilities[0, -1, -1] = new
        gain = new * math.log(new / old) + (1 - new) * math.log((1 - new) / (1 - old))
        return self.chart.pack(probabilities, *rest), self.data.weight * gain

    @property
    def n_parameters(self) -> int:
        """The number of parameters that the distribution determines."""
        model = self.chart.model
        free = int(self.chart.pattern.sum()) - model.has_atom - 1
        identifiable = sum(model.blocks) + math.prod(model.blocks) - 1
        shapes = len(model.free) - sum(has_redundancy(t) for t in model.transforms)
        return min(free, identifiable) + model.has_atom + shapes + self.chart.sizes[3]

    def final_state(self, point: Tensor, log_factor: float = 0.0) -> State:
        """The state of one point in its usual form, with all rates times ``exp(log_factor)``."""
        state = self.chart.decode(point)
        law = scaled(state.law, math.exp(log_factor))
        stays = torch.linalg.solve_ex(-law.subintensity[0, 0].T, law.initial_probs[0, 0]).result
        blocks = self.request.blocks
        transforms, factors = zip(
            *(
                simplified(transform, float(stay.sum()))
                for transform, stay in zip(state.transforms, stays.split(list(blocks)), strict=True)
            ),
            strict=True,
        )
        factor = stays.new_tensor(factors).repeat_interleave(
            torch.tensor(blocks, device=stays.device)
        )
        return state._replace(law=scaled(law, factor), transforms=transforms)
