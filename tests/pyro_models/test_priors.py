"""The priors: their laws, their shapes in Pyro, and starting from a fit."""

import pickle
from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from pyro import poutine
from pyro.infer import NUTS, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, AutoMultivariateNormal, AutoNormal

import pyro_ph as ph
from pyro_ph._numerics.structure import STRUCTURES, structure_masks

from ..helpers import assert_close, double, random_chain

KINDS = [*STRUCTURES, "ordered"]
POINTS = double([0.05, 0.5, 2.0, 9.0])


def make(kind, phases, scale=2.5):
    if kind == "ordered":
        return ph.priors.OrderedCoxian(phases, double(scale))
    return ph.priors.Structured(phases, double(scale), structure=kind)


def rebuilt(prior, fit):
    value = prior.values(fit, name="x")["x"]
    assert value.isfinite().all()
    return ph.PhaseType.from_rates(*prior.rates(value))


@pytest.mark.parametrize("phases", [1, 2, 5])
@pytest.mark.parametrize("kind", KINDS)
def test_guides_start_with_unlike_phases_and_the_given_mean(kind, phases):
    prior = make(kind, phases)
    for guide in (AutoNormal(prior), AutoMultivariateNormal(prior)):
        pyro.clear_param_store()
        guide()
        start = ph.PhaseType.from_rates(*prior.rates(guide.median()["chain"]))
        leaving = start.subintensity.diagonal().neg().log().sort().values
        if isinstance(guide, AutoNormal):
            assert (leaving.diff() > 0.4).all()
            assert_close(start.mean, 2.5, 1e-12)
        else:  # it starts at the median of a few draws
            assert (leaving.diff() > 0).all()


@pytest.mark.parametrize("structure", STRUCTURES)
def test_draws_have_the_structure(structure):
    for piece, mask in zip(make(structure, 4)(), structure_masks(structure, 4), strict=True):
        assert torch.equal(piece > 0, mask)


def test_the_documented_laws():
    with pyro.plate("draws", 4000):
        probs, _, exits = make("hyperexponential", 3)()
        _, jumps, last = make("ordered", 3)()
    median = make("hyperexponential", 3).rates(torch.zeros(5).double())[2]
    assert_close(median[0] / median[2], torch.e**2, 1e-12)
    odds = (probs[:, 0] / probs[:, 2]).log() / 2**0.5
    for normal in ((exits / median).log()[:, 1], odds):
        assert scipy.stats.kstest(normal / 1.5, "norm").pvalue > 1e-3
    assert ((jumps.sum(-1) + last).diff() > 0).all()


@pytest.mark.parametrize("phases", [1, 4])
@pytest.mark.parametrize("kind", KINDS)
def test_values_reproduce_a_fit(kind, phases):
    fit = ph.PhaseType.from_rates(*make(kind, phases)(), rate=1.7)
    found = rebuilt(make(kind, phases, 40.0), SimpleNamespace(distribution=fit))
    assert_close(found.log_prob(POINTS), fit.log_prob(POINTS), 1e-9)


@pytest.mark.parametrize("kind", ["general", "coxian", "ordered"])
def test_values_of_a_fit_on_the_boundary(kind):
    found = rebuilt(make(kind, 3), ph.PhaseType.erlang(3, double(2.0)))
    assert_close(found.cdf(POINTS), scipy.stats.gamma(3, scale=0.5).cdf(POINTS), 1e-6)


@pytest.mark.parametrize("decades", [0, 6])
def test_any_acyclic_fit_converts_exactly(decades):
    order, speed = torch.randperm(7), torch.logspace(-decades, decades, 7).double()
    jumps = (torch.rand(7, 7).double().triu(1) * speed[order].unsqueeze(1))[order][:, order]
    exits = speed[order][order] * torch.rand(7)
    fit = ph.PhaseType.from_rates(torch.ones(7).double() / 7, jumps, exits)
    x = fit.icdf(double([1e-6, 0.1, 0.5, 0.9, 1 - 1e-6]))
    assert_close(rebuilt(make("ordered", 7), fit).log_prob(x), fit.log_prob(x), 1e-6)


def test_a_cyclic_fit_is_approximated():
    ring = ph.PhaseType(double([1, 0, 0]), [[-2, 2, 0], [0, -2, 2], [1, 0, -2]])
    for fit, tolerance in ((ph.PhaseType(*random_chain(3)), 1e-3), (ring, 0.02)):
        u = torch.linspace(0.01, 0.99, 30).double()
        assert_close(rebuilt(make("ordered", 3), fit).cdf(fit.icdf(u)), u, tolerance)


