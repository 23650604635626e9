"""Risk measures against mpmath, closed forms and finite differences."""

import math
from types import SimpleNamespace

import mpmath as mp
import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch
from torch.distributions import AffineTransform, ExpTransform, constraints

import pyro_ph as ph
from pyro_ph import risk

from ..helpers import CLASSES, FAMILIES, PI, T, assert_close, double, example, shape_parameters
from ..oracle import time_of

MEASURES = [
    risk.expected_shortfall,
    risk.mean_excess,
    risk.stop_loss_premium,
    risk.limited_expected_value,
    risk.cumulative_hazard,
    risk.laplace_transform,
]
STIFF = ([1, 0], [[0, 1e6], [1e6, 0]], [0, 2e-12])  # all but exponential, with rate 1e-12


class Lomax(ph.transforms.TimeChange):
    """A user's transform, with nothing but the two maps."""

    arg_constraints = {"beta": constraints.positive}

    def _call(self, x):
        return self.beta * x.expm1()

    def _inverse(self, y):
        return (y / self.beta).log1p()


def close(actual, expected, tolerance=1e-10):
    assert_close(actual, expected, tolerance, floor=0)


def one_phase(family, decay=1.0, **parameters):
    return CLASSES[family]([1], double([[-decay]]), **parameters)


def survival_in_mpmath(family, rate):
    """From the spectral form of the reference matrix, whose eigenvalues are distinct."""
    values, vectors = mp.eig(mp.matrix(T) * rate)
    left, right = mp.matrix([PI]) * vectors, mp.lu_solve(vectors, mp.ones(3, 1))
    modes = [(mp.re(left[i] * right[i]), mp.re(values[i])) for i in range(3)]
    parameters = shape_parameters(family)

    def survival(x):
        y = time_of(family, mp.mpf(x), **parameters) if family != "gompertz" or x < 99 else mp.inf
        if family == "gev":
            return -sum(weight * mp.expm1(value * y) for weight, value in modes)
        return sum(weight * mp.exp(value * y) for weight, value in modes)

    return survival


@pytest.mark.parametrize("family", FAMILIES)
def test_against_mpmath(family):
    d, survival = example(family, rate=3.0, atom=0.2), survival_in_mpmath(family, 3)
    low = -2.5 + 1e-13 if family == "gev" else 0

    def above(u, scale):
        start = survival(u)
        points = [0, 1, 10, 1e3, mp.inf]
        return 0.8 * start * scale * mp.quad(lambda v: survival(u + scale * v) / start, points)

    for level in (0.6, 1 - 1e-12):
        u = float(d.icdf(level))
        premium = above(u, 1 / float(d.hazard(u)))
        close(risk.stop_loss_premium(d, u), premium)
        close(risk.mean_excess(d, u), premium / (0.8 * survival(u)))
        close(risk.expected_shortfall(d, level), u + premium / (1 - level))
    close(risk.cumulative_hazard(d, 2.0), -mp.log(0.8 * survival(2)))
    close(risk.limited_expected_value(d, 2.0), 0.8 * (low + mp.quad(survival, [low, 0.5, 2])))
    below = mp.quad(lambda x: mp.exp(-x) * (1 - survival(x)), [low, 0.5, 3, 10, 40])
    close(risk.laplace_transform(d, 1.0), 0.2 + 0.8 * below)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_layers_add_up_to_the_mean(family):
    d = example(family, rate=3.0, atom=0.3)
    u = double([-5, -0.1, 0, 1e-9, 1, 30, 1e9, math.inf])
    assert_close(risk.limited_expected_value(d, u) + risk.stop_loss_premium(d, u), d.mean, 1e-11)
    close(risk.mean_excess(d, -5), d.mean + 5)
    close(risk.expected_shortfall(d, [0, 1]), [d.mean, math.inf])
    if family != "gev":
        close(risk.expected_shortfall(d, 0.2), d.mean / 0.8)
        close(risk.limited_expected_value(d, 1e-200), 0.7e-200)


