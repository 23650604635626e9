"""The real data that the fitting tests use."""

import torch

import pyro_ph as ph

_CLAIMS, VETERAN = ph.datasets.danish_fire(), ph.datasets.veteran()
_BOTH = torch.stack([_CLAIMS["building"], _CLAIMS["contents"]], 1)

TOTALS = _CLAIMS["total"] - 1
PAIRS = _BOTH[(_BOTH > 1).all(1)] - 1
SURVIVAL = ph.Observations.from_events(VETERAN["time"], VETERAN["status"])


def log_likelihood(d, seen, weights=1.0):
    """Of univariate observations, from the density and the cdf alone."""
    exact = seen.exact
    lower = seen.lower if seen.entry is None else seen.lower.maximum(seen.entry)
    low = torch.where(exact, 1.0, lower).clamp(min=float(d.icdf(0)))
    high = torch.where(exact, 2.0, seen.upper).clamp(max=float(d.icdf(1)))
    above = torch.where(lower == -torch.inf, 1.0, d.survival_function(low))
    censored = (above - d.survival_function(high)).log()
    terms = torch.where(exact, d.log_prob(torch.where(exact, seen.lower, 1.0)), censored)
    if seen.entry is not None:
        terms = terms - d.log_survival_function(seen.entry) * (seen.entry != 0)
    return float((terms * weights).sum())


def mixed_rows(d, rows, truncated=True):
    """Draws of d: exact, right-, left- and interval-censored, and some left-truncated."""
    x, kind = d.sample((rows,)).abs() + 0.01, torch.arange(rows) % 5
    lower, upper = x.clone(), x.clone()
    lower[kind == 1], upper[kind == 1] = x[kind == 1] * 0.7, torch.inf
    lower[kind == 2], upper[kind == 2] = -torch.inf, x[kind == 2] * 1.5
    lower[kind == 3], upper[kind == 3] = x[kind == 3] * 0.8, x[kind == 3] * 1.3
    entry = torch.where(torch.arange(rows) % 3 == 0, 0.5 * x, 1e-3) if truncated else None
    return ph.Observations(lower, upper, entry=entry)
