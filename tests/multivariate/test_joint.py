"""The joint density and probabilities, against closed forms and simulation."""

import itertools
import math

import mpmath as mp
import numpy as np
import pytest
import torch
from scipy import special, stats

import pyro_ph as ph
from pyro_ph.transforms import GEV, Pareto, Weibull

from ..helpers import assert_close, double, random_chain
from .models import BLOCKS, JOINED, general, marshall_olkin, within_error

INF = math.inf
METHODS = ["log_prob", "log_cdf", "log_survival_function"]


@pytest.mark.parametrize("x", [(0.3, 1.2), (1e-9, 1e-7), (2000.0, 1e-5), (900.0, 5000.0)])
def test_both_forms_of_the_blocks_are_accurate_in_the_tails(x):
    with mp.workdps(60):
        alpha, t11, t12, t22 = map(mp.matrix, (np.array(BLOCKS[0])[None].tolist(), *BLOCKS[1:]))
        first, second, ones = mp.expm(t11 * x[0]), mp.expm(t22 * x[1]), mp.ones(2, 1)
        expected = [
            alpha * first * t12 * second * -t22 * ones,
            alpha * (mp.eye(2) - first) * (-t11) ** -1 * t12 * (mp.eye(2) - second) * ones,
            alpha * first * (-t11) ** -1 * t12 * second * ones,
        ]
        expected = [float(mp.log(value[0])) for value in expected]
    for d in (ph.BivariatePhaseType(*BLOCKS), ph.MPHStar(*JOINED)):
        assert_close([getattr(d, name)(double(x)).item() for name in METHODS], expected, 1e-13)


def test_marshall_olkin_with_its_gradients():
    rates = double([1.0, 3.0, 0.7], grad=True)
    a, b, c = rates
    d = ph.MPHStar(*marshall_olkin(a, b, c))
    points = double([[0.2, 0.9], [1.5, 0.1], [0.4, 0.4], [0, 0.3], [12, 25], [1e-3, 0]])
    x, y = points.T
    log_survival = -a * x - b * y - c * x.maximum(y)
    cdf = 1 - (-(a + c) * x).exp() - (-(b + c) * y).exp() + log_survival.exp()
    log_density = log_survival + torch.where(x < y, a * (b + c), b * (a + c)).log()
    for actual, expected in [
        (d.log_prob(points), log_density),
        (d.log_survival_function(points), log_survival),
        (d.cdf(points), cdf),
        (d.singular_mass, c / rates.sum()),
    ]:
        assert_close(actual, expected, 1e-12)
        grads = (torch.autograd.grad(v.sum(), rates, retain_graph=True) for v in (actual, expected))
        assert_close(*(grad for (grad,) in grads), 1e-11)


@pytest.mark.parametrize("rho", [0.3, 0.9])
def test_kibble(rho):
    rate = 1 / (1 - rho)
    d = ph.MPHStar([1, 0], double([[-rate, rate], [rho * rate, -rate]]), [[1, 0], [0, 1]])
    x, y = points = np.array([[0.5, 1e-6, 3.0, 25.0, 0.0], [1.0, 1e-5, 0.1, 20.0, 2.0]])
    z = 2 * rate * np.sqrt(rho * x * y)
    assert_close(d.log_prob(points.T), np.log(rate * special.i0e(z)) + z - rate * (x + y), 1e-12)
    n = np.arange(1, 1500)[:, None]
    for method, tail in ((d.cdf, special.gammainc), (d.survival_function, special.gammaincc)):
        terms = stats.geom.pmf(n, 1 - rho) * tail(n, rate * x) * tail(n, rate * y)
        assert_close(method(points.T), terms.sum(0), 1e-11, floor=1e-300)
    assert d.singular_mass == 0


@pytest.mark.parametrize("name", ["distinct", "tied", "zeros"])
def test_any_rewards_agree_with_simulation_and_with_the_marginals(name):
    d = ph.MPHStar(*general(name))
    points = double([[0.5, 0.6], [1.5, 0.4], [0.0, 0.7], [0.3, 0.6], [0.2, 0.0], [0, 0]])
    draws = d.sample((100_000, 1))
    assert within_error((draws <= points).all(-1).double(), d.cdf(points))
    assert within_error((draws > points).all(-1).double(), d.survival_function(points))
    margins = sum(d.marginal(j).cdf(points[:, j]) for j in (0, 1))
    assert_close(d.cdf(points) - d.survival_function(points), margins - 1, 1e-13)
    x = points[:2].clone().requires_grad_()
    (slope,) = torch.autograd.grad(d.cdf(x).sum(), x, create_graph=True)
    assert_close(torch.autograd.grad(slope[:, 0].sum(), x)[0][:, 1], d.log_prob(x).exp(), 1e-12)
    assert_close(d.cdf([[0.5, INF], [0.5, 1e9]]), d.marginal(0).cdf(0.5), 1e-13)
    assert d.survival_function([1e9, 1.0]) == 0
    assert (d.standard_error(points) == 0).all()


