"""Cases from the sweep in tests/perf/robustness.py, one for each kind of trouble."""

import numpy as np
import pytest

from ..perf.robustness import cases, faults

CASES = cases(np.random.default_rng(0))


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("two values", "gev"),  # the end of the support runs onto a row
        ("two rows", "weibull"),  # the likelihood has no maximum
        ("near-constant", "weibull"),  # x ** beta overflows
        ("one outlier", "ph"),
        ("sixty decades", "gompertz"),
        ("one event", "pareto"),
    ],
)
def test_no_fault(name, family):
    _, found = faults(CASES[name], family, starts=4, max_iter=150)
    assert not found
