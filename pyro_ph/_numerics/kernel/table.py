"""A table of polynomials: the route for many rows that share a matrix."""

import math

import torch
from torch import Tensor

from .ladder import Ladder, cells_per_unit, series_degree
from .walk import Climb, Pullback

__all__ = ["Table"]

_CHUNK = 32768  # rows handled at once, so that the temporaries stay in cache
_MAX_ENTRIES = 2**22
_MAX_STRAYS = 4096


class Table:
    """One short polynomial per cell, so that a row costs the same for any number of phases.

    The arguments are those of `propagate`. Polynomials cannot serve rows beyond the last cell,
    nor those in first cells where the value is so small that only a long series keeps its
    relative accuracy. A few such rows climb the same ladder; if there are many, they are left
    to the caller, in `strays`.
    """

    @torch.no_grad()
    def __init__(self, left: Tensor, generator: Tensor, right: Tensor, time: Tensor):
        (batch, r, n), c, rows = left.shape, right.shape[-1], time.shape[-1]
        unit = cells_per_unit(generator, 1.0)
        longest = float((time.amax(1, keepdim=True) * unit).max())
        reach = min(longest, 16 * _bulk(time, unit))
        width = 2.0 ** min(max(math.ceil(math.log2(max(reach, 1e-9) * 12 / rows)), -8), -1)
        degree = series_degree(width)
        budget = min(2 * rows, max(_MAX_ENTRIES // (batch * r * (n + c * degree)), 2))
        levels = min(int(reach / width).bit_length(), budget.bit_length() - 1)
        self._cells, self._density = 2**levels, unit / width
        scaled = generator / self._density.unsqueeze(-1)
        rungs = min(int(longest / width).bit_length(), 62)
        self._ladder = Ladder(left, scaled, right, n + degree, levels, rungs)
        self._taylor = self._ladder.taylor.view(batch, -1, n, c)[:, : degree + 1]
        self._taylor = self._taylor.transpose(2, 3).reshape(batch, -1, n)
        table = torch.bmm(self._taylor, self._ladder.table.mT)
        table = table.view(batch, degree + 1, c, self._cells, r)
        self._coefficients = table.permute(4, 2, 1, 0, 3).reshape(r * c, degree + 1, -1)

        # After `settled` cells a path's jumps are spread too thinly for truncation to matter.
        # Before that, the error is below 1e-15 of the surviving mass.
        settled = math.ceil(n / (2 * width * (1000 ** (1 / (degree + 1)) - 1)))
        mass = self._ladder.table[:, : settled * r, :-1].sum(-1).view(batch, 1, -1, r)
        bound = 1e-3 * mass * right.amax(1).view(batch, c, 1, 1)
        small = (table[:, 0, :, :settled] < bound).nonzero()[:, 2]
        first = int(small.max()) + 1 if len(small) else 0
        self._overrun = longest / width >= self._cells
        self.strays = self._climbers = small[:0]
        if first or self._overrun:
            position = time * self._density
            self.strays = ((position < first) | (position >= self._cells)).any(0).nonzero()[:, 0]
            if batch * len(self.strays) <= _MAX_STRAYS and longest / width < 2**62:
                self.strays, self._climbers = self._climbers, self.strays

    def _locate(self, time: Tensor) -> tuple[Tensor, Tensor]:
        position = time * self._density
        if self._overrun:
            position.clamp_(max=self._cells - 1)
        cell = position.long()
        if len(time) > 1:
            cell += self._cells * torch.arange(len(time), device=time.device).unsqueeze(1)
        return cell.view(-1), position.frac_().view(-1)

    def __call__(
        self, left: Tensor, generator: Tensor, right: Tensor, time: Tensor, timed: bool
    ) -> tuple[Tensor, Pullback]:
        (batch, r, n), c, rows = left.shape, right.shape[-1], time.shape[-1]
        time = time.contiguous()
        value = time.new_empty(batch, r * c, rows)
        slope = torch.empty_like(value) if timed else None
        size = max(_CHUNK // batch, 1)
        spans = [slice(start, start + size) for start in range(0, rows, size)]
        polynomials = [coefficients.unbind()[::-1] for coefficients in self._coefficients]
        for span in spans:
            cell, remainder = self._locate(time[:, span])
            for output, (leading, *others) in enumerate(polynomials):
                total, derivative = leading.index_select(0, cell), None
                for coefficient in others:
                    if timed:
                        derivative = (
                            total if derivative is None else total.addcmul(derivative, remainder)
                        )
                    total = coefficient.index_select(0, cell).addcmul_(total, remainder)
                value[:, output, span] = total.view(batch, -1)
                if slope is not None and derivative is not None:
                    slope[:, output, span] = derivative.view(batch, -1).mul_(self._density)

        climbers, climb = self._climbers, None
        if len(climbers):
            climb = Climb(self._ladder, time[:, climbers] * self._density)
            value.index_copy_(-1, climbers, climb.value.flatten(1, 2))

        def pullback(grad: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
            if climb is not None:
                extra = climb.backward(grad[..., climbers], generator if timed else None)
                grad = grad.index_fill(-1, climbers, 0.0)
            grad = grad.reshape(batch, r * c, rows)
            moments = torch.zeros_like(self._coefficients, memory_format=torch.contiguous_format)
            for span in spans:
                cell, remainder = self._locate(time[:, span])
                for output, sums in enumerate(moments):
                    weight = grad[:, output, span].flatten().clone()
                    for total in sums:
                        total.scatter_add_(0, cell, weight)
                        weight.mul_(remainder)
            moments = moments.view(r, c, -1, batch, self._cells).permute(3, 2, 1, 4, 0)
            moments = moments.reshape(batch, -1, self._cells * r)
            grad_taylor = torch.bmm(moments, self._ladder.table).view(batch, -1, c, n).mT
            spare = self._ladder.taylor.shape[1] - grad_taylor.shape[1]
            grad_taylor = torch.constant_pad_nd(grad_taylor, (0, 0, 0, 0, 0, spare)).flatten(2)
            grad_table, grad_rungs = torch.bmm(moments.mT, self._taylor), {}
            grad_time = None if slope is None else (grad * slope).sum(1)
            if climb is not None:
                grad_table, grad_taylor = grad_table + extra[0], grad_taylor + extra[1]
                grad_rungs = extra[2]
                if grad_time is not None and extra[3] is not None:
                    grad_time.index_copy_(-1, climbers, extra[3])
            grad_left, grad_scaled, grad_right = self._ladder.backward(
                grad_table, grad_taylor, grad_rungs
            )
            return grad_left, grad_scaled / self._density.unsqueeze(-1), grad_right, grad_time

        return value.view(batch, r, c, rows), pullback


def _bulk(time: Tensor, unit: Tensor) -> float:
    """About the 99th percentile of the times, in units of the fastest rate."""
    sample = (time[:, :: max(time.shape[1] // 512, 1)] * unit).flatten()
    return float(sample.topk(len(sample) // 100 + 1).values[-1])
