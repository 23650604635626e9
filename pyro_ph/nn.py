"""Modules that return a distribution, for ordinary training loops."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor
from torch.distributions import transform_to

from ._distributions.base import Rates
from ._distributions.fitted import fitted_distribution, fitted_pieces
from ._distributions.named import from_transform
from ._model.families import FAMILIES
from ._numerics.coordinates import Coordinates, Pieces, mean_times, place, split_blocks
from ._tensors import TensorLike, as_tensor
from .priors import Structured
from .transforms import TimeChange

__all__ = ["Head", "Learnable"]

_PARTS = ("rate", "initial_probs", "subintensity", "transform")


class Learnable(torch.nn.Module):
    """Holds unconstrained parameters, and returns the distribution when called.

    Args:
        init: a number of phases; or a distribution or fit of any class to start from. Its
            zeros stay zero, and a transform's `fixed` parameters stay as they are.
        family: with a number of phases, a name as in `fit`, or a transform to start from.
        structure: with a number of phases, a structure as in `fit`.
        scale: with a number of phases, the mean time at the start, before the transform.

    Example:
        >>> module = Learnable(3, family="weibull", structure="coxian", scale=2.0)
        >>> module().log_prob(torch.tensor([0.5, 3.0])).sum().backward()
        >>> round(module().mean.item(), 4), sum(p.grad.numel() for p in module.parameters())
        (2.0, 6)
    """

    log_scale: Tensor

    def __init__(
        self,
        init: Any,
        *,
        family: str | TimeChange = "ph",
        structure: str = "general",
        scale: TensorLike = 1.0,
    ):
        super().__init__()
        if isinstance(init, tuple | list):
            raise TypeError(
                f"init must be one number of phases, a distribution or a fit, but is {init!r}. "
                "For the block form, start from a BivariatePhaseType."
            )
        if isinstance(init, int | float) or hasattr(init, "__index__"):
            init = _first_distribution(init, family, structure, scale)
        elif (family, structure, scale) != ("ph", "general", 1.0):
            raise ValueError(
                "family, structure and scale go with a number of phases; "
                "a distribution brings its own, so leave them out"
            )
        start: Any = fitted_distribution(init)
        if start.batch_shape:
            raise ValueError(
                f"init must be one distribution, but has batch shape {tuple(start.batch_shape)}. "
                "Pass a `rate` for each row when calling the module."
            )
        self._class, self._phases = type(start), start.phases
        self._transforms = [
            t.replace(**{name: value.detach() for name, value in t.parameters.items()})
            for t in start._transforms
        ]
        self._takes_transforms = hasattr(start, "transforms")
        probs, jumps, exits = fitted_pieces(start)
        self._chart = Coordinates((probs > 0, jumps > 0, exits > 0))
        time = probs @ mean_times(jumps, exits)
        self.register_buffer("log_scale", time.log())
        self.chain = _parameter(self._chart.point(probs, jumps * time, exits * time))
        self.transform = torch.nn.ParameterDict(
            {
                f"{name}_{j}": _parameter(transform_to(t.arg_constraints[name]).inv(value))
                for j, t in enumerate(self._transforms)
                for name, value in t.parameters.items()
                if name not in t.fixed
            }
        )
        atom, rewards = (start._parameters.get(name) for name in ("atom", "rewards"))
        self.atom = None if atom is None or atom == 0 else _parameter(atom.logit())
        self._rewarded = None if rewards is None else rewards.cpu() > 0
        self.rewards = None if rewards is None else _parameter(rewards[rewards > 0].log())
        self.to(start._device, start._dtype or torch.get_default_dtype())

    def forward(self, rate: Tensor | None = None) -> Any:
        """The distribution. `rate` is a factor on the whole matrix, for instance one per row."""
        return self._build(self._chart.pieces(self.chain), dict(self.transform), rate)

    def _build(self, pieces: Pieces, free: dict[str, Tensor], rate: Tensor | None) -> Any:
        probs, speed = pieces[0], (-self.log_scale).exp()
        jumps, exits = pieces[1] * speed, pieces[2] * speed
        transforms = [_moved(t, j, free, self.chain) for j, t in enumerate(self._transforms)]
        if len(transforms) == 1 and self.rewards is None:
            atom = None if self.atom is None else self.atom.sigmoid()
            return from_transform(probs, Rates(jumps, exits), transforms[0], rate=rate, atom=atom)
        if rate is not None:
            rate = as_tensor(rate, "rate")[0].to(jumps)
            jumps, exits = jumps * rate[..., None, None], exits * rate[..., None]
        rest = [transforms] if self._takes_transforms else []
        if self.rewards is not None and self._rewarded is not None:
            rewards = place(self.rewards.exp(), self._rewarded)
            return self._class.from_rates(probs, jumps, exits, rewards, *rest)
        return self._class.from_rates(*split_blocks((probs, jumps, exits), self._phases[0]), *rest)


class Head(torch.nn.Module):
    """A last layer that turns each row's features into a distribution.

    A linear map of the features is added to some unconstrained parameters of a `Learnable`.
    With "rate", "initial_probs" and "transform" the rows share one matrix, which is much
    faster than "subintensity".

    Args:
        in_features: the size of the input's last dimension.
        init: a number of phases, or a distribution or fit to start from.
        vary: what depends on the features: some of "rate" (proportional intensities),
            "initial_probs" (a mixture of experts), "subintensity" and "transform".
        **kwargs: `family`, `structure` and `scale`, as for `Learnable`.

    Attributes:
        baseline: the `Learnable` for features of zero.

    Example:
        >>> network = torch.nn.Sequential(torch.nn.Linear(5, 8), torch.nn.Tanh(), Head(8, 3))
        >>> network(torch.randn(100, 5)).batch_shape
        torch.Size([100])
    """

    def __init__(
        self,
        in_features: int,
        init: Any,
        *,
        vary: str | Collection[str] = ("rate", "initial_probs"),
        **kwargs: Any,
    ):
        super().__init__()
        vary = [vary] if isinstance(vary, str) else list(vary)
        if not set(vary) <= set(_PARTS):
            raise ValueError(f"vary must hold some of {_PARTS}, but is {vary}")
        self.baseline = base = Learnable(init, **kwargs)
        logits = base._chart.starts - 1
        sizes = (1, logits, base._chart.size - logits, len(base.transform))
        self._sizes = [size * (part in vary) for part, size in zip(_PARTS, sizes, strict=True)]
        if not sum(self._sizes):
            raise ValueError(f"vary is {vary}, but this distribution has nothing of that to learn")
        like = base.chain
        self.linear = torch.nn.Linear(in_features, sum(self._sizes), False, like.device, like.dtype)
        with torch.no_grad():
            self.linear.weight.mul_(0.1)  # start near the baseline, whose phases differ

    def forward(self, features: Tensor) -> Any:
        """The distribution, with the batch shape of ``features[..., 0]``."""
        base, chart = self.baseline, self.baseline._chart
        log_rate, logits, log_rates, shifts = self.linear(features).split(self._sizes, -1)
        first, second = base.chain.tensor_split([chart.starts - 1])
        probs = chart.initial_probs(first + logits if self._sizes[1] else first)
        rates = chart.rates(second + log_rates if self._sizes[2] else second)
        free = dict(base.transform)
        if self._sizes[3]:
            free = {key: value + shifts[..., i] for i, (key, value) in enumerate(free.items())}
        return base._build(
            (probs, *rates), free, log_rate[..., 0].exp() if self._sizes[0] else None
        )


def _parameter(value: Tensor) -> torch.nn.Parameter:
    return torch.nn.Parameter(value.detach().clone())


def _moved(transform: TimeChange, j: int, free: dict[str, Tensor], like: Tensor) -> TimeChange:
    """Coordinate j's transform at the unconstrained values in `free`."""
    values = {
        name: transform_to(constraint)(free[f"{name}_{j}"])
        if name not in transform.fixed
        else getattr(transform, name).detach().to(like)
        for name, constraint in transform.arg_constraints.items()
    }
    return transform.replace(**values)


def _first_distribution(phases: Any, family: Any, structure: str, scale: TensorLike) -> Any:
    """The centre of the `Structured` prior, whose phases all differ."""
    if isinstance(family, str) and family in FAMILIES:
        kind: Any = FAMILIES[family]
        family = kind(**{name: float(name not in ("loc", "xi")) for name in kind.arg_constraints})
    elif not isinstance(family, torch.distributions.Transform):
        raise ValueError(f"family must be a transform or in {list(FAMILIES)}, but is {family!r}")
    prior = Structured(phases, scale, structure=structure)
    probs, *rates = prior.rates(torch.zeros(prior._chart.size, dtype=prior._dtype))
    return from_transform(probs, Rates(*rates), family)
