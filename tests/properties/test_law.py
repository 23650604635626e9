"""The cdf, the quantiles and the density describe one probability law."""

import math

import torch
from hypothesis import given
from hypothesis import strategies as st

from .budget import examples
from .data import BODY, LEVELS, assert_same, log_likelihood, marginals, observations, values
from .models import arrays, recipes, tensor

UNIVARIATE = recipes() | recipes(batched=True)
PAIRS = recipes(kinds=("blocks", 2))


def into_support(law, x):
    """`x`, or the end of the support that it has passed."""
    return x.clamp(law.icdf(tensor(0.0)), law.icdf(tensor(1.0)))


def blur(recipe, x, j=0):
    """The size of the numbers that are rounded on the way to `x`."""
    shape = recipe.shape_of(j)
    return x.abs() + (shape["loc"].abs() + shape["scale"] if "loc" in shape else 1e-290)


@examples(20)
@given(UNIVARIATE, st.data())
def test_cdf_rises_from_zero_to_one(recipe, data):
    law = recipe.build()
    x = data.draw(values(law, rows=6))
    ends = torch.full_like(x[:1], math.inf)
    grid = into_support(law, torch.cat([-ends, x, x * (1 + 1e-6), x / 1e3, x * 1e3, ends]))
    grid = grid.sort(0).values
    cdf, survival = law.cdf(grid), law.survival_function(grid)
    assert (cdf.diff(dim=0) >= -1e-12 * cdf[1:]).all()
    assert (survival.diff(dim=0) <= 1e-12 * survival[:-1]).all()
    assert ((cdf >= 0) & (cdf <= 1) & (survival >= 0) & (survival <= 1)).all()
    assert_same(cdf + survival, torch.ones_like(cdf), 1e-11)
    assert_same(cdf[0], recipe.parameters.get("atom", 0) * (grid[0] == 0).double(), 1e-14)
    assert (cdf[-1] == 1).all()


@examples(20)
@given(UNIVARIATE, arrays(LEVELS, (5, 1, 1)))
def test_icdf_inverts_cdf(recipe, levels):
    """The level lies between the cdf's values just below and above, which suits an atom too."""
    law = recipe.build()
    x = law.icdf(levels)
    near = x.clamp(-1e300, 1e300)
    step = 1e-12 * blur(recipe, near)
    below, above = (near - step).where(x > -1e300, x), (near + step).where(x < 1e300, x)
    inside = below > law.icdf(tensor(0.0))
    below, above = into_support(law, below), into_support(law, above)
    assert (law.cdf(below) <= levels * (1 + 1e-9))[inside].all()
    assert (law.cdf(above) >= levels * (1 - 1e-9)).all()
    assert (law.survival_function(below) >= (1 - levels) * (1 - 1e-9))[inside].all()
    assert (law.survival_function(above) <= (1 - levels) * (1 + 1e-9)).all()


@examples(20)
@given(UNIVARIATE, st.data())
def test_density_is_the_derivative_of_cdf(recipe, data):
    """By differences of the smaller tail, and by autograd."""
    law = recipe.build()
    x = data.draw(values(law))
    room = torch.minimum(x - law.icdf(tensor(0.0)), law.icdf(tensor(1.0)) - x)
    smooth = (x != 0) & (room > 1e-6 * blur(recipe, x))
    density, cdf, survival = law.log_prob(x).exp(), law.cdf(x), law.survival_function(x)
    tail = torch.minimum(cdf, survival)
    reach = torch.minimum(tail / density, room).minimum(blur(recipe, x))
    reach = reach.minimum(x.abs()) if "atom" in recipe.parameters else reach
    ends = torch.stack([x - 1e-4 * reach, x + 1e-4 * reach]).where(smooth, x)
    mass = torch.where(cdf < survival, law.cdf(ends), -law.survival_function(ends)).diff(dim=0)[0]
    simpson = (law.log_prob(ends).exp().sum(0) + 4 * density) * (ends[1] - ends[0]) / 6
    assert ((mass - simpson).abs() <= 1e-5 * simpson + 1e-12 * tail)[smooth].all()
    (slope,) = torch.autograd.grad(law.cdf(x.requires_grad_()).sum(), x)
    torch.testing.assert_close(slope[smooth], density[smooth], rtol=1e-7, atol=1e-290)


@examples(15)
@given(recipes(), st.data())
def test_censored_likelihood_follows_from_cdf(recipe, data):
    law = recipe.build()
    rows = data.draw(observations(law))

    def below(x, strictly=False):
        atom = recipe.parameters.get("atom", 0) * (x == 0) * strictly
        return (law.cdf(into_support(law, x)) - atom).where(x > -math.inf, 0.0)

    unseen = tensor(0.0) if rows.entry is None else below(rows.entry, strictly=True)
    density = law.log_prob(rows.upper.where(rows.exact, rows.upper[0])).exp()
    mass = below(rows.upper) - below(rows.lower).maximum(unseen)
    expected = torch.where(rows.exact, density, mass) / (1 - unseen)
    torch.testing.assert_close(log_likelihood(law, rows).exp(), expected, rtol=1e-8, atol=1e-13)


@examples(10)
@given(PAIRS, st.data())
def test_joint_cdf_rises_to_its_marginals(recipe, data):
    law = recipe.build()
    x = data.draw(values(law)).sort(0).values
    first, second = marginals(law)
    a, b = (torch.cat([column, tensor([math.inf])]) for column in x.T)
    grid = torch.cartesian_prod(into_support(first, a), into_support(second, b))
    cdf = law.cdf(grid).reshape(4, 4)
    assert (torch.nn.functional.pad(cdf, (1, 0, 1, 0)).diff(dim=0).diff(dim=1) >= -1e-10).all()
    assert_same(cdf[:3, 3], first.cdf(x[:, 0]))
    assert_same(cdf[3, :3], second.cdf(x[:, 1]))
    assert_same(cdf[3, 3], tensor(1.0))
    assert_same(law.survival_function(x), 1 - cdf[:3, 3] - cdf[3, :3] + cdf.diagonal()[:3])


@examples(10)
@given(recipes(kinds=("blocks",)), arrays(BODY, (2,)))
def test_joint_density_is_the_derivative_of_cdf(recipe, levels):
    law = recipe.build()
    x = torch.stack([one.icdf(u) for one, u in zip(marginals(law), levels, strict=True)])
    x = x.clamp(-1e100, 1e100).requires_grad_()
    (slope,) = torch.autograd.grad(law.cdf(x), x, create_graph=True)
    (mixed,) = torch.autograd.grad(slope[0], x)
    first, second = (one.log_prob(v).exp() for one, v in zip(marginals(law), x, strict=True))
    assert abs(mixed[1] - law.log_prob(x).exp()) <= 1e-7 * (first * second + mixed[1])
    given_first = law.conditional(0, x[0]).cdf(x[1])
    assert abs(slope[0] - first * given_first) <= 1e-7 * first
