"""The bootstrap against estimators in closed form."""

import dataclasses
import itertools
import math

import numpy as np
import pytest

import pyro_ph as ph
from pyro_ph.diagnostics import bootstrap

from ..helpers import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::pyro_ph.FitWarning")

X = np.random.default_rng(0).gamma(2, size=100)


def mean(d):
    return d.mean


@pytest.fixture(scope="module")
def result():
    return ph.fit(X, 1)


def test_interval_of_a_mean(result):
    found = bootstrap(result, mean, replicates=39, level=0.9)
    error = X.std() / 10
    assert_close(found.standard_error, error, 3 / math.sqrt(2 * 39), floor=0)
    assert_close((found.draws.mean() - X.mean()) / error, 0, 3 / math.sqrt(39))
    assert [found.lower, found.upper] == [sorted(found.draws)[i] for i in (1, 37)]
    assert (found.n_failed, found.n_unconverged, found.warnings) == (0, 0, ())
    assert "90% bootstrap interval from 39 refits" in repr(found)


def test_weights_are_repeats_and_the_seed_decides():
    weights = np.arange(20) % 4
    fits = ph.fit(X[:20], 1, weights=weights), ph.fit(np.repeat(X[:20], weights), 1)
    first, second = (bootstrap(fit, mean, replicates=4).draws for fit in fits)
    assert_close(first, second, 1e-9)
    assert not bootstrap(fits[0], mean, replicates=4, seed=1).draws.allclose(first)


def test_zeros_and_fixed_parameters_stay():
    family = ph.transforms.Weibull(1.3, fixed=True)
    result = ph.fit(np.append(X, [0] * 20), 2, family=family, structure="coxian", starts=2)
    found = bootstrap(
        result, lambda d: [d.beta, d.initial_probs[1], d.subintensity[1, 0], d.atom], replicates=4
    )
    assert found.draws[:, :3].tolist() == [[1.3, 0, 0]] * 4
    assert found.standard_error[3] > 0


@pytest.mark.parametrize("offset", [0, 70, 1000])
def test_refits_start_from_the_coefficients(offset):
    group = np.arange(100) % 2
    result = ph.fit(X / (1 + group), 1, covariates=group + offset)

    def values(fit):
        assert fit.covariate_origin.equal(result.covariate_origin)
        return [fit.coefficients[0], *fit.predict([offset, offset + 1]).mean.log()]

    still = bootstrap(result, values, pass_result=True, replicates=2, max_iter=0)
    assert_close(still.draws, still.estimate, 1e-9)
    assert still.n_unconverged == 2 and "did not converge" in repr(still)
    moved = bootstrap(result, values, pass_result=True, replicates=5)
    assert moved.n_failed == 0 and (moved.standard_error > 0.01).all()


@pytest.mark.parametrize("phases", [1, (1, 1)])
def test_multivariate(phases):
    result = ph.fit(X.reshape(50, 2), phases)
    found = bootstrap(result, lambda d: d.marginal(0).mean, replicates=3)
    assert found.n_failed == 0 and 0 < found.standard_error < 1


def test_failures_are_counted():
    result = ph.fit(ph.Observations.from_events(X[:6], [1, 0, 0, 0, 0, 0]), 1)
    with pytest.warns(ph.FitWarning, match="refits failed"):
        found = bootstrap(result, mean, replicates=12)
    assert found.n_failed + len(found.draws) == 12 and "right-censored" in found.failures[0]


def test_infinite_values_and_interruption(result):
    calls = itertools.count()

    def function(d):
        if (call := next(calls)) == 4:
            raise KeyboardInterrupt
        return math.inf if call == 2 else 1.0

    found = bootstrap(result, function)
    assert (len(found.draws), found.lower, found.upper) == (3, 1, math.inf)
    assert "interrupted" in found.warnings[0] and found.standard_error == math.inf


def test_refusals(result):
    sampled = dataclasses.replace(result, data_is_sample=True)
    assert len(bootstrap(sampled, mean, X, replicates=2).draws) == 2
    for fit, arguments, message in [
        (sampled, {}, "only a sample"),
        (sampled, {"data": X[:50]}, "total weight of 50"),
        (result, {"level": 95}, "level must"),
        (ph.fit(X, 1, weights=np.full(100, 0.01)), {}, "count as repeats"),
        (dataclasses.replace(result, posterior=ph.Posterior(None, {})), {}, "posterior"),
    ]:
        with pytest.raises(ValueError, match=message):
            bootstrap(fit, mean, **arguments)


@pytest.mark.parametrize("covariates", [None, np.arange(20) % 2 + 1000])
def test_a_resample_without_zeros_has_an_atom_of_zero(covariates):
    result = ph.fit(np.append(X[:19], 0), 1, covariates=covariates)
    found = bootstrap(result, lambda d: 20 * d.atom, replicates=8)
    assert found.n_failed == 0 and found.lower == 0
    assert_close(found.draws, found.draws.round(), 1e-4)


def test_other_rows_of_the_same_size_are_refused():
    group, x = np.arange(100) % 2, X * (np.arange(100) > 4)
    seen = ph.Observations.from_events(x, x < 4, entry=x / 3)
    result = ph.fit(seen, 1, covariates=group)
    assert bootstrap(result, mean, seen, covariates=group, replicates=2).n_failed == 0
    for data, covariates in [(x, group), (seen, 1 - group)]:
        with pytest.raises(ValueError, match="pass the rows that were fitted"):
            bootstrap(result, mean, data, covariates=covariates)
