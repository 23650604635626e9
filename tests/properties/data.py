"""Random values and censored rows for a model, and their likelihood."""

import math

import pyro
import torch
from hypothesis import note
from hypothesis import strategies as st

import pyro_ph as ph

from .models import arrays, decades

BODY = st.integers(1, 99).map(lambda k: k / 100)
LEVELS = BODY | decades(-9, -2) | decades(-9, -2).map(lambda tail: 1 - tail)


def marginals(law):
    return [law.marginal(j) for j in range(law.event_shape[0])] if law.event_shape else [law]


def quantiles(law, levels):
    """Each coordinate's quantiles at `levels`: (rows, coordinates). Overflows are drawn back."""
    levels = levels.reshape(len(levels), *[1] * len(law.batch_shape), -1)
    columns = [one.icdf(levels[..., j]) for j, one in enumerate(marginals(law))]
    return torch.stack(columns, -1).squeeze(-1).clamp(-1e100, 1e100)


@st.composite
def values(draw, law, rows=3):
    """(rows, *batch, *event), from the far tails too if there is one coordinate."""
    levels = BODY if law.event_shape else LEVELS
    return quantiles(law, draw(arrays(levels, (rows, law.event_shape.numel()))))


@st.composite
def observations(draw, law, rows=6):
    """Any mix of exact, censored and truncated values. The first two rows are exact."""
    shape = (rows, law.event_shape.numel())
    levels = st.lists(st.integers(1, 99), min_size=3, max_size=3, unique=True).map(sorted)
    levels = torch.tensor(
        draw(st.lists(levels, min_size=math.prod(shape), max_size=math.prod(shape)))
    )
    levels = (levels.reshape(*shape, 3) + torch.arange(rows).double()[:, None, None] / rows) / 101
    entry, low, high = (quantiles(law, level) for level in levels.unbind(-1))

    def flags(elements):
        return draw(arrays(elements, shape)).reshape(
            rows, *[1] * len(law.batch_shape), *law.event_shape
        )

    mix = draw(st.lists(st.integers(0, 3), min_size=1, unique=True))
    kind = flags(st.sampled_from(mix))
    kind[:2] = 0
    exact, right, left = kind == 0, kind == 1, kind == 2  # the rest are intervals
    lower = low.where(~left, -math.inf)
    upper = torch.where(exact, low, high.where(~right, math.inf))
    entry = entry.where(flags(st.booleans()) > 0, -math.inf) if draw(st.booleans()) else None
    if entry is not None:  # at least and at most one value, as at an atom, is written as exact
        lower = lower.where(entry < upper, upper)
    note(f"lower={lower.tolist()}, upper={upper.tolist()}, entry={entry}")
    return ph.Observations(lower, upper, entry=entry)


def rescaled(data, factor):
    entry = None if data.entry is None else data.entry * factor
    return ph.Observations(data.lower * factor, data.upper * factor, entry=entry)


def log_likelihood(law, data):
    """One term for each row."""
    trace = pyro.poutine.trace(ph.observe).get_trace("x", law, data)
    trace.compute_log_prob()
    return trace.nodes["x"]["log_prob"]


def assert_same(actual, expected, tolerance=1e-9):
    """Relative to the value, or to one if that is less: meant for logarithms."""
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)
