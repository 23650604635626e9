"""The constraints, their bijections and their Jacobians."""

import math

import pyro
import pytest
import torch
from torch.distributions import biject_to, transform_to

import pyro_ph as ph
from pyro_ph._numerics.structure import STRUCTURES
from pyro_ph.constraints import InitialProbs, Rewards, Subintensity, rewards, subintensity

from ..helpers import assert_close, double

MASK = [[1, 0, 1], [0, 1, 0], [1, 1, 1]]
CONSTRAINTS = {name: Subintensity.from_structure(name, 3) for name in STRUCTURES} | {
    "subintensity": subintensity,
    "closed exit": Subintensity(exits=[0, 1, 1]),
    "rewards": rewards,
    "masked rewards": Rewards(MASK),
    "normalized rewards": Rewards(normalized=True),
    "masked normalized rewards": Rewards(MASK, normalized=True),
    "initial_probs": InitialProbs([1, 0, 1]),
    "first phase": InitialProbs.from_structure("coxian", 3),
}


@pytest.mark.parametrize("registry", [biject_to, transform_to])
@pytest.mark.parametrize("constraint", CONSTRAINTS.values(), ids=CONSTRAINTS)
def test_bijections(constraint, registry):
    transform, shape = registry(constraint).with_cache(0), (4, *[3] * constraint.event_dim)
    x = torch.randn(transform.inverse_shape(torch.Size(shape))).double()
    y = transform(x)
    assert y.shape == transform.forward_shape(x.shape) == shape
    assert constraint.check(y).tolist() == [True] * 4
    assert_close(transform.inv(y), x, 1e-10)
    assert constraint.check(transform(x.float())).all()
    # The first entries that vary independently are the free coordinates.
    jacobian = torch.autograd.functional.jacobian(transform, x[0]).reshape(
        y[0].numel(), x[0].numel()
    )
    free = []
    for row in range(len(jacobian)):
        if torch.linalg.matrix_rank(jacobian[[*free, row]]) > len(free):
            free.append(row)
    assert_close(transform.log_abs_det_jacobian(x, y)[0], jacobian[free].slogdet()[1], 1e-10)


def test_subintensity_check():
    valid = [[[-1, 1], [0, -1]], [[-1, 1.0001], [0.5, -1]]]
    invalid = [
        [[-1, -0.1], [0, -1]],
        [[-1, 2], [0, -1]],
        [[-1, 1], [1, -1]],
        [[0, 0], [0, -1]],
        [[-math.inf, 0], [0, -1]],
        [[-1, math.nan], [0, -1]],
    ]
    assert subintensity.check(double(valid + invalid)).tolist() == [True] * 2 + [False] * 6
    assert not subintensity.check(-torch.eye(2, 3))
    series = Subintensity.from_structure("hypoexponential", 2)
    assert series.check(double([*valid, [[-2, 1], [0, -1]]])).tolist() == [True, False, False]


def test_rewards_check():
    values = double([[[1, 0], [0, 1]], [[1, 0], [2, 0]], [[1, -1], [0, 1]], [[1, 1], [0, 1]]])
    assert rewards.check(values).tolist() == [True, False, False, True]
    for constraint in (Rewards(normalized=True), Rewards(torch.eye(2))):
        assert constraint.check(values).tolist() == [True, False, False, False]


def test_phases_differ_at_the_origin():
    assert len(biject_to(subintensity)(torch.zeros(4, 4)).diagonal().unique()) == 4


@pytest.mark.parametrize("name", ["subintensity", "coxian"])
def test_a_constrained_param_reaches_the_mean_of_the_data(name):
    data, start = ph.PhaseType.erlang(3, double(1)).sample((200,)), ph.PhaseType.erlang(3, 2.0)
    matrix = start.subintensity.double() - 0.1 * torch.eye(3)

    def law():
        return ph.PhaseType([1, 0, 0], pyro.param("T", matrix, constraint=CONSTRAINTS[name]))

    assert_close(law().subintensity, matrix, 1e-12)
    optimizer = torch.optim.LBFGS([pyro.param("T").unconstrained()], line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        value = -law().log_prob(data).mean()
        value.backward()
        return value

    optimizer.step(loss)
    assert_close(law().mean, data.mean(), 2e-3)  # a property of the maximum likelihood fit
    assert CONSTRAINTS[name].check(pyro.param("T"))


def test_errors():
    full = double([[-2, 1], [1, -2]])
    for message, call in {
        "path to an exit": lambda: Subintensity([[0, 1], [1, 0]], [0, 0]),
        "jumps must have shape": lambda: Subintensity([[0, 1], [1, 0]], [1, 1, 1]),
        "must hold booleans": lambda: Subintensity(full),
        "every column": lambda: Rewards([[1, 0], [1, 0]]),
        "every row": lambda: Rewards([[1, 1], [0, 0]], normalized=True),
        "at least one phase": lambda: InitialProbs([0, 0]),
        "does not satisfy": lambda: pyro.param("T", full, Subintensity.from_structure("coxian", 2)),
        "takes 5 unconstrained": lambda: biject_to(CONSTRAINTS["coxian"])(torch.zeros(3, 3)),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
