"""Phase-type distributions with given moments."""

import torch
from torch import Tensor

from .._distributions.phase_type import PhaseType
from .._numerics.layout import broadcast_shape
from .._tensors import TensorLike, as_tensor, common_dtype, require

__all__ = ["from_moments"]

_Pieces = tuple[Tensor, Tensor, Tensor]  # initial probabilities, rates to the next phase, exits


def from_moments(
    mean: TensorLike,
    second_moment: TensorLike,
    third_moment: TensorLike | None = None,
    *,
    max_phases: int = 200,
) -> PhaseType:
    r"""A `PhaseType` with the given first two or three raw moments.

    .. math:: E X^k = m_k, \qquad m_2 > m_1^2, \quad m_1 m_3 > m_2^2

    Two moments give a Coxian with :math:`\max(2, \lceil m_1^2 / (m_2 - m_1^2) \rceil)` phases.
    Three give a mixture of two Erlang distributions of the least common order that will do.
    A batch has as many phases as its most demanding element.

    Args:
        mean: (...), :math:`m_1`.
        second_moment: (...), :math:`m_2`, the variance plus the squared mean.
        third_moment: (...), :math:`m_3`.
        max_phases: the most phases to use; moments that need more raise an error.

    Example:
        >>> d = from_moments(1.0, 3.0, 20.0)
        >>> d.phases, d.moment(3)
        (2, tensor(20.))
    """
    given = {"mean": mean, "second_moment": second_moment}
    if third_moment is not None:
        given["third_moment"] = third_moment
    tensors, dtypes = zip(*(as_tensor(value, name) for name, value in given.items()), strict=True)
    for name, tensor in zip(given, tensors, strict=True):
        require((tensor > 0) & tensor.isfinite(), tensor, f"{name} must be finite and positive")
    broadcast_shape(tensor.shape for tensor in tensors)
    rounding = 16 * max(torch.finfo(tensor.dtype).eps for tensor in tensors)
    unit, second, *third = torch.broadcast_tensors(*(tensor.double() for tensor in tensors))
    require(
        second / unit / unit > 1,
        second,
        "second_moment must exceed mean**2, as it does for every distribution with a variance",
        "Pass the raw moment, variance + mean**2.",
    )
    second = second / unit / unit
    if third:
        skew = third[0] / unit / unit / unit
        require(
            skew > second**2,
            third[0],
            "third_moment must exceed second_moment**2 / mean, as it does for every positive "
            "variable",
            "Pass the raw moment, or leave it out.",
        )
        start, onward, exits = _match_three(second, skew, rounding, max_phases)
    else:
        start, onward, exits = _match_two(second, rounding, max_phases)
    jumps = torch.diag_embed(onward[..., :-1] / unit.unsqueeze(-1), offset=1)
    new = PhaseType.from_rates(start, jumps, exits / unit.unsqueeze(-1))
    new._dtype = common_dtype(dtypes)
    return new


def _erlang(order: Tensor, rate: Tensor, least: int = 1) -> _Pieces:
    """Erlang chains of one length; the shorter start further along."""
    length = max([least, *order.unique().long().tolist()])
    left = torch.arange(length, 0, -1, device=rate.device)
    rate = rate.unsqueeze(-1)
    return (left == order.unsqueeze(-1)).double(), rate * (left > 1), rate * (left == 1)


def _require_room(phases: Tensor, max_phases: int) -> None:
    require(
        phases <= max_phases,
        phases,
        f"the number of phases that these moments need must not exceed max_phases={max_phases}",
        "They are close to those of a constant, or of zero and a constant. Raise max_phases.",
    )


def _match_two(second: Tensor, rounding: float, max_phases: int) -> _Pieces:
    """With mean one: an Erlang chain that may skip its last phase, which is slower if need be."""
    variance = second - 1
    order = ((1 - rounding * second / variance) / variance).detach().ceil().clamp(min=2)
    _require_room(order.maximum((1 / variance).detach().floor()), max_phases)
    wide = variance > 0.5
    narrow = variance.masked_fill(wide, 0.5)
    skip = (order * narrow - (order * (1 + narrow - order * narrow)).sqrt()) / (1 + narrow)
    skip = skip - skip.detach().clamp(max=0)  # rounding, at the moments of an Erlang
    go_on = torch.where(wide, 0.5 / variance, 1 - skip)
    skip, rate = torch.where(wide, 1 - go_on, skip), torch.where(wide, 2.0, order - skip)
    start, onward, exits = _erlang(order, rate, least=2)
    last = torch.where(wide, rate * go_on, rate)
    onward = torch.cat([onward[..., :-2], torch.stack([rate * go_on, 0 * rate], -1)], -1)
    return start, onward, torch.cat([exits[..., :-2], torch.stack([rate * skip, last], -1)], -1)


def _match_three(second: Tensor, third: Tensor, rounding: float, max_phases: int) -> _Pieces:
    """With mean one: an Erlang variable times an independent one that takes two values."""
    bound = torch.maximum(1 / (second - 1), second**2 / (third - second**2) - 1).detach()
    order = bound.round().clamp(min=1)
    erlang = (second * order / (order + 1) - 1).abs() < rounding
    erlang &= (third * order**2 / ((order + 1) * (order + 2)) - 1).abs() < rounding
    # A single Erlang cannot follow a change in the higher moments, so it has no gradient.
    if erlang.all() and not (third.requires_grad or second.requires_grad):
        _require_room(order, max_phases)
        return _erlang(order, order)
    order = (bound + (bound + 1) ** 2 * max(rounding, 1e-9)).floor().clamp(min=0) + 1
    _require_room(2 * order, max_phases)
    second, third = second * order / (order + 1), third * order**2 / ((order + 1) * (order + 2))
    variance = second - 1
    # The two values lie at distances from one whose product and difference are known.
    difference = (third - 3 * second + 2) / variance
    sign = 1 - 2 * (difference < 0)
    far = (sign * difference + (difference**2 + 4 * variance).sqrt()) / 2
    up, down = (torch.where(side > 0, far, variance / far) for side in (sign, -sign))
    high = 1 + up
    low = (third - second**2) / variance / high
    branches = []
    for value, weight in ((low, up), (high, down)):
        start, onward, exits = _erlang(order, order / value)
        branches.append((start * (weight / (up + down)).unsqueeze(-1), onward, exits))
    start, onward, exits = (torch.cat(pair, -1) for pair in zip(*branches, strict=True))
    return start, onward, exits