@pytest.mark.parametrize("name", ["tied", "zeros"])
@pytest.mark.parametrize("method", METHODS)
def test_gradients_hold_at_tied_and_zero_rewards(name, method):
    inputs = [*general(name, grad=True), double([[0.5, 0.6], [0.9, 0.4]], grad=True)]

    def function(*parts):
        return getattr(ph.MPHStar(*parts[:3], validate_args=False), method)(parts[3]).sum()

    for k, grad in enumerate(torch.autograd.grad(function(*inputs), inputs)):
        direction = torch.rand_like(grad) + (k == 2) * torch.arange(grad.shape[-1]) ** 2
        if k == 2 and name == "zeros":  # a state that starts to earn lands on the slow side
            direction[1] = 0
        with torch.no_grad():
            moved = [[*inputs[:k], inputs[k] + h * direction, *inputs[k + 1 :]] for h in (0, 1e-7)]
            slope = (function(*moved[1]) - function(*moved[0])) / 1e-7
        assert_close((grad * direction).sum(), slope, 2e-5)


def test_the_gradient_in_a_state_without_reward():
    start, matrix, rewards = general("zeros")
    direction = torch.zeros_like(rewards).index_fill(0, torch.tensor(1), 1.0)
    step = double(0.0, grad=True)
    d = ph.MPHStar(start, matrix, rewards + step * direction)
    (grad,) = torch.autograd.grad(d.cdf([0.5, 0.6]), step)
    values = [
        ph.MPHStar(start, matrix, rewards + h * direction).cdf([0.5, 0.6]) for h in (0.01, 0.02)
    ]
    slope = (4 * values[0] - values[1] - 3 * d.cdf([0.5, 0.6])) / 0.02
    assert_close(grad, slope, 1e-3, floor=0)
    with pytest.raises(RuntimeError, match="second derivatives"):
        torch.autograd.grad(d.cdf([0.5, 0.6]), step, create_graph=True)


def test_censored_rows_with_any_rewards_match_the_block_form():
    start, matrix, rewards = JOINED
    matrix = double(matrix)
    matrix[2, 0] = 1e-30  # no longer ordered
    transforms = [GEV(0.5, 1.0, 0.2), Pareto(2.0)]
    bounds = [(0.7, 0.7), (0.4, INF), (0.3, 1.1), (2, 4), (-INF, 0.9), (-INF, INF)]
    lower, upper = double(list(itertools.product(bounds, repeat=2))).unbind(-1)
    actual = ph.InhomogeneousMPHStar(start, matrix, rewards, transforms)
    expected = ph.BivariateIPH(*BLOCKS, transforms)
    entry = double([0.1, 0.2])
    assert_close(*(d._log_observed(lower, upper, entry) for d in (actual, expected)), 1e-12)


def test_an_exact_coordinate_on_a_ray_counts_the_ray_as_below():
    d = ph.MPHStar(*marshall_olkin(1.0, 3.0, 0.7))
    lower, upper = double([[0.5, 0.5], [0.5, -INF]]), double([[0.5, INF], [0.5, 0.5]])
    above = math.exp(-4.7 * 0.5)
    expected = double([above, 1.7 * math.exp(-1.7 * 0.5) - above])
    assert_close(d._log_observed(lower, upper).exp(), expected, 1e-13)
    swapped = ph.MPHStar(*marshall_olkin(3.0, 1.0, 0.7))
    assert_close(swapped._log_observed(lower.flip(-1), upper.flip(-1)).exp(), expected, 1e-13)


def test_ordered_blocks_in_any_order_with_skips_and_idle_phases():
    start, matrix = random_chain(5)
    rewards = double([[0, 0, 2], [0, 0, 0], [1, 0, 0], [3, 0, 0], [0, 0.5, 0]])
    d = ph.MPHStar(start, matrix.triu(), rewards)
    points = double([[0.5, 0.2, 0.6], [0.0, 0.3, 1.0], [1.0, 0.0, 0.0]])
    draws = d.sample((100_000, 1))
    assert within_error((draws <= points).all(-1).double(), d.cdf(points))
    assert within_error((draws > points).all(-1).double(), d.survival_function(points))
    assert within_error((draws == 0).any(-1).double(), d.singular_mass)
    x = points[0].clone().requires_grad_()
    value = d.cdf(x)
    for j in range(3):
        value = torch.autograd.grad(value, x, create_graph=True)[0][j]
    assert_close(value, d.log_prob(x).exp(), 1e-11, floor=0)
    assert d.standard_error(x, "cdf") == 0


