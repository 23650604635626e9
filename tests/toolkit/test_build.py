"""Built distributions against the identities that define them."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import torch
from torch.distributions import transforms

import pyro_ph as ph
from pyro_ph import build

from ..helpers import FAMILIES, assert_close, double, example, random_chain

X = double([0, 1e-6, 0.3, 2, 9]).view(-1, 1, 1)


def close(actual, expected, tolerance=1e-11):
    assert_close(actual, expected, tolerance, floor=0)


def trio(family, atoms, **shape):
    options = [{"rate": double([1, 2])}, {"rate": double([[0.5], [3], [1]])}, {}]
    return [
        example(family, *random_chain(phases, seed=phases), atom=atom, **more, **shape)
        for phases, atom, more in zip((2, 3, 1), atoms, options, strict=True)
    ]


def check_identities(parts, x):
    cdfs, survivals = (
        [getattr(d, name)(x) for d in parts] for name in ("cdf", "survival_function")
    )
    weights = [0.2, 0.5, 0.3]
    mixed = sum(w * cdf for w, cdf in zip(weights, cdfs, strict=True))
    pairs = [
        (build.minimum(*parts), "survival_function", math.prod(survivals)),
        (build.maximum(parts), "cdf", math.prod(cdfs)),
        (build.mixture(parts, weights), "cdf", mixed),
    ]
    for d, name, expected in pairs:
        assert (type(d), d.batch_shape) == (type(parts[0]), (3, 2))
        close(getattr(d, name)(x), expected)
    return [(getattr(d, name)(x), expected) for d, name, expected in pairs]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("atoms", [(None, None, None), (0.2, 0.4, 0.1), (None, 1.0, 0.0)])
def test_extremes_and_mixtures(family, atoms):
    shape = {"loc": 3.0, "validate_args": False} if family == "gev" and atoms[1] else {}
    check_identities(trio(family, atoms, **shape), X)


def test_atoms_above_the_support():
    parts = trio("gev", (0.2, 0.4, 0.1), loc=-4.0, xi=-0.5, validate_args=False)
    check_identities(parts, -X)


@pytest.mark.parametrize("family", ["weibull", "gev"])
def test_gradients_reach_a_shared_transform(family):
    raw = double(-0.5, grad=True)
    name = "beta" if family == "weibull" else "xi"
    parts = [
        example(family, *random_chain(2, seed=seed), rate=rate, **{name: raw.exp()})
        for seed, rate in enumerate([double([1, 2]), double([[1], [2], [3]]), None])
    ]
    for pair in check_identities(parts, X[2:]):
        close(*(torch.autograd.grad(v.log().sum(), raw, retain_graph=True)[0] for v in pair), 1e-9)


def test_transforms_must_be_shared():
    beta, twin = double(2, grad=True), double(2, grad=True)
    d = example("pareto", beta=beta)
    for other in (example("pareto", beta=2.5), example("weibull", beta=2), example("ph")):
        with pytest.raises(ValueError, match="exactly the same transform"):
            build.minimum(d, other)
    for other in (twin, 2.0, beta**2 / 2):
        with pytest.raises(ValueError, match="same tensors"):
            build.mixture([d, example("pareto", beta=other)])
    with pytest.raises(ValueError, match="plain PhaseType"):
        build.convolution(d, d)
    with pytest.raises(ValueError, match="one side of zero"):
        build.maximum(example("gev", atom=0.1), example("gev"))
    with pytest.raises(ValueError, match="probs must sum to one"):
        build.mixture([d, d], [1, 1])


def test_convolution():
    a, b = example("ph", atom=0.2), example("ph", *random_chain(2), rate=2.0, atom=0.4)
    total = build.convolution(a, b)
    inner = scipy.integrate.fixed_quad(
        lambda x: (a.log_prob(x).exp() * b.cdf(2 - x)).numpy(), 0, 2, n=40
    )[0]
    close(total.cdf(double([0, 2])), [0.08, 0.2 * b.cdf(2.0) + inner])
    rate = double([1, 3], grad=True)
    gamma = build.convolution([ph.PhaseType.erlang(2, rate)] * 3)
    close(gamma.log_prob(1e-5), scipy.stats.gamma.logpdf(1e-5, 6, scale=[1, 1 / 3]))
    close(torch.autograd.grad(gamma.mean.sum(), rate)[0], -6 / rate**2)


def test_small_and_zero_exit_rates_stay_exact():
    d = ph.PhaseType.from_rates([1, 0], double([[0, 1e6], [1e6, 0]]), [0, 1e-12])
    assert build.convolution(d, d).exit_rates.tolist() == [0, 0, 0, 1e-12]
    assert build.minimum(d, d).exit_rates.tolist() == [0, 1e-12, 1e-12, 2e-12]
    close([build.maximum(d, d).mean, build.scaled(d, 2).mean], [3e12, 4e12])


@pytest.mark.parametrize("family", FAMILIES)
def test_scaled(family):
    d, factor = example(family, rate=2.0, atom=0.1), double([1e-9, 3, 1e9], grad=True)
    new = build.scaled(d, factor)
    assert type(new) is (ph.InhomogeneousPhaseType if family == "lognormal" else type(d))
    close(new.cdf(X * factor), d.cdf(X))
    close(torch.autograd.grad(new.icdf(0.9).sum(), factor)[0], d.icdf(0.9), 1e-9)


def test_scaled_beyond_the_range_of_the_matrix():
    d = example("weibull", beta=60.0)
    close(build.scaled(d, 1e9).icdf(0.5), 1e9 * d.icdf(0.5))


def test_single_precision_stays():
    d = ph.MatrixWeibull([1.0], torch.tensor([[-1.0]]), 0.7)
    built = [build.maximum(d, d), build.mixture([d, d]), build.scaled(d, 2)]
    for new in [*built, build.from_moments(torch.tensor(1.0), 1.25)]:
        assert new.mean.dtype == new.subintensity.dtype == torch.float32


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_from_moments(unit):
    variance = double([0.05, 0.1, 1 / 3, 0.4, 0.5, 0.7, 1, 2, 1e6]).unsqueeze(-1)
    second = (1 + variance) * unit**2
    third = (1 + variance) ** 2 * double([1.06, 1.5, 4, 1e4]) * unit**3
    for moments in ([unit, second], [unit, second, third]):
        d = build.from_moments(*moments)
        for order, expected in enumerate(moments, 1):
            close(d.moment(order), expected)


@pytest.mark.parametrize("moments", [(1, 1.25), (1, 1.3), (1, 2), (2, 50), (1, 2, 6), (1, 3, 20)])
def test_from_moments_is_differentiable(moments):
    def round_trip(given):
        d = build.from_moments(*given)
        return torch.stack([d.moment(k + 1) for k in range(len(given))])

    jacobian = torch.autograd.functional.jacobian(round_trip, double(moments))
    assert_close(jacobian, np.eye(len(moments)), 1e-10)


def test_from_moments_finds_an_erlang_and_refuses_the_impossible():
    assert [build.from_moments(*m).phases for m in ((1, 2, 6), (3, 12, 60), (1, 1.1))] == [1, 3, 10]
    for moments, message in [
        ((2, 1), "second_moment must exceed"),
        ((1, 2, 4), "third_moment must exceed"),
        ((-1, 2), "mean must be finite and positive"),
        ((1, 1 + 1e-6), "max_phases"),
        ((1, 1 + 1e-15), "max_phases"),
        ((1, 2, 4 + 1e-9), "max_phases"),
    ]:
        with pytest.raises(ValueError, match=message):
            build.from_moments(*moments)


@pytest.mark.parametrize(
    ("d", "frozen"),
    [
        (ph.PhaseType.erlang(3, 2.0), scipy.stats.gamma(3, scale=0.5)),
        (ph.MatrixPareto([1], [[-1]], 2, rate=[3, 5]), scipy.stats.lomax([3, 5], scale=2)),
        (ph.MatrixGEV([1], [[-1]], 0, 1, 0.25), scipy.stats.genextreme(-0.25)),
    ],
)
def test_scipy_view(d, frozen):
    view = build.to_scipy(d)
    x, q = [[-9], [1e-3], [1], [200]], [[0], [1e-100], [0.5], [1]]
    for name in ("pdf", "logpdf", "cdf", "logcdf", "sf", "logsf"):
        close(getattr(view, name)(x), getattr(frozen, name)(x))
    for name in ("ppf", "isf"):
        close(getattr(view, name)(q), getattr(frozen, name)(q))
    for name in ("mean", "var", "std", "median", "support"):
        close(getattr(view, name)(), getattr(frozen, name)())
    assert np.isnan(view.ppf(2)).all()
    assert view.rvs((4, 2)).shape == (4, 2)


def test_plain_torch_transforms():
    def gumbel():
        steps = [transforms.ExpTransform().inv, transforms.AffineTransform(1.0, -2.0)]
        return ph.InhomogeneousPhaseType([1], [[-1]], transforms.ComposeTransform(steps))

    view = build.to_scipy(build.scaled(build.maximum(gumbel(), gumbel()), 3))
    close(view.cdf([-5, 40]), scipy.stats.gumbel_r(3, 6).cdf([-5, 40]) ** 2)


def test_scipy_view_draws_and_stays_frozen():
    beta = double(0.6, grad=True)
    view, state = build.to_scipy(example("weibull", beta=beta)), torch.get_rng_state()
    draws = view.rvs(500, random_state=1)
    assert torch.equal(state, torch.get_rng_state())
    beta.data += 1
    assert (draws == view.rvs(500, np.random.RandomState(1))).all()
    assert view.rvs(random_state=np.random.default_rng(0)) != view.rvs(random_state=1)
    assert scipy.stats.kstest(draws, view).pvalue > 0.01
    assert scipy.stats.kstest(example("weibull").sample((500,)), view.cdf).pvalue > 0.01
    assert scipy.stats.probplot(view.ppf(np.linspace(0.01, 0.99)), dist=view)[1][2] > 0.99