@pytest.mark.parametrize("family", FAMILIES)
def test_gradients_against_finite_differences(family):
    names = list(shape_parameters(family))
    jumps = np.array(T) * (1 - np.eye(3))
    start = [PI, jumps, [0.5, 1, 3], 3.0, 0.1, [0.7, 0.9], *shape_parameters(family).values()]

    def outputs(pi, jumps, exits, rate, atom, x, *shape):
        options = dict(zip(names, shape, strict=True), rate=rate, atom=atom, validate_args=False)
        d = CLASSES[family].from_rates(pi, jumps, exits, **options)
        rest = risk.residual_life(d, x)
        return [*(f(d, x) for f in MEASURES), d.variance, rest.log_prob(1e-3), rest.icdf(0.5)]

    inputs = [double(value, grad=True) for value in start]
    directions = [torch.randn_like(x) * x.detach() for x in inputs]
    with torch.no_grad():
        up, down = (
            outputs(*(x + h * v for x, v in zip(inputs, directions, strict=True)))
            for h in (1e-6, -1e-6)
        )
    for value, high, low in zip(outputs(*inputs), up, down, strict=True):
        grads = torch.autograd.grad(value.sum(), inputs, retain_graph=True, materialize_grads=True)
        slope = sum((g * v).sum() for g, v in zip(grads, directions, strict=True))
        assert_close(slope, (high - low).sum() / 2e-6, 1e-7)


@pytest.mark.parametrize("family", ["ph", "pareto", "weibull"])
@pytest.mark.parametrize("function", [risk.mean_excess, risk.limited_expected_value])
def test_gradients_in_structural_zeros(family, function):
    def value(pi, jumps, exits):
        d = CLASSES[family].from_rates(pi, jumps, exits, **shape_parameters(family))
        return function(d, 1.5)

    inputs = [double(x, True) for x in ([1, 0, 0], np.diag([4.0, 0], 1), [0, 3, 2])]
    directions = [torch.rand_like(x) for x in inputs]
    grads = torch.autograd.grad(value(*inputs), inputs)
    slope = sum((g * v).sum() for g, v in zip(grads, directions, strict=True))
    a, b, c = (
        value(*(x.detach() + h * v for x, v in zip(inputs, directions, strict=True)))
        for h in (0, 1e-6, 2e-6)
    )
    assert_close(slope, (4 * b - 3 * a - c) / 2e-6, 1e-6)


def test_where_the_survival_function_underflows():
    u = double([1e3, 2e4, 1e9, 1e15, 1e100], grad=True)
    excess = risk.mean_excess(ph.PhaseType.erlang(2, double(1)), u)
    close(excess, (2 + u) / (1 + u), 1e-12)
    assert_close(torch.autograd.grad(excess.sum(), u)[0], -1 / (1 + u) ** 2, 1e-14)
    matrix = double(T, grad=True)
    far = risk.mean_excess(ph.PhaseType(PI, matrix), u)
    limit = -1 / torch.linalg.eigvals(matrix).real.max()
    close(far, limit, 1e-12)
    close(torch.autograd.grad(far.mean(), matrix)[0], torch.autograd.grad(limit, matrix)[0], 1e-8)
    u = u.detach()
    close(risk.mean_excess(ph.PhaseType([1, 0], double([[-2, 0], [0, -1]])), u), 0.5)
    close(
        risk.mean_excess(one_phase("weibull", beta=2), u),
        scipy.special.erfcx(u.numpy()) * 0.5 * math.pi**0.5,
    )
    close(risk.mean_excess(one_phase("weibull", beta=0.5), u), 2 * u.sqrt() + 2)
    close(
        risk.mean_excess(one_phase("gompertz", beta=1), [50, 600, 800]), np.exp([-50, -600, -800])
    )
    close(risk.mean_excess(one_phase("pareto", 50, beta=1), u), (1 + u) / 49)
    close(risk.mean_excess(one_phase("loglogistic", 9, scale=1, beta=6), u), u / 53)
    close(risk.stop_loss_premium(one_phase("pareto", 1.5, beta=1), 1e300), 2e-150)
    close(risk.mean_excess(one_phase("gev", loc=0, scale=2, xi=0), u), 2)
    close(risk.mean_excess(one_phase("gev", loc=0, scale=1, xi=0.999), u[3:]), 999 * u[3:] + 1e3)
    bounded = one_phase("gev", loc=0, scale=1, xi=-1)
    close(risk.mean_excess(bounded, [1 - 2**-40, 1, 2]), [2**-41, 0, 0])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(family, unit):
    d = example(family, rate=3.0)
    other, x = ph.build.scaled(d, unit), double([0.01, 5])
    for function in (risk.mean_excess, risk.stop_loss_premium, risk.limited_expected_value):
        close(function(other, x * unit), unit * function(d, x))
    close(risk.expected_shortfall(other, 0.995), unit * risk.expected_shortfall(d, 0.995))
    close(risk.laplace_transform(other, x / unit), risk.laplace_transform(d, x))
    close(other.variance, unit**2 * d.variance)


