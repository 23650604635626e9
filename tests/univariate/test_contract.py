"""The distributions behave as torch's do."""

import copy
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.stats
import torch
from torch.distributions import constraints

import pyro_ph as ph

from ..helpers import CLASSES, FAMILIES, PI, T, assert_close, double, example, shape_parameters

METHODS = ["log_prob", "cdf", "log_cdf", "survival_function", "log_survival_function", "hazard"]
each_family = pytest.mark.parametrize("family", FAMILIES)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (ph.PhaseType.erlang(4, double(2)), scipy.stats.gamma(4, scale=0.5)),
        (ph.MatrixPareto([1], double([[-4.5]]), 2), scipy.stats.lomax(4.5, scale=2)),
        (ph.MatrixWeibull([1], double([[-1]]), 0.7), scipy.stats.weibull_min(0.7)),
        (ph.MatrixGompertz([1], double([[-0.6]]), 0.3), scipy.stats.gompertz(2, scale=1 / 0.3)),
        (ph.MatrixLogLogistic([1], double([[-2]]), 3, 2), scipy.stats.burr12(2, 2, scale=3)),
        (ph.MatrixGEV([1], double([[-1]]), 1, 2, 0.2), scipy.stats.genextreme(-0.2, 1, 2)),
        (ph.MatrixGEV([1], double([[-1]]), 1, 2, -0.2), scipy.stats.genextreme(0.2, 1, 2)),
    ],
)
def test_one_phase_is_the_classical_law(ours, theirs):
    x = np.array([0.1, 1, 6])
    assert_close(ours.log_prob(x), theirs.logpdf(x), 1e-12)
    assert_close(ours.hazard(x), theirs.pdf(x) / theirs.sf(x), 1e-12)
    assert_close(ours.icdf([0, 0.01, 0.7, 1]), theirs.ppf([0, 0.01, 0.7, 1]), 1e-12)
    assert_close([ours.mean, ours.variance], theirs.stats(), 1e-9)


@each_family
def test_dtypes(family):
    exact = example(family).log_prob(double([0.3, 2]))
    plain = CLASSES[family](PI, T, **shape_parameters(family))
    single = example(family, torch.tensor(PI), torch.tensor(T))
    assert torch.equal(plain.log_prob(double([0.3, 2])), exact)
    assert torch.equal(example(family).log_prob([0.3, 2]), exact)
    assert plain.log_prob(1).dtype == plain.initial_probs.dtype == torch.float32
    results = [single.log_prob([0.3, 2]), single.rsample((2,)), single.mean, single.icdf(0.5)]
    assert {result.dtype for result in results} == {torch.float32}
    assert_close(results[0], exact, 1e-6)


@each_family
def test_shapes_and_empty_input(family):
    d = example(family, rate=double([1, 2, 3]), atom=double([[0.1], [0.2]]))
    big = d.expand((4, 2, 3))
    assert d.batch_shape == (2, 3)
    assert big.subintensity.shape == (3, 3)
    assert big.rsample((5,)).shape == (5, 4, 2, 3)
    assert big.mean.shape == big.variance.shape == big.icdf(0.5).shape == (4, 2, 3)
    assert d.sample((0,)).shape == (0, 2, 3)
    for method in [*METHODS, "icdf"]:
        assert getattr(big, method)(0.5).shape == (4, 2, 3)
        assert getattr(example(family), method)([]).shape == (0,)
        one = getattr(example(family, rate=3, atom=0.2), method)(0.5)
        assert_close(getattr(big, method)(0.5)[0, 1, 2], one, 1e-12)
    with pytest.raises(ValueError, match="expand"):
        d.expand((3,))


@each_family
def test_ends_of_the_support(family):
    matrix = double(T, grad=True)
    shape = {k: double(v, grad=True) for k, v in shape_parameters(family).items()}
    rate = double(2, grad=True)
    d = example(family, PI, matrix, **shape, rate=rate, validate_args=False)
    x = double([-math.inf, -100, math.inf, math.nan, 1])
    assert d.log_prob(x)[:3].tolist() == [-math.inf] * 3
    assert d.cdf(x)[:3].tolist() == [0, 0, 1]
    assert d.survival_function(x)[:3].tolist() == [1, 1, 0]
    leaves = [matrix, rate, *shape.values()]
    for method in METHODS:
        value = getattr(d, method)(x)
        assert value[3].isnan()
        alone = torch.autograd.grad(getattr(d, method)(1.0), leaves)
        for masked, expected in zip(torch.autograd.grad(value[4], leaves), alone, strict=True):
            assert_close(masked, expected, 1e-11)
    with pytest.raises(ValueError, match=r"support.*-100 at \[1\]"):
        example(family).log_prob([1, -100])
    with pytest.raises(ValueError, match="support"):
        example(family, validate_args=True).log_prob(math.nan)


