"""Risk measures and other quantities of a univariate distribution or a fit result."""

from ._measures import (
    cumulative_hazard,
    expected_shortfall,
    laplace_transform,
    limited_expected_value,
    mean_excess,
    residual_life,
    stop_loss_premium,
    tail_index,
)

__all__ = [
    "cumulative_hazard",
    "expected_shortfall",
    "laplace_transform",
    "limited_expected_value",
    "mean_excess",
    "residual_life",
    "stop_loss_premium",
    "tail_index",
]
