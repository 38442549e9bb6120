"""The metric, or inverse mass matrix, of HMC: a diagonal matrix with a low-rank correction.

It is fitted to draws and to the gradients at them, as in the low-rank adaptation of nutpie. For a normal
distribution the covariance of the gradients is the inverse of that of the draws. Using both gives the right
scales from a few draws, even from a chain that has not yet crossed the posterior.
"""

from typing import NamedTuple

import torch
from torch import Tensor

#: The largest rank of the correction, which bounds a step's cost. Up to this dimension the metric is dense.
MOST_DIRECTIONS = 48
# A smaller rank, for when the other directions matter little. There are two, since each needs its own code.
_FEW_DIRECTIONS = 12
# The dimension above which that is worth it.
_MANY = 200
# A direction matters little if its variance changes by less than the exponential of this.
_SLIGHT = 0.6
# The least eigenvalue, which keeps its negative powers finite.
_TINY = 1e-150
# The ridge that regularises a covariance from no more draws than coordinates. More draws get a smaller one.
_RIDGE = 0.1


def _root(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvectors of a positive definite matrix, and the square roots of its eigenvalues."""
    values, vectors = torch.linalg.eigh(matrix)
    return vectors, values.clamp(min=_TINY).sqrt()


def principal_axes(draws: Tensor, gradients: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of the covariance that centred `draws` and their `gradients` imply.

    That is the matrix geometric mean of the draws' covariance and the inverse of the gradients' covariance.
    """
    extra = (1e-8 + ridge) * torch.eye(draws.shape[1]).to(draws)
    axes, lengths = _root(gradients.mT @ gradients / len(draws) + extra)
    inner, roots = _root((axes * lengths).mT @ (draws.mT @ draws / len(draws) + extra) @ (axes * lengths))
    outer = (axes / lengths) @ inner
    values, vectors = torch.linalg.eigh((outer * roots) @ outer.mT)
    return values.clamp(1e-12, 1e12), vectors


class Metric(NamedTuple):
    """z = L ε, with the covariance L Lᵀ = D (I + Uᵀ (Λ - I) U) D.

    `scale` is the diagonal of D, and `stretch` that of Λ. The rows of `basis`, U, are orthonormal or zero.
    """

    scale: Tensor
    basis: Tensor
    stretch: Tensor

    @classmethod
    def fit(cls, positions: Tensor, gradients: Tensor) -> "Metric":
        """Fits to `positions` and the log-density's `gradients` there, both `[draw, coordinate]`."""
        count, size = positions.shape
        x, g = positions - positions.mean(0), gradients - gradients.mean(0)
        spread, steepness = x.square().mean(0).sqrt(), g.square().mean(0).sqrt()
        # A coordinate may have no gradient, or may not have moved.
        scale = torch.where(steepness * spread > 1e-6, (spread / steepness).sqrt(), spread)
        scale = torch.where(spread > 0, scale, 1 / gradients.square().mean(0).sqrt().clamp(min=1.0))
        scale = scale.nan_to_num(1.0, 1.0)
        x, g = (x / scale).nan_to_num(0.0, 0.0, 0.0), (g * scale).nan_to_num(0.0, 0.0, 0.0)
        span = torch.linalg.qr(torch.cat([x, g]).mT).Q if size > 2 * count else torch.eye(size).to(x)
        # The fewer the draws, the more of their covariance is noise.
        values, vectors = principal_axes(x @ span, g @ span, _RIDGE * min(size / count, 1.0) ** 2)
        logs = values.log()
        order = logs.abs().argsort(descending=True)[:MOST_DIRECTIONS]
        rank = min(size, MOST_DIRECTIONS)
        if size > _MANY and not (logs[order[_FEW_DIRECTIONS:]].abs() > _SLIGHT).any():
            rank, order = _FEW_DIRECTIONS, order[:_FEW_DIRECTIONS]
        basis, stretch = x.new_zeros(rank, size), x.new_ones(rank)
        basis[: len(order)], stretch[: len(order)] = (span @ vectors[:, order]).mT, logs[order].exp()
        return cls(scale, basis, stretch)

    def _stretched(self, x: Tensor, power: float) -> Tensor:
        return x + ((x @ self.basis.mT) * (self.stretch**power - 1)) @ self.basis

    def forward(self, standard: Tensor) -> Tensor:
        return self.scale * self._stretched(standard, 0.5)

    def inverse(self, values: Tensor) -> Tensor:
        return self._stretched(values / self.scale, -0.5)

    def log_det(self, standard: Tensor) -> Tensor:
        return (self.scale.log().sum() + self.stretch.log().sum() / 2).expand(standard.shape[:-1])

    def whitened_gradient(self, gradient: Tensor) -> Tensor:
        """Lᵀ times a gradient in z."""
        return self._stretched(self.scale * gradient, 0.5)

    # Dynamics in ε would apply L and Lᵀ at each step. In z one product with L Lᵀ does the same.

    def momentum(self, standard: Tensor) -> Tensor:
        """L⁻ᵀ times a momentum of ε."""
        return self._stretched(standard, -0.5) / self.scale

    def velocity(self, momentum: Tensor) -> Tensor:
        """L Lᵀ times a momentum of z."""
        return self.scale * self._stretched(self.scale * momentum, 1)
