"""Quantiles, moments, draws and the gradients of all three."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import torch

import pyro_ph as ph

from ..helpers import CLASSES, FAMILIES, PI, T, assert_close, double, example, shape_parameters

LEVELS = np.array([1e-12, 1e-5, 0.3, 0.5, 0.9, 1 - 1e-5, 1 - 1e-12])


@pytest.mark.parametrize("phases", [1, 5, 50])
def test_erlang_quantiles(phases):
    rate = double(3, grad=True)
    x = ph.PhaseType.erlang(phases, rate).icdf(LEVELS)
    assert_close(x, scipy.stats.gamma.ppf(LEVELS, phases) / 3, 1e-12, floor=0)
    for k in (0, 3, -1):
        assert_close(torch.autograd.grad(x[k], rate, retain_graph=True)[0], -x[k] / 3, 1e-10, 0)


@pytest.mark.parametrize(
    "d",
    [
        *(example(family) for family in FAMILIES),
        ph.PhaseType.hyperexponential([0.3, 0.7], double([1e6, 1e-6])),
        ph.PhaseType.hyperexponential([1 - 1e-8, 1e-8], double([1, 1e-9])),
        ph.PhaseType.coxian(double([1e5, 1e5, 1e5, 1e-4]), [1, 1, 0.5]),
    ],
)
def test_quantiles_invert_both_tails(d):
    x = d.icdf(LEVELS)
    assert_close(d.cdf(x), LEVELS, 1e-10, floor=0)
    assert_close(d.survival_function(x), 1 - LEVELS, 1e-10, floor=0)
    assert_close(d.survival_function(d.inverse_survival_function(1e-80)), 1e-80, 1e-10, floor=0)


def test_a_percentage_is_not_a_probability():
    with pytest.raises(ValueError, match="probability"):
        example("ph").icdf(99.5)


@pytest.mark.parametrize("family", FAMILIES)
def test_moments_against_scipy_quadrature(family):
    d = example(family, rate=4.0)
    for order in (1, 2):
        low = float(d.icdf(0))

        def integrand(x, order=order):
            return x**order * d.log_prob(x).exp().numpy()

        expected = scipy.integrate.tanhsinh(integrand, low, np.inf, rtol=1e-11).integral
        assert_close(d.moment(order), expected, 1e-8, floor=0)
    assert_close(d.variance, d.moment(2) - d.mean**2, 1e-12)


def test_moments_at_and_near_divergence():
    alpha = double([0.5, 1, 1 + 1e-4, 2, 3])
    pareto = ph.MatrixPareto([1], [[-1]], 2, rate=alpha)
    assert_close(pareto.mean, [math.inf, math.inf, 2e4, 2, 1], 1e-9)
    assert_close(pareto.variance, [math.inf] * 4 + [3], 1e-12)
    assert_close(ph.MatrixPareto([1, 0], double([[-3, 0], [0, -0.5]]), 2).mean, 1, 1e-12)
    gev = ph.MatrixGEV([1, 0], double([[-1, 1], [0, -1]]), 0, 1, [1.5, 1.999, 2])
    expected = [(math.gamma(2 - xi) - 1) / xi for xi in (1.5, 1.999)]
    assert_close(gev.mean, [*expected, math.inf], 1e-9)
    assert example("lognormal", beta=0.9).mean == math.inf
    erlang = ph.PhaseType.erlang(3, double(1))
    for order in (-2.5, -1, 0, 0.5, 7.5):
        assert_close(erlang.moment(order), math.gamma(3 + order) / 2, 1e-11)
    assert erlang.moment(-3) == math.inf


def test_the_papers_gev_moments():
    d = example("gev", [1, 0, 0], T, loc=2, scale=0.5, xi=0.4)
    assert_close([d.mean, d.stddev], [2.2524, 1.4423], 5e-5)


@pytest.mark.parametrize(
    "d",
    [
        *(example(family, rate=0.7) for family in FAMILIES),
        ph.PhaseType.erlang(100, double(1)),
        ph.PhaseType.from_rates([1, 0], double([[0, 1e6], [1e6, 0]]), [0, 1]),
        ph.PhaseType.from_rates(
            [0.99, 0.01, 0], np.diag([0, 2e3], 1) + np.diag([0, 2e3], -1), [1, 0, 1]
        ),
    ],
)
def test_draws_follow_the_cdf(d):
    x = d.sample((5000,))
    assert scipy.stats.kstest(d.cdf(x).numpy(), "uniform").pvalue > 1e-3
    assert len(x.unique()) == len(x)


def test_draws_follow_their_own_batch_element():
    d = ph.PhaseType.hyperexponential(double([[[0.5, 0.5]], [[1, 0]]]), [[1, 2], [10, 5], [3, 0.1]])
    error = (d.sample((20_000,)).mean(0) - d.mean) / d.stddev * 20_000**0.5
    assert error.abs().max() < 4


@pytest.mark.parametrize("family", FAMILIES)
def test_rsample_is_unbiased_in_every_parameter(family):
    shape = shape_parameters(family) | ({"xi": 0.1} if family == "gev" else {})
    values = {"initial_probs": PI, "subintensity": T, "rate": 6, "atom": 0.2, **shape}
    groups = 20
    leaves = {k: double([[v]] * groups, grad=True) for k, v in values.items()}
    for names in (list(leaves), [k for k in leaves if k != "atom"]):
        d = CLASSES[family](**{k: v if k in names else v.detach() for k, v in leaves.items()})
        inputs = [leaves[k] for k in names]
        drawn = torch.autograd.grad(d.expand((groups, 1000)).rsample().mean(1).sum(), inputs)
        for estimates, exact in zip(drawn, torch.autograd.grad(d.mean.sum(), inputs), strict=True):
            error = (estimates - exact).mean(0).abs()
            assert (error <= 4.5 * estimates.std(0) / groups**0.5 + 1e-12).all()
            assert (error <= 0.1 * exact.abs().max()).all()
