"""Powers of a short step ``exp(A)``: the part of the kernel that does not see the rows."""

import functools
import math

import torch
from torch import Tensor

__all__ = ["Ladder", "cells_per_unit", "inverse_factorials", "needs_repair", "series_degree"]

_SQUARINGS_PER_REPAIR = 5


def cells_per_unit(generator: Tensor, width: float) -> Tensor:
    """The least power of two, per matrix, that makes ``rate * cell <= width`` in every state.

    With a power of two, splitting a time into whole cells and a remainder is exact.
    """
    fastest = generator.detach().diagonal(dim1=-2, dim2=-1).amin(-1, keepdim=True)
    return fastest.mul_(-1 / width).clamp_(min=1e-290).log2_().ceil_().exp2_()


@functools.cache
def series_degree(width: float) -> int:
    """The degree at which the Taylor series over a cell of this width is good to 1e-15."""
    degree = 1
    while (2 * width) ** (degree + 1) / math.factorial(degree + 1) > 3e-15:
        degree += 1
    return degree


@functools.cache
def _inverse_factorials(count: int) -> list[float]:
    return [1 / math.factorial(m) for m in range(count)]


def inverse_factorials(count: int, like: Tensor) -> Tensor:
    """``1 / m!`` for ``m < count``."""
    return like.new_tensor(_inverse_factorials(count))


def needs_repair(level: int) -> bool:
    """Whether this squaring should put the row sums back; see `_square`."""
    return level % _SQUARINGS_PER_REPAIR == _SQUARINGS_PER_REPAIR - 1


def _square(step: Tensor, level: int) -> Tensor:
    """Square a stochastic matrix that has been squared `level` times already.

    Rounding in the row sums would double with each squaring and drown the slow rates of a
    stiff matrix. The sums are known to be one, so they are put back now and then.
    """
    step = torch.bmm(step, step)
    if needs_repair(level):
        step = step / step.detach().sum(-1, keepdim=True)
    return step


class _Orbit:
    """The blocks ``start @ step**k``, stacked, for ``k < 2**levels``, and ``step**(2**l)``."""

    def __init__(self, start: Tensor, step: Tensor, levels: int, rungs: int, stochastic: bool):
        self.rungs = [step]
        for level in range(rungs - 1):
            step = _square(step, level) if stochastic else torch.bmm(step, step)
            self.rungs.append(step)
        self.halves = []
        for rung in self.rungs[:levels]:
            self.halves.append(start)
            start = torch.cat([start, torch.bmm(start, rung)], 1)
        self.table = start

    def backward(self, grad: Tensor, from_rungs: dict[int, Tensor]) -> tuple[Tensor, Tensor]:
        """Gradients in `start` and `step`, from those in the table and in the higher rungs."""
        grad_step = None
        for level in reversed(range(len(self.rungs))):
            rung = self.rungs[level].mT
            if level < len(self.halves):
                grad, later = grad.chunk(2, 1)
                direct = torch.bmm(self.halves[level].mT, later)
                grad = torch.baddbmm(grad, later, rung)
            else:
                direct = from_rungs[level] if level in from_rungs else torch.zeros_like(rung)
            if grad_step is not None:
                direct.baddbmm_(grad_step, rung).baddbmm_(rung, grad_step)
            grad_step = direct
        assert grad_step is not None
        return grad, grad_step


class Ladder:
    """Everything about ``left @ exp(A (k + r)) @ right`` that is shared by the rows.

    The forward pass uses differentiable operations, so autograd can take it to any order;
    `backward` is the quick first derivative.

    Args:
        left: (batch, r, n).
        scaled: (batch, n, n), the generator A in units of one cell.
        right: (batch, n, c).
        terms: the length of the Taylor series. It must run past the longest path.
        levels: `table` holds ``left @ exp(A k)`` for ``k < 2**levels``.
        rungs: `rungs` holds ``exp(A 2**l)`` for ``l < rungs``.
    """

    def __init__(
        self, left: Tensor, scaled: Tensor, right: Tensor, terms: int, levels: int, rungs: int
    ):
        batch, n, _ = scaled.shape
        self.shape, self.levels = (batch, left.shape[1], n, right.shape[2]), levels
        doublings = (terms - 1).bit_length()
        identity = torch.eye(n, dtype=scaled.dtype, device=scaled.device).expand(batch, n, n)
        self._powers = _Orbit(identity, scaled, doublings, doublings, stochastic=False)
        self._factors = inverse_factorials(terms, scaled).unsqueeze(-1)
        series = self._powers.table.view(batch, -1, n * n)[:, :terms] * self._factors
        self._series, self._right = series.view(batch, -1, n), right
        step = series.sum(1).view(batch, n, n)
        self._cells = _Orbit(left, step, levels, max(rungs, 1), stochastic=True)
        self.table = self._cells.table  # (batch, cells * r, n)
        self.rungs = self._cells.rungs
        self.taylor = torch.bmm(self._series, right).view(batch, terms, -1)  # A**m right / m!

    def backward(
        self, grad_table: Tensor, grad_taylor: Tensor, grad_rungs: dict[int, Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Gradients in `left`, `scaled` and `right`."""
        batch, n, columns = self._right.shape
        grad_left, grad_step = self._cells.backward(grad_table, grad_rungs)
        grad_taylor = grad_taylor.reshape(batch, -1, columns)
        grad_right = torch.bmm(self._series.mT, grad_taylor)
        grad_series = torch.bmm(grad_taylor, self._right.mT).view(batch, -1, n * n)
        grad_series.add_(grad_step.reshape(batch, 1, n * n)).mul_(self._factors)
        spare = self._powers.table.shape[1] - self._series.shape[1]
        grad_powers = torch.constant_pad_nd(grad_series.view(batch, -1, n), (0, 0, 0, spare))
        return grad_left, self._powers.backward(grad_powers, {})[1], grad_right
