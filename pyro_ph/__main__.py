"""The demo: fit the Danish fire claims, alone and in pairs."""

import argparse

import torch

from . import datasets, fit

__all__: list[str] = []


def _main() -> None:
    argparse.ArgumentParser(prog="python -m pyro_ph", description=__doc__).parse_args()
    claims = datasets.danish_fire()
    excess = claims["total"] - 1
    print("Danish fire claims, 1980 to 1990: millions of kroner above one million\n")
    result = fit(excess, phases=3, family="pareto")
    print(result, end="\n\n")
    levels = torch.tensor([0.5, 0.9, 0.95, 0.99, 0.995, 0.999], dtype=torch.float64)
    print(f"  {'quantile':<8}  {'fitted':>8}  {'empirical':>9}")
    columns = levels, result.distribution.icdf(levels), excess.quantile(levels)
    for level, fitted, seen in zip(*columns, strict=True):
        print(f"  {level:<8.1%}  {fitted:8.2f}  {seen:9.2f}")

    both = torch.stack([claims["building"], claims["contents"]], 1)
    pairs = both[(both > 1).all(1)] - 1
    print("\n\nBuilding (column 0) and contents (column 1), where both are above one million\n")
    print(fit(pairs, phases=(2, 2), family="pareto"))


if __name__ == "__main__":
    _main()
