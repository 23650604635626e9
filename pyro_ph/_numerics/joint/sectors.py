"""The density of two rewards, by a recursion on Bernstein coefficients that never subtracts.

The directions in which the states earn cut the plane into sectors. Write a point of a sector
as ``u * a + v * b``, with a and b along its edges. After uniformisation at rate q the density
is ``q * sum(Poisson(j; q u) * Poisson(k; q v) * table[j, k])``. The table follows from the
occupation-time recursion of Bladt, Meini, Neuts and Sericola (2002), applied to the
differences of its coefficients, whose boundary values are the jumps of the density at the edges.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..autodiff import recomputed

__all__ = ["PARALLEL", "log_sector_density"]

PARALLEL = 1e-12  # directions that differ by less, relatively, are the same
_MAX_REACH = 1000.0  # of the uniformisation rate times the time
_MAX_ENTRIES = 1e8  # of all the coefficients together
_CHUNK_ENTRIES = 2**17
_KEPT_ENTRIES = 2**22  # above this, the backward pass computes the rows again


def _cross(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """How much further a leans to the first axis than b, and the size of its rounding."""
    plus, minus = a[..., 0] * b[..., 1], a[..., 1] * b[..., 0]
    return plus - minus, PARALLEL * (plus + minus)


def _edges(directions: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct directions, from the second axis to the first, and each one's place."""
    order = (directions[:, 0] / directions[:, 1].abs()).argsort()
    ranked = directions[order]
    step, rounding = _cross(ranked[1:], ranked[:-1])
    fresh = torch.constant_pad_nd(step > rounding, (1, 0), True)
    return ranked[fresh], (fresh.cumsum(0) - 1)[order.argsort()]


