"""Read which model the user asks for."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.distributions import Transform

from .._data.dataset import Dataset
from .._distributions.base import Base
from .._model import checks
from .._model.convert import check_single, single, state_of
from .._model.families import FAMILIES, family_name
from .._model.mphstar import pieces_of
from .._multivariate import InhomogeneousMPHStar, MPHStar
from .._numerics.structure import structure_masks
from ..transforms import TimeChange
from ..transforms._base import as_time_change
from .options import check_count
from .result import FitResult

__all__ = ["Family", "Request", "read_request"]

Family = str | Transform


@dataclasses.dataclass(frozen=True)
class Request:
    """A checked choice of model.

    Attributes:
        blocks: the phases: one number, or two for the block form.
        families: per coordinate, a name or a transform to start from.
        structure: the name of the pattern of each block.
        init: a distribution to start from, whose zeros stay zero.
        effects: if `init` is a regression's baseline, its coefficients and covariate origin.
    """

    blocks: tuple[int, ...]
    families: tuple[str | TimeChange, ...]
    structure: str = "general"
    init: Base | None = None
    effects: tuple[Tensor, Tensor] | None = None

    @property
    def is_mphstar(self) -> bool:
        return len(self.blocks) < len(self.families)

    @property
    def family_names(self) -> tuple[str, ...]:
        return tuple(f if isinstance(f, str) else family_name(f) for f in self.families)

    @property
    def positive(self) -> list[bool]:
        """Whether each coordinate's values rise from zero."""
        return [
            f != "gev" if isinstance(f, str) else checks.starts_at_zero(f) for f in self.families
        ]


def read_request(data: Dataset, phases: Any, family: Any, structure: str, init: Any) -> Request:
    """The request that the arguments of `fit` make, checked against the data."""
    several = isinstance(phases, Sequence) and not isinstance(phases, str)
    blocks = tuple(check_count("phases", size, 1) for size in (phases if several else [phases]))
    if several and len(blocks) != 2:
        raise ValueError(f"phases must be an integer, or two for the block form, but is {phases!r}")
    structure_masks(structure, 1)
    request = Request(blocks, _families(family, data), structure)
    if init is not None:
        request = _from_init(request, getattr(init, "distribution", init), data)
        if isinstance(init, FitResult) and init.coefficients is not None:
            request = dataclasses.replace(request, effects=_effects(init, data))
    elif several:
        checks.check_columns(data, 2, f"phases={phases!r}")
    checks.check_phases(request.blocks)
    checks.check_support(data, request.positive)
    checks.check_informative(data, request.positive)
    if len(request.blocks) == 2:
        checks.check_no_zeros(data, request.positive, checks.NO_ATOM)
    return request


def _effects(init: FitResult, data: Dataset) -> tuple[Tensor, Tensor]:
    assert init.coefficients is not None
    assert init.covariate_origin is not None
    count = 0 if data.sample.covariates is None else data.sample.covariates.shape[1]
    if count != len(init.coefficients):
        raise ValueError(
            f"init is a fit with {len(init.coefficients)} covariates, but there are {count} now; "
            "pass the same ones, or start from init.predict(a typical row)"
        )
    device = data.sample.lower.device
    return init.coefficients.to(device), init.covariate_origin.to(device)


def _families(family: Any, data: Dataset) -> tuple[str | TimeChange, ...]:
    if isinstance(family, Sequence) and not isinstance(family, str):
        checks.check_columns(data, len(family), "family")
    else:
        family = [family] * data.coordinates
    for each in family:
        if not (isinstance(each, Transform) or (isinstance(each, str) and each in FAMILIES)):
            raise ValueError(
                f"family must be one of {', '.join(map(repr, FAMILIES))}, a transform, or one of "
                f"these per column, but is {each!r}"
            )
    device = data.sample.lower.device
    return tuple(
        f if isinstance(f, str) else single(as_time_change(f, "family"), device) for f in family
    )


def _from_init(asked: Request, init: Base, data: Dataset) -> Request:
    """`init` decides the model. Other arguments must be at their defaults, or agree."""
    check_single(init)
    checks.check_columns(data, init.event_shape.numel(), "init")
    device = data.sample.lower.device
    blocks: tuple[int, ...]
    if isinstance(init, MPHStar | InhomogeneousMPHStar):
        blocks, transforms = (init.phases,), pieces_of(init, device)[2]
    else:
        blocks, state = state_of(init, device)
        transforms = state.transforms
    request = Request(blocks, transforms, asked.structure, init)
    if asked.blocks not in ((3,), blocks):
        raise ValueError(f"phases is {asked.blocks}, but init has {blocks}; leave phases out")
    if set(asked.family_names) != {"ph"} and asked.family_names != request.family_names:
        raise ValueError(
            f"family is {asked.family_names}, but init's is {request.family_names}; leave it out"
        )
    # A transform given beside init says which parameters are fixed, and at what values.
    families = [
        own if isinstance(given, str) or not given.fixed else _holding(own, given)
        for own, given in zip(transforms, asked.families, strict=True)
    ]
    return dataclasses.replace(request, families=tuple(families))


def _holding(transform: TimeChange, given: TimeChange) -> TimeChange:
    new = transform.replace(**{name: getattr(given, name) for name in given.fixed})
    new.fixed = transform.fixed | given.fixed
    return new
