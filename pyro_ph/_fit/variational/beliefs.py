"""Read the argument `prior` of `fit`, and supply the priors that it leaves out."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Beta,
    Distribution,
    Normal,
    TransformedDistribution,
    biject_to,
    constraints,
)

from ..._distributions.base import Rates
from ..._distributions.named import from_transform
from ..._model.chart import Chart
from ..._model.families import has_redundancy
from ..._model.target import Likelihood
from ..._numerics import coordinates as chains
from ..._svi.joint import Chain, Joint, Site, shape_names
from ...priors import OrderedCoxian, Prior, Structured
from ...transforms import Weibull
from ..problem import Problem
from ..request import Request

__all__ = ["joint_of", "read_prior", "under_prior", "with_prior"]

_SPREAD = 1.5  # of a log-rate, a logit, or a transform's effect on the log of time
_COEFFICIENT_SPREAD = 2.5  # of the log-rate, per standard deviation of a covariate


def read_prior(prior: Any) -> dict[str, Any] | None:
    """The priors that were given, by name; None for maximum likelihood."""
    if prior is None or prior is False:
        return None
    if prior is True or (isinstance(prior, str) and prior == "default"):
        return {}
    if not isinstance(prior, Prior | Mapping):
        raise (ValueError if isinstance(prior, str) else TypeError)(
            "prior must be True, 'default', an object from pyro_ph.priors, or a dict of priors "
            f"by name, but is {prior!r}"
        )
    given = {"chain": prior} if isinstance(prior, Prior) else dict(prior)
    for name, each in given.items():
        if not isinstance(each, Prior if name == "chain" else Distribution):
            kind = "an object from pyro_ph.priors" if name == "chain" else "a distribution"
            raise TypeError(f"prior[{name!r}] must be {kind}, but is {each!r}")
    return given


def with_prior(request: Request, given: Mapping[str, Any]) -> Request:
    """The chain's prior decides the phases and the structure, unless they were asked for."""
    prior = given.get("chain")
    if prior is None:
        return request
    if request.blocks == (3,) and request.init is None:
        request = dataclasses.replace(request, blocks=(prior.phases,))
    if prior.phases != sum(request.blocks):
        raise ValueError(
            f"prior has {prior.phases} phases, but the model has {sum(request.blocks)} in all; "
            "give both the same number"
        )
    if isinstance(prior, OrderedCoxian) and len(request.families) > 1:
        raise ValueError("prior: OrderedCoxian is for one column; for several, use Structured")
    structure = prior.structure if isinstance(prior, Structured) else "generalized_coxian"
    if "general" not in (structure, request.structure) and structure != request.structure:
        raise ValueError(
            f"structure is {request.structure!r}, but prior's is {structure!r}; leave it out"
        )
    if isinstance(prior, OrderedCoxian) and request.init is not None:
        old: Any = request.init
        pieces = prior.rates(prior.values(old)["chain"].double())
        init = from_transform(pieces[0], Rates(*pieces[1:]), old._time_change, atom=old.atom)
        request = dataclasses.replace(request, init=init)
    return request if structure == "general" else dataclasses.replace(request, structure=structure)


def under_prior(problem: Problem, given: Mapping[str, Any]) -> Problem:
    """The problem in the form that the chain's prior speaks of."""
    prior, chart = given.get("chain"), problem.chart
    if prior is None:
        return problem
    transforms = tuple(  # a named Weibull has no scale of its own; the chart's points do not see it
        t.replace(scale=t.scale**0) if isinstance(family, str) and type(t) is Weibull else t
        for t, family in zip(chart.model.transforms, problem.request.families, strict=True)
    )
    pattern = chart.pattern.clone()
    if isinstance(prior, OrderedCoxian):
        pattern[:-2, -1], pattern[-1, :-1] = False, True
    new = copy.copy(problem)
    model = dataclasses.replace(chart.model, transforms=transforms)
    new.chart = Chart(model, chart.landmarks, pattern)
    if problem.start is not None:
        new.start = new.chart.pack(*chart.unpack(problem.start))
    return new


