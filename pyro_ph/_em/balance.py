"""Among the chains that fit the row sums about equally well, find one that suits the marginals.

The sums leave most of a chain undetermined, and the last unit of their likelihood is often
bought with a phase that no rewards can put to use.
"""

import functools

import torch
from torch import Tensor

from .._data.rows import Rows
from .._model.chart import Chart
from .._model.mphstar import marginal_laws, marginal_log_likelihoods, rewards_of, roots_of
from .._model.prune import pruned
from .._numerics.ascent import Ascent, only_finite

__all__ = ["balance"]

_FLOOR = 1e-6  # see `rewards_of`
_RACE: tuple[tuple[int, int], ...] = ((25, 4), (25, 2), (30, 1))  # steps, then starts left
_STEPS = 80
_EMPHASES = (1.0, 10.0, 100.0)


def balance(
    chart: Chart,
    points: Tensor,
    rewards: Tensor,
    directions: Tensor,
    columns: Rows,
    weights: Tensor,
    least: float,
) -> tuple[Tensor, Tensor] | None:
    """Maximise the likelihood of all the columns, with the last stressed as much as needed.

    Args:
        chart: that of the chain, as the law of the sums.
        points: chains to start from.
        rewards: (starts, 1, p, d), one for each. Their zeros stay zero.
        directions: (d, m), zeros and ones: the d coordinates, any partial sums, and the whole.
        columns: the m sums that `directions` takes of the data, side by side.
        weights: those of the rows, to judge which phases are idle.
        least: the log-likelihood that the sums must keep.

    Returns:
        A point and its rewards, or None if the sums cannot keep that much.
    """
    shares = (columns.weight * columns.typical().clamp(min=0)).sum(0)[: len(directions)]
    sizes, weight = [points.shape[1], rewards[0].numel()], float(columns.weight[:, -1].sum())

    def split(point: Tensor) -> tuple[Tensor, Tensor]:
        chain, roots = point.split(sizes, -1)
        return chain, rewards_of(roots.view(-1, *rewards.shape[1:]), shares, _FLOOR)

    def terms(point: Tensor) -> Tensor:
        chain, own = split(point)
        laws = marginal_laws(chart.decode(chain).law, own @ directions)
        return torch.add(*marginal_log_likelihoods(*laws, columns))

    def objective(emphasis: float, point: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = point.detach().requires_grad_()
            parts = terms(leaf)
            value = parts[:, :-1].sum(1) + emphasis * parts[:, -1]
            (grad,) = torch.autograd.grad(value.sum(), leaf)
        return only_finite(value.detach(), grad)

    roots = roots_of(rewards, shares).flatten(1)
    point = torch.cat([points, roots], 1)
    units = torch.cat([chart.units(points), torch.full_like(roots, 0.5)], 1)
    ascent, race = None, _RACE
    for emphasis in _EMPHASES:
        function, tolerance = functools.partial(objective, emphasis), 3e-7 * weight
        if ascent is None:
            ascent = Ascent(function, point, units, units**2 / weight, tolerance)
        else:
            ascent.switch(function, tolerance, patience=3)
        for steps, left in (*race, (_STEPS, 1)):
            for _ in range(steps):
                if not ascent.finished.all():
                    ascent.step()
            ascent.keep(ascent.value.argsort(descending=True, stable=True)[:left])
        race = ()
        if ascent.value.isfinite() and terms(ascent.point)[0, -1] >= least:
            floor = float(ascent.value) - 100 * emphasis * tolerance
            lean = pruned(chart, ascent.point, weights, lambda x, f=function: float(f(x)[0]), floor)  # type: ignore[misc]
            return split(ascent.point if lean is None else lean[0])
    return None
