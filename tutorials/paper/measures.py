"""Time the fits, and measure models and samples in the same way."""

import contextlib
import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import scipy.stats
import torch
from torch import Tensor

import pyro_ph as ph

from .report import Row

__all__ = ["fitted", "of_model", "of_sample", "seeded"]

LEVEL = 0.99  # of the upper tail dependence


@contextlib.contextmanager
def seeded(seed: int = 0) -> Iterator[None]:
    """Make torch's draws repeatable, and restore its generator afterwards."""
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        yield


def fitted(
    quick: bool, *args: Any, function: Callable[..., ph.FitResult] = ph.fit, **kwargs: Any
) -> tuple[Any, Row]:
    """The distribution from a default fit, or a short one, with its time and its warnings."""
    if quick:
        kwargs |= {"starts": 2, "max_iter": 20 if kwargs.get("method") == "svi" else 60}
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ph.FitWarning)  # they are printed under the table
        result = function(*args, progress=False, **kwargs)
    seconds = time.process_time() - start
    return result.distribution, {"seconds": seconds, "warnings": result.warnings}


def _pairs(matrix: Tensor) -> Tensor:
    return matrix[tuple(torch.triu_indices(*matrix.shape, offset=1))]


def of_model(model: Any, quick: bool, *keys: str) -> Row:
    """The mean and Kendall's tau of a multivariate model, and the other measures in `keys`."""
    draws = 5_000 if quick else 200_000
    marginals = [model.marginal(j) for j in range(model.event_shape[0])]
    measures = {
        "mean": lambda: model.mean,
        "tau": lambda: _pairs(model.kendall_tau(draws=draws)),
        "correlation": lambda: _pairs(model.correlation_matrix),
        "upper": lambda: _pairs(model.upper_tail_dependence(LEVEL, draws=draws)),
        "tail_index": lambda: [float(ph.risk.tail_index(marginal)) for marginal in marginals],
        "beta": lambda: [float(marginal.beta) for marginal in marginals],
    }
    return {key: measures[key]() for key in ("mean", "tau", *keys)}


def of_sample(x: Tensor, *keys: str) -> Row:
    """The same measures of a sample."""
    above = (x > x.quantile(LEVEL, dim=0)).double()
    measures = {
        "mean": x.mean(0),
        "tau": [scipy.stats.kendalltau(*pair).statistic for pair in itertools.combinations(x.T, 2)],
        "correlation": _pairs(x.T.corrcoef()),
        "upper": _pairs(above.T @ above / above.sum(0)),
    }
    return {key: measures[key] for key in ("mean", "tau", *keys)}
