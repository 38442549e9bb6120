"""Sums and matrix products of weights that are held as logarithms, so that none is lost to underflow."""

import functools
import math

import torch
from torch import Tensor

from pyro_mhaar._model.program.staging import Scanning, stage

# Converts natural logarithms to base 2, for `exp2`.
_LOG2_E = math.log2(math.e)
# Terms of a matrix product held at once for each entry of the result. More take memory but save operations.
_TERMS_AT_ONCE = 8
# Up to this size, summing the terms of a matrix product one by one is as fast as BLAS.
_SMALL_MATRIX = 3
# Terms that underflowed are under 1e-307, so they cannot have changed a sum that is above this.
_TRUSTED_SUM = 1e-280


def scaled(log_weights: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The weights divided by their largest along `dim`, and the logarithm of that largest."""
    peak = log_weights.amax(dim, keepdim=True).clamp(min=-1e300)
    # Unlike `exp`, `exp2` is no slower where it underflows. Subtract first: near -1e20, the rounding error of
    # a product would overflow.
    return (log_weights - peak).mul_(_LOG2_E).exp2(), peak


def log_sum(log_weights: Tensor, dim: int) -> Tensor:
    """`torch.logsumexp`, at the same speed however small the weights are."""
    weights, peak = scaled(log_weights, dim)
    return weights.sum(dim).log() + peak.squeeze(dim)


def log_matmul(left: Tensor, right: Tensor) -> Tensor:
    """log(exp(left) exp(right)), for square matrices `[chain, point, row, column, step, series]`.

    Every entry is right to rounding, however far below the others it is.
    """
    # BLAS needs a look at the result, which compiled code cannot take and a GPU would have to wait for.
    if left.shape[2] > _SMALL_MATRIX and left.is_cpu and not isinstance(stage(), Scanning):
        left, right = (each.permute(0, 1, 4, 5, 2, 3) for each in (left, right))
        return _by_blas(left, right).permute(0, 1, 4, 5, 2, 3)
    parts = [
        log_sum(columns.unsqueeze(4) + rows.unsqueeze(2), 3)
        for columns, rows in zip(left.split(_TERMS_AT_ONCE, 3), right.split(_TERMS_AT_ONCE, 2))
    ]
    return functools.reduce(torch.logaddexp, parts)


def _by_blas(left: Tensor, right: Tensor) -> Tensor:
    """Multiplies the scaled weights, then recomputes by log-sum-exp the entries that may have underflowed."""
    (rows, row_peak), (columns, column_peak) = scaled(left, -1), scaled(right, -2)
    sums = rows @ columns
    product = sums.log().add_(row_peak).add_(column_peak)
    if sums.amin() >= _TRUSTED_SUM:
        return product
    # An entry with no positive term is truly zero.
    possible = (left > -torch.inf).float() @ (right > -torch.inf).float() > 0
    underflowed = (possible & (sums < _TRUSTED_SUM)).nonzero()
    for entries in underflowed.split(max(sums.numel() // sums.shape[-1], 1024)):
        *matrix, row, column = entries.unbind(1)
        product[*matrix, row, column] = log_sum(left[*matrix, row] + right.mT[*matrix, column], -1)
    return product
