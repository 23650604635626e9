"""BFGS for a batch of independent problems, which never accepts a decrease."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

__all__ = ["Ascent", "Objective", "joined", "only_finite"]

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]

_MAX_STEP = 2.0  # in units
_MAX_ENTRIES = 2**23  # of each factor of the curvature
_WINDOW = 25


def only_finite(value: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """Mark the points with any number that is not finite as infeasible."""
    sound = (value + gradient.sum(-1)).isfinite()
    if sound.all():
        return value, gradient
    return value.where(sound, -math.inf), gradient.where(sound.unsqueeze(-1), 0.0)


def joined(history: list[float], value: float) -> list[float]:
    """Values of one objective, shifted to end at `value`, which is that of a similar one."""
    if not history or not math.isfinite(shift := value - history[-1]):
        return history
    return [*(past + shift for past in history[:-1]), value]


class Ascent:
    """Each `step` evaluates the objective once, for all the members together.

    A member whose trial fails tries a shorter step next time, while the others move on.
    The inverse Hessian is a diagonal plus two outer products per step, so that memory grows
    with the number of coordinates and not with its square.

    Args:
        objective: maps points (members, size) to values and gradients.
        point: where to start.
        units: for each coordinate, a step of fair size. It bounds the steps.
        diagonal: the first inverse Hessian. The complete-data one makes a first step like EM's.
        tolerance: a member is finished when it expects to gain less than this.
        patience: for how many steps in a row.

    Attributes:
        finished: whether each member has stopped.
        blocked: whether it met an infeasible point, or no ascent, just before.
    """

    def __init__(
        self,
        objective: Objective,
        point: Tensor,
        units: Tensor,
        diagonal: Tensor,
        tolerance: float,
        patience: int = 3,
    ):
        self.point, self._units, self._diagonal = point, units, diagonal
        self._left = self._right = point.new_zeros(len(point), 0, point.shape[1])
        self._rank = 0
        self.switch(objective, tolerance, patience)

    def switch(self, objective: Objective, tolerance: float, patience: int) -> None:
        """Go on with a similar objective, keeping the curvature learnt so far."""
        self.value, self._gradient = objective(self.point)
        self._objective, self._tolerance, self._patience = objective, tolerance, patience
        self._direction = self._times(self._gradient.unsqueeze(1))[:, 0]
        self._length = self._longest(self._direction)
        self._past = [self.value]
        calm = (self._gradient * self._direction).sum(-1).abs() < 2 * tolerance
        self._calm = calm.long()
        self._since_blocked = torch.full_like(self._calm, _WINDOW)
        self.finished = (self._calm >= patience) | (self.value == -math.inf)

    @property
    def blocked(self) -> Tensor:
        return self._since_blocked < 8

    @property
    def trial(self) -> Tensor:
        """Where the next step will evaluate the objective."""
        return self.point + self._length.masked_fill(self.finished, 0.0)[:, None] * self._direction

    def prospects(self, steps: int) -> Tensor:
        """By how much each member would lead if it gained ten times that of its last `steps`."""
        lead = self.value - self.value.max() + 10 * self.recent_gain(steps) * ~self.finished
        return lead.nan_to_num(-math.inf)

    def recent_gain(self, steps: int) -> Tensor:
        """What each member gained in the last `steps` steps, or in as many as are known."""
        return (self.value - self._past[max(-steps - 1, -len(self._past))]).nan_to_num(0.0)

    def keep(self, index: Tensor) -> None:
        """Drop all the members but these."""
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(self, name, value[index])
        self._past = [value[index] for value in self._past]

    def _times(self, vectors: Tensor) -> Tensor:
        """The inverse Hessian times each of (members, count, size)."""
        product = vectors * self._diagonal.unsqueeze(1)
        if self._rank:
            left, right = self._left[:, : self._rank], self._right[:, : self._rank]
            product.baddbmm_(torch.bmm(vectors, right.mT), left)
        return product

    def _longest(self, direction: Tensor) -> Tensor:
        return (_MAX_STEP / (direction / self._units).abs_().amax(-1)).clamp_(max=1.0)

    def _remember(self, a: Tensor, b: Tensor) -> None:
        """Add ``a b' + b a'`` to the inverse Hessian."""
        if self._rank == self._left.shape[1]:
            self._left, self._right = (
                torch.constant_pad_nd(factor, (0, 0, 0, max(self._rank, 64)))
                for factor in (self._left, self._right)
            )
        self._left[:, self._rank : self._rank + 2] = pair = torch.stack([a, b], 1)
        self._right[:, self._rank : self._rank + 2] = pair.flip(1)
        self._rank += 2

    def step(self) -> None:
        length = self._length.masked_fill(self.finished, 0.0)
        move = length.unsqueeze(-1) * self._direction
        value, gradient = self._objective(self.point + move)
        slope, gain = (self._gradient * move).sum(-1), value - self.value
        accepted = (gain >= 1e-4 * slope) & (slope > 0)
        taken = accepted.unsqueeze(-1)

        # Powell's damping keeps the matrix positive where the objective curves upwards.
        change = self._gradient - gradient
        curvature, modelled = (move * change).sum(-1), length * slope
        trust = (0.8 * modelled / (modelled - curvature)).where(curvature < 0.2 * modelled, 1.0)
        change = torch.lerp(length.unsqueeze(-1) * self._gradient, change, trust.unsqueeze(-1))
        inverse = torch.lerp(modelled, curvature, trust).reciprocal_().unsqueeze(-1)
        bent, direction = self._times(torch.stack([change, gradient], 1)).unbind(1)
        half = (1 + inverse * (change * bent).sum(-1, keepdim=True)) / 2
        other = (inverse * (half * move - bent)).where(taken, 0.0)
        self._remember(move, other)
        direction = direction + move * (other * gradient).sum(-1, True)
        direction += other * (move * gradient).sum(-1, True)

        self.point = torch.where(taken, self.point + move, self.point)
        self._gradient = gradient.where(taken, self._gradient)
        self._direction = direction.where(taken, self._direction)
        self._past = [*self._past[-_WINDOW:], value.where(accepted, self.value)]
        self.value = self._past[-1]
        shrink = (slope / (2 * (slope - gain))).nan_to_num_(0.0).clamp_(0.1, 0.5)
        self._length = self._longest(self._direction).where(accepted, length * shrink)

        expected = (self._gradient * self._direction).sum(-1)
        lost = ~((expected >= 0) & (self._length > 1e-9)) & ~self.finished
        full = 2 * self._rank * self.point.numel() > _MAX_ENTRIES and self._rank >= 64
        if full or lost.any():
            self._restart(lost | full)
            self._rank = 0 if full else self._rank
        calm = (expected.abs() < 2 * self._tolerance) & ~(gain >= self._tolerance)
        self._calm = (self._calm + 1) * calm
        walled = (value == -math.inf) | (lost & (expected > 1e-8 * (1 + self.value.abs())))
        since = (self._since_blocked + 1).masked_fill_(walled, 0)
        self._since_blocked = self._since_blocked.where(self.finished, since)
        self.finished = self.finished | (self._calm >= self._patience)
        if len(self._past) > _WINDOW:
            self.finished |= self.recent_gain(_WINDOW) <= _WINDOW * self._tolerance

    def _restart(self, members: Tensor) -> None:
        """Forget the curvature of these members."""
        self._left[members] = 0.0
        fresh = self._gradient * self._diagonal
        self._direction = fresh.where(members.unsqueeze(-1), self._direction)
        self._length = self._longest(fresh).where(members, self._length)
