"""Rows that each walk up the ladder: the general route, for any spread of times."""

from collections.abc import Callable

import torch
from torch import Tensor

from .ladder import Ladder, cells_per_unit, series_degree

__all__ = ["Climb", "Pullback", "walk"]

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


class Climb:
    """Rows taken up a ladder, one by one.

    A position is k cells and a remainder. The low bits of k index the table, each high bit is
    one product with a rung, and the remainder enters through the Taylor series.

    Args:
        ladder: its rungs must reach the farthest row.
        position: (batch, rows), the times in cells.

    Attributes:
        value: (batch, r, c, rows).
    """

    def __init__(self, ladder: Ladder, position: Tensor):
        (batch, r, n, c), rows, levels = ladder.shape, position.shape[-1], ladder.levels
        position = position.unsqueeze(1)
        cell = position.detach().long()
        high = range(levels, len(ladder.rungs))
        self._ladder = ladder
        self._index = (cell & (2**levels - 1) if high else cell).expand(batch, r * n, rows)
        state = ladder.table.reshape(batch, -1, r * n).mT.gather(2, self._index)
        if r > 1:
            state = state.view(batch, r, n, rows).transpose(1, 2).reshape(batch, n, r * rows)
        self._steps = []
        if high:
            shifts = torch.arange(high.start, high.stop, device=cell.device).view(-1, 1, 1, 1)
            bits = ((cell.repeat(1, 1, r) >> shifts) & 1).to(position.dtype)
            for level, bit in zip(high, bits, strict=True):
                self._steps.append((level, bit, state))
                state = torch.lerp(state, torch.bmm(ladder.rungs[level].mT, state), bit)
        self._monomials = _monomials(position - cell, ladder.taylor.shape[1])
        self._ends = torch.bmm(ladder.taylor.mT, self._monomials).view(batch, n, 1, c, rows)
        self._state = state.view(batch, n, r, 1, rows)
        self.value = (self._state * self._ends).sum(1)

    def backward(
        self, grad: Tensor, generator: Tensor | None
    ) -> tuple[Tensor, Tensor, dict[int, Tensor], Tensor | None]:
        """The arguments of `Ladder.backward`; and, given the generator, the gradient in time."""
        ladder, rows = self._ladder, grad.shape[-1]
        batch, r, n, c = ladder.shape
        grad = grad.unsqueeze(1)
        grad_ends, grad_state = self._state * grad, self._ends * grad
        grad_ends = (grad_ends.sum(2) if r > 1 else grad_ends).reshape(batch, n * c, rows)
        grad_state = (grad_state.sum(3) if c > 1 else grad_state).reshape(batch, n, r * rows)
        grad_time = None
        if generator is not None:
            slope = torch.bmm(generator, grad_state).mul_(self._state.view_as(grad_state))
            grad_time = slope.view(batch, n * r, rows).sum(1)
        grad_rungs = {}
        for level, bit, before in reversed(self._steps):
            moved = grad_state * bit
            grad_rungs[level] = torch.bmm(before, moved.mT)
            grad_state = grad_state.sub_(moved).baddbmm_(ladder.rungs[level], moved)
        if r > 1:
            grad_state = grad_state.view(batch, n, r, rows).transpose(1, 2).flatten(1, 2)
        grad_table = grad.new_zeros(batch, r * n, 2**ladder.levels)
        grad_table = grad_table.scatter_add_(2, self._index, grad_state).mT.reshape(batch, -1, n)
        return grad_table, torch.bmm(self._monomials, grad_ends.mT), grad_rungs, grad_time


def walk(
    left: Tensor, generator: Tensor, right: Tensor, time: Tensor, timed: bool = False
) -> tuple[Tensor, Pullback]:
    """``left @ exp(generator * time) @ right`` and its pullback; see `propagate`."""
    density = cells_per_unit(generator, _WIDTH)
    scale, position = density.unsqueeze(-1), time * density
    rungs = int(position.detach().max()).bit_length()
    levels = min(rungs, time.shape[-1].bit_length() + 1)
    terms = generator.shape[-1] + series_degree(_WIDTH)
    ladder = Ladder(left, generator / scale, right, terms, levels, rungs)
    climb = Climb(ladder, position)

    def pullback(grad: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        table, taylor, rungs, grad_time = climb.backward(grad, generator if timed else None)
        grad_left, grad_scaled, grad_right = ladder.backward(table, taylor, rungs)
        return grad_left, grad_scaled / scale, grad_right, grad_time

    return climb.value, pullback
