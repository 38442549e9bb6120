"""Bijections from unconstrained coordinates onto supports, where torch has none or loses precision.

They are stick-breaking for the simplex, and the log-Cholesky parameterisation (Pinheiro and Bates, 1996) for
covariance matrices.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints, transforms
from torch.nn.functional import logsigmoid, pad


def stick_offsets(like: Tensor, size: int) -> Tensor:
    """The offsets log(size), ..., log(1), which map the origin to the centre of the simplex."""
    return torch.arange(size, 0, -1, dtype=like.dtype, device=like.device).log()


def log_sticks(unconstrained: Tensor) -> tuple[Tensor, Tensor]:
    """Stick-breaking of `[..., K - 1]`: the log of the simplex point `[..., K]`, and the log Jacobian."""
    shifted = unconstrained - stick_offsets(unconstrained, unconstrained.shape[-1])
    left = logsigmoid(-shifted)
    logs = pad(logsigmoid(shifted), (0, 1)) + pad(left.cumsum(-1), (1, 0))
    return logs, (left + logs[..., :-1]).sum(-1)


class Sticks(transforms.StickBreakingTransform):
    """Torch's stick-breaking, computed in logarithms. Its own fails for a share below 1e-16 of the rest."""

    def _call(self, unconstrained: Tensor) -> Tensor:
        return log_sticks(unconstrained)[0].exp()

    def _inverse(self, value: Tensor) -> Tensor:
        value = value.clamp(min=torch.finfo(value.dtype).tiny)
        rest = value.flip(-1).cumsum(-1).flip(-1)[..., 1:]
        return value[..., :-1].log() - rest.log() + stick_offsets(value, rest.shape[-1])

    def log_abs_det_jacobian(self, unconstrained: Tensor, value: Tensor) -> Tensor:
        return log_sticks(unconstrained)[1]


class Triangle(transforms.Transform):
    """Fills a Cholesky factor L row by row, exponentiating the diagonal. With `square` it returns L Lᵀ."""

    domain, bijective = constraints.real_vector, True

    def __init__(self, square: bool) -> None:
        super().__init__()
        self.square = square
        self.codomain = constraints.positive_definite if square else constraints.lower_cholesky

    @staticmethod
    def _side(count: int) -> int:
        return (math.isqrt(8 * count + 1) - 1) // 2

    def _call(self, unconstrained: Tensor) -> Tensor:
        row = torch.arange(self._side(unconstrained.shape[-1]), device=unconstrained.device)[:, None]
        full = unconstrained[..., row * (row + 1) // 2 + torch.minimum(row, row.T)]
        scale_tril = torch.where(row == row.T, full.exp(), torch.where(row > row.T, full, 0.0))
        return scale_tril @ scale_tril.mT if self.square else scale_tril

    def _inverse(self, value: Tensor) -> Tensor:
        return self.flattened(torch.linalg.cholesky_ex(value)[0] if self.square else value)

    @staticmethod
    def flattened(scale_tril: Tensor) -> Tensor:
        rows, columns = torch.tril_indices(*scale_tril.shape[-2:], device=scale_tril.device)
        return torch.where(
            rows == columns, scale_tril[..., rows, columns].log(), scale_tril[..., rows, columns]
        )

    def log_abs_det_jacobian(self, unconstrained: Tensor, value: Tensor) -> Tensor:
        side = self._side(unconstrained.shape[-1])
        row = torch.arange(side, device=unconstrained.device)
        logs = unconstrained[..., row * (row + 3) // 2]
        return ((side + 1 - row) * logs).sum(-1) + side * math.log(2) if self.square else logs.sum(-1)

    def forward_shape(self, shape: Any) -> Any:
        return (*shape[:-1], *[self._side(shape[-1])] * 2)

    def inverse_shape(self, shape: Any) -> Any:
        return (*shape[:-2], shape[-1] * (shape[-1] + 1) // 2)


def link_to(support: Any) -> transforms.Transform:
    """The bijection from unconstrained coordinates onto `support`. Raises `NotImplementedError` if none.

    Its log Jacobian is never summed over independent elements.
    """
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if support is constraints.simplex:
        return Sticks()
    if support in (
        constraints.positive_definite,
        constraints.positive_semidefinite,
        constraints.lower_cholesky,
    ):
        return Triangle(square=support is not constraints.lower_cholesky)
    return biject_to(support)
