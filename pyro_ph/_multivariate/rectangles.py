"""Carry exact, censored and truncated rows from the data's units to phase-type time."""

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._distributions.clock import Clock
from .._numerics.autodiff import maybe, traceable
from .._numerics.joint.box import Box
from .._numerics.univariate import TINY

__all__ = ["log_given", "log_rectangle"]


def log_given(value: Tensor, at_risk: Tensor) -> Tensor:
    """``value - at_risk``, but ``-inf`` if either is, as one may be beyond the size limits."""
    lost = (value == -math.inf) | (at_risk == -math.inf) & ~value.isnan()
    return (value - at_risk).masked_fill(lost, -math.inf)


def log_rectangle(
    joint: Callable[..., Tensor],
    parameters: tuple,
    clocks: Sequence[Clock],
    lower: Tensor,
    upper: Tensor,
    entry: Tensor | None = None,
) -> Tensor:
    """The log-likelihood of rows whose coordinates are exact or lie in ``(lower, upper]``.

    Args:
        joint: maps ``(*parameters, box)`` to the log-likelihood of the times.
        parameters: every tensor that `joint` uses, so that a trace sees them.
        clocks: one per coordinate.
        lower: (..., coordinates).
        upper: equal to `lower` where a coordinate is exact.
        entry: the result is conditional on every coordinate being at least this.
    """
    function = functools.partial(log_rectangle, joint, parameters, clocks)
    if entry is not None:
        entry = torch.where(entry == 0, -1e-300, entry)
        entry = entry.expand(*entry.shape[:-1], len(clocks))
        value = function(lower.maximum(entry), upper)
        value = value.masked_fill((upper < entry).any(-1) & ~value.isnan(), -math.inf)
        at_risk = function(entry, torch.full_like(entry, math.inf))
        return log_given(value, at_risk)

    exact = lower == upper
    censored = lower is not upper and maybe(~exact)
    earlies, lates, log_lates = [], [], []
    log_speed, at_edge = None, False
    for j, clock in enumerate(clocks):
        x = lower[..., j]
        first = clock.read(x)
        early, late, log_late = first.time, first.time, first.log_time
        speed = clock.log_speed(x, first)
        at_edge = at_edge or first.inside is not None
        if censored and maybe(~(seen := exact[..., j])):
            y, second = upper[..., j], clock.read(upper[..., j])
            low, high = clock.transform.bounds()
            if clock.transform.sign > 0:
                late, log_late, before = second.time, second.log_time, (x < low, y < low)
            else:
                early, before = second.time, (y >= high, x >= high)
            early = torch.where(before[0] & ~seen, -1.0, early)
            late = torch.where(before[1] & ~seen, -1.0, late)
            if log_late is not None:
                log_late = torch.where(seen | (early <= 0), log_late, -math.inf)
                log_late = torch.where(late < 0, -math.inf, log_late)
            speed = None if speed is None else torch.where(seen, speed, 0.0)
        if speed is not None:
            log_speed = speed if log_speed is None else log_speed + speed
        earlies.append(early)
        lates.append(late)
        log_lates.append(log_late)

    times = (tuple(earlies) if censored else None), tuple(lates), tuple(log_lates)
    value = _log_times(joint, parameters, exact, *times)
    if log_speed is None:
        return value
    total = value + log_speed
    if not at_edge or torch.jit.is_tracing():
        return total
    # At the start of the support a density can be zero times infinity: take its limit.
    undefined = total.isnan() & ~value.isnan()
    origin = exact & (lower == 0)
    if not (undefined & origin.any(-1)).any():
        return total
    with torch.no_grad():
        far, near = (
            function(lower.masked_fill(origin, small), upper.masked_fill(origin, small))
            for small in (1e-100, 1e-200)
        )
        limit = torch.where((near - far).abs() < 1e-6, near, (near - far) * math.inf)
    return torch.where(undefined, limit.nan_to_num(-math.inf, math.inf, -math.inf), total)


@traceable
def _log_times(
    joint: Callable[..., Tensor],
    parameters: tuple,
    exact: Tensor,
    earlies: tuple[Tensor, ...] | None,
    lates: tuple[Tensor, ...],
    log_lates: tuple[Tensor | None, ...],
) -> Tensor:
    """The log-likelihood, continued as a power of each time that has underflowed."""

    def at(lates: Sequence[Tensor]) -> Tensor:
        if earlies is None:
            early = late = torch.stack(torch.broadcast_tensors(*lates), -1)
        else:
            early, late = torch.stack(torch.broadcast_tensors(*earlies, *lates), -1).chunk(2, -1)
        return joint(*parameters, Box(early, late, exact.expand_as(late)))

    times, gaps = list(lates), {}
    for j, log_late in enumerate(log_lates):
        if log_late is not None and (tiny := (lates[j] < TINY) & (log_late > -math.inf)).any():
            times[j] = torch.where(tiny, TINY, lates[j])
            gaps[j] = tiny, torch.where(tiny, log_late - math.log(TINY), 0.0)
    total = value = at(times)
    for j, (tiny, gap) in gaps.items():
        with torch.no_grad():
            moved = at([*times[:j], torch.where(tiny, TINY * math.e, times[j]), *times[j + 1 :]])
            # Beside a huge value the difference is rounding, which must not raise the result.
            power = (moved - value).round().nan_to_num(0.0, 0.0, 0.0).clamp(min=0)
        total = total + power * gap
    return total
