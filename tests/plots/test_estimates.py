"""What is drawn of the data, against scipy and against the law that made them."""

import dataclasses

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from numpy.testing import assert_allclose

import pyro_ph as ph

from .drawn import ERLANG, curve_at, legend, line, stairs

GAMMA = scipy.stats.gamma(2)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("weighted", [False, True])
def test_kaplan_meier_is_scipys_and_a_weight_is_a_repeat(weighted, rng):
    trial = ph.datasets.veteran()
    time, status = trial["time"].numpy(), trial["status"].numpy()
    counts = rng.integers(0, 4, len(time)) if weighted else np.ones(len(time), int)
    repeated = scipy.stats.CensoredData.right_censored(
        time.repeat(counts), status.repeat(counts) == 0
    )
    data = ph.Observations.from_events(time, status)
    ax = ph.plot.survival(ERLANG, data, counts / 7 if weighted else None)
    x = np.arange(1.5, 900)
    expected = scipy.stats.ecdf(repeated).sf.evaluate(x)
    assert_allclose(curve_at(ax, "Kaplan-Meier", x), expected, atol=1e-12)
    assert set(line(ax, "censored")[0]) == set(time[(status == 0) & (counts > 0)])


def test_histogram_is_numpys(rng):
    x, weights = GAMMA.rvs(500, random_state=rng), rng.uniform(size=500)
    heights, edges = stairs(ph.plot.density(ERLANG, x, weights))
    expected = np.histogram(x, edges, weights=weights)[0] / weights.sum() / np.diff(edges)
    assert_allclose(heights, expected, atol=1e-12)


def test_censoring_times_are_not_events(rng):
    x = GAMMA.rvs(20_000, random_state=rng)
    limit = np.minimum(rng.exponential(3, len(x)), 2.5)
    ax = ph.plot.density(ERLANG, ph.Observations.from_events(np.minimum(x, limit), x <= limit))
    heights, edges = stairs(ax)
    assert edges[-1] == 2.5
    assert_allclose((heights * np.diff(edges)).cumsum(), GAMMA.cdf(edges[1:]), atol=0.015)
    assert "lies above 2.5" in legend(ax)[-1]


def test_hazard_is_events_over_exposure(rng):
    x = GAMMA.rvs(400, random_state=rng)
    rates, edges = stairs(ph.plot.hazard(ERLANG, x))
    exposure = (x[:, None].clip(edges[:-1], edges[1:]) - edges[:-1]).sum(0)
    assert len(rates) > 5
    assert_allclose(rates, np.histogram(x, edges)[0] / exposure)


def test_quantiles_and_tail_use_the_middle_of_each_step(rng):
    x = np.sort(GAMMA.rvs(200, random_state=rng))
    levels = (np.arange(200) + 0.5) / 200
    assert_allclose(line(ph.plot.qq(ERLANG, x), "data"), [GAMMA.ppf(levels), x])
    assert_allclose(line(ph.plot.tail(ERLANG, x), "data")[:, -100:], [x[100:], 1 - levels[100:]])


def test_many_rows_are_thinned_but_keep_their_extremes(rng):
    x = np.sort(GAMMA.rvs(30_000, random_state=rng))
    _, drawn = line(ph.plot.qq(ERLANG, x), "data")
    assert len(drawn) < 3100
    assert_allclose(drawn[[0, 1, -2, -1]], x[[0, 1, -2, -1]])


@pytest.mark.parametrize("scale", [1, 1e-7, 1e9])
def test_a_table_of_ages_keeps_one_bar_for_each(scale):
    ages = np.arange(1.0, 41)
    deaths = np.round(1e4 * scipy.stats.norm(25, 9).pdf(ages))
    heights, edges = stairs(ph.plot.density(ERLANG, ages, deaths * scale))
    assert_allclose(edges, np.arange(0.5, 41))
    assert_allclose(heights, deaths / deaths.sum())


def test_grouped_data_keep_their_groups():
    ends, counts = np.array([0.0, 1, 2, 4, 8]), np.array([26, 33, 32, 9])
    data = ph.Observations(ends[:-1], ends[1:])
    heights, edges = stairs(ph.plot.density(ERLANG, data, counts))
    assert_allclose(edges, ends)
    assert_allclose(heights, counts / 100 / np.diff(ends))