def test_stiff_matrices():
    pieces = [double(x) for x in STIFF]
    d = ph.PhaseType.from_rates(*pieces)
    close(d.moment(2), 2e24)
    close(d.moment(0.5), math.gamma(1.5) * 1e6)
    close(risk.mean_excess(d, [0, 1e12, 1e17]), 1e12)
    close(risk.laplace_transform(d, [1e-12, -0.5e-12, -2e-12]), [0.5, 2, math.inf])
    close(risk.limited_expected_value(d, [1e-3, 1e12]), [1e-3, -1e12 * math.expm1(-1)])
    pareto = ph.MatrixPareto.from_rates(*pieces, 1.0, rate=3e12)
    close([risk.tail_index(pareto), pareto.mean, pareto.moment(2)], [3, 0.5, 1])
    mixed = ph.MatrixWeibull([1 - 1e-9, 1e-9], double(np.diag([-1e6, -1e-6])), 0.5)
    close(mixed.mean, 2e-12 * (1 - 1e-9) + 2e3)
    close(risk.mean_excess(mixed, 1.0), 2e12 + 2e6)


@pytest.mark.parametrize("kind", ["pareto", "loglogistic", "own", "gev"])
def test_divergence_spares_the_rest_of_the_batch(kind):
    def make(alpha):
        if kind == "own":
            return ph.InhomogeneousPhaseType([1], [[-1]], Lomax(1), rate=alpha)
        if kind == "gev":
            return ph.MatrixGEV([1], [[-1]], 0, 1, 1 / alpha)
        options = {"scale": 1} if kind == "loglogistic" else {}
        return CLASSES[kind]([1], [[-1]], beta=1, rate=alpha, **options)

    alpha, alone = double([0.5, 1, 3], grad=True), double(3, grad=True)
    for function in MEASURES[:3]:
        value, single = function(make(alpha), 0.9), function(make(alone), 0.9)
        close(value, [math.inf, math.inf, single.item()])
        (slope,) = torch.autograd.grad(single, alone)
        close(torch.autograd.grad(value[2], alpha)[0], [0, 0, slope], 1e-8)
    close(risk.tail_index(make(alpha)), alpha)
    close(risk.laplace_transform(make(alpha), -1e-9), math.inf)
    if kind != "gev":
        u = double([[1e-12], [1e12], [1e200]])
        expected = torch.cat(
            [2 * (u.log1p() / 2).expm1(), u.log1p(), -(-2 * u.log1p()).expm1() / 2], 1
        )
        close(risk.limited_expected_value(make(alpha), u), expected)


