"""Covariates, centred and whitened so that their units and offsets do not matter."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._data.dataset import Dataset
from .._data.rows import Rows

__all__ = ["Design"]


class Design(NamedTuple):
    """``log rate = (x - origin) @ whitening @ coefficients``."""

    origin: Tensor
    whitening: Tensor

    @classmethod
    def of(cls, data: Dataset, names: tuple[str, ...] | None) -> "Design | None":
        """The design for these data, or None without covariates; collinear ones are refused."""
        if data.sample.covariates is None:
            return None
        pivot = data.sample.covariates[0]

        def first_moment(rows: Rows) -> list[Tensor]:
            assert rows.covariates is not None
            return [rows.weight @ (rows.covariates - pivot)]

        def second_moment(rows: Rows) -> list[Tensor]:
            assert rows.covariates is not None
            centred = rows.covariates - origin
            return [(centred.T * rows.weight) @ centred]

        origin = pivot + data.total(first_moment)[0] / data.weight
        covariance = data.total(second_moment)[0] / data.weight
        spread = covariance.diagonal().sqrt()

        def listed(mask: Tensor) -> list[str | int]:
            return [names[i] if names else i for i in mask.nonzero()[:, 0].tolist()]

        if not len(spread):
            raise ValueError("covariates has no columns; pass None instead")
        if (constant := spread <= 1e-14 * origin.abs()).any():
            raise ValueError(
                f"covariates: columns {listed(constant)} are constant, so they are collinear "
                "with the intercept that the matrix already holds; leave them out"
            )
        values, vectors = torch.linalg.eigh(covariance / spread / spread.unsqueeze(1))
        if values[0] < 1e-11:
            raise ValueError(
                f"covariates: columns {listed(vectors[:, 0].abs() > 1e-3)} are collinear, with "
                "each other or with the intercept that the matrix already holds; leave one out"
            )
        return cls(origin, (vectors * values.rsqrt()) @ vectors.T / spread.unsqueeze(1))

    def log_rate(self, coefficients: Tensor | None, covariates: Tensor | None) -> Tensor:
        """(starts, rows)."""
        assert coefficients is not None
        assert covariates is not None
        return (coefficients @ self.whitening.T) @ (covariates - self.origin).T
