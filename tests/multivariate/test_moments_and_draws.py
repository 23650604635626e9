"""Moments, conditional laws, dependence and reparameterised draws."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special

import pyro_ph as ph
from pyro_ph.transforms import GEV, Gompertz, Identity, LogLogistic, Lognormal, Pareto, Weibull

from ..helpers import assert_close, double
from .models import BLOCKS, JOINED, danish_pairs, general, marshall_olkin, within_error


def test_the_papers_block_form():
    for d in (ph.BivariatePhaseType(*BLOCKS), ph.MPHStar(*JOINED)):
        assert_close(d.mean, [0.5, 0.9609], 5e-5)
        assert_close(d.correlation_matrix, [[1, 0.1148], [0.1148, 1]], 5e-5)
        assert d.singular_mass == 0


def test_the_papers_mph_star_fit():
    matrix = [
        [-9.2654, 0.3805, 7.2657, 1.6192],
        [0.0039, -1.1038, 0.0002, 0.0118],
        [0.7429, 0.1640, -7.1356, 4.9516],
        [0.3295, 1.6162, 0.5278, -2.4740],
    ]
    rewards = [[0.5950, 0.4050], [0, 1], [0.4254, 0.5746], [0.8347, 0.1653]]
    d = ph.MPHStar([0.8592, 0.0002, 0.0005, 0.1402], matrix, rewards)
    assert_close(d.mean, [0.5205, 0.9491], 2e-4)
    assert_close(d.correlation_matrix[0, 1], 0.2559, 1e-4)
    assert_close(d.kendall_tau()[0, 1], 0.2843, 0.015)


def test_the_papers_danish_fit():
    t11, t12 = [[-2.6333, 0], [1.2788, -3.8336]], [[0.0005, 2.6328], [2.5548, 0]]
    t22 = [[-10.9822, 0], [2.4131, -2.4732]]
    d = ph.BivariateIPH([0, 1], t11, t12, t22, [Pareto(5.0377), Pareto(13.4538)])
    assert_close(d.mean, [3.1698, 4.6803], 5e-5)
    assert_close(d.log_prob(danish_pairs()).sum() + 1266.4565, 0, 5e-5)
    assert_close(d.kendall_tau()[0, 1], 0.2190, 0.015)
    assert type(d.marginal(1)) is ph.MatrixPareto


def test_marshall_olkin_dependence():
    d, state = ph.MPHStar(*marshall_olkin(1.0, 3.0, 2.0)), torch.get_rng_state()
    assert_close(d.correlation_matrix[0, 1], 1 / 3, 1e-13)
    assert_close(d.kendall_tau()[0, 1], 1 / 3, 0.01)
    assert_close(d.upper_tail_dependence(0.95)[0, 1], 0.05**0.6, 0.015)
    assert torch.equal(torch.get_rng_state(), state)
    flipped = ph.InhomogeneousMPHStar(*marshall_olkin(1.0, 3.0, 2.0), [GEV(0, 1, 0), Pareto(1)])
    assert_close(flipped.kendall_tau(draws=500)[0, 1], -d.kendall_tau(draws=500)[0, 1], 1e-15)


def test_marginals_and_combinations_have_their_atoms():
    d = ph.MPHStar(*general("zeros"))
    draws = d.sample((100_000,))
    for weights, law in [([0, 1], d.marginal(1)), ([2, 1], d.linear_combination([2, 1]))]:
        total = draws @ double(weights)
        assert type(law) is ph.PhaseType
        assert within_error((total == 0).double(), law.atom)
        assert within_error((total < 0.8).double(), law.cdf(0.8))
        assert within_error((-total).exp(), d.laplace_transform(weights))
    assert within_error(draws[:, 0] ** 2 * draws[:, 1], d.moment([2, 1]))
    assert ph.MPHStar(*general("tied")).marginal(0).atom is None


def olkin_moment(first, second, rates=(1.0, 3.0, 2.5)):
    """E g(Y1) h(Y2), from the derivatives of g and h, which vanish at zero."""
    a, b, c = rates

    def integrand(u, v):
        x, y = u * u, v * v
        return 4 * u * v * first(x) * second(y) * math.exp(-a * x - b * y - c * max(x, y))

    halves = [(0, lambda v: v), (lambda v: v, 8)]
    return sum(integrate.dblquad(integrand, 0, 8, *h, epsabs=1e-11)[0] for h in halves)


SLOPES = {
    "pareto": (Pareto(2.0), lambda y: 2 * math.exp(y)),
    "weibull": (Weibull(0.4), lambda y: 2.5 * y**1.5),
    "root": (Weibull(2.0, 3.0), lambda y: 1.5 * y**-0.5),
    "gompertz": (Gompertz(2.0), lambda y: 1 / (1 + 2 * y)),
    "loglogistic": (LogLogistic(2.0, 1.0), lambda y: 2 * math.exp(y)),
}


@pytest.mark.parametrize(
    ("first", "second", "tolerance"),
    [
        ("pareto", "pareto", 1e-10),
        ("weibull", "root", 1e-9),
        ("pareto", "weibull", 1e-9),
        ("gompertz", "root", 1e-6),
        ("loglogistic", "gompertz", 1e-6),
    ],
)
def test_cross_moments_of_transformed_rewards(first, second, tolerance):
    transforms, slopes = zip(SLOPES[first], SLOPES[second], strict=True)
    d = ph.InhomogeneousMPHStar(*marshall_olkin(1.0, 3.0, 2.5), transforms)
    assert_close(d.moment([1, 1]), olkin_moment(*slopes), tolerance, floor=0)


@pytest.mark.parametrize(
    "transforms",
    [(Weibull(0.7), Weibull(3.0)), (GEV(1.0, 2.0, 0.1), Lognormal(2.0)), (Pareto(1), Gompertz(1))],
)
def test_the_two_routes_to_a_block_forms_covariance_agree(transforms):
    factor = double(3.0, grad=True)
    blocks = ph.BivariateIPH(BLOCKS[0], *(double(x) * factor for x in BLOCKS[1:]), transforms)
    joined = ph.InhomogeneousMPHStar(JOINED[0], double(JOINED[1]) * factor, JOINED[2], transforms)
    values = [d.covariance_matrix for d in (blocks, joined)]
    assert_close(*values, 1e-6, floor=0)
    assert_close(*(torch.autograd.grad(v[0, 1], factor)[0] for v in values), 1e-5, floor=0)


@pytest.mark.parametrize("family", [Pareto, Weibull, Gompertz])
def test_gradients_of_cross_moments(family):
    start, matrix, rewards = general("distinct")

    def function(step):
        transforms = [family(1.3 + step), family(0.8 - step)]
        moved = rewards + step * torch.arange(8).view(4, 2) / 8
        return ph.InhomogeneousMPHStar(start, matrix * (6 + step), moved, transforms).moment([1, 1])

    step = double(0.0, grad=True)
    slope = (function(double(1e-4)) - function(double(-1e-4))) / 2e-4
    assert_close(torch.autograd.grad(function(step), step)[0], slope, 1e-5, floor=0)


def test_moments_are_infinite_exactly_where_they_diverge():
    paretos = [Pareto(1.0), Pareto(1.0)]
    d = ph.BivariateIPH([1], [[-1.5]], [[1.5]], double([[-2.0]]), paretos)
    assert_close(d.covariance_matrix, [[math.inf, 0], [0, math.inf]], 1e-14)
    assert d.correlation_matrix.isnan().all()
    assert d.moment([1.6, 0.5]) == math.inf
    assert_close(d.moment([0.5, 1]), 1.5 * special.beta(1.5, 1), 1e-10)
    shared = ph.InhomogeneousMPHStar([1], double([[[-1.5]], [[-3.0]]]), [[1, 1]], paretos)
    assert_close(shared.moment([1, 1]), [math.inf, 1.0], 1e-14)
    apart = ph.InhomogeneousMPHStar([0.5, 0.5], -0.5 * np.eye(2), np.eye(2), paretos)
    assert apart.moment([1, 1]) == 0
    assert (apart.mean == math.inf).all()


@pytest.mark.parametrize("given", [0, 1])
def test_a_conditional_density_is_the_joint_over_the_marginal(given):
    d = ph.BivariateIPH(*map(double, BLOCKS), [Weibull(1.5), GEV(0.0, 1.0, 0.2)])
    x = double([[0.3, 1.0], [2.0, -2.0], [50.0, 0.2], [0.1, 300.0]])
    law = d.conditional(given, x[:, given])
    expected = d.log_prob(x) - d.marginal(given).log_prob(x[:, given])
    assert_close(law.log_prob(x[:, 1 - given]), expected, 1e-11)
    assert type(law) is type(d.marginal(1 - given))
    with pytest.raises(ValueError, match="positive density"):
        d.conditional(given, -9.0)


def assert_unbiased(build, inputs, draws=40_000, copies=20):
    """The gradient of a mean over draws, against that of the Laplace transform."""
    inputs = [double([np.asarray(x)] * copies, grad=True) for x in inputs]
    d = build(*inputs)
    theta = torch.linspace(0.6, 1.1, d.event_shape[0], dtype=torch.float64)
    estimate = (-d.rsample((draws // copies,)) @ theta).exp().mean(0).sum()
    exact = build(*inputs).laplace_transform(theta).sum()
    grads = (torch.autograd.grad(value, inputs) for value in (estimate, exact))
    for actual, expected in zip(*grads, strict=True):
        assert within_error(actual, expected[0], errors=5)


def test_block_form_draws_are_unbiased_even_in_zeros():
    inputs = [0.0, 1.0], [[0, 0], [3, 0]], [[2, 0], [1, 0]], [[0, 0.5], [0, 0]], [0.5, 3]
    assert_unbiased(ph.BivariatePhaseType.from_rates, inputs)


@pytest.mark.parametrize("name", ["zeros", "three"])
def test_general_draws_are_unbiased(name):
    assert_unbiased(ph.MPHStar, general(name))


@pytest.mark.parametrize("learned", [False, True])
def test_ordered_draws_are_unbiased_without_exits(learned):
    mask = double([[0, 1, 1, 0, 0], [1, 0, 0, 1, 0], [0, 0, 0, 1, 1], [0, 0, 1, 0, 1], [0] * 5])
    rewards = [[0, 1, 0], [0, 2, 0], [0, 0, 1], [0, 0, 0.3], [1, 0, 0]]

    def build(jumps, exits, earned=rewards):
        exits = exits * double([0, 0, 0, 0, 1])
        return ph.MPHStar.from_rates([0.4, 0.6, 0, 0, 0], jumps * mask, exits, earned)

    assert_unbiased(build, [np.ones((5, 5)), np.ones(5), rewards][: 2 + learned], draws=20_000)


def test_draws_refuse_a_gradient_that_would_be_biased():
    matrix, rewards = double([[-1, 1], [1, -2]], grad=True), double([[1, 0], [0, 1]], grad=True)
    with pytest.raises(ValueError, match=r"no unbiased gradient.*phases \[0\]"):
        ph.MPHStar([1, 0], matrix, rewards).rsample()
    assert not ph.MPHStar([1, 0], matrix, rewards).sample().requires_grad
    assert_unbiased(lambda earned: ph.MPHStar([1, 0], matrix.detach(), earned), [np.eye(2)])
    with pytest.warns(RuntimeWarning, match="structural"):
        ph.MPHStar([1, 0], double([[-2, 1], [0, -1]], grad=True), rewards).rsample()


def test_transformed_draws_follow_their_law():
    d = ph.BivariateIPH(*map(double, BLOCKS), [GEV(0.0, 1.0, -0.2), Identity()])
    x = double([[0.5, 0.5], [2.0, 1.0]])
    assert within_error((d.sample((50_000, 1)) <= x).all(-1).double(), d.cdf(x))
