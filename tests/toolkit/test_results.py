"""A result stands for a distribution only if it has just one."""

import pytest

import pyro_ph as ph

X = [1.0, 2.0, 3.0, 6.0]
TAKE_ONE_LAW = [
    lambda source: ph.risk.expected_shortfall(source, 0.99),
    lambda source: ph.risk.residual_life(source, 1.0),
    lambda source: ph.build.scaled(source, 2.0),
    ph.risk.tail_index,
    ph.build.minimum,
    ph.build.to_scipy,
]


def test_a_regression_needs_covariates():
    result = ph.fit(X, 1, covariates=[60, 70, 60, 70])
    for function in TAKE_ONE_LAW:
        with pytest.raises(ValueError, match=r"result.predict\(covariates\)"):
            function(result)
    means = ph.risk.mean_excess(result.predict([60, 70]), 5.0)
    assert means.tolist() == pytest.approx([2, 4], rel=1e-4)


def test_collections_name_the_part_to_pass():
    selection = ph.select(X, 1, families="ph")
    posterior = ph.Posterior(ph.PhaseType([1.0], [[-1.0]], rate=X), {})  # as many draws as rows
    judges = [ph.plot.qq, lambda source: ph.diagnostics.quantile_residuals(source, X)]
    for function in TAKE_ONE_LAW + judges:
        with pytest.raises(TypeError, match="pass its `best`"):
            function(selection)
        with pytest.raises(TypeError, match="one element per draw"):
            function(posterior)


def test_moments_that_do_not_broadcast():
    with pytest.raises(ValueError, match="do not broadcast"):
        ph.build.from_moments([1.0, 2.0], [5.0, 6.0, 7.0])
