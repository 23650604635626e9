"""A hierarchical model of hospital stays, by EM, SVI and NUTS."""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal
from pyro.ops.stats import effective_sample_size, split_gelman_rubin

import pyro_ph as ph

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a rough run, in a few seconds")
parser.add_argument("--output", type=Path, default=Path(), help="the folder for the picture")
options = parser.parse_args()
options.output.mkdir(parents=True, exist_ok=True)
pyro.set_rng_seed(0)
pyro.clear_param_store()
zero = torch.zeros((), dtype=torch.float64)  # priors built on this are in float64

# 1. Simulate, so that the truth is known. Most patients leave within days, and some move on to a
# long stay. Each hospital speeds up both phases by exp(effect). Some stays are still running.
hospitals = 8 if options.quick else 24
sizes = torch.logspace(0.8, 2, hospitals).long()  # from 6 to 100 patients
hospital = torch.repeat_interleave(sizes)


def centred(effects):
    """The chain sets the overall speed, so measure effects from the average hospital."""
    return effects - effects.mean(-1, keepdim=True)


truth = centred(dist.Normal(zero, 0.4).sample((hospitals,)))
stay = ph.PhaseType.coxian([0.4, 0.08], [0.25], rate=truth[hospital].exp()).sample()
follow_up = dist.Uniform(zero, 40).sample(stay.shape)
data = ph.Observations.from_events(stay.minimum(follow_up), stay <= follow_up)
print(data)

# 2. EM, with a free coefficient for each hospital but the last. It is quick, and searches among
# the local maxima. But nothing restrains the estimate of a hospital with six patients.
started = time.process_time()
indicators = torch.nn.functional.one_hot(hospital)[:, :-1].double()
unpooled = ph.fit(data, phases=2, structure="coxian", covariates=indicators, starts=4)
estimates = {"EM": centred(torch.cat([unpooled.coefficients, zero[None]]))}
seconds = {"EM": time.process_time() - started}

# 3. The hierarchical model draws the effects from one normal law, whose spread it learns. So small
# hospitals borrow strength from the rest. The ordered prior keeps the phases from swapping labels.
prior = ph.priors.OrderedCoxian(2, scale=zero + 7)  # we expect stays of about a week


def model():
    chain = prior("chain")
    spread = pyro.sample("spread", dist.HalfNormal(zero + 1))
    with pyro.plate("hospitals", hospitals):
        scores = pyro.sample("scores", dist.Normal(zero, 1))
    rate = centred(spread * scores).exp()[..., hospital]
    with pyro.plate("patients", len(data)):
        ph.observe("stay", ph.PhaseType.from_rates(*chain, rate=rate), data)


# Both Bayesian methods start from EM's chain, taken at the average hospital.
average = unpooled.predict(torch.full((hospitals - 1,), 1 / hospitals))
start = ph.init_to_fit(average, prior, values={"spread": 0.5, "scores": estimates["EM"] / 0.5})

# 4. SVI fits a normal approximation to the posterior, in seconds.
started = time.process_time()
steps = 100 if options.quick else 1000
guide = AutoMultivariateNormal(model, init_loc_fn=start)
optimizer = pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.05 ** (1 / steps)})
svi = SVI(model, guide, optimizer, Trace_ELBO())
for _ in range(steps):
    svi.step()
posteriors = {"SVI": Predictive(guide, num_samples=1000, parallel=True)()}
seconds["SVI"] = time.process_time() - started

# 5. NUTS samples the posterior itself. Run several chains, and trust them only if they agree
# (R-hat of about 1.01 or less) and none diverges. A quick run is too short for that.
started = time.process_time()
warmup, count, depth = (40, 50, 4) if options.quick else (200, 500, 6)
chains, divergences = [], 0
for _ in range(2):
    kernel = NUTS(
        model, init_strategy=start, max_tree_depth=depth, jit_compile=True, ignore_jit_warnings=True
    )
    mcmc = MCMC(kernel, count, warmup, disable_progbar=True)
    mcmc.run()
    chains.append(mcmc.get_samples())
    divergences += len(mcmc.diagnostics()["divergences"]["chain 0"])
seconds["NUTS"] = time.process_time() - started
posteriors["NUTS"] = {name: torch.cat([chain[name] for chain in chains]) for name in chains[0]}
by_chain = torch.stack([torch.column_stack(list(chain.values())) for chain in chains])
print(
    f"\nNUTS: largest R-hat {split_gelman_rubin(by_chain).max():.3f}, least effective sample "
    f"size {effective_sample_size(by_chain).min():.0f}, {divergences} divergences"
)

# 6. Compare the three with the truth, and the two posteriors with each other.
tails = torch.tensor([0.05, 0.95], dtype=torch.float64)
spreads, intervals = {}, {}
for name, draws in posteriors.items():
    spreads[name] = draws["spread"].flatten()
    effects = centred(spreads[name][:, None] * draws["scores"].reshape(-1, hospitals))
    estimates[name], intervals[name] = effects.mean(0), effects.quantile(tails, dim=0)
errors = {name: (found - truth).square().mean().sqrt() for name, found in estimates.items()}

print("\nMethod   Seconds   Error of the effects   Inside their 90% intervals   Spread (truly 0.4)")
print(f"EM {seconds['EM']:13.1f} {errors['EM']:22.3f}")
for name, (low, high) in intervals.items():
    inside = f"{((low < truth) & (truth < high)).sum()} of {hospitals}"
    bounds = "{:.2f} to {:.2f}".format(*spreads[name].quantile(tails))
    print(f"{name:<4} {seconds[name]:11.1f} {errors[name]:22.3f} {inside:>28}   {bounds}")

figure, (left, right) = plt.subplots(
    1, 2, figsize=(11, 3.8), width_ratios=[5, 2], layout="constrained"
)
position = torch.arange(hospitals)
left.hlines(truth, position - 0.4, position + 0.4, color="black", label="truth")
left.plot(position - 0.25, estimates["EM"], "x", color="C3", label="EM, unpooled")
for name, shift, colour in [("SVI", 0.0, "C1"), ("NUTS", 0.25, "C0")]:
    left.vlines(position + shift, *intervals[name], color=colour)
    left.plot(position + shift, estimates[name], ".", color=colour, label=f"{name}, 90% interval")
    right.hist(spreads[name], 25, density=True, histtype="step", color=colour)
left.set_xticks(position, sizes.tolist())
left.set(xlabel="patients in the hospital", ylabel="effect on the log of the rates")
left.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
right.axvline(0.4, color="black")
right.set(xlabel="spread of the effects", ylabel="posterior density")
figure.savefig(options.output / "hierarchical.png")
