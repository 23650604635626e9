"""Kulkarni's class MPH*, plain and inhomogeneous."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from .._distributions import checks
from .._distributions.base import MarkovBase, Parameter
from .._distributions.univariate import Univariate
from .._numerics.law import Law
from .._tensors import TensorLike, as_tensor
from ..transforms import Identity
from .base import Multivariate, time_changes

__all__ = ["InhomogeneousMPHStar", "MPHStar"]


class _Rewarded(Multivariate, MarkovBase):
    """Any non-negative rewards on one chain, each through a transform."""

    arg_constraints = Univariate.arg_constraints | {
        "rewards": constraints.independent(constraints.nonnegative, 2)
    }
    rewards = Parameter()

    def __init__(
        self,
        initial_probs: TensorLike,
        subintensity: TensorLike,
        rewards: TensorLike,
        transforms: Sequence[Transform] | None,
        validate_args: bool | None,
    ):
        shape = as_tensor(rewards, "rewards")[0].shape
        count = int(shape[-1]) if len(shape) > 1 else 0
        if transforms is None or not count:
            transforms = [Identity()] * count
        self._time_changes = time_changes(transforms, count)
        others = {"rewards": (rewards, 2)}
        super().__init__(
            initial_probs, subintensity, others, self._time_changes, (count,), validate_args
        )

    def _check_shapes(self) -> None:
        super()._check_shapes()
        checks.check_shape("rewards", self._parameters["rewards"], self.phases, *self.event_shape)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        checks.check_nonnegative("rewards", self._parameters["rewards"])

    def _chain(self) -> tuple[Law, Tensor]:
        return self._law(), self._double("rewards")

    def marginal(self, j: int) -> Univariate:
        """The law of coordinate `j`, with an `atom` if a path can earn nothing there."""
        j = self._coordinate(j)
        law, rewards = self._chain()
        law, atom = self._earned(law, rewards[..., j])
        change = self._time_changes[j]
        if atom is not None and not torch.jit.is_tracing():
            origin = torch.as_tensor(change.bounds()[:: change.sign][0])
            if (origin != 0).any():
                raise ValueError(
                    f"coordinate {j} has an atom, which {change} moves away from zero, and no "
                    "univariate class can hold that. Give every phase a positive reward there."
                )
        return self._univariate(law, j, atom if change.sign > 0 else None)


class MPHStar(_Rewarded):
    r"""The rewards that a Markov jump process :math:`J` earns until it is absorbed.

    .. math:: X_j = \int_0^\tau R_{J_t, j} \, dt

    Args:
        initial_probs: (..., phases), the probabilities of the first phase.
        subintensity: (..., phases, phases).
        rewards: (..., phases, coordinates), the non-negative matrix :math:`R`.
        validate_args: whether to check parameters and values, as in torch.

    Example:
        >>> d = MPHStar([1.0, 0.0], [[-2.0, 1.0], [0.0, -1.0]], [[1.0, 1.0], [0.0, 1.0]])
        >>> d.marginal(0).mean
        tensor(0.5000)
    """

    def __init__(
        self,
        initial_probs: TensorLike,
        subintensity: TensorLike,
        rewards: TensorLike,
        *,
        validate_args: bool | None = None,
    ):
        super().__init__(initial_probs, subintensity, rewards, None, validate_args)


class InhomogeneousMPHStar(_Rewarded):
    r"""An `MPHStar` with a monotone transform on each coordinate.

    .. math:: X = (g_1(Y_1), \dots, g_d(Y_d))

    `transforms` holds one transform per coordinate, of any families. The other arguments are
    those of `MPHStar`.

    Example:
        >>> from pyro_ph.transforms import Pareto
        >>> d = InhomogeneousMPHStar([1.0], [[-3.0]], [[1.0, 2.0]], [Pareto(1.0), Pareto(1.0)])
        >>> d.marginal(1).mean
        tensor(2.)
    """

    def __init__(
        self,
        initial_probs: TensorLike,
        subintensity: TensorLike,
        rewards: TensorLike,
        transforms: Sequence[Transform],
        *,
        validate_args: bool | None = None,
    ):
        given = () if transforms is None else transforms
        super().__init__(initial_probs, subintensity, rewards, given, validate_args)
        self.transforms = tuple(transforms)
