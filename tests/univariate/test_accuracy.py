"""Values to 1e-10 and gradients to 1e-7, against mpmath."""

import math

import mpmath as mp
import numpy as np
import pytest
import scipy.linalg
import torch

import pyro_ph as ph

from .. import oracle
from ..helpers import (
    CLASSES,
    FAMILIES,
    PI,
    REFERENCE,
    T,
    assert_close,
    double,
    example,
    random_chain,
    shape_parameters,
)

DENSE = (PI, [[0, 0.5, 0.1], [0.2, 0, 0.8], [1, 1, 0]], [0.5, 1, 3])
CHAINS = {
    "dense": (DENSE, [1e-8, 0.3, 7, 900, 1e7]),
    "one phase": (([1], [[0]], [2.5]), [1e-9, 1, 1e12]),
    "nearly equal": (([1, 0, 0], np.diag([1, 1 + 1e-9], 1), [0, 0, 1 - 1e-9]), [1e-6, 3, 2000]),
    "coxian": (([1, 0, 0], np.diag([2, 0.5], 1), [1, 0, 4]), [1e-5, 0.5, 40, 2000]),
    "slow phase unreachable": (([1, 0], np.zeros((2, 2)), [1, 0.9]), [1, 1500]),
    "cycle": (([1, 0, 0], [[0, 3, 0], [0, 0, 3], [2.9, 0, 0]], [0, 0, 0.1]), [1e-70, 5, 1e5]),
}


def check(build, arrays, expected, jacobians, tolerance=1e-10):
    for k, method in enumerate(oracle.METHODS):
        leaves = [double(array, grad=True) for array in arrays]
        value = getattr(build(*leaves[:-1]), method)(leaves[-1])
        assert_close(value, expected[k], tolerance)
        for grad, jacobian in zip(torch.autograd.grad(value, leaves), jacobians, strict=True):
            assert_close(grad, jacobian[k], 1e-7)


@pytest.mark.parametrize(("name", "x"), [(n, x) for n, (_, xs) in CHAINS.items() for x in xs])
def test_every_parameter_including_zeros(name, x):
    arrays = (*CHAINS[name][0], x)
    digits = 500 if x < 1e-20 else 200
    check(
        ph.PhaseType.from_rates,
        arrays,
        *oracle.value_and_jacobian(oracle.ph_logs, *arrays, digits=digits),
    )


@pytest.mark.parametrize("x", [1e-3, 2, 800])
def test_gradient_in_the_matrix_itself(x):
    def logs(initial, matrix, x):
        return oracle.ph_logs(initial, matrix, -matrix.sum(1), x)

    arrays = ([1, 0, 0], [[-1, 1, 0], [0, -2, 1], [0, 0, -3]], x)
    check(ph.PhaseType, arrays, *oracle.value_and_jacobian(logs, *arrays))