@pytest.mark.parametrize("groups", [False, True])
@pytest.mark.parametrize("draws", [4, 7])
def test_parallel_prediction_pairs_each_draw_with_all_rows(draws, groups):
    prior = make("ordered", 2)

    def model():
        with pyro.plate("groups", 3, dim=-2) if groups else poutine.scale(scale=1.0):
            law = ph.PhaseType.from_rates(*prior())
            with pyro.plate("rows", 4, dim=-1):
                pyro.deterministic("mean", law.mean * torch.ones(4), event_dim=0)
                ph.observe("x", law, None)

    chain = torch.randn(draws, *([3, 1] if groups else []), 3).double()
    expected = ph.PhaseType.from_rates(*prior.rates(chain)).mean.reshape(draws, -1, 1)
    found = Predictive(model, {"chain": chain}, parallel=True)()
    assert found["x"].shape == (draws, *([3] if groups else []), 4)
    assert_close(found["mean"].reshape(draws, -1, 4), expected, 1e-12)
    guide = AutoNormal(poutine.block(model, hide=["x"]))
    guide()
    sites = ["chain", "mean"]
    found = Predictive(model, guide=guide, num_samples=draws, parallel=True, return_sites=sites)()
    expected = ph.PhaseType.from_rates(*prior.rates(found["chain"])).mean.reshape(draws, -1, 1)
    assert_close(found["mean"].reshape(draws, -1, 4), expected, 1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_guides_and_chains_start_from_a_fit(kind):
    prior = make(kind, 3)
    fit = ph.MatrixWeibull.from_rates(*prior(), 1.3)

    def model():
        beta = pyro.sample("chain_beta", dist.LogNormal(double(0), 1))
        with pyro.plate("groups", 4):
            rate = pyro.sample("rate", dist.LogNormal(double(0), 1))
        law = ph.MatrixWeibull.from_rates(*prior(), beta, rate=rate)
        with pyro.plate("rows", 4):
            ph.observe("x", law, POINTS)
        return law

    start = pickle.loads(pickle.dumps(ph.init_to_fit(fit, prior, values={"rate": 1})))
    guide, kernel = AutoDelta(model, start), NUTS(model, init_strategy=start)
    kernel.setup(0)
    first = {k: kernel.transforms[k].inv(v) for k, v in kernel.initial_params.items()}
    for values in (guide.median(), first):
        law = poutine.condition(model, values)
        assert_close(law().log_prob(POINTS), fit.log_prob(POINTS), 1e-9)
    particles = Trace_ELBO(num_particles=4, vectorize_particles=True, max_plate_nesting=1)
    assert_close(particles.loss(model, guide), Trace_ELBO().loss(model, guide), 1e-12)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_block_form(structure):
    prior = ph.priors.Structured((2, 3), double(2.0), structure=structure)
    fit = ph.BivariatePhaseType.from_rates(*prior())
    found = ph.BivariatePhaseType.from_rates(*prior.rates(prior.values(fit)["chain"]))
    assert_close(found.log_prob(POINTS.view(2, 2)), fit.log_prob(POINTS.view(2, 2)), 1e-9)
    assert torch.equal(fit.t12.sum(1) > 0, structure_masks(structure, 2)[2])


def test_a_guide_starts_from_a_fit_with_rewards():
    prior, rewards = make("general", 2), double([[0.3, 0.7], [0.6, 0.4]])
    fit = ph.MPHStar.from_rates(*prior(), rewards)

    def model():
        shares = pyro.sample("chain_rewards", dist.Dirichlet(torch.ones_like(rewards)).to_event(1))
        return ph.MPHStar.from_rates(*prior(), shares)

    values = AutoDelta(model, ph.init_to_fit(fit, prior)).median()
    assert_close(poutine.condition(model, values)().covariance_matrix, fit.covariance_matrix, 1e-9)


def test_errors():
    general = ph.PhaseType(*random_chain(3))
    for message, call in {
        "structure must be one of": lambda: ph.priors.Structured(2, structure="cox"),
        "phases must be a positive integer": lambda: ph.priors.OrderedCoxian(0),
        "scale must be finite and positive": lambda: ph.priors.OrderedCoxian(2, -1),
        "scale must be one number": lambda: ph.priors.OrderedCoxian(2, [1, 2]),
        "spread must be": lambda: ph.priors.OrderedCoxian(2, spread=0),
        "prior's 2 phases": lambda: make("general", 2).values(general),
        "rules out": lambda: make("coxian", 3).values(general),
        "one chain": lambda: make("general", 3).values(ph.PhaseType(*random_chain(3, (2,)))),
        "value must have shape": lambda: make("general", 3).rates(torch.zeros(2)),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="fit must be"):
        make("general", 3).values(dist.Exponential(1.0))
