"""Moments of a transformed phase-type variable."""

import math

import torch
from torch import Tensor

from .._numerics.graph import decay_rate, shortest_path
from .._numerics.layout import broadcast_shape
from .._numerics.quadrature import quadrature_rule
from ..transforms import Identity
from .lifetime import Lifetime

__all__ = ["moment", "tail_index", "variance"]


def tail_index(lifetime: Lifetime) -> Tensor | None:
    """The order from which moments diverge, or None if the transform does not say."""
    law, (transform, rate), _ = lifetime
    decay = decay_rate(law.initial_probs, law.subintensity)
    return transform.tail_index(decay if rate is None else decay * rate, shortest_path(*law))


def moment(lifetime: Lifetime, order: float) -> Tensor:
    """``E X**order``; inf where it diverges."""
    if order == 0:
        return lifetime.law.exit_rates.new_ones(())
    value = _continuous_moment(lifetime, order)
    if lifetime.atom is None:
        return value
    value = _weighted(1 - lifetime.atom, value)
    return value if order > 0 else torch.where(lifetime.atom > 0, math.inf, value)


def variance(lifetime: Lifetime) -> Tensor:
    """The variance; inf where it diverges."""
    mean = _continuous_moment(lifetime, 1)
    mean = torch.where(mean.isfinite(), mean, 0.0)
    if type(lifetime.clock.transform) is Identity:
        value = _continuous_moment(lifetime, 2) - mean**2
    else:
        value = _integrate(lifetime, 2, mean)
    if lifetime.atom is None:
        return value
    return _weighted(1 - lifetime.atom, value + lifetime.atom * mean**2)


def _weighted(weight: Tensor, value: Tensor) -> Tensor:
    infinite = value.isinf()
    product = weight * torch.where(infinite, 0.0, value)
    return torch.where(infinite & (weight > 0), value, product)


def _continuous_moment(lifetime: Lifetime, order: float) -> Tensor:
    law, (transform, rate), _ = lifetime
    whole = order > 0 and order == int(order)
    if not whole and (torch.as_tensor(transform.bounds()[0]) < 0).any():
        raise ValueError(
            f"order must be a positive integer for a distribution that takes negative values, "
            f"but is {order}"
        )
    if not (whole and type(transform) is Identity):
        return _integrate(lifetime, order, None)
    column = torch.ones_like(law.subintensity[..., :1])
    for k in range(1, int(order) + 1):
        column = k * torch.linalg.solve_ex(-law.subintensity, column).result
    value = (law.initial_probs * column[..., 0]).sum(-1)
    return value if rate is None else value / rate**order


def _integrate(lifetime: Lifetime, order: float, centre: Tensor | None) -> Tensor:
    """``E (X - centre)**order`` without the atom, by quadrature."""
    law, (transform, rate), _ = lifetime
    shape = broadcast_shape(
        [transform.forward_shape(law.batch_shape), () if rate is None else rate.shape]
    )
    log_rate = 0.0 if rate is None else rate.log()
    index = tail_index(lifetime)
    infinite = torch.zeros(shape, dtype=torch.bool, device=law.exit_rates.device)
    if index is not None:
        infinite = infinite | (index <= order * (1 + 1e-12))

    def log_size(log_time: Tensor) -> Tensor:
        log_value = transform.log_value(torch.where(infinite, 0.5, log_time - log_rate))
        if centre is not None:
            log_value = torch.logaddexp(log_value, centre.abs().log())
        return order * log_value

    log_time, log_weight, diverged = quadrature_rule(law, log_size, len(shape))
    with torch.no_grad():
        size = log_weight + log_size(log_time)
        overflow = ~(size < math.inf)
        if index is None and overflow.any():  # the transform cannot say what lies beyond
            size = size.masked_fill(overflow, -math.inf)
            diverged = _diverges(size, overflow)
        infinite = infinite | diverged
        unused = infinite | ~(size > size.amax(0) - 60)
    log_time = torch.where(unused, 0.5, log_time - log_rate)
    log_weight, log_value = torch.where(unused, 0.0, log_weight), transform.log_value(log_time)
    with torch.no_grad():
        sign = 1 - 2 * (transform._call(log_time.exp()) < 0)
    if centre is None:
        terms = (log_weight + order * log_value).exp()
        terms = terms * sign if order % 2 == 1 else terms
    else:
        root = log_weight / order
        terms = (sign * (root + log_value).exp() - centre * root.exp()) ** order
    return torch.where(infinite, math.inf, terms.masked_fill(unused, 0.0).sum(0))


def _diverges(size: Tensor, overflow: Tensor) -> Tensor:
    """Judge a sum by its last terms before an overflow: still rising, or already negligible."""
    border = overflow.roll(1, 0) | overflow.roll(-1, 0)
    border[0] = border[-1] = False
    last, peak = size.masked_fill(~border, -math.inf).amax(0), size.amax(0)
    if ((last < peak) & (last > peak - 25)).any():
        raise OverflowError(
            "the transform overflows before the moment's integral has converged; "
            "give it the methods log_value and tail_index (see TimeChange)"
        )
    return last >= peak
