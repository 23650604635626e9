"""The tail index and the Laplace transform, in float64 and without checks."""

import math

import torch
from torch import Tensor

from .._distributions import moments
from .._distributions.lifetime import Lifetime
from .._numerics.graph import decay_rate, shortest_path
from .._numerics.quadrature import expectation
from .._numerics.resolvent import resolvent
from ..transforms import Identity

__all__ = ["laplace", "tail_index"]


def tail_index(lifetime: Lifetime) -> Tensor:
    """The index that the transform states, or else the one read from its far values."""
    if (index := moments.tail_index(lifetime)) is not None:
        return index
    law, (transform, rate), _ = lifetime
    # -log P(X > x) grows like `cost * depth`, where the depth is y, or -log y if x falls.
    cost = decay_rate(*law) * (1 if rate is None else rate)
    cost = cost if lifetime.rising else shortest_path(*law)
    depths = torch.exp2(torch.arange(-30, 41 if lifetime.rising else 10).to(cost))
    depths = depths.view(-1, *[1] * len(transform.forward_shape(())))

    def log_value(depth: Tensor) -> Tensor:
        return transform.log_value(depth.log() if lifetime.rising else -depth)

    with torch.no_grad():  # stop well short of overflow, where derivatives overflow first
        deepest = torch.where(log_value(depths) < 600, depths, depths[0]).amax(0)
    low, middle, high = log_value(torch.stack([deepest / 4, deepest / 2, deepest]))
    change = ((high - middle) / (2 * (middle - low))).detach()
    bounded = torch.as_tensor(transform.bounds()[1], device=cost.device) < math.inf
    light, steady = bounded | ~(high > middle) | (change < 0.95), (change - 1).abs() < 1e-6
    if (~light & ~steady & (change < 1.05)).any():
        raise ValueError(
            f"the tail index of {transform} cannot be read from its values; "
            "give it the method tail_index (see TimeChange)"
        )
    index = cost * deepest / (2 * torch.where(steady & ~light, high - middle, 1.0))
    return torch.where(light, math.inf, torch.where(steady, index, 0.0))


def laplace(lifetime: Lifetime, argument: Tensor) -> Tensor:
    """``E exp(-argument * X)``, for an argument of the full batch shape."""
    law, (transform, rate), atom = lifetime
    if type(transform) is Identity:
        inverse, diverged = resolvent(law, argument if rate is None else argument / rate)
        value = (law.initial_probs * (inverse @ law.exit_rates.unsqueeze(-1))[..., 0]).sum(-1)
        value = value.masked_fill((diverged & (law.initial_probs > 0)).any(-1), math.inf)
    else:
        value = _integrate(lifetime, argument)
    return value if atom is None else moments.weighted(1 - atom, value) + atom


def _integrate(lifetime: Lifetime, argument: Tensor) -> Tensor:
    law, (transform, rate), _ = lifetime
    log_rate = 0.0 if rate is None else rate.log()
    infinite, zero = _outgrows(lifetime, argument), argument == 0
    harmless = argument.masked_fill(infinite | zero, 0.0)

    def discount(log_time: Tensor) -> tuple[Tensor, float]:
        log_time = torch.where(infinite | zero, 0.5, log_time - log_rate)
        log_value, sign = moments.signed_log_value(transform, log_time)
        return -harmless * sign * log_value.clamp(max=709).exp(), 1.0

    value = expectation(law, discount, argument.dim(), infinite=infinite)
    if not zero.any():
        return value
    if not (argument.requires_grad and torch.is_grad_enabled()):
        return value.masked_fill(zero, 1.0)
    # At zero the derivatives are moments, which live further out than the integrand does.
    series, small = torch.ones_like(value), argument.masked_fill(~zero, 0.0)
    for order in (1, 2):
        term = moments.moment(lifetime._replace(atom=None), order) / order
        series = series + (-small) ** order * term.masked_fill(term.isinf(), 0.0)
    return torch.where(zero, series, value)


@torch.no_grad()
def _outgrows(lifetime: Lifetime, argument: Tensor) -> Tensor:
    """Where ``exp(-argument * x)`` beats the density at either end, however far out."""
    law, (transform, rate), _ = lifetime
    depth = argument.new_tensor([100.0, 200.0, 300.0]).view(-1, *[1] * argument.dim())
    decay = decay_rate(*law) * (1 if rate is None else rate)
    infinite = torch.zeros_like(argument, dtype=torch.bool)
    for log_time, cost in ((depth, decay * depth.exp()), (-depth, shortest_path(*law) * depth)):
        log_value, sign = moments.signed_log_value(transform, log_time)
        gain = -argument * sign * log_value.exp()
        first, second = gain.diff(dim=0) / cost.diff(dim=0)
        growing = gain[2] - gain[1] > 1e-9 * gain[2].abs()
        winning = (second > 1 - 1e-12) | (second > first * (1 + 1e-9))
        infinite = infinite | (gain[2] == math.inf) | (growing & winning)
    return infinite
