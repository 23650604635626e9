"""A neural network whose output is a whole distribution of repair times."""

import argparse
import copy
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch.distributions import Categorical, LogNormal, MixtureSameFamily

import pyro_ph as ph

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a rough run, in a few seconds")
parser.add_argument("--output", type=Path, default=Path(), help="the folder for the picture")
options = parser.parse_args()
options.output.mkdir(parents=True, exist_ok=True)
torch.manual_seed(0)


# 1. Simulate. A repair is a quick fix or an overhaul. A machine's wear, from -1 to 1, changes both
# the speed and the odds of an overhaul. The true law is not phase-type.
def true_law(wear):
    kind = Categorical(logits=torch.cat([torch.zeros_like(wear), 3 * wear], dim=-1))
    log_median = torch.tensor([0.0, 2.0]) + 0.5 * torch.sin(3 * wear)
    return MixtureSameFamily(kind, LogNormal(log_median, 0.35))


def simulate(rows):
    """Records close at a random time, which censors some of the longer repairs."""
    wear = 2 * torch.rand(rows, 1) - 1
    hours, closed = true_law(wear).sample(), 40 * torch.rand(rows)
    return wear, hours.minimum(closed), hours <= closed


training, validation = simulate(1000 if options.quick else 3000), simulate(1000)


# 2. The loss is the negative log-likelihood: the density of a finished repair, or else the chance
# of lasting longer than the record.
def loss_of(network, wear, hours, finished):
    law = network(wear)
    return -torch.where(finished, law.log_prob(hours), law.log_survival_function(hours)).mean()


def train(head):
    """Keep the weights that do best on the validation rows."""
    layers = [torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 16), torch.nn.Tanh()]
    network = torch.nn.Sequential(*layers, head)
    optimizer = torch.optim.Adam(network.parameters(), lr=0.03)
    best_loss, best = torch.inf, network
    for step in range(1, 121 if options.quick else 501):
        optimizer.zero_grad()
        loss_of(network, *training).backward()
        optimizer.step()
        if step % 10 == 0:
            with torch.no_grad():
                loss = loss_of(network, *validation)
            if loss < best_loss:
                best_loss, best = loss, copy.deepcopy(network)
    return best.requires_grad_(False)


# 3. `Head` is the last layer. By default the features set the speed and the first phase, and all
# rows share one matrix, which keeps it fast. A generalised Coxian may start in any phase, so it
# can skip the slow ones. `scale` is a first guess at the mean. The rival is the usual choice: a
# Weibull law, whose scale and shape both depend on the features.
networks = {
    "Weibull": train(ph.nn.Head(16, 1, family="weibull", scale=4.0, vary=["rate", "transform"])),
    "phase-type": train(
        ph.nn.Head(16, 8, family="weibull", structure="generalized_coxian", scale=4.0)
    ),
}

# 4. Judge them on new rows, which a simulation can leave uncensored. The gap to the true law's
# log-likelihood estimates the Kullback-Leibler divergence. Quantiles should cover their share.
wear = 2 * torch.rand(2000 if options.quick else 10_000, 1) - 1
hours = true_law(wear).sample()
levels = torch.tensor([0.1, 0.25, 0.5, 0.75, 0.9])
gaps, shares = {}, {}
print("Output       Gap per row   Share below the 10, 25, 50, 75 and 90% quantiles")
for name, network in networks.items():
    law = network(wear)
    gaps[name] = (true_law(wear).log_prob(hours) - law.log_prob(hours)).mean()
    shares[name] = (law.cdf(hours) <= levels[:, None]).float().mean(1)
    print(f"{name:<12} {gaps[name]:11.3f}  ", *(f"{share:6.1%}" for share in shares[name]))

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
grid = torch.linspace(-1, 1, 101)[:, None]
low, median, high = networks["phase-type"](grid).icdf(torch.tensor([[0.1], [0.5], [0.9]]))
left.semilogy(wear[:1000], hours[:1000], ".", color="grey", markersize=2)
left.fill_between(grid[:, 0], low, high, alpha=0.25, label="10% to 90%")
left.plot(grid, median, label="median")
left.set(xlabel="wear", ylabel="hours", title="New repairs, and the phase-type network")
left.set_xticks([-1, 0, 1])
left.legend()

times, middling = torch.logspace(-0.7, 1.5, 200), torch.zeros(1)
right.semilogx(times, times * true_law(middling).log_prob(times).exp(), "k--", label="truth")
for name, network in reversed(networks.items()):
    right.plot(times, times * network(middling).log_prob(times).exp(), label=name)
right.set(xlabel="hours", ylabel="density of the logarithm", title="At a wear of zero")
right.set_ylim(0, 0.72)
right.legend(loc="upper center", ncols=3)
figure.savefig(options.output / "neural.png")
