"""The phases of the Markov jump process, as a diagram."""

from typing import Any

import numpy as np
import torch

from ._canvas import DATA, MODEL, Axes, axes, pyplot
from ._subject import distribution_of

__all__ = ["phase_diagram"]

_NEGLIGIBLE, _MAX_LABELLED = 1e-6, 6
_ROOM = (-0.85 - 0.85j, 0.85 + 0.85j)  # round a phase, for its arrows


@torch.no_grad()
def phase_diagram(model: Any, *, ax: Axes | None = None) -> Axes:
    """The phases, numbered from 0, with the rates between them and those of absorption.

    A thicker arrow is a likelier move; one with a probability below 1e-6 is left out. Rates
    are written for up to six phases. The block form's second block is shaded, and a phase of
    MPH* shows its rewards.

    Args:
        model: a `FitResult` (with covariates, its baseline), or a distribution.
        ax: where to draw; by default, a new figure.

    Example:
        >>> import pyro_ph as ph
        >>> len(ph.plot.phase_diagram(ph.PhaseType.erlang(3, 2.0)).get_legend().texts)
        3
    """
    d = distribution_of(model)
    if d.batch_shape.numel() != 1:
        raise ValueError(
            f"model must be one distribution, but has batch shape {tuple(d.batch_shape)}"
        )
    law = d._chain()[0] if d.event_shape else d._law()
    count, rate = law.exit_rates.shape[-1], getattr(d, "rate", None)
    initial_probs, matrix, exit_rates = (x.detach().cpu().numpy().ravel() for x in law)
    rates = np.column_stack([matrix.reshape(count, count), exit_rates])
    rates = rates * (1 if rate is None else float(rate))
    chances = rates / -rates.diagonal()[:, None]
    # Positions are complex numbers, on a circle that runs clockwise from the left.
    outward = -np.exp(-2j * np.pi * np.arange(count) / count)
    centres, radius = 1.35 * outward * (count > 1), min(0.32, 2 / count)

    with axes(ax) as ax:

        def arrow(tail: complex, head: complex, value: float, chance: float, kind: str) -> None:
            if chance >= _NEGLIGIBLE:
                text = f"{value:.3g}" if count <= _MAX_LABELLED else ""
                _arrow(ax, tail, head, text, chance, kind)

        for i, centre in enumerate(centres):
            later = hasattr(d, "t12") and i >= d.phases[0]
            fill = "0.82" if later else "white"
            ax.add_patch(pyplot().Circle(_xy(centre), radius, facecolor=fill, edgecolor="0.2"))
            text, size = str(i), "medium" if count <= 12 else "xx-small"
            if hasattr(d, "rewards") and count <= _MAX_LABELLED and d.event_shape[0] <= 3:
                rewards = d.rewards.reshape(count, -1)[i].tolist()
                text, size = "\n".join([f"{i}:", *(f"{r:.2g}" for r in rewards)]), "xx-small"
            ax.text(*_xy(centre), text, ha="center", va="center", fontsize=size)
            into, out = outward[i] * np.exp(0.9j), outward[i] * np.exp(-0.9j)
            near, far, start = radius, radius + 0.35, initial_probs[i]
            arrow(centre + far * into, centre + near * into, start, start, "start")
            arrow(centre + near * out, centre + far * out, rates[i, -1], chances[i, -1], "exit")
            for j in np.flatnonzero(rates[i, :-1] > 0):
                step = radius * np.exp(1j * np.angle(centres[j] - centre))
                ends = centre + step * np.exp(0.45j), centres[j] - step * np.exp(-0.45j)
                arrow(*ends, rates[i, j], chances[i, j], "jump")
        handles = [pyplot().Line2D([], [], color=colour) for colour, _ in _KINDS.values()]
        labels = [label for _, label in _KINDS.values()]
        style: dict[str, Any] = {"handlelength": 1, "columnspacing": 1, "frameon": False}
        style |= {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "fontsize": "small"}
        ax.legend(handles, labels, ncols=3, **style)
        ax.update_datalim([_xy(centre + corner) for centre in centres for corner in _ROOM])
        ax.margins(0)
        ax.set_aspect("equal", "datalim")
        ax.set_axis_off()
        return ax


_KINDS = {
    "start": (DATA, "start probability"),
    "jump": ("0.3", "rate"),
    "exit": (MODEL, "exit rate"),
}


def _xy(point: complex) -> tuple[float, float]:
    return point.real, point.imag


def _arrow(ax: Axes, tail: complex, head: complex, text: str, chance: float, kind: str) -> None:
    colour, width = _KINDS[kind][0], 0.4 + 1.6 * chance
    style = {"arrowstyle": "-|>", "color": colour, "linewidth": width, "shrinkA": 0, "shrinkB": 0}
    ax.annotate("", _xy(head), _xy(tail), arrowprops=style, gid=kind)
    if text:
        step = head - tail
        place = {
            "start": tail - 0.45 * step,
            "jump": tail + 0.28 * step,
            "exit": head + 0.45 * step,
        }
        box = {"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.85}
        look: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 8, "zorder": 4}
        ax.text(*_xy(place[kind]), text, color=colour, bbox=box, gid=kind, **look)