class _Smooth(torch.autograd.Function):
    """``y[k] = ratio * y[k - 1] + x[k]``, given the constant ratio's powers."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, powers: Tensor) -> Tensor:
        ctx.powers, y, shift = powers, x.clone(), 1
        while shift < x.shape[-1]:
            y[..., shift:].add_(y[..., :-shift] * powers[..., shift : shift + 1])
            shift *= 2
        return y

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _Smooth.apply(grad.flip(-1), ctx.powers).flip(-1), None


def _table(
    start: Tensor, step: Tensor, column: Tensor, edges: Tensor, level: Tensor, terms: int
) -> Tensor:
    """The coefficients, (sectors, terms, terms), zero where ``j + k >= terms``."""
    p, sectors = len(level), len(edges) - 1
    # Index 0 serves the states that lean beyond a sector, index 1 the others, in mirror image.
    gap = _cross(edges[level].unsqueeze(1), edges)[0]
    gap = torch.stack([gap, -gap.flip(-1)])
    width = _cross(edges[1:], edges[:-1])[0]
    beyond = gap[..., :-1] > 0
    slope = torch.where(beyond, gap[..., :-1].reciprocal(), 0.0)
    ratio = (gap[..., 1:] * slope).unsqueeze(-1)
    weight = (torch.stack([width, width.flip(0)]).unsqueeze(1) * slope).unsqueeze(-1)
    count = torch.arange(terms, device=level.device)
    powers = ratio**count
    place = torch.arange(sectors + 1, device=level.device)
    earlier = place[:-1, None] > place[:-1]
    passed = torch.where(earlier, ratio, 1.0).cumprod(-2).roll(1, -2)
    reaches = earlier & beyond.unsqueeze(-1)

    on_edge = level.unsqueeze(-1) == place
    ray = column.unsqueeze(-1) * on_edge  # the paths that keep to one edge
    total = start.new_zeros(p, sectors, 0)
    rows = []
    for n in range(terms):
        ray = step @ ray
        jump = torch.stack([ray[:, :-1], ray[:, 1:].flip(-1)]) * slope
        moved = (step @ total.flatten(1)).view_as(total)
        moved = torch.stack([moved, moved.flip(1, 2)]) * weight
        local = _Smooth.apply(torch.cat([jump.unsqueeze(-1), moved], -1), powers)
        carried = (passed**n * reaches) @ local[..., -1:]
        rising, falling = torch.addcmul(local, carried, powers[..., : n + 1])
        total = rising + falling.flip(1, 2)
        rows.append((start @ total.flatten(1)).view(sectors, n + 1))
        ray = ray * on_edge
    degree = count.unsqueeze(-1) + count
    index = torch.where(degree < terms, degree * (degree + 1) // 2 + count, -1)
    return torch.cat([*rows, start.new_zeros(sectors, 1)], -1)[:, index]


def _poisson(mean: Tensor, terms: int) -> Tensor:
    """The first probabilities, smooth at zero. Each half of ``exp(-mean)`` fits a float."""
    half = (-mean / 2).exp().unsqueeze(-1)
    ratios = mean.unsqueeze(-1) / torch.arange(1, terms, device=mean.device)
    return torch.cat([half, ratios], -1).cumprod(-1) * half


def _evaluate(table: Tensor, u: Tensor, v: Tensor) -> Tensor:
    return ((_poisson(u, len(table)) @ table) * _poisson(v, len(table))).sum(-1)


def _terms(reach: Tensor, phases: int) -> Tensor:
    return reach + 8.5 * reach.sqrt() + phases + 14


def log_sector_density(
    start: Tensor,
    matrix: Tensor,
    column: Tensor,
    directions: Tensor,
    points: Tensor,
    toward: int | None,
    strict: bool,
) -> Tensor:
    """The log-density of the continuous part of what a chain earns, weighted by `column`.

    Args:
        start: (p,), non-negative.
        matrix: (p, p), non-negative off the diagonal, with no growing mode.
        column: (p,), non-negative; the exit rates, for a probability density.
        directions: (p, 2), constant rewards whose rows sum to one.
        points: (rows, 2), finite and non-negative.
        toward: on an edge, the limit is from larger values of this coordinate.
        strict: whether a point beyond the size limits raises; otherwise it gives NaN.
    """
    p = len(start)
    if not (matrix.isfinite().all() and directions.isfinite().all() and matrix.min() < 0):
        return points[:, :0].sum(-1) + matrix[:0].sum() - math.inf
    axes = torch.eye(2, dtype=points.dtype, device=points.device)
    edges, level = _edges(directions if toward is None else torch.cat([directions, axes]))
    lean, rounding = _cross(points.detach().unsqueeze(1), edges)
    inside = (lean[:, 0] >= -rounding[:, 0]) & (lean[:, -1] <= rounding[:, -1])
    inside = inside & (len(edges) > 1)
    passed = lean > rounding if toward == 1 else lean >= -rounding
    sector = passed[:, 1:-1].sum(-1)

    # Taking the slowest decay out shortens the series and keeps it from underflowing.
    leaving = -matrix.detach().diagonal()
    decay = -float(torch.linalg.eigvals(matrix.detach()).real.max())
    decay = min(max(decay, 0.0), float(leaving.min()))
    rate = max(float(leaving.max()) - decay, 0.05 * float(leaving.max()))
    reach = rate * points.detach().sum(-1)
    terms = _terms(reach, p)
    entries = terms**2 * (p * (len(edges) - 1) / 2)
    refused = inside & ~((reach <= _MAX_REACH) & (entries <= _MAX_ENTRIES))
    _refuse(refused & strict, reach)
    inside = inside & ~refused

    value = points.new_zeros(len(points)) + matrix[:0].sum()
    if inside.any():
        count = int(terms[inside].max())
        identity = torch.eye(p, dtype=matrix.dtype, device=matrix.device)
        step = (matrix + (decay + rate) * identity) / rate
        tables = _table(start, step, column, edges, level[:p], count)
        for h, table in enumerate(tables):
            index = (inside & (sector == h)).nonzero()[:, 0]
            index = index[reach[index].argsort()]
            for rows in index.split(max(_CHUNK_ENTRIES // count, 1)) if len(index) else ():
                scaled = points[rows] * (rate / _cross(edges[h + 1], edges[h])[0])
                u, v = _cross(edges[h + 1], scaled)[0], _cross(scaled, edges[h])[0]
                size = int(terms[rows[-1]])
                parts = table[:size, :size], *(x - x.detach().clamp(max=0) for x in (u, v))
                kept = len(points) * count <= _KEPT_ENTRIES
                part = _evaluate(*parts) if kept else recomputed(_evaluate, *parts)
                value = value.index_copy(0, rows, part)
    positive = value > 1e-290
    refused = refused | (inside & ~positive & (reach > 600))
    _refuse(refused & strict, reach)
    value = value.where(positive, 1.0).log() + math.log(rate) - decay * points.sum(-1)
    return value.masked_fill(~positive, -math.inf).masked_fill(refused, math.nan)


def _refuse(refused: Tensor, reach: Tensor) -> None:
    if refused.any():
        raise ValueError(
            f"value is too far out for the joint law of these rewards: it spans "
            f"{float(reach[refused].max()):.4g} mean stays in the fastest phase. The cost is "
            f"quadratic in that, so the limit is {_MAX_REACH:.0f}, and less with many phases. "
            "Use slower or fewer phases, the block form, the marginals, or sample."
        )