@pytest.mark.parametrize("phases", [2, 5, 20, 50, 100])
def test_erlang_from_end_to_end(phases):
    xs = [1e-6, 1e-2, 1, 40, 50, 1000, 1e4]
    truths = [
        oracle.value_and_jacobian(lambda r, x: oracle.erlang_logs(phases, r, x), 1.3, x) for x in xs
    ]
    for k, method in enumerate(oracle.METHODS):
        rate, x = double(1.3, grad=True), double(xs, grad=True)
        value = getattr(ph.PhaseType.erlang(phases, rate), method)(x)
        value.sum().backward()
        assert_close(value, [truth[0][k] for truth in truths], 1e-10)
        assert_close(x.grad, [truth[1][1][k] for truth in truths], 1e-7)
        assert_close(rate.grad, sum(truth[1][0][k] for truth in truths), 1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_computed_erlang_matrix_keeps_its_gradient(dtype):
    rate = torch.tensor(1.0, dtype=dtype, requires_grad=True)
    shape = (torch.diag(torch.ones(49), 1) - torch.eye(50)).to(dtype)
    value = ph.PhaseType(torch.eye(50, dtype=dtype)[0], rate * shape).log_prob(1e-6)
    with pytest.warns(RuntimeWarning, match="from_rates"):
        value.backward()
    assert_close(rate.grad, 50 - 1e-6, 1e-5 if dtype == torch.float32 else 1e-9)


def test_a_hundred_dense_phases():
    initial, matrix = random_chain(100)
    matrix.requires_grad_()
    value = ph.PhaseType(initial, matrix).log_survival_function(3.0)
    a, m, ones = initial.numpy(), matrix.detach().numpy() * 3, np.ones(100)
    survival = a @ scipy.linalg.expm(m) @ ones
    frechet = scipy.linalg.expm_frechet(m.T, np.outer(a, ones), compute_expm=False)
    assert_close(value, math.log(survival), 1e-12)
    assert_close(torch.autograd.grad(value, matrix)[0], 3 * frechet / survival, 1e-10, floor=0)


@pytest.mark.parametrize("x", [1e-7, 1e-3, 1, 1e6, 1e8, 1e10])
@pytest.mark.parametrize(
    "chain",
    [
        ([0.5, 0.5], np.zeros((2, 2)), [1e-6, 1e6]),
        ([1, 0, 0], np.diag([1e6, 1e-6], 1), [1, 0, 1]),
        ([1, 0], [[0, 1e6], [1e6, 0]], [1e-6, 0]),
    ],
)
def test_rates_across_twelve_decades(chain, x):
    with mp.workdps(80):
        expected = oracle.ph_logs(*map(oracle.exact, chain), mp.mpf(x))
    d = ph.PhaseType.from_rates(*map(double, chain))
    assert_close([getattr(d, method)(x) for method in oracle.METHODS], expected, 1e-10)


CASES = [(family, shape_parameters(family), [1e-5, 0.7, 25]) for family in FAMILIES[1:6]]
CASES += [
    ("gev", {"loc": 0.5, "scale": 1.2, "xi": xi}, [-2, 0.5001, 2, 2000][: 3 if xi < -0.1 else 4])
    for xi in (0, 1e-12, -1e-7, 1e-4, 0.4, -0.5)
]
CASES += [("weibull", {"beta": 3}, [1e-150]), ("gompertz", {"beta": 1e-9}, [3])]


@pytest.mark.parametrize(("family", "parameters", "xs"), CASES)
def test_families(family, parameters, xs):
    rates = (3, 1.5)

    def logs_at(y):  # a hypoexponential law, in a form that holds for tiny y
        a, b = rates
        if y < 1e-30:
            return [mp.log(a * b * y), mp.log(a * b * y**2 / 2), mp.mpf(0)]
        survival = (a * mp.exp(-b * y) - b * mp.exp(-a * y)) / (a - b)
        density = a * b * (mp.exp(-b * y) - mp.exp(-a * y)) / (a - b)
        return [mp.log(density), mp.log1p(-survival), mp.log(survival)]

    def logs(*values):
        return oracle.family_logs(
            family, logs_at, values[-1], **dict(zip(parameters, values[:-1], strict=True))
        )

    def build(*values):
        return CLASSES[family]([1, 0], [[-3, 3], [0, -1.5]], *values)

    for x in xs:
        arrays = (*parameters.values(), x)
        check(build, arrays, *oracle.value_and_jacobian(logs, *arrays, digits=200))


@pytest.mark.parametrize("family", FAMILIES)
def test_matrixdist_values(family):
    x, expected = REFERENCE["univariate"]["x"], REFERENCE["univariate"]["families"][family]
    assert_close(example(family).log_prob(x).exp(), expected["density"], 1e-9, floor=0)
    assert_close(example(family).cdf(x), expected["cdf"], 1e-11, floor=0)


def test_probabilities_near_one_keep_their_complement():
    d = ph.PhaseType.erlang(3, double(1))
    assert_close(d.log_survival_function(1e-20), -1e-60 / 6, 1e-12, floor=0)
    assert_close(d.log_cdf(200.0), -math.exp(-200) * (1 + 200 + 20000), 1e-12, floor=0)


def test_hazard_far_in_the_tail():
    x = double([0, 1, 1e3, 1e9, 1e15, 1e40], grad=True)
    hazard = ph.PhaseType.erlang(2, double(1)).hazard(x)
    assert_close(hazard, x / (1 + x), 1e-11)
    assert_close(torch.autograd.grad(hazard[1:].sum(), x)[0][1:], 1 / (1 + x[1:]) ** 2, 1e-9)
    assert_close(ph.PhaseType.erlang(2, double(3)).hazard(math.inf), 3, 1e-14)
    assert_close(ph.MatrixGompertz([1], double([[-2]]), 1).hazard(50), 2 * math.exp(50), 1e-12)


@pytest.mark.parametrize("method", [*oracle.METHODS, "icdf", "hazard"])
@pytest.mark.parametrize("family", ["ph", "pareto", "gev"])
def test_second_derivatives(family, method):
    def function(logits, log_jumps, log_exits, rate, x, *shape):
        d = CLASSES[family].from_rates(
            logits.softmax(0), log_jumps.exp(), log_exits.exp(), *shape, rate=rate
        )
        return getattr(d, method)(x)

    values = [[0.1, 0.5], [[0, -1], [0.3, 0]], [-0.5, 0.2], 1.3, [0.2, 0.9]]
    inputs = [double(v, grad=True) for v in [*values, *shape_parameters(family).values()]]
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


@pytest.mark.parametrize("x", [1e-60, 1.0, 300.0, 1e4])
def test_second_derivative_in_both_tails(x):
    def log_prob(rate):
        return ph.PhaseType.erlang(5, rate).log_prob(x) + rate * x

    curvature = torch.autograd.functional.hessian(log_prob, double(2))
    assert abs(curvature + 5 / 4) <= 1e-7 + 1e-14 * x**2  # a difference of terms of size x**2


def test_wild_parameters_give_no_nan():
    for scale in (1e-300, 1e30, 1e250):
        value = ph.PhaseType(PI, double(T) * scale).log_prob([1e-3, 1.0, 1e70])
        assert (value < math.inf).all()
    decay = np.linalg.eigvals(np.array(T)).real.max()
    assert_close(ph.PhaseType(PI, double(T) * 1e30).log_prob(1.0), decay * 1e30, 1e-12)
    for bad in (math.inf, math.nan):
        d = ph.PhaseType.from_rates([1, 0], [[0, bad], [0, 0]], [1, 1], validate_args=False)
        assert d.log_prob(1.0) == -math.inf


def test_second_derivatives_warn_where_they_lose_their_digits():
    def log_prob(rate):
        return ph.PhaseType.from_rates([1, 0], [[0, 1e8], [1e8, 0]], [1, 1], rate=rate).log_prob(
            100
        )

    with pytest.warns(RuntimeWarning, match="second derivatives"):
        torch.autograd.functional.hessian(log_prob, double(1))
