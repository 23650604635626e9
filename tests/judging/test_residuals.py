"""Residuals and statistics against scipy, quadrature and simulation."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import pyro_ph as ph
from pyro_ph.diagnostics import goodness_of_fit, quantile_residuals

from ..helpers import FAMILIES, assert_close, double, example

EXPONENTIAL = ph.PhaseType(double([1]), [[-1]])
BIVARIATE = ph.BivariatePhaseType(
    double([0.5, 0.5]), [[-5, 0], [0, -0.3]], [[5, 0], [0, 0.3]], [[-4, 0], [0, -0.2]]
)


def assert_normal(residuals):
    assert stats.kstest(residuals.numpy(), "norm").pvalue > 1e-3


def test_both_tails():
    x = np.array([1e-300, 1e-20, 0.5, 50, 1e5])
    expected = np.where(x < 1, special.ndtri(-np.expm1(-x)), -special.ndtri_exp(-x))
    assert_close(quantile_residuals(EXPONENTIAL, x), expected, 1e-13)
    late = ph.Observations(1000 + x[2:], entry=1000)
    assert_close(quantile_residuals(EXPONENTIAL, late), expected[2:], 1e-11)
    censored = ph.Observations([1e5, 0], [math.inf, 1e-300])
    right, left = quantile_residuals(EXPONENTIAL, censored)
    assert expected[-1] < right < expected[-1] + 0.1 and expected[0] - 1 < left < expected[0]


def messy(d, size, rng):
    """Draws that are left-truncated, and exact or censored in each way, independently."""
    x = d.sample((size,)).numpy()
    cuts = d.icdf(double(rng.uniform(0, 1, (3, size)) * [[0.6], [1], [1]])).numpy()
    entry, (low, high) = cuts[0], np.sort(cuts[1:], 0)
    low, high = np.maximum(low, entry + 1e-9), np.maximum(high, entry + 1e-9)
    lower = np.where(x <= low, -np.inf, np.where(x <= high, low, high))
    upper = np.where(x <= low, low, np.where(x <= high, high, np.inf))
    exact, seen = rng.random(size) < 0.4, x >= entry
    lower, upper = (np.where(exact, x, bound)[seen] for bound in (lower, upper))
    return ph.Observations(lower, upper, entry=entry[seen])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("atom", [None, 0.3])
def test_true_model_with_messy_rows(family, atom):
    d = example(family, atom=atom)
    data = messy(d, 3000, np.random.default_rng(0))
    assert_normal(quantile_residuals(d, data))
    assert goodness_of_fit(d, data).anderson_darling < 6  # the 0.1% point for exact rows
    assert goodness_of_fit(example(family, atom=atom, rate=1.5), data).anderson_darling > 6


def test_seeded_apart_from_the_global_state():
    data, state = ph.Observations([1.0, 2.0], math.inf), torch.get_rng_state()
    first, second, other = (quantile_residuals(EXPONENTIAL, data, seed=s) for s in (1, 1, 2))
    assert first.equal(second) and not first.equal(other) and state.equal(torch.get_rng_state())


def test_covariates_are_matched_by_name():
    rng = np.random.default_rng(0)
    z = {"a": rng.normal(size=200), "b": rng.normal(size=200)}
    x = rng.exponential(np.exp(z["a"]))
    result = ph.fit(x, 1, covariates=z)
    expected = special.ndtri(result.predict(z).cdf(x).numpy())
    assert_close(quantile_residuals(result), expected, 1e-10)
    assert_close(
        quantile_residuals(result, x, covariates=dict(reversed(z.items()))), expected, 1e-10
    )
    assert_close(quantile_residuals(result.predict(z), x), expected, 1e-10)
    with pytest.raises(ValueError, match="covariates are needed"):
        quantile_residuals(result, x)
    with pytest.raises(ValueError, match="only a sample"):
        goodness_of_fit(dataclasses.replace(result, data_is_sample=True))


def test_each_coordinate():
    d = ph.MPHStar(double([0.5, 0.5]), [[-2, 1], [0, -1]], [[1, 1], [0, 2]])
    x = d.sample((2000,))
    for column in quantile_residuals(d, x).T:
        assert_normal(column)
    second = goodness_of_fit(d.marginal(1), x[:, 1])
    assert_close([pair[1] for pair in goodness_of_fit(d, x)], second, 1e-12)


def test_entry_in_one_coordinate_conditions_the_other():
    x = BIVARIATE.sample((5000,))
    data = ph.Observations(x[x[:, 0] > 0.5], entry=[0.5, 0.0])
    for column in quantile_residuals(BIVARIATE, data).T:
        assert_normal(column)


@pytest.mark.parametrize("size", [2, 50, 20_000])
def test_statistics_against_scipy(size):
    x = np.random.default_rng(size).exponential(1.1, size)
    ordered, odd = np.sort(x), 2 * np.arange(size) + 1
    darling = -size - np.mean(odd * (np.log(-np.expm1(-ordered)) - ordered[::-1]))
    expected = stats.kstest(x, "expon").statistic, stats.cramervonmises(x, "expon").statistic
    assert_close(goodness_of_fit(EXPONENTIAL, x), [*expected, darling], 1e-10, floor=0)


def test_anderson_darling_in_the_far_tail():
    expected = -2 - (math.log(1e-300) - 5000) / 2
    assert_close(goodness_of_fit(EXPONENTIAL, [1e-300, 5000])[2], expected, 1e-13)
    assert goodness_of_fit(EXPONENTIAL, [0, 1]).anderson_darling == math.inf
    far = goodness_of_fit(EXPONENTIAL, ph.Observations([5000.0, 1], [math.inf, 2]))
    assert_close(
        far[:2], goodness_of_fit(EXPONENTIAL, ph.Observations([50, 1], [51, 2]))[:2], 1e-12
    )


def test_censored_statistics_against_quadrature():
    lower, upper = np.array([0, 0.2, 0.5, 1, 2, 0.7]), np.array([0.4, 1.5, 0.5, np.inf, 2.001, 3])
    weights = np.array([1, 2, 3, 1, 2, 4])
    a, b = -np.expm1(-lower), -np.expm1(-upper)

    def excess(u):
        return np.average(np.clip((u - a) / (b - a + 1e-300), 0, 1), weights=weights) - u

    knots = np.unique([a, b])
    expected = [max(abs(excess(u + step)) for u in knots for step in (0, 1e-15))] + [
        13 * integrate.quad(lambda u, k=k: excess(u) ** 2 / (u - u * u) ** k, 0, 1, points=knots)[0]
        for k in (0, 1)
    ]
    data = ph.Observations(lower, upper)
    assert_close(goodness_of_fit(EXPONENTIAL, data, weights=weights), expected, 1e-9, floor=0)
    repeated = data[np.repeat(np.arange(6), weights)]
    assert_close(goodness_of_fit(EXPONENTIAL, repeated), expected, 1e-9, floor=0)


def test_bad_input():
    for arguments, message in [
        ((EXPONENTIAL,), "data is needed"),
        ((BIVARIATE, [1.0, 2.0]), "2 columns"),
        ((EXPONENTIAL, [1.0, math.nan]), "NaN in row 1"),
        ((EXPONENTIAL.expand((3,)), [1.0, 2.0]), "batch shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            quantile_residuals(*arguments)
