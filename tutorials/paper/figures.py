"""The examples' figures, from the panels of `pyro_ph.plot`."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from PIL import Image
from torch import Tensor

import pyro_ph as ph

__all__ = ["joint", "save", "univariate"]


def _grid(rows: int, columns: int) -> tuple[Any, Any]:
    figure = Figure(figsize=(3.3 * columns, 2.9 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def univariate(model: Any, x: Tensor, weights: Tensor | None, label: str, log: bool) -> Any:
    """The density, the survival function and the quantiles, against the data."""
    figure, [(left, middle, right)] = _grid(1, 3)
    ph.plot.density(model, x, weights, log=log, ax=left).set_xlabel(label)
    (ph.plot.tail if log else ph.plot.survival)(model, x, weights, ax=middle).set_xlabel(label)
    ph.plot.qq(model, x, weights, log=log, ax=right)
    if log:  # over about one decade, the default labels run into each other
        for axis in (left.xaxis, middle.xaxis, right.xaxis, right.yaxis):
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
    return figure


def joint(models: dict[str, Any], x: Tensor, log: bool) -> Any:
    """A row for each model: every marginal's quantiles, and the first pair's contours."""
    figure, axes = _grid(len(models), x.shape[1] + 1)
    for (label, model), row in zip(models.items(), axes, strict=True):
        for j, ax in enumerate(row[:-1]):
            ph.plot.qq(model, x, coordinate=j, log=log, ax=ax)
        ph.plot.contours(model, x, log=log, ax=row[-1])
        if len(models) > 1:
            row[0].set_title(label.replace("`", ""), loc="left", fontsize="medium")
    return figure


def save(figure: Any, path: Path) -> None:
    """Write a PNG with a palette, which keeps it small."""
    figure.savefig(path, dpi=90)
    with Image.open(path) as image:
        image.convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
