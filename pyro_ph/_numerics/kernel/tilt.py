"""Exponential tilting, which moves the far right tail back into the range of a float."""

import torch
from torch import Tensor

from .stage import Stage

__all__ = ["tilt"]


def tilt(start: Tensor, stages: list[Stage]) -> tuple[Tensor, list[Stage], Tensor]:
    """An equal chain that decays slowly, and the log of the factor taken out of it.

    For any positive vector d and shift s, ``exp(T y) = exp(-s y) D exp(U y) / D`` with
    ``U = (T + s I) * d[None, :] / d[:, None]``. With s just below the decay rate and
    ``d = -inv(T + s I) @ 1``, U is a sub-intensity matrix again.
    """
    tilted: list[Stage] = []
    log_factor = torch.zeros_like(stages[0].time)
    for subintensity, exit_rates, time, link in stages:
        identity = torch.eye(link.shape[1], dtype=link.dtype, device=link.device)
        shift, weight = _slow_mode(subintensity.detach(), time.detach(), identity)
        ratio = weight.mT / weight
        slow = (subintensity + shift.unsqueeze(-1) * identity) * ratio
        exit_rates = torch.where(shift > 0, -slow.detach().sum(-1).clamp(max=0), exit_rates)
        if tilted:
            tilted[-1] = tilted[-1]._replace(link=tilted[-1].link * weight.mT)
        else:
            start = start * weight
        tilted.append(Stage(slow, exit_rates, time, link / weight))
        log_factor = log_factor - shift * time
    return start, tilted, log_factor


def _slow_mode(subintensity: Tensor, time: Tensor, identity: Tensor) -> tuple[Tensor, Tensor]:
    """The shift, (batch, 1), and weights, (batch, p, 1); 0 and 1 where tilting fails."""
    fastest = -subintensity.diagonal(dim1=1, dim2=2).amin(1, keepdim=True)
    decay = -torch.linalg.eigvals(subintensity).real.amax(1, keepdim=True)
    shift = decay - torch.maximum(30 / time.amax(1, keepdim=True), 1e-14 * fastest)
    shifted = subintensity + shift.unsqueeze(-1) * identity
    weight = torch.linalg.solve_ex(-shifted, torch.ones_like(shifted[..., :1])).result
    weight = weight / weight.amax(1, keepdim=True)
    growth = (shifted @ weight / weight).amax(1)
    usable = (shift > 0) & (weight.amin(1) > 1e-130) & (growth < 1e-14 * fastest)
    return torch.where(usable, shift, 0.0), torch.where(usable.unsqueeze(-1), weight, 1.0)
