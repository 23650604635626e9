"""A quasi-Newton optimiser that takes one gradient a step, as `pyro.infer.SVI` supplies them."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

__all__ = ["QuasiNewton"]

_MAX_STEP = 2.0


class QuasiNewton(torch.optim.Optimizer):
    """BFGS on each row of one parameter, for a loss without noise.

    The parameter is a trial. A step keeps it if its loss fell, and puts the next trial there.

    Args:
        params: one tensor (members, size), scaled so that the Hessian is of order one.
        losses: returns each member's loss at the trial; inf for an infeasible or resting one.

    Attributes:
        best: the best point of each member.
        loss: its loss.
        promise: the further fall that the curvature learnt so far predicts.
    """

    def __init__(self, params: list[Tensor], losses: Callable[[], Tensor]):
        super().__init__(params, {})
        (self._trial,), self._losses = params, losses
        self.best = self._trial.detach().clone()
        members, size = self.best.shape
        self._inverse = torch.diag_embed(self.best.new_ones(members, size))
        self.rebase()

    @torch.no_grad()
    def rebase(self) -> None:
        """Go on from the best points with a slightly different loss, keeping the curvature."""
        self._trial.copy_(self.best)
        self._gradient = torch.zeros_like(self.best)
        self.loss = self.promise = torch.full_like(self.best[:, 0], math.inf)
        self._length = torch.zeros_like(self.loss)

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        loss, gradient, move = self._losses(), self._trial.grad, self._trial - self.best
        assert gradient is not None
        slope, fall = -(self._gradient * move).sum(-1), self.loss - loss
        kept = fall > 1e-4 * slope
        self._learn(move, gradient - self._gradient, kept & (slope > 0))
        self.best = self._trial.where(kept.unsqueeze(-1), self.best)
        self._gradient = gradient.where(kept.unsqueeze(-1), self._gradient)
        self.loss = loss.where(kept, self.loss)

        direction = self._direction()
        if (lost := ~((direction * self._gradient).sum(-1) <= 0)).any():  # through rounding
            self._inverse[lost] = torch.diag_embed(torch.ones_like(move[lost]))
            direction = self._direction()
        self.promise = -(direction * self._gradient).sum(-1) / 2
        longest = (_MAX_STEP / direction.abs().amax(-1)).clamp(max=1.0)
        parabola = (0.5 / (1 - fall / slope)).nan_to_num(0.0).clamp(0.1, 0.5)
        self._length = longest.where(kept, longest.minimum(self._length * parabola))
        self._trial.copy_(self.best + self._length.unsqueeze(-1) * direction)

    @property
    def stalled(self) -> Tensor:
        """Whether a fall is promised that not even the shortest step can find."""
        return (self._length < 1e-8) & (self.promise > 1e-5)

    def _direction(self) -> Tensor:
        return -(self._inverse @ self._gradient.unsqueeze(-1)).squeeze(-1)

    def _learn(self, move: Tensor, change: Tensor, members: Tensor) -> None:
        """The BFGS update, with Powell's damping where the loss is not convex."""
        predicted = -self._length.unsqueeze(-1) * self._gradient
        expected, seen = ((move * x).sum(-1, keepdim=True) for x in (predicted, change))
        share = (0.8 * expected / (expected - seen)).where(seen < 0.2 * expected, 1.0)
        change = torch.lerp(predicted, change, share)
        curvature = (move * change).sum(-1, keepdim=True)
        image = (self._inverse @ change.unsqueeze(-1)).squeeze(-1)
        factor = (curvature + (change * image).sum(-1, keepdim=True)) / (2 * curvature)
        other = (factor * move - image) / curvature
        other = other.where((members & other.isfinite().all(-1)).unsqueeze(-1), 0.0)
        self._inverse.baddbmm_(torch.stack([move, other], -1), torch.stack([other, move], -2))
