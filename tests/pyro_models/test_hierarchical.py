"""A small hierarchical model, by SVI and by NUTS. tests/perf/hierarchical.py has the full one."""

from pyro.ops.stats import split_gelman_rubin

import pyro_ph as ph

from .hierarchy import ZERO, centred, make_model, quantiles, run_nuts, run_svi, scores, simulate


def test_svi_and_nuts_recover_the_effects():
    study, prior = simulate(groups=5, rows=400, phases=2), ph.priors.OrderedCoxian(2, ZERO + 1)
    model = make_model(study, prior)
    fit = ph.fit(study.data, 2, structure="coxian", starts=1, progress=False)
    start = ph.init_to_fit(fit, prior, values={"deviation": 0.5, "effects": 0})
    variational = run_svi(model, start, steps=200)
    chain, _ = run_nuts(model, start, warmup=60, draws=120, max_tree_depth=4)
    for draws in (variational, chain):
        assert all(error.abs().max() < 3.5 for error in scores(study, prior, draws))
        assert centred(draws["effects"]).std(0).max() < 0.2  # against 0.5 before the data
    first, second = (centred(draws["effects"]) for draws in (variational, chain))
    assert (first.mean(0) - second.mean(0)).abs().max() < 0.06
    for values in (second, quantiles(prior, chain)):
        assert split_gelman_rubin(values.unsqueeze(0)).max() < 1.05