def test_gradients_at_awkward_points():
    alpha = double([1e-4, 2], grad=True)  # the first quantile overflows
    shortfall = risk.expected_shortfall(ph.MatrixPareto([1], -alpha.view(2, 1, 1), 1), 0.75)
    close(shortfall, [math.inf, 3])
    close(torch.autograd.grad(shortfall[1], alpha)[0], [0, -2 - math.log(4)])
    u = double([-1e-300, 0, 1e-300], grad=True)  # the threshold, the location and zero coincide
    premium = risk.stop_loss_premium(one_phase("gev", loc=0, scale=1, xi=0), u)
    close(torch.autograd.grad(premium.sum(), u)[0], math.expm1(-1))


def test_moments():
    pareto = one_phase("pareto", 7.5, beta=2)
    for order in (-0.999, 0.3, 3, 7, 7.499):
        expected = 2**order * 7.5 * mp.beta(order + 1, 7.5 - order)
        close(pareto.moment(order), expected)
    close([pareto.moment(order) for order in (-1, 7.5, 8)], math.inf)
    d = example("pareto", rate=9.0)
    close(d.moment(4), ph.InhomogeneousPhaseType(PI, double(T), Lomax(1.7), rate=9.0).moment(4))
    close(ph.PhaseType.erlang(1, double(100)).moment(200), mp.factorial(200) / mp.mpf(100) ** 200)
    close(ph.PhaseType.erlang(60, double(1)).moment(0.5), mp.rf(60, 0.5))
    close(one_phase("weibull", beta=0.05).moment(2.5), math.gamma(51))
    close(one_phase("weibull", beta=50).variance, mp.gamma(1.04) - mp.gamma(1.02) ** 2)
    close(
        one_phase("gev", loc=0, scale=1, xi=-0.3).moment(3), scipy.stats.genextreme.moment(3, 0.3)
    )


def test_a_transform_that_overflows_is_not_taken_for_divergence():
    erlang = ph.PhaseType.erlang(2, double(1))

    def mean(index):
        pieces = erlang.initial_probs, erlang.subintensity
        return ph.InhomogeneousPhaseType(*pieces, Lomax(1), rate=index).mean

    close(mean([0.999, 1, 1.1]), [math.inf, math.inf, 120])
    with pytest.raises(OverflowError, match="log_value"):
        mean(1.001)
    for decay in np.geomspace(0.1, 0.9, 24):  # wherever among the nodes the overflow begins
        assert ph.InhomogeneousPhaseType([1], [[-decay]], Lomax(1)).mean == math.inf


def test_laplace_transform_far_out():
    s = double([-1, -0.999, 0, 1e3, 1e9])
    d = ph.PhaseType.erlang(12, double(1))
    same = ph.MatrixWeibull(d.initial_probs, d.subintensity, 1)
    close(risk.laplace_transform(same, s), (1 + s) ** -12)
    gumbel = one_phase("gev", loc=0, scale=1, xi=0)
    close(risk.laplace_transform(gumbel, [-1, -0.99, 50]), [math.inf, *map(math.gamma, (0.01, 51))])
    close(risk.laplace_transform(example("lognormal"), -1e-9), math.inf)
    close(risk.laplace_transform(example("weibull", beta=0.99), -1e-9), math.inf)
    rayleigh = 1 + 10 * mp.sqrt(mp.pi) * mp.exp(100) * mp.erfc(-10)
    close(risk.laplace_transform(one_phase("weibull", beta=2), -20), rayleigh)
    zero, pareto = double(0, grad=True), one_phase("pareto", 1.01, beta=1)
    close(torch.autograd.grad(risk.laplace_transform(pareto, zero), zero)[0], -100)


