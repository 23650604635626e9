"""Draws from a variational posterior."""

import dataclasses
from typing import Any

from torch import Tensor

__all__ = ["Posterior"]


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    """What `fit` adds to its result when it is given a prior.

    Attributes:
        distribution: one batch element for each draw, in the data's units.
        draws: each parameter's draws, by name, along the first dimension.
    """

    distribution: Any
    draws: dict[str, Tensor]