def test_current_status_estimate_is_the_isotonic_regression(rng):
    seen = np.sort(rng.uniform(0, 6, 80))
    dead = GAMMA.rvs(80, random_state=rng) < seen
    data = ph.Observations(np.where(dead, -np.inf, seen), np.where(dead, seen, np.inf))
    means = [[dead[i : j + 1].mean() if j >= i else 0 for j in range(80)] for i in range(80)]
    expected = [np.array(means)[: k + 1, k:].min(1).max() for k in range(80)]
    drawn = curve_at(ph.plot.survival(ERLANG, data), "Turnbull", seen)
    assert_allclose(1 - drawn, expected, atol=2e-3)


def test_turnbull_maximises_the_truncated_likelihood(rng):
    entry = rng.integers(0, 3, 60) * 1.0
    lower = entry + rng.integers(0, 4, 60)
    upper, weights = lower + rng.choice([1, 2, 3, np.inf], 60), rng.uniform(1, 2, 60)
    cells = np.arange(10) + 0.5
    inside, able = (cells > lower[:, None]) & (cells < upper[:, None]), cells > entry[:, None]

    def loss(roots):
        return -weights @ np.log(inside @ roots**2 / (able @ roots**2))

    mass = scipy.optimize.minimize(loss, np.ones(10), tol=1e-9).x ** 2
    ax = ph.plot.survival(ERLANG, ph.Observations(lower, upper, entry=entry), weights)
    expected = 1 - mass.cumsum() / mass.sum()
    assert_allclose(curve_at(ax, "Turnbull", np.arange(1, 6)), expected[:5], atol=1e-4)


def test_truncation_conditions_both_curves(rng):
    x, entry = GAMMA.rvs(600, random_state=rng), rng.uniform(1, 3, 600)
    x, entry = np.append(x[x > entry], 0.2), np.append(entry[x > entry], 0.1)  # a lone early death
    ax = ph.plot.survival(ERLANG, ph.Observations(x, entry=entry))
    grid, model = line(ax, "model")
    start = grid[0]
    assert 1 < start < 1.2 and f"given at least {start:.4g}" in ax.get_ylabel()
    assert_allclose(model, GAMMA.sf(grid) / GAMMA.sf(start))
    times = np.sort(x[x >= start])
    at_risk = ((entry <= times[:, None]) & (x >= times[:, None])).sum(1)
    expected = (1 - 1 / at_risk).cumprod()
    assert_allclose(curve_at(ax, "Kaplan-Meier", times + 1e-9), expected, atol=1e-12)


def test_an_atom_is_kept_out_of_the_bars():
    claims = ph.datasets.danish_fire()["total"].numpy() - 1
    model = ph.MatrixPareto([1.0], [[-1.6]], 1.5, atom=0.01)
    for log in (None, False):
        ax = ph.plot.density(model, claims, log=log)
        heights, edges = stairs(ax)
        widths = np.diff(edges if log is False else np.log(edges))
        assert_allclose(
            heights * widths * 2167, np.histogram(claims[claims > 0], edges)[0], 0, 1e-8
        )
        assert {"zeros: 0.508%", "atom: 1%"} <= set(legend(ax))
    assert line(ph.plot.qq(model, claims), "data")[1].min() > 0


def test_covariates_move_rows_and_draws_to_the_mean():
    trial = ph.datasets.veteran()
    data = ph.Observations.from_events(trial["time"], trial["status"])
    covariates = {"karno": trial["karno"], "age": trial["age"]}
    result = ph.fit(data, 1, family="weibull", covariates=covariates, starts=1)
    matrix, beta = result.covariates, result.distribution.beta
    adjusted = trial["time"] * ((matrix - matrix.mean(0)) @ result.coefficients / beta).exp()
    curve = scipy.stats.ecdf(
        scipy.stats.CensoredData.right_censored(adjusted, trial["status"] == 0)
    )
    reordered = dict(reversed(covariates.items()))
    for ax in ph.plot.survival(result), ph.plot.survival(result, data, covariates=reordered):
        x, y = line(ax, "model")
        assert_allclose(y, result.predict(matrix.mean(0)).survival_function(x))
        assert_allclose(curve_at(ax, "Kaplan-Meier", x[1:-1]), curve.sf.evaluate(x[1:-1]))
        assert ax.get_xlabel() == "value at the mean covariates"

    draws = {"coefficients": result.coefficients.expand(5, -1)}
    posterior = ph.Posterior(result.distribution.expand([5]), draws)
    (band,) = ph.plot.survival(dataclasses.replace(result, posterior=posterior)).collections
    x, y = torch.tensor(band.get_paths()[0].vertices.T)
    assert_allclose(y, result.predict(matrix.mean(0)).survival_function(x))
    with pytest.raises(ValueError, match="must come with their covariates"):
        ph.plot.survival(result, data)
