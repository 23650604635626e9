"""What is drawn of the models, against scipy and closed forms."""

import dataclasses

import numpy as np
import pytest
import scipy.stats
import torch
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose

import pyro_ph as ph

from .drawn import ERLANG, legend, line

LAWS = {
    "gamma": (ERLANG, scipy.stats.gamma(2), "linear"),
    "pareto": (ph.MatrixPareto([1.0], [[-0.8]], 2.0), scipy.stats.lomax(0.8, scale=2), "log"),
    "gev": (
        ph.MatrixGEV([1.0], [[-1.0]], -3.0, 2.0, 0.2),
        scipy.stats.genextreme(-0.2, -3, 2),
        "linear",
    ),
}
BLOCKS = ph.BivariatePhaseType([1.0], [[-3.0]], [[3.0]], [[-1.0]])
REWARDS = ph.MPHStar([1.0, 0.0], [[-3.0, 3.0], [0.0, -1.0]], [[1.0, 0, 1], [0, 1, 1]])


@pytest.mark.parametrize("name", LAWS)
def test_curves(name):
    model, law, scale = LAWS[name]
    ax = ph.plot.density(model)
    x, y = line(ax, "model")
    assert ax.get_xscale() == scale and law.cdf(x[0]) < 0.01 and law.sf(x[-1]) < 0.01
    assert_allclose(y, law.pdf(x) * (x if scale == "log" else 1))
    x, y = line(ph.plot.hazard(model), "model")
    assert_allclose(y, law.pdf(x) / law.sf(x))
    for ax in ph.plot.survival(model), ph.plot.tail(model):
        x, y = line(ax, "model")
        assert_allclose(y, law.sf(x))
    assert ax.get_xscale() == ax.get_yscale() == "log"


def test_a_batch_gives_a_curve_each_and_parameters_may_need_gradients():
    rate = torch.tensor([1.0, 3.0], requires_grad=True)
    ax = ph.plot.survival(ph.PhaseType([1.0], [[-1.0]], rate=rate))
    for k in range(2):
        x, y = line(ax, f"model {k}")
        assert_allclose(y, np.exp(-rate[k].item() * x))


def test_posterior_band():
    rates = np.linspace(1, 2, 41)
    posterior = ph.Posterior(ph.PhaseType([1.0], [[-1.0]], rate=rates), {})
    result = dataclasses.replace(ph.fit([0.2, 0.5, 1.3], 1, starts=1), posterior=posterior)
    (band,) = ph.plot.hazard(result).collections
    assert_allclose(np.unique(band.get_paths()[0].vertices[:, 1].round(9)), [1.025, 1.975])


def test_coordinate_picks_a_marginal():
    x, y = line(ph.plot.survival(BLOCKS, [[0.1, 1.0], [0.5, 3.0]], coordinate=-1), "model")
    assert_allclose(y, np.exp(-x))


def contour_lines(ax):
    sets = [each for each in ax.collections if isinstance(each, ContourSet)]
    return [np.concatenate([path.vertices for path in each.get_paths()]) for each in sets]


@pytest.mark.parametrize("model", [BLOCKS, REWARDS], ids=["blocks", "rewards"])
@pytest.mark.parametrize("pair", [(0, 1), (1, 0)])
def test_contours_hold_their_share(model, pair):
    """Both are independent exponentials, so 3 x + y is constant on a contour, and gamma."""
    state = torch.get_rng_state()
    lines = contour_lines(ph.plot.contours(model, coordinates=pair))
    shares = [scipy.stats.gamma(2).cdf(np.median(v[:, pair] @ [3, 1])) for v in lines]
    assert_allclose(shares, [0.5, 0.8, 0.95], atol=0.02)
    assert torch.equal(state, torch.get_rng_state())


def test_contours_allow_for_truncation():
    data = ph.Observations([[0.6, 1.5], [3.0, 9.0]], entry=[0.5, 1.0])
    vertices = contour_lines(ph.plot.contours(BLOCKS, data, log=False))[1]
    assert abs(scipy.stats.gamma(2).cdf(((vertices - [0.5, 1]) @ [3, 1]).max()) - 0.8) < 0.03
    assert "other columns' truncation" in legend(ph.plot.qq(BLOCKS, data, coordinate=0))[-1]


def test_scatter_marks_zeros_and_censoring():
    data = ph.Observations([[1, 2], [2, 1], [3, 4], [0, 5]], [[1, 2], [2, 1], [3, np.inf], [0, 5]])
    ax = ph.plot.contours(BLOCKS, data, [1, 2, 1, 1], log=True)
    points = {each.get_label(): each for each in ax.collections}
    assert_allclose(points["data"].get_offsets(), [[1, 2], [2, 1]])
    assert_allclose(points["data"].get_sizes()[1], 2 * points["data"].get_sizes()[0])
    assert_allclose(points["censored"].get_offsets(), [[3, 4]])
    assert_allclose(points["with a zero"].get_offsets(), [[ax.get_xlim()[0], 5]])


def test_phase_diagram_shows_each_move():
    model = ph.PhaseType([0.25, 0.75, 0], [[-3, 2, 0], [0, -4, 4], [0.5, 0, -7]], rate=2.0)
    texts = ph.plot.phase_diagram(model).texts
    shown = {
        kind: [float(t.get_text()) for t in texts if t.get_gid() == kind and t.get_text()]
        for kind in ("start", "jump", "exit")
    }
    assert shown == {"start": [0.25, 0.75], "jump": [4, 8, 1], "exit": [2, 13]}
    first, second = ph.plot.phase_diagram(BLOCKS).patches
    assert first.get_facecolor() != second.get_facecolor()


def test_the_tail_has_no_point_for_the_atom():
    d = ph.PhaseType([1.0], [[-1.0]], atom=0.5)
    x, y = line(ph.plot.tail(d, [0, 0, 1, 2], log=False), "data")
    assert_allclose([x, y], [[1, 2], [0.375, 0.125]])


def test_a_regression_without_rows_is_labelled_as_the_baseline():
    result = ph.fit([1.0, 2.0, 3.0, 6.0], 1, covariates=[0, 1, 0, 1])
    assert ph.plot.survival(result).get_xlabel() == "value at the mean covariates"
    bare = dataclasses.replace(result, data=None, weights=None, covariates=None)
    assert ph.plot.survival(bare).get_xlabel() == "value at the baseline covariates"


def test_the_note_on_truncation_fits_a_panel_of_the_sheet():
    data = ph.Observations([[1.0, 2.0], [2.0, 1.0], [3.0, 4.0]], entry=0.5)
    ax = ph.plot.survival(BLOCKS, data, coordinate=0)
    assert "truncation" in legend(ax)[-1]
    assert ax.get_legend().get_window_extent().width / ax.figure.dpi < 2.4  # inches
