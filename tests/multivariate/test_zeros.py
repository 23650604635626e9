"""A gradient in a zero is right, or comes with a warning."""

import math

import pytest
import torch

import pyro_ph as ph
from pyro_ph.transforms import Weibull

from ..helpers import assert_close, double
from .models import JOINED, general

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
START, MATRIX, BLOCKS = map(double, JOINED)
JUMPS, EXITS = MATRIX.clamp(min=0), -MATRIX.sum(-1)
THREE, TWO, X = general("three")[2], general("distinct")[2], [0.6, 0.7, 0.5]
CALLS = {
    "density": lambda d: d.log_prob(X[: d.event_shape[0]], draws=200),
    "cdf": lambda d: d.cdf(X[: d.event_shape[0]], draws=200),
    "free": lambda d: d.cdf([0.6, math.inf]),
    "marginal": lambda d: d.marginal(0).cdf(0.6),
    "root": lambda d: d.moment([0.5, 0]),
    "covariance": lambda d: d.covariance_matrix[0, 1],
    "singular": lambda d: d.singular_mass,
    "rsample": lambda d: d.rsample(),
}


def moved(part, index, step, rewards, exits=EXITS):
    """The blocks' chain, with `step` added to one entry."""
    parts = {"start": START, "jumps": JUMPS, "exits": exits, "rewards": rewards}
    direction = torch.zeros_like(parts[part])
    direction[index] = 1
    parts[part] = parts[part] + step * direction
    return ph.MPHStar.from_rates(*parts.values())


@pytest.mark.parametrize(
    ("rewards", "part", "index", "calls"),
    [
        (BLOCKS, "jumps", (2, 0), ["density", "cdf", "singular", "rsample"]),
        (BLOCKS, "rewards", (2, 0), ["density", "cdf", "free", "marginal", "root"]),
        (BLOCKS, "start", 2, ["marginal", "root"]),
        (THREE, "jumps", (0, 1), ["density", "cdf"]),
        (THREE, "start", 2, ["density", "cdf", "singular"]),
        (THREE, "exits", 0, ["density", "cdf"]),
    ],
)
def test_a_zero_that_is_left_out_warns_however_it_is_computed(rewards, part, index, calls):
    for name in calls:
        d = moved(part, index, double(0.0, grad=True), rewards)
        with pytest.warns(RuntimeWarning, match="structural"):
            CALLS[name](d)
        with torch.no_grad():
            CALLS[name](d)


@pytest.mark.parametrize(
    ("rewards", "part", "index", "calls"),
    [
        (BLOCKS, "jumps", (0, 1), ["density", "cdf"]),
        (BLOCKS, "jumps", (0, 3), ["density", "cdf"]),
        (BLOCKS, "start", 2, ["density", "cdf"]),
        (BLOCKS, "exits", 0, ["density", "cdf"]),
        (BLOCKS, "jumps", (2, 0), ["marginal", "covariance"]),
        (BLOCKS, "rewards", (2, 0), ["covariance"]),
        (TWO, "jumps", (2, 0), ["density", "cdf"]),
        (TWO, "exits", 0, ["density", "cdf"]),
    ],
)
def test_the_other_zeros_get_their_derivative(rewards, part, index, calls):
    for call in map(CALLS.get, calls):
        step = double(0.0, grad=True)
        value = call(moved(part, index, step, rewards))
        slope = (call(moved(part, index, 1e-7, rewards)) - value) / 1e-7
        assert_close(torch.autograd.grad(value, step)[0], slope, 1e-5)


@pytest.mark.parametrize("rewards", [BLOCKS, THREE])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_fixed_zeros_do_not_warn_or_disturb_the_gradient(rewards, dtype):
    speed = torch.tensor(0.3, dtype=dtype, requires_grad=True)
    matrix = MATRIX.to(dtype) * speed
    matrix.retain_grad()
    d = ph.MPHStar(START, matrix, rewards * speed)
    CALLS["singular"](d), CALLS["marginal"](d)
    value = CALLS["cdf"](d)
    assert speed.grad is None
    assert matrix.grad.abs().max() < 1e-20
    value.backward()
    assert abs(speed.grad) < 1e-5  # the speeds cancel
    assert CALLS["cdf"](d) == value


def test_a_row_sum_that_can_open_warns():
    diagonal = MATRIX.diagonal().clone().requires_grad_()
    with pytest.warns(RuntimeWarning, match="exit rates"):
        CALLS["cdf"](ph.MPHStar(START, JUMPS + diagonal.diag(), THREE))


def test_a_free_weight_of_zero_warns():
    with pytest.warns(RuntimeWarning, match="linear combination"):
        ph.MPHStar(*JOINED).linear_combination(double([1, 0], grad=True))


def test_a_module_keeps_its_zeros_without_a_warning():
    start = ph.InhomogeneousMPHStar(START, MATRIX, BLOCKS, [Weibull(1.5), Weibull(0.8)])
    d = ph.nn.Learnable(start)()
    assert_close(d.log_prob(d.rsample() * 0 + 1), start.log_prob([1, 1]), 1e-12)


@pytest.mark.parametrize("start", [[1, 0], [0.5, 0.5]])
def test_a_block_moment_has_the_derivative_in_a_closed_link(start):
    step, transforms = double(0.0, grad=True), [Weibull(2.0), Weibull(0.5)]
    link = double([[2, 0], [0, 3]]) + step * double([[0, 1], [0, 0]])
    d = ph.BivariateIPH.from_rates(start, [[0, 0]] * 2, link, [[0, 0]] * 2, [1, 5], transforms)
    leaving = link.sum(-1)
    first = double(start) * math.gamma(1.5) / leaving**1.5
    expected = first @ link @ (2 / double([1, 25]))
    actual = d.moment([1, 1])
    assert_close(actual, expected, 1e-7)
    grads = (torch.autograd.grad(v, step, retain_graph=True)[0] for v in (actual, expected))
    assert_close(*grads, 1e-7)
    assert d.singular_mass == 0 < d.mean.min()
