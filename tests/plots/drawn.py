"""Read back what has been drawn."""

import numpy as np

import pyro_ph as ph

ERLANG = ph.PhaseType.erlang(2, 1.0)


def line(ax, label):
    (found,) = (each for each in ax.lines if each.get_label() == label)
    return found.get_xydata().T


def stairs(ax):
    (patch,) = ax.patches
    return patch.get_data()[:2]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().texts]


def curve_at(ax, label, x):
    """A drawn survival function, away from its jumps."""
    return np.interp(x, *line(ax, label))
