"""The examples of section 2: matrix-Gompertz and matrix-GEV."""

from typing import Any

import pyro_ph as ph

from . import figures, printed
from .deaths import AGES
from .measures import fitted, seeded
from .printed import double
from .report import FIT, PARAMETERS, PRINTED, PRINTED_TRUE, SAMPLE, TRUE, Report, Row

__all__ = ["TRUE_GEV", "gev", "gompertz"]

TRUE_GEV = ph.MatrixGEV(
    double([1, 0, 0]), [[-1, 0.5, 0], [0.2, -2, 0.8], [1, 1, -5]], loc=2, scale=0.5, xi=0.4
)


def gompertz(quick: bool, deaths: list[float]) -> Report:
    """Ages at death from 50 to 100, which the printed parameters count from 49."""
    x, weights = double(AGES) - 49, double(deaths)
    model, cost = fitted(quick, x, phases=3, family="gompertz", weights=weights)

    def measure(model: Any) -> Row:
        value = weights @ model.log_prob(x)
        moments = {"mean": model.mean, "deviation": model.stddev}
        return {"log_likelihood": value, "beta": model.beta} | moments

    shares = weights / weights.sum()
    mean = shares @ x
    rows = {
        PRINTED: {"beta": 0.1019, "seconds": 35},
        SAMPLE: {"mean": mean, "deviation": (shares @ (x - mean) ** 2).sqrt()},
        PARAMETERS: measure(printed.GOMPERTZ),
        FIT: measure(model) | cost,
    }
    return Report(
        "Gompertz mortality", rows, lambda: figures.univariate(model, x, weights, "age - 49", False)
    )


def gev(quick: bool) -> Report:
    """5,000 draws from a matrix-GEV distribution of three phases."""
    with seeded():
        x = TRUE_GEV.sample((300 if quick else 5_000,))
    model, cost = fitted(quick, x, phases=3, family="gev")

    def measure(model: Any) -> Row:
        moments = {"mean": model.mean, "deviation": model.stddev}
        return {"log_likelihood": model.log_prob(x).sum(), "xi": model.xi} | moments

    rows = {
        PRINTED_TRUE: dict(log_likelihood=-4107.005, mean=2.2524, deviation=1.4423, xi=0.4),
        PRINTED: dict(
            log_likelihood=-4104.541, mean=2.2640, deviation=1.6587, xi=0.4251, seconds=2609
        ),
        SAMPLE: {"mean": x.mean(), "deviation": x.std()},
        TRUE: measure(TRUE_GEV),
        PARAMETERS: measure(printed.GEV),
        FIT: measure(model) | cost,
    }
    return Report("Matrix-GEV", rows, lambda: figures.univariate(model, x, None, "x", True))