def joint_of(
    problem: Problem, likelihood: Likelihood, given: Mapping[str, Any], earning: Tensor | None
) -> Joint:
    """The log-posterior. `earning` marks the rewards of MPH* that are not zero."""
    chart, prior, one = problem.chart, given.get("chain"), problem.data.sample.weight.new_ones(1)
    pattern = chart.pattern.cpu()
    masks = pattern[-1, :-1], pattern[:-1, :-1], pattern[:-1, -1]
    coordinates = prior._chart if isinstance(prior, OrderedCoxian) else chains.Coordinates(masks)
    chain = Chain(coordinates, None if prior is None else float(prior.scale))
    sites = {"chain": _normal(one.expand(coordinates.size), prior.spread if prior else _SPREAD)}
    others = _shape_sites(problem, given)
    if chart.model.has_atom:
        atom = given.get("atom", Beta(one, one))
        others["atom"] = _site("atom", atom, constraints.unit_interval, one)
    if chart.model.design is not None:
        unit = 1 / torch.linalg.inv(chart.model.design.whitening).norm(dim=0)
        belief = given.get("coefficients", _normal(unit, _COEFFICIENT_SPREAD).prior)
        others["coefficients"] = _site("coefficients", belief, constraints.real, unit)
    known = dict.fromkeys(["chain", *others, *(name for _, name, _ in chart.model.free)])
    if unknown := [name for name in given if name not in known]:
        raise ValueError(
            f"prior names {unknown}, which this model does not estimate; it takes {list(known)}"
        )
    if earning is not None:
        sites["rewards"] = _normal(one.expand(int(earning.sum())), _SPREAD)
    return Joint(likelihood, chain, sites | others, earning)


def _normal(unit: Tensor, spread: float) -> Site:
    prior = Normal(torch.zeros_like(unit), unit * spread, validate_args=False)
    return Site(prior, biject_to(constraints.real), unit)


def _shape_sites(problem: Problem, given: Mapping[str, Any]) -> dict[str, Site]:
    chart, centre, sites = problem.chart, problem.guesses[:1], {}
    relative, total = chart.sensitivity(centre)
    units = chart.shape_units(torch.maximum(relative, 0.3 * total))
    for k, (site_name, (j, name, bijection)) in enumerate(
        zip(shape_names(chart), chart.model.free, strict=True)
    ):
        transform, prior = chart.model.transforms[j], given.get(site_name, given.get(name))
        if prior is None:
            if has_redundancy(transform) and name == "loc":  # or the posterior is a curved ridge
                units[:, k] *= 1e-4
            normal = Normal(centre[:, k], _SPREAD * units[:, k], validate_args=False)
            prior = TransformedDistribution(normal, bijection, validate_args=False)
            sites[site_name] = Site(prior, bijection, units[:, k])
        elif has_redundancy(transform) and name in ("loc", "scale"):
            raise ValueError(
                f"prior[{name!r}] has no meaning while loc, scale and the rates can make up for "
                "each other; fix one, as in family=GEV(0, 1, 0.1, fixed='loc')"
            )
        else:
            sites[site_name] = _site(name, prior, transform.arg_constraints[name], units[:, k])
    return sites


def _site(name: str, prior: Distribution, allowed: constraints.Constraint, unit: Tensor) -> Site:
    """A given prior. One on the whole line is cut off to the values that are `allowed`."""
    shape = tuple(prior.batch_shape + prior.event_shape)
    if shape != (len(unit),) and (prior.event_shape or shape not in ((), (1,))):
        raise ValueError(
            f"prior[{name!r}] must be for {len(unit)} number{'s' * (len(unit) > 1)}, "
            f"but has shape {shape}"
        )
    support: Any = prior.support
    support = getattr(support, "base_constraint", support)
    if support.is_discrete or support.event_dim:
        raise ValueError(f"prior[{name!r}] must have a density on an interval, but is {prior}")
    support = allowed if support is constraints.real else support
    bijection = biject_to(support)
    if not allowed.check(bijection(unit.new_tensor([[-20.0], [20.0]]))).all():
        raise ValueError(f"prior[{name!r}] must lie within {allowed}, but lies in {support}")
    return Site(prior, bijection, unit if support is constraints.real else torch.ones_like(unit))
