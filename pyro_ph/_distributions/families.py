"""The named inhomogeneous families."""

from .. import transforms
from .._tensors import TensorLike
from .inhomogeneous import InhomogeneousPhaseType

__all__ = [
    "MatrixGEV",
    "MatrixGompertz",
    "MatrixLogLogistic",
    "MatrixLognormal",
    "MatrixPareto",
    "MatrixWeibull",
]


class _BetaFamily(InhomogeneousPhaseType):
    """A family whose transform has the one parameter `beta`."""

    arg_constraints = InhomogeneousPhaseType.arg_constraints | transforms.Pareto.arg_constraints
    _family: type[transforms.TimeChange]

    def __init__(
        self,
        initial_probs: TensorLike,
        subintensity: TensorLike,
        beta: TensorLike,
        *,
        rate: TensorLike | None = None,
        atom: TensorLike | None = None,
        validate_args: bool | None = None,
    ):
        transform = self._family(beta)
        super().__init__(
            initial_probs,
            subintensity,
            transform,
            rate=rate,
            atom=atom,
            validate_args=validate_args,
        )


class MatrixPareto(_BetaFamily):
    r"""Power tails: :math:`y = \log(1 + x / \beta)`. One phase gives the Lomax distribution.

    `beta` is a positive scale; the other arguments are those of `InhomogeneousPhaseType`.

    Example:
        >>> MatrixPareto([1.0], [[-2.0]], beta=1.0).survival_function(9.0)
        tensor(0.0100)
    """

    _family = transforms.Pareto


class MatrixWeibull(_BetaFamily):
    r"""Weibull tails: :math:`y = x^\beta`. One phase gives the Weibull distribution.

    `beta` is a positive shape; the other arguments are those of `InhomogeneousPhaseType`.

    Example:
        >>> MatrixWeibull([1.0], [[-1.0]], beta=2.0).hazard(3.0)
        tensor(6.)
    """

    _family = transforms.Weibull


class MatrixGompertz(_BetaFamily):
    r"""Very light tails, as of human lifetimes: :math:`y = (e^{\beta x} - 1) / \beta`.

    `beta` is a positive rate; the other arguments are those of `InhomogeneousPhaseType`.

    Example:
        >>> MatrixGompertz([1.0], [[-0.001]], beta=0.1).icdf(0.5)
        tensor(42.5298)
    """

    _family = transforms.Gompertz


class MatrixLognormal(_BetaFamily):
    r"""Tails like the lognormal's: :math:`y = \log(1 + x)^\beta`.

    `beta` is a positive shape; the other arguments are those of `InhomogeneousPhaseType`.

    Example:
        >>> MatrixLognormal([1.0], [[-1.0]], beta=2.0).icdf(0.5)
        tensor(1.2992)
    """

    _family = transforms.Lognormal


class MatrixLogLogistic(InhomogeneousPhaseType):
    r"""Power tails with a free shape: :math:`y = \log(1 + (x / \text{scale})^\beta)`.

    One phase gives the Burr distribution. `scale` and `beta` are positive; the other
    arguments are those of `InhomogeneousPhaseType`.

    Example:
        >>> MatrixLogLogistic([1.0], [[-1.0]], scale=3.0, beta=2.0).icdf(0.5)
        tensor(3.)
    """

    arg_constraints = (
        InhomogeneousPhaseType.arg_constraints | transforms.LogLogistic.arg_constraints
    )

    def __init__(
        self,
        initial_probs: TensorLike,
        subintensity: TensorLike,
        scale: TensorLike,
        beta: TensorLike,
        *,
        rate: TensorLike | None = None,
        atom: TensorLike | None = None,
        validate_args: bool | None = None,
    ):
        transform = transforms.LogLogistic(scale, beta)
        super().__init__(
            initial_probs,
            subintensity,
            transform,
            rate=rate,
            atom=atom,
            validate_args=validate_args,
        )


class MatrixGEV(InhomogeneousPhaseType):
    r"""Extremes: :math:`y = (1 + \xi (x - \text{loc}) / \text{scale})^{-1 / \xi}`.

    One phase gives the generalised extreme value distribution. `loc` and `xi` are real and
    `scale` is positive; the other arguments are those of `InhomogeneousPhaseType`.

    Example:
        >>> MatrixGEV([1.0], [[-1.0]], loc=0.0, scale=1.0, xi=0.0).mean
        tensor(0.5772)
    """

    arg_constraints = InhomogeneousPhaseType.arg_constraints | transforms.GEV.arg_constraints

    def __init__(
        self,
        initial_probs: TensorLike,
        subintensity: TensorLike,
        loc: TensorLike,
        scale: TensorLike,
        xi: TensorLike,
        *,
        rate: TensorLike | None = None,
        atom: TensorLike | None = None,
        validate_args: bool | None = None,
    ):
        transform = transforms.GEV(loc, scale, xi)
        super().__init__(
            initial_probs,
            subintensity,
            transform,
            rate=rate,
            atom=atom,
            validate_args=validate_args,
        )