def test_density_at_zero():
    erlang = ([1, 0], double([[-1, 1], [0, -1]]))
    assert_close(example("ph").log_prob(0).exp(), 1.15, 1e-14)
    assert_close(example("pareto").log_prob(0).exp(), 1.15 / 1.7, 1e-14)
    assert ph.PhaseType(*erlang).log_prob(0) == -math.inf
    betas = [0.25, 0.5, 1, 2]
    assert_close(example("weibull", beta=betas).log_prob(0).exp(), [np.inf, np.inf, 1.15, 0], 1e-14)
    assert_close(ph.MatrixWeibull(*erlang, betas).log_prob(0).exp(), [np.inf, 0.5, 0, 0], 1e-12)


@each_family
def test_atom(family):
    d, plain = example(family, atom=0.3), example(family)
    assert_close(d.log_prob([0, 1]), [math.log(0.3), plain.log_prob(1) + math.log(0.7)], 1e-14)
    assert_close(d.cdf([0, 1]), 0.3 + 0.7 * plain.cdf([0, 1]), 1e-14)
    assert_close(d.hazard(1), plain.hazard(1), 1e-13)
    assert d.icdf(d.cdf(0) - 0.1) == 0
    assert_close(d.icdf(d.cdf(2)), 2, 1e-12)
    assert_close(d.moment(1), 0.7 * plain.mean, 1e-13)
    assert abs((d.sample((20_000,)) == 0).double().mean() - 0.3) < 0.013
    for atom, expected in ((0, [-math.inf, plain.log_prob(1)]), (1, [0, -math.inf])):
        assert_close(example(family, atom=atom).log_prob([0, 1]), expected, 1e-14)


@each_family
def test_pickle_and_deepcopy(family):
    d = example(family, rate=2, atom=0.1).expand((2,))
    for clone in (pickle.loads(pickle.dumps(d)), copy.deepcopy(d)):
        assert torch.equal(clone.log_prob(1.0), d.log_prob(1.0))
        assert repr(clone) == repr(d)


def test_constructors():
    assert_close(
        ph.PhaseType.hypoexponential(double([1, 2, 4])).variance, 1 + 1 / 4 + 1 / 16, 1e-14
    )
    assert_close(ph.PhaseType.hyperexponential([0.25, 0.75], double([1, 3])).mean, 0.5, 1e-14)
    coxian = ph.PhaseType.coxian([2, 4], [0.25])
    assert coxian.subintensity.tolist() == [[-2, 0.5], [0, -4]]
    assert coxian.mean.dtype == torch.float32
    assert ph.PhaseType.coxian([2.0], []).mean == 0.5


def test_lists_of_tensors_and_updates_in_place_are_seen():
    rate = double(2, grad=True)
    ph.PhaseType([1], [[-rate]]).log_survival_function(3).backward()
    assert_close(rate.grad, -3, 1e-13)
    matrix = double([[-1]])
    d = ph.PhaseType([1], matrix)
    matrix *= 2
    assert d.mean == 0.5


