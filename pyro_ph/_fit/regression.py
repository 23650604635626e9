"""Coefficients in the user's units, and their covariance."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._data.dataset import Dataset
from .._model.objective import evaluate
from .problem import Problem

__all__ = ["Regression", "regression_of"]

_STEP = 1e-4
_MAX_LOG_FACTOR = 50.0
_MAX_TERMS = 2e7  # rows times evaluations; beyond it the information comes from a sample


class Regression(NamedTuple):
    """``rate = exp((x - origin) @ coefficients)``; `log_factor` moves the baseline to `origin`."""

    coefficients: Tensor
    covariance: Tensor
    origin: Tensor
    log_factor: float


def regression_of(problem: Problem, point: Tensor) -> Regression | None:
    """The regression at a maximum of the likelihood, or None without covariates."""
    design = problem.chart.model.design
    if design is None:
        return None
    coefficients = design.whitening @ problem.chart.unpack(point)[3][0]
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
    chart, data, count = problem.chart, problem.data, problem.chart.sizes[3]
    if 2 * data.count * point.shape[1] > _MAX_TERMS:
        data = Dataset.of(data.sample)
    units = chart.units(point)[0]
    steps = torch.diag(units * _STEP)
    _, gradients = evaluate(chart, data, torch.cat([point + steps, point - steps]))
    ahead, behind = gradients.chunk(2)
    information = (behind - ahead) * units / (2 * _STEP)
    information = (information + information.T) / 2
    values, vectors = torch.linalg.eigh(information[:-count, :-count])
    kept = values > 1e-6 * data.weight
    mixed = information[-count:, :-count] @ vectors[:, kept]
    profile = information[-count:, -count:] - (mixed / values[kept]) @ mixed.T
    factor, failed = torch.linalg.cholesky_ex(profile)
    return torch.full_like(profile, torch.nan) if failed else torch.cholesky_inverse(factor)
