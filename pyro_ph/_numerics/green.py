"""The expected time in each state, by an elimination that never subtracts."""

from typing import Any

import torch
from torch import Tensor

from .autodiff import traceable

__all__ = ["green"]


class _Green(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, subintensity: Tensor, exit_rates: Tensor) -> Tensor:
        p = subintensity.shape[-1]
        square, exits = torch.broadcast_tensors(subintensity, exit_rates.unsqueeze(-1))
        identity = torch.eye(p, dtype=square.dtype, device=square.device).expand_as(square)
        table = torch.cat([square, exits[..., :1], identity], -1)
        for k in range(p):
            into = table[..., k : k + 1].clone()
            table[..., k] = 0
            row = table[..., k : k + 1, :]
            pivot_row = row / row[..., : p + 1].sum(-1, keepdim=True)
            table.addcmul_(into, pivot_row)
            row.copy_(pivot_row)
        inverse = table[..., p + 1 :].clone()
        ctx.save_for_backward(inverse)
        return inverse

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (inverse,) = ctx.saved_tensors
        return inverse.mT @ grad @ inverse.mT, None


@traceable
def green(subintensity: Tensor, exit_rates: Tensor) -> Tensor:
    """``inv(-subintensity)``, with every entry non-negative and accurate relative to its size.

    Each pivot is a sum of the rates out of its state, as in the algorithm of Grassmann, Taksar
    and Heyman. The exit rates only steady the arithmetic, and receive no gradient.
    """
    return _Green.apply(subintensity, exit_rates.detach())
