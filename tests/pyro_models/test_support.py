"""Latent sites whose support moves, and parameters that overflow."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, JitTrace_ELBO, Trace_ELBO, autoguide
from pyro.infer.mcmc.util import initialize_model
from torch.distributions import AffineTransform, biject_to

import pyro_ph as ph

from ..helpers import CLASSES, FAMILIES, assert_close, double, example, shape_parameters
from .cases import LATENT, ONE

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning", "ignore::FutureWarning"
)


def moving(rows=2, subsample_size=None, pair=False):
    loc = pyro.sample("loc", dist.Normal(0 * ONE, 1))
    law = ph.MatrixGEV([1.0], [[-1.0]], loc, 0.5, 0.5)
    if pair:
        law = ph.BivariateIPH([1], [[-1]], [[1]], [[-1]], [ph.transforms.Identity(), law.transform])
    with pyro.plate("rows", rows, subsample_size):
        return pyro.sample("x", law)


@pytest.mark.parametrize(
    "law",
    [
        example("gev", xi=double([-0.5, 0.0, 1e-3, 0.5])),
        ph.InhomogeneousPhaseType([1.0], double([[-1.0]]), AffineTransform(3.0, -2.0)),
    ],
)
def test_the_bijection_onto_a_support_keeps_the_total_mass(law):
    u = torch.linspace(-20, 5, 501).double().unsqueeze(1)
    transform = biject_to(law.support)
    x = transform(u)
    assert law.support.check(x).all()
    assert_close(transform.inv(x), u, 1e-5)
    mass = (law.log_prob(x) + transform.log_abs_det_jacobian(u, x)).exp().sum(0) * 0.05
    assert_close(mass, 1, 1e-7)


@pytest.mark.parametrize("subsample_size", [None, 1])
@pytest.mark.parametrize("elbo", [Trace_ELBO, JitTrace_ELBO])
@pytest.mark.parametrize("kind", ["AutoNormal", "AutoDelta"])
def test_a_guide_may_not_freeze_a_moving_support(kind, elbo, subsample_size):
    def model():
        moving(subsample_size=subsample_size)

    svi = SVI(model, getattr(autoguide, kind)(model), pyro.optim.Adam({}), elbo())
    with pytest.raises(ValueError, match="TimeReparam"):
        svi.step()


@pytest.mark.parametrize("pair", [False, True])
def test_nuts_may_not_freeze_a_moving_support(pair):
    with pytest.raises(ValueError, match="TimeReparam"):
        MCMC(NUTS(moving, jit_compile=True), 1, disable_progbar=True).run(pair=pair)
    guide = autoguide.AutoMultivariateNormal(moving)
    with pytest.raises(ValueError, match="TimeReparam"):
        Trace_ELBO().differentiable_loss(moving, guide, pair=pair)


def test_a_messenger_guide_follows_a_moving_support():
    guide = autoguide.AutoNormalMessenger(moving, init_loc_fn=autoguide.init_to_feasible)
    svi = SVI(moving, guide, pyro.optim.Adam({"lr": 0.1}), Trace_ELBO())
    assert all(math.isfinite(svi.step()) for _ in range(5))


def test_nuts_with_the_reparameterization_recovers_the_prior():
    model = poutine.reparam(moving, config={"x": ph.TimeReparam()})
    mcmc = MCMC(NUTS(model, jit_compile=True), 120, 30, disable_progbar=True)
    mcmc.run(1)
    draws = mcmc.get_samples()
    error = 3.5 / math.sqrt(60)  # half of the draws count as independent
    assert abs(draws["loc"].mean()) < error
    assert abs(draws["loc"].std() - 1) < error / math.sqrt(2)
    assert abs(draws["x_time"].mean() - 1) < error


@pytest.mark.parametrize("build", LATENT.values(), ids=LATENT)
def test_the_reparameterization_keeps_the_law(build):
    law = build(2 * ONE)
    model = poutine.reparam(lambda: pyro.sample("x", law), config={"x": ph.TimeReparam()})
    x = law.sample()
    start = autoguide.init_to_value(values={"x": x})
    point, potential, transforms, _ = initialize_model(model, init_strategy=start)

    def value(u):
        return poutine.condition(model, {"x_time": transforms["x_time"].inv(u)})()

    u = point["x_time"]
    slope = torch.autograd.functional.jacobian(value, u).reshape(u.numel(), u.numel())
    assert_close(value(u), x, 1e-10)
    assert_close(-potential(point), law.log_prob(x) + slope.slogdet()[1], 1e-9)


def test_a_latent_atom_is_refused():
    guide = autoguide.AutoNormal(lambda: pyro.sample("x", example("pareto", atom=0.2)))
    with pytest.raises(ValueError, match="never visit zero"):
        guide()


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_wild_proposals(family, jit):
    inf, names = math.inf, list(shape_parameters(family))
    lower, upper = [0, 0.5, -inf, 3, 40, 1], [0, inf, 1, 4, 40, 1]
    rows = ph.Observations(lower, upper, entry=[0, 0.2, 0, 1, 20, 0.5])
    prior = ph.priors.Structured(2, ONE, structure="generalized_coxian", spread=1)

    def model():
        u = pyro.sample("u", dist.Normal(0 * ONE, 1).expand([2 + len(names)]).to_event(1))
        shape = {n: u[i] if n in ("loc", "xi") else u[i].exp() for i, n in enumerate(names, 2)}
        law = CLASSES[family].from_rates(*prior(), rate=u[0].exp(), atom=u[1].sigmoid(), **shape)
        with pyro.plate("rows", 6):
            ph.observe("bounds", law, rows)
            ph.observe("exact", law, [0, 0.01, 0.5, 1, 3, 40])

    with pyro.validation_enabled(False):
        start, potential, _, _ = initialize_model(
            model, jit_compile=jit, init_strategy=autoguide.init_to_feasible
        )
        sizes = [len(value) for value in start.values()]
        steps = torch.eye(sum(sizes)).double()
        potential(start)
        for u in torch.cat([steps * 800, steps * -800, 10 * torch.randn(2, sum(sizes))]):
            assert potential(dict(zip(start, u.split(sizes), strict=True))) > -inf  # and not NaN