def test_the_estimated_density_and_its_gradients_are_unbiased():
    """A linear map of ordered blocks has a known density, whose support moves with the map."""
    rates = double([1.0, 2.0, 1.5, 3.0], grad=True)
    mixing = double([[1.0, 0.2, 0.1], [0.1, 0.9, 0.3], [0.2, 0.1, 1.5]], grad=True)
    start = double([1, 0, 0, 0])
    x = double([[1.2, 0.9, 1.0]], grad=True)

    def summary(value):
        grads = torch.autograd.grad(value.sum(), [rates, mixing, x])
        return torch.cat([value.detach(), *(grad.flatten() for grad in grads)])

    def chain(rewards):
        return ph.MPHStar(start, torch.diag(rates[:3], 1) - torch.diag(rates), rewards)

    blocks = torch.eye(3, dtype=torch.float64)[[0, 0, 1, 2]]
    expected = summary(chain(blocks).log_prob(x @ mixing.inverse()).exp() / mixing.det())
    estimates = [chain(blocks @ mixing).log_prob(x, draws=4000, seed=s).exp() for s in range(30)]
    assert within_error(torch.stack([summary(value) for value in estimates]), expected)


@pytest.mark.parametrize("method", ["cdf", "survival_function"])
def test_estimated_probabilities_and_their_gradients_are_unbiased(method):
    """With one coordinate given twice, the truth is the law of a pair."""
    inputs = [*general("distinct", grad=True), double([[0.7, 0.5]], grad=True)]
    start, matrix, rewards, x = inputs

    def summary(columns, **kwargs):
        d = ph.MPHStar(start, matrix, rewards[:, columns])
        value = getattr(d, method)(x[:, columns], **kwargs)
        grads = torch.autograd.grad(value.sum(), inputs)
        return torch.cat([value.detach(), *(grad.flatten() for grad in grads)])

    estimates = [summary([0, 1, 1], draws=2000, seed=seed) for seed in range(30)]
    assert within_error(torch.stack(estimates), summary([0, 1]))


@pytest.mark.parametrize("method", ["log_prob", "cdf", "log_survival_function"])
def test_the_standard_error_is_the_spread_over_seeds(method):
    d = ph.InhomogeneousMPHStar(*general("three"), [Pareto(1.0), Weibull(2.0), Pareto(3.0)])
    x, state = [0.8, 0.7, 2.0], torch.get_rng_state()
    values = torch.stack([getattr(d, method)(x, draws=1000, seed=seed) for seed in range(40)])
    assert 0.65 < values.std() / d.standard_error(x, method, draws=1000) < 1.5
    assert 0.65 < values.std() / d.standard_error(x, method, draws=16_000) / 4 < 1.5
    assert getattr(d, method)(x, draws=1000) == values[0]
    assert torch.equal(torch.get_rng_state(), state)


def test_an_estimate_that_found_no_path_says_so():
    d = ph.MPHStar(*general("three"))
    assert d.log_prob([1.0, 0.0, 0.0], draws=100) == -INF
    assert d.standard_error([1.0, 0.0, 0.0], draws=100) == INF


def test_singular_mass_in_three_dimensions():
    start, matrix, rewards = general("three")
    rewards[3] = rewards[0] + 2 * rewards[1]
    visited = ph.MPHStar(start, matrix, torch.eye(4)).sample((100_000,)) > 0
    spanning = visited[:, 2] & (visited.sum(-1) > 2)
    assert within_error(1 - spanning.double(), ph.MPHStar(start, matrix, rewards).singular_mass)


def test_units_do_not_matter():
    start, matrix, rewards = general("distinct")
    unit, x = double([1e9, 1e-6]), double([0.5, 0.6])
    plain, scaled = ph.MPHStar(start, matrix, rewards), ph.MPHStar(start, matrix, rewards * unit)
    assert_close(scaled.log_prob(x * unit) + unit.log().sum(), plain.log_prob(x), 1e-13)


def test_size_limits():
    d = ph.MPHStar(*general("distinct"))
    with pytest.raises(ValueError, match="the limit is 1000"):
        d.log_prob([1e5, 1e5])
    with pytest.warns(RuntimeWarning, match="size limits"):
        value = ph.MPHStar(*general("distinct"), validate_args=False).log_prob([[1e5, 1e5], [1, 1]])
    assert_close(value, [-INF, d.log_prob([1, 1])], 1e-14)
    busy = ph.MPHStar.from_rates([1, 0, 0], np.full((3, 3), 1e9), [1, 1, 1], np.eye(3))
    for call in (busy.sample, lambda: busy.cdf([1, 1, 1])):
        with pytest.raises(ValueError, match="jumps on average"):
            call()
    with pytest.raises(ValueError, match="exact only for ordered blocks"):
        ph.MPHStar(*general("three"))._log_observed(double([1, 1, 1]), double([1, INF, 1]))


