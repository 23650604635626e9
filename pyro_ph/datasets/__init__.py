"""Two classical data sets. The file NOTICE beside them gives their credit and licence."""

from importlib import resources

import torch
from torch import Tensor

__all__ = ["danish_fire", "veteran"]


def _read(name: str) -> dict[str, Tensor]:
    header, *lines = resources.files(__name__).joinpath(name).read_text("ascii").split()
    rows = [[float(field) for field in line.split(",")] for line in lines]
    columns = torch.tensor(rows, dtype=torch.float64).T
    return {key: column.clone() for key, column in zip(header.split(","), columns, strict=True)}


def danish_fire() -> dict[str, Tensor]:
    """The 2,167 Danish fire losses of at least one million kroner, 1980 to 1990.

    Collected at Copenhagen Reinsurance (Embrechts, Klüppelberg and Mikosch, 1997); from the
    R package fitdistrplus.

    Returns:
        Float64 columns in millions of 1985 kroner: `building`, `contents`, `profits`, `total`.

    Example:
        >>> danish_fire()["total"].shape
        torch.Size([2167])
    """
    return _read("danish_fire.csv")


def veteran() -> dict[str, Tensor]:
    """The Veterans' Administration lung cancer trial, with 137 patients.

    From Kalbfleisch and Prentice (1980), through the R package survival.

    Returns:
        Float64 columns: `time` (days), `status` (1 died, 0 censored), `trt` (1 standard,
        2 test), `celltype` (1 squamous, 2 small cell, 3 adeno, 4 large), `karno` (Karnofsky
        score), `diagtime` (months since diagnosis), `age` (years), `prior` (therapy: 0 or 10).

    Example:
        >>> int(veteran()["status"].sum())
        128
    """
    return _read("veteran.csv")
