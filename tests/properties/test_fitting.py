"""EM never goes down, and a fit reports the likelihood of what it returns, in any units."""

import math

import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

import pyro_ph as ph

from .budget import examples
from .data import assert_same, log_likelihood, observations, rescaled
from .models import FAMILIES, arrays, decades, recipes, tensor

pytestmark = pytest.mark.filterwarnings("ignore::pyro_ph.FitWarning")

STRUCTURES = ["general", "coxian", "generalized_coxian", "hyperexponential", "hypoexponential"]
SOURCE = ph.MatrixWeibull([0.5, 0.5], tensor([[-3.0, 0.5], [0.0, -0.1]]), 0.8)


def assert_rising(history):
    history = tensor(history)
    assert history.isfinite().all()
    assert (history.diff() >= -1e-9 * (1 + history[1:].abs())).all(), history.tolist()


def assume_informative(rows):
    """Every coordinate has two different exact values, neither of them zero."""
    assume(((rows.lower[0] != rows.lower[1]) & (rows.lower[:2] != 0).all(0)).all())


@examples(10)
@given(recipes(kinds=("univariate", "blocks")), arrays(decades(-1, 2), (8,)), st.data())
def test_em_never_goes_down(recipe, weights, data):
    law = recipe.build()
    rows = data.draw(observations(law, rows=8))
    assume_informative(rows)
    assume(log_likelihood(law, rows).isfinite().all())
    trainer = ph.EMTrainer(law, rows, weights)
    history = []
    for _ in range(3):
        expected = weights @ log_likelihood(trainer.distribution, rows)
        history.append(trainer.step())
        assert_same(tensor(history[-1]), expected, 1e-8)
    assert_rising(history)


@examples(8)
@given(recipes(kinds=(2, 3)), st.integers(0, 1000))
def test_em_never_goes_down_for_mphstar(recipe, seed):
    idle = recipe.parameters["rewards"].sum(-1, keepdim=True) == 0  # `EMTrainer` refuses these
    first = torch.arange(len(recipe.families)) == 0
    law = recipe.changed(lambda name, x: x + (idle & first) if name == "rewards" else x).build()
    torch.manual_seed(seed)
    rows = law.sample((30,))
    assume(rows.isfinite().all() and (rows != 0).sum(0).min() > 1)
    trainer = ph.EMTrainer(law, rows)
    assert_rising([trainer.step() for _ in range(4)])


@examples(4)
@given(
    st.sampled_from(list(FAMILIES)),
    st.integers(1, 6),
    st.sampled_from(STRUCTURES),
    observations(SOURCE, rows=12),
    decades(-6, 6),
)
def test_a_fit_rises_keeps_its_units_and_reloads(
    tmp_path_factory, family, phases, structure, rows, factor
):
    options = {"family": family, "structure": structure, "starts": 1, "max_iter": 4}
    result = ph.fit(rows, phases, **options)
    assert_rising([*result.history, result.log_likelihood])
    assert_same(tensor(result.log_likelihood), log_likelihood(result.distribution, rows).sum())

    path = tmp_path_factory.getbasetemp() / "fit.json"
    ph.save(result, path)
    loaded = ph.load(path)
    assert (loaded.history, str(loaded)) == (result.history, str(result))
    assert_same(
        log_likelihood(loaded.distribution, loaded.data),
        log_likelihood(result.distribution, result.data),
        0,
    )

    def gap(factor):
        other = ph.fit(rescaled(rows, factor), phases, **options).log_likelihood
        return abs(other + int(rows.exact.sum()) * math.log(factor) - result.log_likelihood)

    # The lognormal's formula has no scale. On a few rows the GEV's likelihood may have no maximum,
    # and then rounding alone sends the search elsewhere, in any units.
    if family != "lognormal" and not (family == "gev" and gap(1 + 1e-13) > 1e-8):
        assert gap(factor) < 1e-5
