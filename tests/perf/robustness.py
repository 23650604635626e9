"""Default fits on awkward data. None may crash, hang, give NaN or lose to one phase.

Usage: python -m tests.perf.robustness [seed] [part of a case's name]
"""

import math
import sys
import warnings

import numpy as np
import torch

import pyro_ph as ph

from ..fitting.data import SURVIVAL, TOTALS
from ..helpers import FAMILIES
from .harness import timed


def censored(x, limit):
    return ph.Observations.from_events(np.minimum(x, limit), x <= limit)


def cases(rng):
    """Data by name. The tests take their hard cases from here."""
    gamma, lognormal = rng.gamma(2, size=400), rng.lognormal(size=400)
    modes = rng.choice([1, 10, 100], 400) * rng.lognormal(0, 0.1, 400)
    visit = rng.exponential(2, 400)
    entry = gamma * rng.uniform(size=400)
    return {
        "two rows": rng.lognormal(size=2),
        "three rows": rng.lognormal(size=3),
        "eight rows": rng.lognormal(size=8),
        "two values": rng.choice([1.0, 2.0], 300),
        "heavy ties": np.ceil(gamma),
        "counts with zeros": rng.poisson(1.5, 400),
        "mostly zeros": lognormal * (rng.uniform(size=400) < 0.03),
        "three modes": modes,
        "near-constant": 100 + rng.normal(0, 0.01, 200),
        "constant but for one": np.append(np.full(199, 5.0), 5.000001),
        "uniform": rng.uniform(1, 2, 300),
        "very heavy tail": rng.pareto(0.2, 400),
        "sixty decades": rng.weibull(0.05, 300),
        "one outlier": np.append(gamma, 1e12),
        "one tiny value": np.append(gamma, 1e-12),
        "tiny units": lognormal * 1e-9,
        "huge units": gamma * 1e9,
        "95% censored": censored(gamma, np.quantile(gamma, 0.05)),
        "95% censored at random": censored(gamma, rng.exponential(0.3, 400)),
        "one event": ph.Observations.from_events(gamma[:50], np.arange(50) == 0),
        "a cured group": censored(np.where(lognormal > 1.5, 1e9, gamma), 30),
        "current status": ph.Observations(
            np.where(gamma > visit, visit, 0), np.where(gamma > visit, np.inf, visit)
        ),
        "grouped": ph.Observations(np.floor(lognormal), np.floor(lognormal) + 1),
        "late entry": ph.Observations(gamma, entry=entry),
        "above a threshold": ph.Observations(TOTALS[:500] + 1, entry=1),
        "Danish totals": TOTALS,
        "veterans": SURVIVAL,
    }


def faults(data, family, seed=0, **arguments):
    """The result of a fit, and what is wrong with it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ph.FitWarning)
        result = ph.fit(data, family=family, seed=seed, **arguments)
        simple = ph.fit(data, 1, family=family)
    value, seen = result.log_likelihood, result.data
    again = float(
        result.distribution._log_observed(seen.lower, seen.upper, seen.entry) @ result.weights
    )
    checks = {
        "NaN": math.isfinite(value) and not result.distribution.icdf(0.5).isnan(),
        f"below one phase, {simple.log_likelihood}": value
        >= simple.log_likelihood - 1e-6 * len(seen),
        f"its distribution gives {again}": abs(again - value) <= 1e-6 * max(abs(value), 1),
        "its history falls": (np.diff(result.history) >= -1e-7 * max(abs(value), 1)).all(),
        "no summary": "log-likelihood" in str(result),
    }
    return result, [text for text, passed in checks.items() if not passed]


def main(seed="0", part=""):
    torch.set_num_threads(1)
    times, failed = [], 0
    for name, data in cases(np.random.default_rng(int(seed))).items():
        for family in FAMILIES * (part in name):
            try:
                seconds, (result, found) = timed(lambda d=data, f=family: faults(d, f, int(seed)))
                state = f"{result.log_likelihood:.3f}, {len(result.warnings)} warnings"
            except Exception as error:
                seconds, state, found = 0, "crashed", [repr(error)]
            times.append(seconds)
            failed += bool(found)
            print(
                f"{name}, {family}: {seconds:.1f} s, {state}", *found, sep="; FAULT: ", flush=True
            )
    print(
        f"{len(times)} fits, {failed} with faults; "
        f"median {np.median(times):.1f} s, longest {max(times):.1f} s"
    )
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
