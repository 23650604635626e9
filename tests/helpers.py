"""Parameters and comparisons that many tests use."""

import json
from pathlib import Path

import numpy as np
import torch

import pyro_ph as ph

REFERENCE = json.loads((Path(__file__).parent / "reference.json").read_text())
PI = REFERENCE["univariate"]["initial_probs"]
T = REFERENCE["univariate"]["subintensity"]
CLASSES = {
    "ph": ph.PhaseType,
    "pareto": ph.MatrixPareto,
    "weibull": ph.MatrixWeibull,
    "gompertz": ph.MatrixGompertz,
    "lognormal": ph.MatrixLognormal,
    "loglogistic": ph.MatrixLogLogistic,
    "gev": ph.MatrixGEV,
}
FAMILIES = list(CLASSES)


def double(value, grad=False):
    return torch.tensor(np.array(value, dtype=float), dtype=torch.float64, requires_grad=grad)


def shape_parameters(family):
    return dict(REFERENCE["univariate"]["families"][family]["parameters"])


def example(family, initial_probs=PI, subintensity=T, **kwargs):
    """A float64 distribution of the family, by default with the reference parameters."""
    pieces = [x if torch.is_tensor(x) else double(x) for x in (initial_probs, subintensity)]
    return CLASSES[family](*pieces, **{**shape_parameters(family), **kwargs})


def random_chain(phases, batch=(), seed=0):
    """Initial probabilities and a dense sub-intensity matrix."""
    rng = np.random.default_rng(seed)
    rates = rng.uniform(0.05, 1, (*batch, phases, phases + 1)) * 2 / phases
    jumps = rates[..., :-1] * (1 - np.eye(phases))
    leaving = jumps.sum(-1) + rates[..., -1] * phases / 2
    matrix = jumps - leaving[..., None] * np.eye(phases)
    return double(rng.dirichlet(np.ones(phases), batch)), double(matrix)


def assert_close(actual, expected, tolerance, floor=1.0):
    """Relative agreement, or absolute where the expected value is below `floor`."""
    actual, expected = (
        x.detach().double().numpy() if torch.is_tensor(x) else np.array(x, dtype=float)
        for x in (actual, expected)
    )
    actual, expected = np.broadcast_arrays(actual, expected)
    same = actual == expected
    with np.errstate(invalid="ignore", divide="ignore"):
        error = np.abs(actual - expected) / np.maximum(np.abs(expected), floor)
    error = np.where(same, 0, error)
    assert (error <= tolerance).all(), f"error {error.max()}:\n{actual}\nagainst\n{expected}"
