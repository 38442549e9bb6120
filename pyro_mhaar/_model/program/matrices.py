"""Determinants, inverses, linear systems and exponentials of a batch of matrices.

Torch's own forms raise on a singular matrix, or have gradients that branch on it or write through views.
These do not, so an engine can trace them. Each takes the arguments of the ATen operation that it replaces,
with one more dimension in front of each tensor, which is the batch or has size 1.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


def _aligned(*tensors: Tensor) -> list[Tensor]:
    """The tensors padded to equal rank after the batch dimension, so that the other dimensions broadcast."""
    rank = max(tensor.dim() for tensor in tensors)
    return [tensor[(slice(None), *[None] * (rank - tensor.dim()))] for tensor in tensors]


def _identity(matrix: Tensor) -> Tensor:
    size = matrix.shape[-1]
    return torch.eye(size, dtype=matrix.dtype, device=matrix.device).expand(*matrix.shape)


def _lu(matrix: Tensor) -> Sequence[Tensor]:
    """The LU factors with partial pivoting, the row exchanges, and the position of the first zero pivot."""
    return torch.linalg.lu_factor_ex(matrix.detach())


class _Solve(torch.autograd.Function):
    """A⁻¹B, given A's factors, which serve the gradient too."""

    @staticmethod
    def forward(context: Any, matrix: Tensor, columns: Tensor, factors: Tensor, exchanges: Tensor) -> Tensor:
        solution = torch.linalg.lu_solve(factors, exchanges, columns.detach())
        context.kept = factors, exchanges, solution
        return solution.clone()

    @staticmethod
    def backward(context: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        factors, exchanges, solution = context.kept
        adjoint = torch.linalg.lu_solve(factors, exchanges, weight, adjoint=True)
        return -adjoint @ solution.mT if context.needs_input_grad[0] else None, adjoint, None, None


class _LogAbsDet(torch.autograd.Function):
    """log |det A|, given A's factors. Its gradient is the transpose of A⁻¹."""

    @staticmethod
    def forward(context: Any, matrix: Tensor, factors: Tensor, exchanges: Tensor) -> Tensor:
        context.kept = factors, exchanges
        return factors.diagonal(0, -2, -1).abs().log().sum(-1)

    @staticmethod
    def backward(context: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        factors, exchanges = context.kept
        inverse = torch.linalg.lu_solve(factors, exchanges, _identity(factors))
        return weight[..., None, None] * inverse.mT, None, None


class _Exponential(torch.autograd.Function):
    """exp(A). With weights W, its gradient is the upper right block of the exponential of [A' W; 0 A']."""

    @staticmethod
    def forward(context: Any, matrix: Tensor) -> Tensor:
        context.matrix = matrix.detach()
        return torch.linalg.matrix_exp(context.matrix.contiguous()).clone()

    @staticmethod
    def backward(context: Any, weight: Tensor) -> Tensor:
        transposed, size = context.matrix.mT, weight.shape[-1]
        # Large weights would only add squarings.
        scale = weight.abs().amax((-2, -1), True).clamp(min=torch.finfo(weight.dtype).tiny)
        rows = (
            torch.cat([transposed, weight / scale], -1),
            torch.cat([torch.zeros_like(transposed), transposed], -1),
        )
        return scale * torch.linalg.matrix_exp(torch.cat(rows, -2))[..., :size, size:]


def _signed_pivots(factors: Tensor, exchanges: Tensor) -> Tensor:
    """The LU pivots, negated where rows were exchanged, so that their product is the determinant."""
    pivots, unmoved = factors.diagonal(0, -2, -1), torch.arange(factors.shape[-1], device=factors.device) + 1
    return torch.where(exchanges == unmoved, pivots, -pivots)


def _slogdet(matrix: Tensor) -> list[Tensor]:
    # Torch factors the transpose. Doing the same, rounding finds the same matrices singular.
    factors, exchanges, _ = _lu(matrix.mT)
    sign = _signed_pivots(factors, exchanges).sign().prod(-1)
    return [sign, _LogAbsDet.apply(matrix.mT, factors, exchanges), factors, exchanges]


def _det(matrix: Tensor) -> list[Tensor]:
    _, logarithm, factors, exchanges = _slogdet(matrix)
    # The product is exact for small integers, unlike exp(log). `growth` is 1, and carries the gradient.
    growth = (logarithm - logarithm.detach()).nan_to_num(0.0).exp() if logarithm.requires_grad else 1
    return [_signed_pivots(factors, exchanges).prod(-1) * growth, factors, exchanges]


def _solve(matrix: Tensor, columns: Tensor, left: bool = True, check_errors: bool = False) -> list[Tensor]:
    vector = columns.dim() == 2 or columns.shape[1:] == matrix.shape[1:-1]
    matrix, columns = _aligned(matrix, columns.unsqueeze(-1) if vector else columns)
    factors, exchanges, failed = _lu(matrix if left else matrix.mT)
    if left:
        solution = _Solve.apply(matrix, columns, factors, exchanges)
    else:
        solution = _Solve.apply(matrix.mT, columns.mT, factors, exchanges).mT
    return [solution.squeeze(-1) if vector else solution, factors, exchanges, failed]


def _inverse(matrix: Tensor, check_errors: bool = False) -> list[Tensor]:
    factors, exchanges, failed = _lu(matrix)
    return [_Solve.apply(matrix, _identity(matrix), factors, exchanges), failed]


def _solve_triangular(matrix: Tensor, columns: Tensor, **options: bool) -> Tensor:
    return torch.linalg.solve_triangular(*_aligned(matrix, columns), **options)


def _cholesky_solve(columns: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    lower = factor.mT if upper else factor
    return _solve_triangular(lower.mT, _solve_triangular(lower, columns, upper=False), upper=True)


def _cholesky_inverse(factor: Tensor, upper: bool = False) -> Tensor:
    inverse = _solve_triangular(factor.mT if upper else factor, _identity(factor), upper=False)
    # Torch raises if any of a row's matrices is singular.
    singular = (factor.diagonal(0, -2, -1) == 0).flatten(1).any(1)
    return (inverse.mT @ inverse).masked_fill(singular.reshape(-1, *[1] * (factor.dim() - 1)), torch.nan)


# The replacement for each ATen operation, by name. `operations.Mapped` prefers these to `vmap`.
BATCHED: dict[str, Callable[..., Any]] = {
    "_linalg_slogdet": _slogdet,
    "_linalg_det": _det,
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": _inverse,
    "linalg_solve_triangular": _solve_triangular,
    "cholesky_solve": _cholesky_solve,
    "cholesky_inverse": _cholesky_inverse,
    "linalg_matrix_exp": _Exponential.apply,
}
