"""Run Pyro without touching the caller's parameters, handlers or random state."""

import contextlib
from collections.abc import Iterator

import pyro
import torch
from pyro import poutine

from .._numerics.seeding import seeded

__all__ = ["isolated"]


@contextlib.contextmanager
def isolated(seed: int) -> Iterator[None]:
    """An empty param store and a seeded CPU generator; the old ones return however this ends."""
    with (
        seeded(seed % 2**64, torch.device("cpu")),
        torch.enable_grad(),
        pyro.get_param_store().scope(),
        pyro.settings.context(module_local_params=False),
        poutine.block(),
    ):
        yield
