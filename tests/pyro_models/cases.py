"""Every class, as a function of one positive number that speeds its chain up."""

import torch

import pyro_ph as ph
from pyro_ph.transforms import GEV, Pareto, Weibull

from ..helpers import CLASSES, double, shape_parameters

PROBS, JUMPS, EXITS = double([0.7, 0.3]), double([[0, 1.0], [0.4, 0]]), double([0.5, 2.0])
LINK, REWARDS = double([[1.0, 0.2], [0.1, 3.0]]), double([[0.9, 0.1], [0.2, 0.8]])


def _univariate(family):
    parameters = shape_parameters(family)
    return lambda speed: CLASSES[family].from_rates(PROBS, JUMPS, EXITS, rate=speed, **parameters)


def _blocks(kind, *args):
    def build(speed):
        rest = (x * speed[..., None, None] for x in (JUMPS, LINK, JUMPS))
        return kind.from_rates(PROBS, *rest, EXITS * speed[..., None], *args)

    return build


def _rewarded(kind, *args, probs=PROBS, exits=EXITS, rewards=REWARDS):
    return lambda speed: kind.from_rates(
        probs, JUMPS * speed[..., None, None], exits * speed[..., None], rewards, *args
    )


_TRANSFORMS = [Pareto(2.0), Weibull(1.5)]
UNIVARIATE = {family: _univariate(family) for family in CLASSES}
CASES = UNIVARIATE | {
    "bivariate": _blocks(ph.BivariatePhaseType),
    "bivariate_iph": _blocks(ph.BivariateIPH, [Weibull(1.5), GEV(0.0, 1.0, 0.2)]),
    "mphstar": _rewarded(ph.MPHStar),
    "inhomogeneous_mphstar": _rewarded(ph.InhomogeneousMPHStar, _TRANSFORMS),
}
# A latent site needs a density on its whole support: no mass on rays, and no empty sector.
_FULL = {"probs": double([1, 0]), "exits": double([0, 2]), "rewards": double([[1, 0], [0, 1]])}
LATENT = CASES | {
    "mphstar": _rewarded(ph.MPHStar, **_FULL),
    "inhomogeneous_mphstar": _rewarded(ph.InhomogeneousMPHStar, _TRANSFORMS, **_FULL),
}
ONE = torch.ones((), dtype=torch.float64)
