"""The batched BFGS as an optimiser that takes one gradient a step, as `pyro.infer.SVI` needs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._numerics.ascent import Ascent

__all__ = ["QuasiNewton"]


class QuasiNewton(torch.optim.Optimizer):
    """`Ascent` on each row of one parameter, for a loss without noise.

    The parameter is a trial. A step judges it, and puts the next trial in its place.

    Args:
        params: one tensor (members, size), scaled so that the Hessian is of order one.
        values: returns minus each member's loss at the trial; ``-inf`` if it has none.
        tolerance: the fall in the loss that is not worth a step.
    """

    ascent: Ascent

    def __init__(self, params: list[Tensor], values: Callable[[], Tensor], tolerance: float):
        super().__init__(params, {})
        (self._trial,), self._values = params, values
        self._tolerance, self._fresh = tolerance, True

    def _measured(self, point: Tensor) -> tuple[Tensor, Tensor]:
        assert self._trial.grad is not None
        return self._values(), -self._trial.grad

    @torch.no_grad()
    def rebase(self, tolerance: float) -> None:
        """Go on from the best points with a slightly different loss, keeping the curvature."""
        self._trial.copy_(self.ascent.point)
        self._tolerance, self._fresh = tolerance, True

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        if not hasattr(self, "ascent"):
            point, ones = self._trial.detach().clone(), torch.ones_like(self._trial)
            self.ascent = Ascent(self._measured, point, ones, ones, self._tolerance)
        elif self._fresh:
            self.ascent.switch(self._measured, self._tolerance, patience=2)
        else:
            self.ascent.step()
        self._fresh = False
        self._trial.copy_(self.ascent.trial)
