"""Draw from a seed, and leave the global random state alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

__all__ = ["seeded"]


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Draw from `seed` on `device`, and put the global random state back afterwards."""
    if not hasattr(seed, "__index__"):
        raise TypeError(f"seed must be an integer, but is {seed!r}")
    state = torch.Generator(device).manual_seed(int(seed)).get_state()
    if device.type == "cpu":
        with torch.random.fork_rng([]):
            torch.set_rng_state(state)
            yield
    else:
        with torch.random.fork_rng([device], device_type=device.type):
            torch.get_device_module(device).set_rng_state(state, device)
            yield
