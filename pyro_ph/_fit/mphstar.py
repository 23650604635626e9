"""Fit MPH* by the two-stage algorithm: the chain from the row sums, then the rewards."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from .._data.dataset import Dataset
from .._data.rows import Rows
from .._distributions.phase_type import PhaseType
from .._em.rewards import fit_rewards
from .._em.search import stand_ins
from .._model import mphstar
from .._model.convert import single, state_of
from .._model.design import Design
from .._numerics.law import off_diagonal
from ..transforms import TimeChange
from .estimate import estimate_by_em
from .options import Options
from .problem import Problem
from .report import result_of
from .request import Request
from .result import FitResult
from .verdict import doubts

__all__ = ["fit_mphstar", "fixed_transforms"]

_REWARD_STARTS = 8
_REWARD_ITERATIONS = 1000


def fixed_transforms(data: Dataset, request: Request) -> list[TimeChange]:
    """Each coordinate's transform: as given, or for a name, from a one-phase marginal fit."""
    transforms = []
    for j, family in enumerate(request.families):
        if isinstance(family, str):
            column = Dataset.of(data.sample.coordinate(j)._replace(covariates=None, entry=None))
            problem = Problem(column, Request((1,), (family,)), None)
            chart, family = problem.chart, problem.chart.model.transforms[0]
            if chart.model.free:
                estimate = estimate_by_em(problem, Options(progress=False))
                if not doubts(problem, estimate, None):
                    family = chart.decode(estimate.point).transforms[0]
        transforms.append(single(family, data.sample.lower.device))
    return data.team.first(transforms)


def fit_mphstar(
    data: Dataset, request: Request, design: Design | None, options: Options
) -> FitResult:
    transforms = fixed_transforms(data, request)
    times, device = mphstar.times_of(data, transforms), data.sample.lower.device
    rng, init = np.random.default_rng(options.seed), None
    if request.init is None:
        rewards = _draw_rewards(times, request.blocks[0], rng)
    else:
        law, rewards, _ = mphstar.pieces_of(request.init, device)
        mphstar.check_rewards(data, times, law, rewards)
        init = PhaseType.from_rates(law[0], off_diagonal(law[1]), law[2])
    problem = Problem(
        mphstar.sums_of(times), Request(request.blocks, ("ph",), request.structure, init), design
    )
    estimate = estimate_by_em(problem, options)
    result = result_of(problem, estimate, "em")
    law = state_of(result.distribution, device)[1].law
    if result.coefficients is not None:
        times = times.map(lambda rows: _at_baseline(rows, result))

    best, settled, interrupted = [rewards[:1]], False, estimate.interrupted
    limit = _REWARD_ITERATIONS if options.max_iter is None else options.max_iter
    try:
        marginals = [
            stand_ins(each, law.exit_rates.shape[-1])[0] for each in mphstar.marginals_of(times)
        ]
        rewards, settled = fit_rewards(
            law, rewards, marginals, 20 if interrupted else limit, best.append
        )
    except KeyboardInterrupt:
        rewards, interrupted = best[-1], True
    notes = result.warnings
    if not (settled or estimate.interrupted):
        reason = "The fit was interrupted" if interrupted else "The limit max_iter was reached"
        notes += (f"{reason} before the rewards had converged.",)
    return dataclasses.replace(
        result,
        distribution=mphstar.mphstar_of(law, data.team.first(rewards), transforms),
        likelihood="row sums",
        converged=result.converged and settled,
        warnings=notes,
        families=request.family_names,
    )


def _at_baseline(rows: Rows, result: FitResult) -> Rows:
    rate = result._log_rate(rows.covariates, result.coefficients).exp().unsqueeze(1)
    lower = rows.lower * rate
    return rows._replace(
        lower=lower, upper=lower if rows.upper is rows.lower else rows.upper * rate
    )


def _draw_rewards(times: Dataset, phases: int, rng: np.random.Generator) -> Tensor:
    """Starts (count, 1, p, d). A coordinate with exact zeros earns nothing in some phases."""
    typical = times.sample.typical()
    shares = (times.sample.weight @ typical.clamp(min=0)).cpu().numpy()
    zeros = np.flatnonzero(times.zero_weight)
    if len(zeros) and phases < 2:
        raise ValueError("data has exact zeros, which MPH* can carry only with phases >= 2")
    count = _REWARD_STARTS * (4 if len(zeros) else 1)
    rewards = rng.dirichlet(np.ones(len(shares)) * 2, (count, phases)) * shares
    for start in rewards:
        for _ in range(100):
            earning = np.ones(start.shape, bool)
            for j in zeros:
                earning[rng.permutation(phases)[: rng.integers(1, phases)], j] = False
            if earning.any(1).all():
                start *= earning
                break
    return torch.from_numpy(rewards / rewards.sum(-1, keepdims=True)).to(typical).unsqueeze(1)
