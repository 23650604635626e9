"""`torch.matrix_exp` for a short step, squared up: the route for one matrix per row."""

import torch
from torch import Tensor

from .ladder import inverse_factorials, square
from .walk import Pullback

__all__ = ["rowwise"]

_CHUNK_ENTRIES = 2**16
_TERMS = 15


def rowwise(
    left: Tensor, generator: Tensor, right: Tensor, time: Tensor, timed: bool
) -> tuple[Tensor, Pullback]:
    """``left @ exp(generator * time) @ right`` for one time and one left vector per matrix.

    On a batch, `torch.matrix_exp` is a Taylor polynomial of degree 18. The step is short
    enough to hold about one jump of any path, so small entries stay accurate. Its own
    backward pass is not used: it is slow, and wrong for large incoming gradients.
    """
    batch, n, _ = generator.shape
    fastest = -generator.diagonal(dim1=1, dim2=2).amin(1)
    levels = (2 * fastest * time[:, 0] + n).log2_().ceil_()
    pieces = min(batch // 2, -(-batch * n * n // _CHUNK_ENTRIES))
    chunks = []
    ends, starts = torch.empty_like(right), torch.empty_like(left)
    for rows in levels.argsort().tensor_split(pieces):
        squarings = int(levels[rows[-1]])
        cell = time.index_select(0, rows).unsqueeze(-1) * 2.0**-squarings
        scaled = generator.index_select(0, rows).mul_(cell)
        whole = step = torch.matrix_exp(scaled)
        for level in range(squarings):
            whole = square(whole, level)
        ends[rows] = torch.bmm(whole, right.index_select(0, rows))
        starts[rows] = torch.bmm(left.index_select(0, rows), whole)
        chunks.append((rows, squarings, cell, scaled, step))

    def pullback(grad: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        weight = grad[:, 0]  # (batch, c, 1)
        target = torch.bmm(right, weight)
        grad_generator = torch.empty_like(generator)
        for rows, squarings, cell, scaled, step in chunks:
            integral = _convolution(left[rows, 0], scaled, target[rows, :, 0]).mul_(cell)
            for level in range(squarings):
                integral = torch.bmm(integral, step).baddbmm_(step, integral)
                step = square(step, level)
            grad_generator[rows] = integral.mT
        grad_time = torch.bmm(torch.bmm(starts, generator), target)[:, 0] if timed else None
        return torch.bmm(ends, weight).mT, grad_generator, starts.mT * weight.mT, grad_time

    return torch.bmm(left, ends).unsqueeze(-1), pullback


def _convolution(left: Tensor, scaled: Tensor, right: Tensor) -> Tensor:
    """Van Loan's integral of ``exp(A (1 - u)) right left exp(A u)`` over the unit interval."""
    batch, n, _ = scaled.shape
    both = torch.cat([scaled.permute(1, 2, 0), scaled.permute(2, 1, 0)], -1)
    powers = scaled.new_empty(_TERMS, n, 2 * batch)
    torch.cat([left.T, right.T], -1, out=powers[0])
    for m in range(1, _TERMS):
        torch.sum(both * powers[m - 1].unsqueeze(1), 0, out=powers[m])
    order = torch.arange(_TERMS, device=scaled.device)
    weights = inverse_factorials(2 * _TERMS, scaled)[order + order.unsqueeze(1) + 1]
    mixed = (weights @ powers[..., :batch].flatten(1)).view(_TERMS, 1, n, batch)
    total = scaled.new_zeros(n, n, batch)
    for before, after in zip(mixed, powers[..., batch:].unsqueeze(2), strict=True):
        total.addcmul_(after, before)
    return total.permute(2, 0, 1).contiguous()