def test_printed_parameters_are_accepted():
    d = ph.PhaseType([0.3333, 0.3333, 0.3333], double([[-1, 1.0001, 0], [0, -2, 1], [0, 0, -3]]))
    assert_close(d.cdf(1) + d.survival_function(1), 1, 1e-14)
    assert d.exit_rates[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"initial_probs": [0.5, 0.3, 0.1]}, "initial_probs must sum to one"),
        ({"initial_probs": [1.2, -0.2, 0]}, r"initial_probs.*-0.2 at \[1\]"),
        ({"initial_probs": [0.5, 0.5]}, "subintensity must have shape"),
        ({"initial_probs": 1.0}, "initial_probs must be a vector"),
        ({"subintensity": [[-1, 2, 0], [0, -1, 0], [0, 0, -1]]}, "sum to at most zero"),
        ({"subintensity": np.array([[-1, 2, 0], [0, -1, 0], [0, 0, -1]]) * 1e-9}, "at most zero"),
        ({"subintensity": [[-1, -1, 0], [0, -1, 0], [0, 0, -1]]}, "off its diagonal"),
        ({"subintensity": [[-1, 0, 0], [0, -1, 1], [0, 1, -1]]}, r"non-absorbing.*\[1, 2\]"),
        ({"subintensity": [[math.nan] * 3] * 3}, "finite"),
        ({"beta": -1}, "beta must be finite and positive"),
        ({"rate": 0}, "rate must be finite and positive"),
        ({"atom": 1.5}, "atom must be a probability"),
        ({"rate": [1, 2], "beta": [1, 2, 3]}, "batch shapes"),
    ],
)
def test_bad_parameters(arguments, message):
    with pytest.raises(ValueError, match=message):
        ph.MatrixPareto(**{"initial_probs": PI, "subintensity": T, "beta": 1, **arguments})


class OwnPareto(ph.transforms.TimeChange):
    arg_constraints = {"beta": constraints.positive}

    def _call(self, y):
        return self.beta * y.expm1()

    def _inverse(self, x):
        return (x / self.beta).log1p()


def test_own_and_torch_transforms():
    beta = double(1.7, grad=True)
    chain = [torch.distributions.ExpTransform(), torch.distributions.AffineTransform(-beta, beta)]
    named = example("pareto", beta=beta, rate=2)
    for transform in (OwnPareto(beta), torch.distributions.ComposeTransform(chain)):
        d = ph.InhomogeneousPhaseType(PI, double(T), transform, rate=2)
        for method in [*METHODS, "icdf"]:
            values = [getattr(each, method)([0.2, 0.9]).sum() for each in (d, named)]
            grads = [torch.autograd.grad(value, beta, retain_graph=True)[0] for value in values]
            assert_close(*values, 1e-12)
            assert_close(*grads, 1e-10)
        assert_close(d.mean, named.mean, 1e-11)
        assert d.variance == math.inf


def test_import_changes_nothing():
    state = "torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist()"
    state += ", torch.distributions.Distribution._validate_args"
    code = f"import pyro, torch; a = {state}; import pyro_ph; assert a == ({state})"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_slopes_at_zero_are_the_exponentials():
    ours, theirs = ph.PhaseType.erlang(1, double(2)), torch.distributions.Exponential(double(2))
    x = double([0, 1e-300, 1], grad=True)
    for method in ("cdf", "log_prob"):
        slopes = (torch.autograd.grad(getattr(d, method)(x).sum(), x)[0] for d in (ours, theirs))
        assert_close(*slopes, 1e-12)
    assert_close(torch.autograd.grad(ours.log_survival_function(x).sum(), x)[0], -2, 1e-12)


def test_an_atom_keeps_the_tail_of_log_cdf():
    atom = double(0.9, grad=True)
    value = ph.PhaseType.erlang(1, 1, atom=atom).log_cdf(40.0)
    assert_close(value, -0.1 * math.exp(-40), 1e-12, floor=0)
    assert_close(torch.autograd.grad(value, atom)[0], math.exp(-40), 1e-12, floor=0)


@each_family
def test_a_nan_or_an_end_leaves_other_quantiles_gradients_alone(family):
    rate = double([2, 2, 1e-4], grad=True)
    x = example(family, rate=rate, validate_args=False).icdf([0.4, math.nan, 0])
    assert x[1].isnan()
    assert torch.autograd.grad(x[0], rate)[0][1:].tolist() == [0, 0]


def test_inference_mode():
    with torch.inference_mode():
        assert_close(ph.PhaseType.erlang(2, double(1)).hazard(1e6), 1e6 / (1 + 1e6), 1e-12)
        own = ph.InhomogeneousPhaseType(PI, T, OwnPareto(double(1.7)))
        assert_close(own.log_prob(1.0), example("pareto").log_prob(1.0), 1e-13)
        assert own.beta == 1.7
        assert_close(ph.fit(double([1, 2, 6]), 1).distribution.mean, 3, 1e-9)


def test_rounding_opens_no_exit():
    d = ph.PhaseType([1, 0, 0], double([[-0.8, 0.1, 0.7], [0, -1, 0], [0, 0, -2]]))
    assert d.log_prob(0) == -math.inf
