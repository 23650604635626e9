"""Default fits of MPH* and of the block form, and approximations of known laws."""

import math

import numpy as np
import pytest
import scipy.stats
import torch

import pyro_ph as ph

from ..helpers import assert_close, double
from .data import PAIRS

BLOCKS = [
    double(x) for x in ([0.15, 0.85], [[-2, 0], [9, -11]], [[2, 0], [0, 2]], [[-1, 0.5], [0, -5]])
]
TRUTH = ph.BivariatePhaseType(*BLOCKS)


def test_mphstar_recovers_the_papers_simulation():
    x = TRUTH.sample((10_000,))
    result = ph.fit(x, 4)
    d = result.distribution
    assert (result.likelihood, result.converged, result.warnings) == ("row sums", True, ())
    assert "row sums" in str(result)
    sums = [each.linear_combination([1, 1]).log_prob(x.sum(1)).sum() for each in (d, TRUTH)]
    assert_close(result.log_likelihood, sums[0], 1e-12)
    assert sums[0] > sums[1]
    assert_close(d.mean, x.mean(0), 0.01)
    assert_close(d.correlation_matrix, TRUTH.correlation_matrix, 0.05)


def test_mphstar_through_fixed_transforms_with_censoring_and_zeros():
    transforms = [ph.transforms.Pareto(1.0), ph.transforms.Weibull(2.0)]
    truth = ph.InhomogeneousMPHStar(
        [1, 0], double([[-4, 3], [0, -2]]), [[1, 0], [0.2, 0.8]], transforms
    )
    x = truth.sample((3000,))
    seen = ph.Observations.from_events(x.clamp(max=2.5), x < 2.5)
    d = ph.fit(seen, 2, family=transforms).distribution
    assert [float(transform.beta) for transform in d.transforms] == [1, 2]
    assert_close(d.marginal(1).atom, 0.25, 0.03)
    for j in range(2):
        assert_close(d.marginal(j).cdf([0.3, 1]), truth.marginal(j).cdf([0.3, 1]), 0.03)


def test_mphstar_says_when_it_misses_the_marginals():
    with pytest.warns(ph.FitWarning, match="marginals of columns .* miss the data"):
        ph.fit(torch.stack([torch.rand(500) * 0.1 + 1, torch.rand(500) ** -1], 1), 1)


def test_more_phases_never_lower_the_likelihood_of_the_sums():
    with pytest.warns(ph.FitWarning):
        fits = ph.select(np.random.gamma(2, size=(200, 2)), range(1, 5), starts=1, max_iter=2).fits
    assert (np.diff([fits[key].log_likelihood for key in sorted(fits)]) >= -1e-9).all()


def test_block_form_with_censoring_in_both_columns_and_weights():
    limits, weights = double([4, 7]), torch.arange(298) % 3
    seen = ph.Observations.from_events(PAIRS.minimum(limits), limits > PAIRS)
    result = ph.fit(seen, (1, 1), family=["pareto", "weibull"], weights=weights)
    parts = [
        ph.fit(seen[:, j], 1, family=family, weights=weights).log_likelihood
        for j, family in enumerate(["pareto", "weibull"])
    ]
    assert_close(result.log_likelihood, sum(parts), 1e-8)  # one phase each means independence


def test_block_form_regression():
    z = torch.randn(600).double()
    x = TRUTH.sample((600,)) * (-0.5 * z).exp().unsqueeze(1)
    result = ph.fit(x, (2, 2), covariates=z, starts=3, tol=1e-6)
    assert abs(result.coefficients - 0.5) < 3.5 * result.standard_errors < 0.2
    assert_close(result.predict(z).log_prob(x).sum(), result.log_likelihood, 1e-11)


@pytest.mark.parametrize(
    "target", [scipy.stats.gamma(2, scale=1e3), torch.distributions.Gamma(2.0, 1e-3)]
)
def test_a_phase_type_target_is_found_exactly(target):
    result = ph.fit_distribution(target, 2, starts=4)
    assert_close(result.log_likelihood, -scipy.stats.gamma(2, scale=1e3).entropy(), 1e-7)
    assert_close([result.distribution.mean, result.distribution.variance], [2e3, 2e6], 1e-3)


def test_a_heavy_tailed_target():
    d = ph.fit_distribution(scipy.stats.lomax(0.8, scale=3), 1, family="pareto").distribution
    assert_close([d.exit_rates[0], d.beta], [0.8, 3], 1e-4)


def test_marshall_olkin_from_a_sampler():
    def sampler(n):
        shocks = np.random.exponential(size=(n, 3)) / [1, 3, 1]
        return np.minimum(shocks[:, :2], shocks[:, 2:])

    state = np.random.get_state()[1].copy()
    d = ph.fit_distribution(sampler, 3, draws=30_000).distribution
    assert (np.random.get_state()[1] == state).all()
    assert_close(d.mean, [0.5, 0.25], 4 / math.sqrt(30_000), floor=0)
    assert abs(d.correlation_matrix[0, 1] - 0.2) < abs(0.326 - 0.2)  # nearer than the paper's fit
