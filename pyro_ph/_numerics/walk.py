"""Rows that each walk up the ladder: the general route, for any spread of times."""

from collections.abc import Callable

import torch
from torch import Tensor

from .ladder import Ladder, cells_per_unit, series_degree

__all__ = ["Pullback", "walk"]

Pullback = Callable[[Tensor], tuple[Tensor, Tensor, Tensor, Tensor | None]]

_WIDTH = 0.5


def _monomials(x: Tensor, count: int) -> Tensor:
    """``x**m`` for ``m < count``, along the middle dimension of x: (batch, 1, rows)."""
    ones = torch.ones_like(x)
    if x.numel() <= 256 and not x.requires_grad:
        return torch.cat([ones, x.expand(-1, count - 1, -1)], 1).cumprod_(1)
    if torch.is_grad_enabled():
        while ones.shape[1] < count:
            ones, x = torch.cat([ones, ones * x], 1), x * x
        return ones[:, :count]
    powers = x.new_empty(x.shape[0], count, x.shape[2])
    powers[:, :1] = ones
    known = 1
    while known < count:
        fresh = min(known, count - known)
        torch.mul(powers[:, :fresh], x, out=powers[:, known : known + fresh])
        known, x = 2 * known, x * x
    return powers


def walk(
    left: Tensor, generator: Tensor, right: Tensor, time: Tensor, timed: bool = False
) -> tuple[Tensor, Pullback]:
    """``left @ exp(generator * time) @ right`` and its pullback; see `propagate`.

    A time is k cells and a remainder. The low bits of k index a table, each high bit is one
    product with a rung of the ladder, and the remainder enters through the Taylor series.
    """
    (batch, r, n), c, rows = left.shape, right.shape[-1], time.shape[-1]
    density = cells_per_unit(generator, _WIDTH)
    scale = density.unsqueeze(-1)
    scaled = generator / scale
    position = (time * density).unsqueeze(1)
    cell = position.detach().long()
    rungs = int(cell.max()).bit_length()
    levels = min(rungs, rows.bit_length() + 1)
    terms = n + series_degree(_WIDTH)
    ladder = Ladder(left, scaled, right, terms, levels, rungs)

    index = cell if levels == rungs else cell & (2**levels - 1)
    index = index.expand(batch, r * n, rows)
    state = ladder.table.reshape(batch, -1, r * n).mT.gather(2, index)
    if r > 1:
        state = state.view(batch, r, n, rows).transpose(1, 2).reshape(batch, n, r * rows)
    steps = []
    if levels < rungs:
        shifts = torch.arange(levels, rungs, device=time.device).view(-1, 1, 1, 1)
        bits = ((cell.repeat(1, 1, r) >> shifts) & 1).to(time.dtype)
        for level, bit in enumerate(bits, levels):
            steps.append((level, bit, state))
            state = torch.lerp(state, torch.bmm(ladder.rungs[level].mT, state), bit)

    monomials = _monomials(position - cell, terms)
    ends = torch.bmm(ladder.taylor.mT, monomials).view(batch, n, 1, c, rows)
    state = state.view(batch, n, r, 1, rows)

    def pullback(grad: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        grad = grad.unsqueeze(1)
        grad_ends, grad_state = state * grad, ends * grad
        grad_ends = (grad_ends.sum(2) if r > 1 else grad_ends).reshape(batch, n * c, rows)
        grad_state = (grad_state.sum(3) if c > 1 else grad_state).reshape(batch, n, r * rows)
        grad_time = None
        if timed:
            slope = torch.bmm(generator, grad_state).mul_(state.view_as(grad_state))
            grad_time = slope.view(batch, n * r, rows).sum(1)
        grad_rungs = {}
        for level, bit, before in reversed(steps):
            moved = grad_state * bit
            grad_rungs[level] = torch.bmm(before, moved.mT)
            grad_state = grad_state.sub_(moved).baddbmm_(ladder.rungs[level], moved)
        if r > 1:
            grad_state = grad_state.view(batch, n, r, rows).transpose(1, 2).flatten(1, 2)
        grad_table = grad.new_zeros(batch, r * n, 2**levels).scatter_add_(2, index, grad_state)
        grad_left, grad_scaled, grad_right = ladder.backward(
            grad_table.mT.reshape(batch, -1, n), torch.bmm(monomials, grad_ends.mT), grad_rungs
        )
        return grad_left, grad_scaled / scale, grad_right, grad_time

    return (state * ends).sum(1), pullback