def test_a_density_at_zero_and_where_the_time_underflows():
    d = ph.BivariateIPH([1], [[-2]], [[2]], double([[-1]]), [Weibull(40.0), Weibull(0.5)])
    x = double([1e-10, 4.0])
    assert_close(d.log_prob(x), math.log(80 * 0.25) - 2 + 39 * math.log(1e-10), 1e-13)
    assert_close(d.log_cdf(x), math.log(2 - 2 * math.exp(-2)) + 40 * math.log(1e-10), 1e-13)
    erlang = [1, 0], [[-1, 1], [0, -1]], [[0], [1]], double([[-1]])
    d = ph.BivariateIPH(*erlang, [Weibull(0.5), Weibull(1.0)])
    assert_close(d.log_prob([0.0, 1.0]), math.log(0.5) - 1, 1e-12)


def test_an_estimate_with_a_decreasing_transform():
    start, matrix, rewards = general("distinct")
    transforms, x = [GEV(0.0, 1.0, 0.1), Pareto(1.0), Pareto(1.0)], [0.5, 1.5, 1.5]
    triple = ph.InhomogeneousMPHStar(start, matrix, rewards[:, [0, 1, 1]], transforms)
    pair = ph.InhomogeneousMPHStar(start, matrix, rewards, transforms[:2])
    for method in ("cdf", "survival_function"):
        error = getattr(triple, method)(x) - getattr(pair, method)(x[:2])
        assert abs(error) < 4 * triple.standard_error(x, method) < 0.01


def test_a_tiny_reward_does_not_make_the_upper_tail_stiff():
    start, matrix, rewards = general("zeros")
    tiny = rewards + 1e-12 * rewards.sum(-1, keepdim=True)
    laws = ph.MPHStar(start, matrix, rewards), ph.MPHStar(start, matrix, tiny)
    assert_close(*(d.survival_function([0.5, 0.6]) for d in laws), 1e-10)
    lower, upper = double([0.5, 0.6]), double([0.5, INF])
    assert_close(*(d._log_observed(lower, upper) for d in laws), 1e-10)


def test_far_censored_rows_and_their_gradient_in_the_rewards():
    scale = double([1.0, 1.0], grad=True)
    start, matrix, rewards = marshall_olkin(1.0, 3.0, 0.7)
    d = ph.MPHStar(start, matrix, double(rewards) * scale)
    lower, upper = double([[1, 5], [9, 1], [4, 3]]), double([[1, INF], [INF, 1], [INF, INF]])
    x, y = (lower / scale).T
    factors = torch.cat([double([1, 3]) / scale, double([1])])
    expected = factors.log() - x - 3 * y - 0.7 * x.maximum(y)
    actual = d._log_observed(lower, upper)
    assert_close(actual, expected, 1e-12)
    assert_close(*(torch.autograd.grad(v.sum(), scale)[0] for v in (actual, expected)), 1e-10)


@pytest.mark.parametrize("widths", [(1e-7, 1e-7), (1e-9, 1e-4), (1e-13, 0), (1e-13, INF)])
def test_narrow_intervals_of_a_pair_keep_their_digits(widths):
    rate = double(1.0, grad=True)
    lower = double([0.3, 0.8])
    upper = lower + double(widths)
    first, second = upper - lower
    # Above the diagonal, Marshall and Olkin's survival function is exp(-rate x - 5 y).
    factor = -(-5 * second).expm1() if widths[1] else double(5.0)
    expected = (-(-rate * first).expm1() * factor).log() - rate * 0.3 - 4
    actual = ph.MPHStar(*marshall_olkin(rate, 3.0, 2.0))._log_observed(lower, upper)
    assert_close(actual, expected, 1e-10)
    assert_close(*(torch.autograd.grad(v, rate)[0] for v in (actual, expected)), 1e-8)


def test_an_entry_beyond_the_size_limit_is_not_infinitely_likely():
    start, matrix, rewards = marshall_olkin(1.0, 3.0, 2.0)
    d = ph.MPHStar(start, matrix, double(rewards) + 1e-9, validate_args=False)
    x = double([3.0, 4.0])
    assert d.log_prob(x).isfinite()
    with pytest.warns(RuntimeWarning, match="size limits"):
        assert d._log_observed(x, x, x - 0.1) == -INF
