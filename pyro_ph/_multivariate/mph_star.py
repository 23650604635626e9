"""Kulkarni's class MPH*, plain and inhomogeneous."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from .._distributions import checks
from .._distributions.base import MarkovBase, Parameter
from .._distributions.univariate import Univariate
from .._numerics.draws import sample_rewards
from .._numerics.joint import Settings, log_joint
from .._numerics.law import Law, off_diagonal
from .._tensors import TensorLike, as_tensor
from ..transforms import Identity
from .base import time_changes
from .homogeneous import Homogeneous
from .multivariate import Multivariate
from .rectangles import log_rectangle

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

    def _log_rows(
        self, lower: Tensor, upper: Tensor, entry: Tensor | None, settings: Settings
    ) -> Tensor:
        parameters = (*self._chain(), settings)
        return log_rectangle(log_joint, parameters, self._clocks(), lower, upper, entry)

    def _sample_times(self, shape: tuple[int, ...]) -> Tensor:
        times = sample_rewards(*self._chain(), shape)
        if torch.is_grad_enabled() and not torch.jit.is_tracing():
            self._warn_of_zeros()
        return times

    def _warn_of_zeros(self) -> None:
        """Say so if every entry of a parameter is free, though the draws cannot move some."""
        for name, value in self._parameters.items():
            if name == "rewards" or not (value.requires_grad and value.is_leaf):
                continue
            zeros = value.detach() == 0
            if name == "transition_rates":
                zeros = off_diagonal(zeros)
            if zeros.any():
                warnings.warn(
                    f"rsample takes the zeros in {name} as structural: the gradient is unbiased "
                    "only for changes that keep them, and any zero exit rates, at zero. Multiply "
                    f"{name} by a mask to say that they are.",
                    RuntimeWarning,
                    stacklevel=4,
                )


class MPHStar(Homogeneous, _Rewarded):
    r"""The rewards that a Markov jump process :math:`J` earns until it is absorbed.

    .. math:: X_j = \int_0^\tau R_{J_t, j} \, dt

    The joint law is exact for two coordinates, and for blocks of phases that are visited in
    order and earn one coordinate each. Otherwise it is a seeded estimate; see `standard_error`.
    `rsample` is unbiased in `rewards`. In the other parameters it is unbiased if every path
    visits such blocks, or every rewarded phase has an exit, and raises otherwise.

    Args:
        initial_probs: (..., phases), the probabilities of the first phase.
        subintensity: (..., phases, phases).
        rewards: (..., phases, coordinates), the non-negative matrix :math:`R`.
        validate_args: whether to check parameters and values, as in torch.

    Example:
        >>> d = MPHStar([1.0, 0.0], [[-2.0, 1.0], [0.0, -1.0]], [[1.0, 1.0], [0.0, 1.0]])
        >>> d.mean, d.singular_mass, d.survival_function([0.5, 1.0])
        (tensor([0.5000, 1.0000]), tensor(0.5000), tensor(0.2231))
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
