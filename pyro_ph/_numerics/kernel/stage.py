"""One factor ``exp(T y) @ link`` of a product of matrix exponentials."""

from typing import NamedTuple

import torch
from torch import Tensor

__all__ = ["Stage", "generator_of"]


class Stage(NamedTuple):
    """Run a Markov chain for `time`, then apply `link`.

    Attributes:
        subintensity: (..., p, p). Rows of zeros are allowed.
        exit_rates: (..., p), equal to ``-subintensity.sum(-1)`` but free of its rounding.
            It only steadies the arithmetic, and receives no gradient.
        time: (...), non-negative.
        link: (..., p, c), non-negative.
    """

    subintensity: Tensor
    exit_rates: Tensor
    time: Tensor
    link: Tensor


def generator_of(subintensity: Tensor, exit_rates: Tensor) -> Tensor:
    """The full generator, with the absorbing state last. The batch shapes must agree."""
    rows = torch.cat([subintensity, exit_rates.unsqueeze(-1)], -1)
    return torch.constant_pad_nd(rows, (0, 0, 0, 1))