def test_plain_torch_transforms():
    logarithm = ph.InhomogeneousPhaseType([1], double([[-1]]), ExpTransform().inv)
    mirror = ph.InhomogeneousPhaseType([1], double([[-1]]), AffineTransform(0.0, -1.0))
    close(risk.stop_loss_premium(logarithm, 0.0), mp.e1(1))
    close(risk.limited_expected_value(logarithm, 0.0), -mp.euler - mp.e1(1))
    close(risk.stop_loss_premium(mirror, [-2, 1]), [1 + math.exp(-2), 0])
    close(risk.limited_expected_value(mirror, [-2, 1]), [-2 - math.exp(-2), -1])
    close([risk.tail_index(logarithm), risk.tail_index(mirror)], math.inf)
    power = ph.InhomogeneousPhaseType([1], double([[-2.5]]), ExpTransform())
    close(risk.tail_index(power), 2.5)
    close(risk.mean_excess(power, [0, 3]), [2.5 / 1.5, 2])


@pytest.mark.parametrize("family", FAMILIES)
def test_residual_life(family):
    d, u, x = example(family, rate=3.0, validate_args=False), double([0, 2]), double([[0.1], [3]])
    rest = risk.residual_life(d, u)
    kept = family in ("ph", "pareto", "gompertz")
    assert type(rest) is (type(d) if kept else ph.InhomogeneousPhaseType)
    log_mass = d.log_survival_function(u)
    close(rest.log_prob(x), d.log_prob(u + x) - log_mass)
    close(rest.log_survival_function(x), d.log_survival_function(u + x) - log_mass)
    close(rest.cdf(1e-14)[1], 1e-14 * d.hazard(2.0))
    close(rest.cdf(rest.icdf(double([[1e-12], [0.9]]))), [[1e-12], [0.9]])
    close(rest.mean, risk.mean_excess(d, u))
    close(risk.tail_index(rest), risk.tail_index(d))
    assert scipy.stats.kstest(rest.cdf(rest.sample((300,)))[:, 1], "uniform").pvalue > 1e-3
    close(risk.residual_life(d, -4.0).cdf(double([1, 5])), d.cdf(double([-3, 1])))


def test_residual_life_far_out():
    close(risk.residual_life(one_phase("weibull", beta=2), 1e9).icdf(0.5), math.log(2) / 2e9)
    gumbel = one_phase("gev", loc=0, scale=1, xi=0)
    close(risk.residual_life(gumbel, 2000.0).icdf(0.5), math.log(2))


@pytest.mark.parametrize("family", ["ph", "pareto", "lognormal", "gev"])
def test_batches_and_dtypes(family):
    matrices = torch.tensor(T) * torch.tensor([2.0, 3.0]).view(2, 1, 1, 1)
    rate, atom, x = torch.tensor([1.0, 2, 3]), torch.tensor([[[0.0]], [[0.25]]]), [[0.5], [0.75]]
    d = example(family, torch.tensor(PI), matrices, rate=rate, atom=atom)
    single = example(family, PI, matrices[1, 0].double(), rate=3.0, atom=0.25)
    for function in MEASURES:
        value = function(SimpleNamespace(distribution=d), x)
        assert (value.shape, value.dtype) == ((2, 2, 3), torch.float32)
        close(value[1, 1, 2], function(single, 0.75), 1e-6)
        assert function(single, []).shape == (0,)
    rest = risk.residual_life(d, x)
    assert (rest.sample().shape, rest.sample().dtype) == ((2, 2, 3), torch.float32)
    assert risk.tail_index(d).shape == (2, 2, 3)


def test_errors():
    d = example("ph", rate=[1, 2], atom=0.1)
    for call, message in [
        (lambda: risk.expected_shortfall(d, 99.5), "level must be a probability"),
        (lambda: risk.mean_excess(d, math.inf), "threshold must be finite"),
        (lambda: risk.stop_loss_premium(d, math.nan), "retention must not be NaN"),
        (lambda: risk.limited_expected_value(d, [1, 2, 3]), "limit must broadcast"),
        (lambda: risk.residual_life(d, -1), "with an atom"),
        (lambda: risk.residual_life(example("gev", xi=-1), 9), "can exceed"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="univariate distribution"):
        risk.tail_index(torch.distributions.Exponential(1.0))
