"""A hierarchical model with a random effect on `rate`, for the tests and the benchmark."""

from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal

import pyro_ph as ph

ZERO = torch.zeros((), dtype=torch.float64)
LEVELS = torch.tensor([0.1, 0.5, 0.9], dtype=torch.float64)


class Study(NamedTuple):
    data: ph.Observations
    group: torch.Tensor
    effects: torch.Tensor
    baseline: ph.PhaseType


def centred(effects):
    """The chain holds the overall time scale, so only the effects' differences count."""
    return effects - effects.mean(-1, keepdim=True)


def simulate(groups, rows, phases):
    """Coxian times with an effect for each group, about a quarter of them censored."""
    rates = torch.logspace(0.6, -0.4, phases, dtype=torch.float64)
    baseline = ph.PhaseType.coxian(rates, [0.7] * (phases - 1))
    effects = centred(0.5 * torch.randn(groups, dtype=torch.float64))
    group = torch.arange(rows) % groups
    time = baseline.sample((rows,)) / effects.exp()[group]
    end = dist.Exponential(0.35 / baseline.mean).sample((rows,))
    data = ph.Observations.from_events(time.minimum(end), time <= end)
    return Study(data, group, effects, baseline)


def observe_rows(pieces, rate, data):
    ph.observe("time", ph.PhaseType.from_rates(*pieces, rate=rate), data)


def make_model(study, prior, likelihood=observe_rows):
    def model():
        pieces = prior("chain")
        deviation = pyro.sample("deviation", dist.HalfNormal(ZERO + 1))
        with pyro.plate("groups", len(study.effects)):
            effects = pyro.sample("effects", dist.Normal(ZERO, deviation))
        with pyro.plate("rows", len(study.data)):
            likelihood(pieces, centred(effects).exp().index_select(-1, study.group), study.data)

    return model


def run_svi(model, start, steps, draws=1000):
    guide = AutoMultivariateNormal(model, init_loc_fn=start)
    optimizer = pyro.optim.ClippedAdam({"lr": 0.08, "lrd": 0.03 ** (1 / steps)})
    svi = SVI(model, guide, optimizer, Trace_ELBO(max_plate_nesting=1))
    for _ in range(steps):
        svi.step()
    with torch.no_grad(), pyro.plate("draws", draws, dim=-2):
        return {name: value.squeeze(1) for name, value in guide().items()}


def run_nuts(model, start, warmup, draws, **options):
    kernel = NUTS(model, init_strategy=start, full_mass=[("chain",)], **options)
    mcmc = MCMC(kernel, draws, warmup, disable_progbar=True)
    mcmc.run()
    return mcmc.get_samples(), len(mcmc.diagnostics()["divergences"]["chain 0"])


def quantiles(prior, draws):
    """(draws, groups, levels): each group's predicted quantiles."""
    baseline = ph.PhaseType.from_rates(*prior.rates(draws["chain"].unsqueeze(1))).icdf(LEVELS)
    return baseline.unsqueeze(1) / centred(draws["effects"]).exp().unsqueeze(2)


def scores(study, prior, draws):
    """The errors of the effects and of the log quantiles, in posterior standard deviations."""
    truth = study.baseline.icdf(LEVELS) / study.effects.exp().unsqueeze(1)
    pairs = (centred(draws["effects"]), study.effects), (quantiles(prior, draws).log(), truth.log())
    return [(found.mean(0) - true) / found.std(0) for found, true in pairs]
