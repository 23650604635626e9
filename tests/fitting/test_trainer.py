"""Plain EM steps, against matrixdist and against the paper's formulas."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch

import pyro_ph as ph

from ..helpers import FAMILIES, PI, REFERENCE, T, assert_close, double, example
from .data import PAIRS, VETERAN, log_likelihood, mixed_rows

STEPS = REFERENCE["em_step"]


@pytest.mark.parametrize(
    ("name", "kind", "data"),
    [
        ("ph", ph.PhaseType, VETERAN["time"][VETERAN["status"] == 1] / 100),
        ("bivariate", ph.BivariatePhaseType, PAIRS.log1p()),
        ("mphstar", ph.MPHStar, PAIRS.log1p()),
    ],
)
def test_one_step_is_matrixdists(name, kind, data):
    init = kind(**{key: double(value) for key, value in STEPS[name]["before"].items()})
    trainer = ph.EMTrainer(init, data)
    if name == "mphstar":
        expected = ph.PhaseType(init.initial_probs, init.subintensity).log_prob(data.sum(1))
    else:
        expected = init.log_prob(data)
    assert_close(trainer.step(), expected.sum(), 1e-12)
    for key, value in STEPS[name]["after"].items():
        assert_close(getattr(trainer.distribution, key), value, 1e-9)


def paper_statistics(pi, matrix, lower, upper):
    """The E-step of one row by Van Loan's block exponential; the path runs to absorption."""
    p, exits = len(pi), -matrix.sum(1)

    def blocks(end, y):
        if y == np.inf:
            return np.zeros((p, p)), np.zeros((p, p))
        both = np.block([[matrix, np.outer(end, pi)], [np.zeros((p, p)), matrix]])
        both = scipy.linalg.expm(both * y)
        return both[:p, :p], both[:p, p:]

    if lower == upper:
        power, integral = blocks(exits, lower)
        first, last, inner = pi * (power @ exits), pi @ power, integral.T
    else:
        (early, before), (late, after) = blocks(np.ones(p), lower), blocks(np.ones(p), upper)
        last = pi @ np.linalg.solve(matrix, late - early)
        first, inner = pi * (early - late).sum(1), last[:, None] - (after - before).T
    return [x / first.sum() for x in (first, np.diag(inner), matrix * inner, exits * last)]


def test_censored_and_truncated_step_is_the_papers():
    pi, matrix = np.array(PI), np.array(T, dtype=float)
    rows = [(0.3, 0.3, 2.0), (0.0, 0.7, 1.0), (0.5, 2.5, 3.0), (4.0, 4.0, 0.5)]
    lower, upper, weights = np.array(rows).T
    survival = pi @ scipy.linalg.expm(0.4 * matrix).sum(1)
    rows.append((0.0, 0.4, 3.5 * (1 - survival) / survival))
    parts = [[w * s for s in paper_statistics(pi, matrix, a, b)] for a, b, w in rows]
    first, time, jumps, exits = (sum(column) for column in zip(*parts, strict=True))
    seen = ph.Observations(lower, upper, entry=[0, 0, 0.4, 0.4])
    trainer = ph.EMTrainer(example("ph"), seen, weights)
    trainer.step()
    d = trainer.distribution
    assert_close(d.initial_probs, first / first.sum(), 1e-11)
    assert_close(d.exit_rates, exits / time, 1e-11)
    assert_close(d.transition_rates, jumps * (1 - np.eye(3)) / time[:, None], 1e-11)


