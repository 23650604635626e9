"""The matrix exponential between two thin matrices, by the quickest route for its shape."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..autodiff import partials, recomputed
from .rowwise import rowwise
from .table import Table
from .walk import Pullback, walk

__all__ = ["propagate"]

_TABLE_ROWS = 4096  # rows per matrix from which a table of polynomials pays
_ROWWISE_MATRICES = 16
_WALK_ENTRIES = 2**19  # above this, a walk goes in pieces and keeps nothing for backward


class _Propagate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, route: Callable[..., tuple[Tensor, Pullback]], *inputs: Tensor) -> Tensor:
        ctx.save_for_backward(*inputs)
        value, ctx.pullback = route(*inputs, ctx.needs_input_grad[-1])
        return value.detach()  # a fresh tensor, so that the pullback holds no cycle

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors  # raises if one was changed in place
        if torch.is_grad_enabled():
            return None, *partials(lambda *x: walk(*x)[0], inputs, ctx.needs_input_grad[1:], grad)
        return None, *ctx.pullback(grad)


def propagate(left: Tensor, generator: Tensor, right: Tensor, time: Tensor) -> Tensor:
    """``left @ exp(generator * time) @ right``, differentiable to any order.

    Every entry is accurate relative to its own size, until it underflows.

    Args:
        left: (batch, r, n), non-negative.
        generator: (batch, n, n), with rows that sum to zero. The last state absorbs.
        right: (batch, n, c), non-negative.
        time: (batch, rows), non-negative, with ``rate * time`` below ``2**60``.

    Returns:
        A tensor of shape (batch, r, c, rows).
    """
    batch, rows = time.shape
    if rows == 1 and left.shape[1] == 1 and batch >= _ROWWISE_MATRICES:
        return _Propagate.apply(rowwise, left, generator, right, time)
    if rows < _TABLE_ROWS:
        return _walk(left, generator, right, time)
    table = Table(left, generator, right, time)
    if 2 * len(table.strays) > rows:
        return _walk(left, generator, right, time)
    value = _Propagate.apply(table, left, generator, right, time)
    if len(table.strays):
        strays = _walk(left, generator, right, time[:, table.strays])
        value = value.index_copy(-1, table.strays, strays)
    return value


def _walk(left: Tensor, generator: Tensor, right: Tensor, time: Tensor) -> Tensor:
    (batch, r, n), rows = left.shape, time.shape[1]
    per_row = n * r * right.shape[-1]
    if batch > 1 and batch * (rows * per_row + 8 * n * n) > _WALK_ENTRIES:
        size = max(_WALK_ENTRIES // (rows * per_row + 8 * n * n), 1)
        pieces = zip(*(x.split(size) for x in (left, generator, right, time)), strict=True)
        return torch.cat([recomputed(_walk, *piece) for piece in pieces])
    size = max(_WALK_ENTRIES // per_row, 256)
    if batch == 1 and rows > size:
        times = time.split(size, 1)
        return torch.cat([recomputed(_walk, left, generator, right, t) for t in times], -1)
    return _Propagate.apply(walk, left, generator, right, time)
