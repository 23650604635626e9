"""Expectations under a phase-type law, by the trapezoidal rule in the log of time."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .graph import decay_rate
from .law import Law
from .univariate import log_density

__all__ = ["Rule", "quadrature_rule"]

_STEP = 1 / 32
_BLOCK = 64
_NEGLIGIBLE = 42.0
_LEFTMOST, _EXTRA_RIGHT = -24.0, 32.0


class Rule(NamedTuple):
    """Nodes and weights, in logs, along a new first dimension; and where no rule converged."""

    log_time: Tensor
    log_weight: Tensor
    diverged: Tensor


def quadrature_rule(law: Law, log_size: Callable[[Tensor], Tensor], dims: int) -> Rule:
    """A rule for ``E h(Y)``, for h smooth in ``log y``; differentiable in the law.

    The rule converges geometrically. Its nodes thin out double-exponentially towards zero,
    and extend both ways until the terms are negligible.

    Args:
        law: the law of Y.
        log_size: maps ``log y`` to ``log |h(y)|``.
        dims: the number of batch dimensions of the law and h together.
    """
    fixed = law.detach()
    origin = -(-fixed.subintensity.amin((-2, -1))).log() - 1
    slowest = (fixed.exit_rates.shape[-1] * 2 + 50) / decay_rate(*fixed[:2])
    span = math.ceil(float((slowest.log() - origin).max()) / _STEP)

    def block(first: int, last: int) -> tuple[Tensor, Tensor, Tensor]:
        # The offset keeps the nodes away from round numbers, where h may vanish.
        s = (torch.arange(first, last).to(origin) + 1 / math.pi) * _STEP
        s = s.view(-1, *[1] * dims)
        log_time = origin + s - (-s).exp()
        log_weight = log_density(law, log_time.exp(), log_time) + log_time
        log_weight = log_weight + (_STEP * (1 + (-s).exp())).log()
        with torch.no_grad():
            return log_time, log_weight, log_weight + log_size(log_time)

    def unfinished(outer: Tensor, inner: Tensor) -> Tensor:
        peak = torch.cat([size for _, _, size in blocks]).amax(0)
        return (outer > peak - _NEGLIGIBLE) | (outer > inner) | (peak == math.inf)

    first, last = -_BLOCK, span
    blocks = [block(first, last)]
    while (left := unfinished(*blocks[0][2][:2])).any() and first * _STEP > _LEFTMOST:
        blocks.insert(0, block(first - _BLOCK, first))
        first -= _BLOCK
    while (right := unfinished(*blocks[-1][2][-2:].flip(0))).any():
        if (last - span) * _STEP > _EXTRA_RIGHT:
            break
        blocks.append(block(last, last + _BLOCK))
        last += _BLOCK
    log_time, log_weight, _ = (torch.cat(parts) for parts in zip(*blocks, strict=True))
    return Rule(log_time, log_weight, left | right)
