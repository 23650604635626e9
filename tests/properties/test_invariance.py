"""Batching, the order of the phases, the units and a trip to disk change nothing."""

import itertools

import torch
from hypothesis import given
from hypothesis import strategies as st

import pyro_ph as ph

from .budget import examples
from .data import assert_same, log_likelihood, marginals, observations, rescaled, values
from .models import FAMILIES, recipes, tensor

EXACT = ("univariate", "univariate", "blocks", 2)
SCALABLE = tuple(family for family in FAMILIES if family != "lognormal")
FACTORS = st.integers(-30, 30).map(lambda power: 2.0**power)  # these leave the data unrounded


def logs(law, x):
    """Three or more coordinates have only an estimated joint law, so take their marginals."""
    if law.event_shape.numel() > 2:
        return sum(logs(one, x[..., j]) for j, one in enumerate(marginals(law)))
    return torch.stack([law.log_prob(x), law.log_cdf(x), law.log_survival_function(x)])


def with_gradients(recipe, function):
    """The function's value, and the gradient of its finite part in the log of each parameter."""
    if "rewards" in recipe.parameters and recipe.parameters["exits"].shape[-1] > 3:
        return function(recipe)  # the gradient of a large MPH* takes seconds
    leaves = recipe.changed(lambda _, value: value.clone().requires_grad_())
    result = function(leaves.changed(lambda _, value: value * (value != 0)))  # zeros stay fixed
    inputs = list(leaves.parameters.values())
    grads = torch.autograd.grad(result[result.isfinite()].sum(), inputs, materialize_grads=True)
    scaled = {
        name: (grad * value).detach()
        for (name, value), grad in zip(leaves.parameters.items(), grads, strict=True)
    }
    return result.detach(), scaled


@examples(8)
@given(recipes(kinds=(*EXACT, 3), batched=True), st.data())
def test_batched_equals_looped(recipe, data):
    law = recipe.build()
    shape, x = law.batch_shape, data.draw(values(law, rows=2))
    indices = list(itertools.product(*map(range, shape)))

    def looped(recipe):
        members = [logs(recipe.member(shape, i).build(), x[:, *i]) for i in indices]
        return torch.stack(members, -1).reshape(3, 2, *shape)

    batched = with_gradients(recipe, lambda recipe: logs(recipe.build(), x))
    assert_same(batched, with_gradients(recipe, looped), 1e-7)


@examples(8)
@given(recipes(kinds=("univariate", "blocks"), batched=True), st.data())
def test_batched_quantiles_and_censored_rows_equal_looped(recipe, data):
    law = recipe.build()
    rows = data.draw(observations(law, rows=4))
    index = tuple(data.draw(st.integers(0, size - 1)) for size in law.batch_shape)
    member = recipe.member(law.batch_shape, index).build()
    entry = None if rows.entry is None else rows.entry[:, *index]
    own = ph.Observations(rows.lower[:, *index], rows.upper[:, *index], entry=entry)
    assert_same(log_likelihood(law, rows)[:, *index], log_likelihood(member, own))
    for whole, one in zip(marginals(law), marginals(member), strict=True):
        assert_same(whole.icdf(tensor(0.995))[index], one.icdf(tensor(0.995)))


@examples(10)
@given(recipes(kinds=(*EXACT, 3)), st.data())
def test_reordering_phases_changes_nothing(recipe, data):
    law = recipe.build()
    x = data.draw(values(law))
    order = data.draw(st.permutations(range(len(recipe.parameters["exits"]))))
    assert_same(
        with_gradients(recipe, lambda recipe: logs(recipe.reordered(order).build(), x)),
        with_gradients(recipe, lambda recipe: logs(recipe.build(), x)),
        1e-7,
    )
    assert_same(recipe.reordered(order).build().mean, law.mean, 1e-7)


@examples(12)
@given(recipes(kinds=("univariate", "blocks"), families=SCALABLE), FACTORS, st.data())
def test_units_change_the_likelihood_by_the_jacobian(recipe, factor, data):
    law = recipe.build()
    rows = data.draw(observations(law))
    densities = (rows.exact & (rows.lower != 0)).reshape(len(rows), -1).sum(-1)
    if "atom" not in recipe.parameters or recipe.parameters["atom"] == 0:
        densities = rows.exact.reshape(len(rows), -1).sum(-1)
    expected = log_likelihood(law, rows) - densities * tensor(factor).log()
    assert_same(log_likelihood(recipe.in_units(factor).build(), rescaled(rows, factor)), expected)


@examples(5)
@given(recipes(kinds=(2,), families=SCALABLE), FACTORS, st.data())
def test_units_change_an_mphstar_density_by_the_jacobian(recipe, factor, data):
    law = recipe.build()
    x = data.draw(values(law)) * tensor([1 + 1e-5, 1 - 1e-5])  # off the rays
    expected = logs(law, x) - tensor([[2], [0], [0]]) * tensor(factor).log()
    assert_same(logs(recipe.in_units(factor).build(), x * factor), expected, 1e-7)


@examples(10)
@given(recipes(), FACTORS, st.data())
def test_scaled_keeps_every_probability(recipe, factor, data):
    law = recipe.build()
    x = data.draw(values(law))
    assert_same(logs(ph.build.scaled(law, factor), x * factor)[1:], logs(law, x)[1:], 1e-7)


@examples(12)
@given(recipes(kinds=(*EXACT, 3)) | recipes(kinds=(*EXACT, 3), batched=True), st.data())
def test_save_then_load_is_the_identity(tmp_path_factory, recipe, data):
    x = data.draw(values(recipe.build(), rows=2))
    law = recipe.build()
    first, second = (tmp_path_factory.getbasetemp() / f"{name}.json" for name in "ab")
    ph.save(law, first)
    loaded = ph.load(first)
    ph.save(loaded, second)
    assert type(loaded) is type(law)
    assert first.read_text() == second.read_text()
    assert_same(logs(loaded, x), logs(law, x), 0)
