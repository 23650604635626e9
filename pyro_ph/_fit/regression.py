"""Coefficients in the user's units, and their covariance."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._model.target import Likelihood, information
from .problem import Problem

__all__ = ["Regression", "regression_of"]

_MAX_LOG_FACTOR = 50.0


class Regression(NamedTuple):
    """``rate = exp((x - origin) @ coefficients)``; `log_factor` moves the baseline to `origin`."""

    coefficients: Tensor
    covariance: Tensor
    origin: Tensor
    log_factor: float


def regression_of(problem: Problem, point: Tensor, covariance: Tensor | None) -> Regression | None:
    """The regression at a point, or None without covariates.

    Without a `covariance`, the point must be a maximum, and its curvature gives one.
    """
    design = problem.chart.model.design
    if design is None:
        return None
    coefficients = design.whitening @ problem.chart.unpack(point)[3][0]
    if covariance is None:
        covariance = design.whitening @ _covariance(problem, point) @ design.whitening.T
    log_factor = -float(design.origin @ coefficients)
    if abs(log_factor) > _MAX_LOG_FACTOR:  # zero is too far from the data to be a baseline
        return Regression(coefficients, covariance, design.origin, 0.0)
    return Regression(coefficients, covariance, torch.zeros_like(coefficients), log_factor)


def _covariance(problem: Problem, point: Tensor) -> Tensor:
    """The inverse observed information, with every other parameter profiled out.

    Many directions of the chain leave the distribution unchanged. They carry no information
    and no uncertainty, so they are left out of the inverse.
    """
    data, count = problem.data, problem.chart.sizes[3]
    matrix, _ = information(Likelihood(problem.chart, data), point)
    values, vectors = torch.linalg.eigh(matrix[:-count, :-count])
    kept = values > 1e-6 * data.weight
    mixed = matrix[-count:, :-count] @ vectors[:, kept]
    profile = matrix[-count:, -count:] - (mixed / values[kept]) @ mixed.T
    factor, failed = torch.linalg.cholesky_ex(profile)
    return torch.full_like(profile, torch.nan) if failed else torch.cholesky_inverse(factor)
