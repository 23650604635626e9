"""Write your own family: lifetimes with a bathtub-shaped hazard."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch.distributions import constraints

import pyro_ph as ph

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a rough run, in a few seconds")
parser.add_argument("--output", type=Path, default=Path(), help="the folder for the picture")
options = parser.parse_args()
options.output.mkdir(parents=True, exist_ok=True)
torch.manual_seed(0)


# 1. A family is a map between the chain's time y and the lifetime x. With one phase, y is
# proportional to the cumulative hazard, so start from the hazard that you want. For beta < 1 this
# one first falls, as early faults show, and then rises, as parts wear out.
@ph.register_transform  # needed only to save and load
class Bathtub(ph.transforms.TimeChange):
    """y = exp((x / scale) ** beta) - 1."""

    arg_constraints = {"scale": constraints.positive, "beta": constraints.positive}

    def _call(self, y):
        return self.scale * y.log1p() ** (1 / self.beta)

    def _inverse(self, x):
        return ((x / self.scale) ** self.beta).expm1()


# 2. That is all: densities, quantiles, moments, draws and gradients follow. But nothing checks
# that your two maps agree, so test that, and test one phase against its formula.
bathtub = Bathtub(scale=2.0, beta=0.6)
x = torch.logspace(-3, 1.3, 50, dtype=torch.float64)
torch.testing.assert_close(bathtub(bathtub.inv(x)), x)
one_phase = ph.InhomogeneousPhaseType([1.0], [[-0.1]], bathtub)
by_hand = 0.1 * 0.6 / 2 * (x / 2) ** (0.6 - 1) * ((x / 2) ** 0.6).exp()
torch.testing.assert_close(one_phase.hazard(x), by_hand)

# 3. Simulate a life test that stops after 20 years. Three parts in ten come from a weak batch.
matrix = torch.tensor([[-1.0, 0.0], [0.0, -0.04]], dtype=torch.float64)
truth = ph.InhomogeneousPhaseType([0.3, 0.7], matrix, bathtub)
years = truth.sample((1000 if options.quick else 3000,))
data = ph.Observations.from_events(years.clamp(max=20), years <= 20)
print(data)

# 4. Pass an instance as the family. Its parameters are where the search starts, so give rough
# values in the data's units; `fixed=["beta"]` would hold one.
guess = Bathtub(scale=5.0, beta=1.0)
selection = ph.select(
    data,
    phases=[1, 2] if options.quick else [1, 2, 3],
    families=[guess, "weibull"] if options.quick else [guess, "weibull", "gompertz"],
    starts=3 if options.quick else None,
)
result = selection.best
fitted = result.distribution
print(selection, result, sep="\n\n")

# 5. Many matrices give the same law, so compare quantities with the truth, and not parameters.
# The rest of the package works with the new family. Would a year's burn-in help?
print("\n" + " " * 28 + "Fitted    True")
for label, quantity in {
    "Mean life": lambda law: law.mean,
    "Mean life left after a year": lambda law: ph.risk.mean_excess(law, 1.0),
    "Fail in their first year": lambda law: law.cdf(1.0),
    "Fail in the year after that": lambda law: ph.risk.residual_life(law, 1.0).cdf(1.0),
}.items():
    print(f"{label:<27} {quantity(fitted):6.3f} {quantity(truth):7.3f}")

ph.save(result, options.output / "own_family.json", data=False)
loaded = ph.load(options.output / "own_family.json")
print(f"\nSaved and loaded: {loaded.distribution.transform}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
ph.plot.survival(result, ax=left).set_xlabel("years")
ph.plot.hazard(result, ax=right).set_xlabel("years")
figure.savefig(options.output / "own_family.png")
