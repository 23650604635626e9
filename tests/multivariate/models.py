"""Models that the multivariate tests share."""

import torch

import pyro_ph as ph

from ..helpers import double, random_chain

BLOCKS = [0.15, 0.85], [[-2, 0], [9, -11]], [[2, 0], [0, 2]], [[-1, 0.5], [0, -5]]
JOINED = (
    [0.15, 0.85, 0, 0],
    [[-2, 0, 2, 0], [9, -11, 0, 2], [0, 0, -1, 0.5], [0, 0, 0, -5]],
    [[1, 0], [1, 0], [0, 1], [0, 1]],
)
REWARDS = {
    "distinct": [[0.8, 0.2], [0.5, 0.7], [0.1, 0.9], [2.0, 0.1]],
    "tied": [[1.0, 2.0], [0.3, 0.6], [1.0, 0.2], [0.1, 3.0]],
    "zeros": [[1.0, 0.0], [0.0, 0.0], [0.0, 2.0], [0.5, 0.0]],
    "three": [[1.0, 0.2, 0.1], [0.1, 0.9, 0.3], [0.2, 0.1, 1.5], [0.6, 0.7, 0.4]],
}


def danish_pairs():
    claims = ph.datasets.danish_fire()
    pairs = torch.stack([claims["building"], claims["contents"]], -1)
    return pairs[(pairs > 1).all(-1)] - 1


def general(name, grad=False):
    """The arguments of a dense four-phase MPH*."""
    return [x.requires_grad_(grad) for x in (*random_chain(4), double(REWARDS[name]))]


def marshall_olkin(a, b, c):
    """Shocks at rate a to the first coordinate, b to the second and c to both."""
    matrix = [[-(a + b + c), b, a], [0.0, -(a + c), 0.0], [0.0, 0.0, -(b + c)]]
    return double([1, 0, 0]), matrix, [[1, 1], [1, 0], [0, 1]]


def within_error(draws, expected, errors=4.5):
    """Whether the mean over the first dimension agrees with `expected`."""
    error = draws.std(0) / len(draws) ** 0.5
    return bool(((draws.mean(0) - expected).abs() <= errors * error + 1e-12).all())
