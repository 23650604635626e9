"""Infer a latent value through its phase-type time."""

from typing import Any

import pyro
from pyro.distributions import Delta
from pyro.infer.reparam.reparam import Reparam

from .._distributions.base import Rates
from .._distributions.phase_type import PhaseType
from .._distributions.univariate import Univariate

__all__ = ["TimeReparam"]


class TimeReparam(Reparam):
    """Sample a latent site's phase-type time, and compute the site from it.

    The time is a new site, named "<site>_time". Its support is fixed and its law is free of
    `rate` and the transform. A latent `MatrixGEV` whose `loc`, `scale` or `xi` is inferred too
    needs this; for the other families it is a non-centred form. Observed sites are left alone.

    Example:
        >>> import pyro_ph as ph
        >>> from pyro import poutine
        >>> def model():
        ...     xi = pyro.sample("xi", pyro.distributions.Normal(0.0, 0.2))
        ...     return pyro.sample("peak", ph.MatrixGEV([1.0], [[-1.0]], 0.0, 1.0, xi))
        >>> steady = poutine.reparam(model, config={"peak": TimeReparam()})
        >>> poutine.trace(steady).get_trace().stochastic_nodes
        ['xi', 'peak_time']
    """

    def apply(self, msg: Any) -> Any:
        """Replace a site, as `poutine.reparam` asks."""
        name, value = msg["name"], msg["value"]
        if msg["is_observed"]:
            return {"fn": msg["fn"], "value": value, "is_observed": True}
        fn, event_dim = self._unwrap(msg["fn"])
        if not isinstance(fn, Univariate) or fn.atom is not None:
            raise TypeError(
                "TimeReparam needs a univariate pyro_ph distribution without an atom, "
                f"but site {name!r} has {fn!r}"
            )
        law, clock, _ = fn._lifetime()
        plain = PhaseType(law[0], Rates(*law[1:]), validate_args=False).expand(fn.batch_shape)
        plain._dtype = fn._dtype
        start = None if value is None else fn._cast(clock.read(value.double()).time)
        time = pyro.sample(
            f"{name}_time", self._wrap(plain, event_dim), obs=start, infer={"is_observed": False}
        )
        if value is None:
            value = fn._cast(clock.value(time.double()))
        point = Delta(value, event_dim=event_dim, validate_args=False).mask(False)
        return {"fn": point, "value": value, "is_observed": True}