def test_censored_reward_update_is_the_papers():
    pi, matrix = np.array(PI), np.array(T, dtype=float)
    rewards = np.array(STEPS["mphstar"]["before"]["rewards"])
    lower = np.array([[0.3, 1.0], [0.5, 0.2], [1.0, 0.4], [0.0, 0.7]])
    upper = np.array([[0.3, 1.0], [np.inf, 0.2], [np.inf, 0.9], [0.6, 0.7]])
    earned = np.zeros((3, 2))
    for (_, j), low, high in zip(np.ndindex(4, 2), lower.flat, upper.flat, strict=True):
        earned[:, j] += paper_statistics(pi, matrix / rewards[:, [j]], low, high)[1]
    trainer = ph.EMTrainer(ph.MPHStar(pi, matrix, rewards), ph.Observations(lower, upper))
    sums = ph.Observations(lower.sum(1), upper.sum(1))
    assert_close(trainer.step("rewards"), log_likelihood(example("ph"), sums), 1e-12)
    assert_close(trainer.distribution.rewards, earned / earned.sum(1, keepdims=True), 1e-10)
    assert_close(trainer.distribution.subintensity, matrix, 1e-15)


@pytest.mark.parametrize("truncated", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_steps_never_go_down(family, truncated):
    seen, weights = mixed_rows(example(family, rate=2.0), 60, truncated), torch.rand(60).double()
    trainer, values = ph.EMTrainer(example(family), seen, weights), []
    for _ in range(5):
        before = trainer.distribution
        values.append(trainer.step())
        assert_close(values[-1], log_likelihood(before, seen, weights), 1e-10)
    assert values[1] > values[0]
    assert (np.diff(values) >= -1e-12).all()
    assert type(before) is type(example(family))
    assert before.subintensity[0, 2] == 0


def test_the_transform_step_is_a_maximum():
    x = example("weibull", beta=1.4).sample((200,))
    trainer = ph.EMTrainer(example("weibull"), x)
    trainer.step()
    d = trainer.distribution
    best = scipy.optimize.minimize_scalar(
        lambda b: -float(ph.MatrixWeibull(d.initial_probs, d.subintensity, b).log_prob(x).sum()),
        bounds=(0.1, 5),
        options={"xatol": 1e-9},
    )
    assert_close(d.beta, best.x, 1e-6)


def test_the_atom_is_estimated_when_left_censored_rows_may_be_zeros():
    x = example("ph", atom=0.3).sample((300,))
    hidden = (torch.arange(300) % 2 == 0) & (x < 0.5)
    seen = ph.Observations(x.masked_fill(hidden, -torch.inf), x.masked_fill(hidden, 0.5))
    trainer = ph.EMTrainer(ph.PhaseType.erlang(1, 1.0), seen)
    values = [trainer.step() for _ in range(60)]
    assert (np.diff(values) > -1e-10).all()
    best = scipy.optimize.minimize(
        lambda v: -log_likelihood(ph.PhaseType.erlang(1, double(v[0]), atom=v[1]), seen),
        [1, 0.3],
        method="Nelder-Mead",
    )
    for d in (trainer.distribution, ph.fit(seen, 1).distribution):
        assert_close([d.exit_rates[0], d.atom], best.x, 2e-4)


def test_bivariate_steps_with_censoring_truncation_and_transforms():
    blocks = [double(value) for value in STEPS["bivariate"]["before"].values()]
    init = ph.BivariateIPH(*blocks, [ph.transforms.Pareto(2.0), ph.transforms.Weibull(0.8)])
    upper = PAIRS.masked_fill(PAIRS > 6, torch.inf)
    seen = ph.Observations(PAIRS.clamp(max=6), upper, entry=PAIRS.clamp(max=6) * (PAIRS > 3) / 4)
    trainer = ph.EMTrainer(init, seen)
    assert (np.diff([trainer.step() for _ in range(4)]) > 0).all()
    assert trainer.distribution.transforms[0].beta != 2


def test_rewards_that_go_to_zero():
    truth = ph.MPHStar([1, 0], double([[-1, 1], [0, -20]]), [[1, 0], [0, 1]])
    init = ph.MPHStar([1, 0], double([[-1, 1], [0, -20]]), [[1 - 1e-10, 1e-10], [0.1, 0.9]])
    trainer = ph.EMTrainer(init, truth.sample((200,)))
    values = [trainer.step() for _ in range(40)]
    assert (np.diff(values) > -1e-9).all()
    assert trainer.distribution.rewards.isfinite().all()
    assert trainer.distribution.rewards[0, 1] < 1e-8
