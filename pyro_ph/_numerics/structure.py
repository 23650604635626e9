"""The named structures: which of a chain's parameters may be non-zero."""

import operator

import torch
from torch import Tensor

__all__ = ["STRUCTURES", "structure_masks"]

STRUCTURES = ("general", "coxian", "generalized_coxian", "hyperexponential", "hypoexponential")


def structure_masks(structure: str, phases: int) -> tuple[Tensor, Tensor, Tensor]:
    """Where the initial probabilities (p,), jumps (p, p) and exits (p,) may be non-zero."""
    if not isinstance(structure, str) or structure not in STRUCTURES:
        names = ", ".join(repr(name) for name in STRUCTURES)
        raise ValueError(f"structure must be one of {names}, but is {structure!r}")
    if isinstance(phases, bool) or not hasattr(phases, "__index__") or operator.index(phases) < 1:
        raise ValueError(f"phases must be a positive integer, but is {phases!r}")
    index = torch.arange(operator.index(phases))
    step = index - index.unsqueeze(1)
    in_series = structure in ("coxian", "hypoexponential")
    initial = index == 0 if in_series else index >= 0
    if structure == "general":
        jumps = step != 0
    elif structure == "hyperexponential":
        jumps = torch.zeros_like(step, dtype=torch.bool)
    else:
        jumps = step == 1
    exits = index == len(index) - 1 if structure == "hypoexponential" else index >= 0
    return initial, jumps, exits
