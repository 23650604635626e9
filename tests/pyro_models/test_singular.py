"""An MPH* site is scored by its whole law, or says that it is not."""

import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive, autoguide
from pyro.infer.mcmc.util import initialize_model

import pyro_ph as ph

from ..helpers import double
from ..multivariate.models import JOINED, marshall_olkin
from .cases import CASES, ONE

SERIES = [1, 0], [[-1, 1], [0, -2]]
STARTS = {
    "nuts": initialize_model,
    "normal": lambda model: autoguide.AutoNormal(model)(),
    "delta": lambda model: autoguide.AutoDelta(model)(),
    "joint": lambda model: autoguide.AutoMultivariateNormal(model)(),
    "messenger": lambda model: autoguide.AutoNormalMessenger(model)(),
    "time": lambda model: initialize_model(poutine.reparam(model, {"x": ph.TimeReparam()})),
}


@pytest.mark.parametrize("start", STARTS.values(), ids=STARTS)
@pytest.mark.parametrize(
    ("law", "message"),
    [
        (CASES["mphstar"](ONE), "singular_mass"),
        (CASES["inhomogeneous_mphstar"](ONE).expand((3,)).to_event(1), "singular_mass"),
        (ph.MPHStar([[1, 0], [0.9, 0.1]], SERIES[1], [[1, 0], [0, 1]]).to_event(1), "here 0.1,"),
        (ph.MPHStar(*SERIES, [[1, 0], [1, 1]]), "cone.*coordinate 1"),
    ],
)
def test_a_law_without_a_density_everywhere_is_refused(start, law, message):
    with pytest.raises(ValueError, match=message):
        start(lambda: pyro.sample("x", law))


def test_it_can_still_be_observed_and_predicted():
    def model(data=None):
        speed = pyro.sample("speed", pyro.distributions.LogNormal(0 * ONE, 0.1))
        ph.observe("x", CASES["mphstar"](speed), data)

    start, potential, *_ = initialize_model(model, (double([1.0, 1.2]),))
    assert potential(start).isfinite()
    assert Predictive(model, num_samples=3)()["x"].shape == (3, 2)


def test_mixed_phases_are_allowed_beside_pure_ones():
    matrix = [[-1, 1, 0], [0, -2, 2], [0, 0, -3]]
    law = ph.MPHStar([1, 0, 0], matrix, [[1, 1], [1, 0], [0, 1]])
    start, potential, *_ = initialize_model(lambda: pyro.sample("x", law))
    assert potential(start).isfinite()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_observed_ties_and_zeros_warn_where_they_have_mass():
    shocks, tied = ph.MPHStar(*marshall_olkin(1.0, 3.0, 2.0)), double([[0.5, 0.5], [0.2, 0.3]])
    apart = ph.MPHStar([0.5, 0.5], SERIES[1], [[1, 0], [0, 1]])
    for law, data in ((shocks, tied), (shocks, ph.Observations(tied)), (apart, [0.0, 1.0])):
        with pytest.warns(RuntimeWarning, match="zeros or ties"):
            poutine.trace(ph.observe).get_trace("x", law, data)
    for law, data in (
        (shocks.mask(torch.tensor([False, True])), tied),
        (shocks, ph.Observations(tied - 0.01, tied + 0.01)),
        (apart, tied),
        (ph.MPHStar(*JOINED), [0.0, 1.0]),
    ):
        assert poutine.trace(ph.observe).get_trace("x", law, data).log_prob_sum().isfinite()
