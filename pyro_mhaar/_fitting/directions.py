"""Sharpens the directions of HMC's metric by the block Lanczos method (Golub and Underwood, 1977).

With hardly more draws than coordinates, a direction that is fitted to the draws is partly noise. Its variance
must then be shrunk, and a ridge such as that between an intercept and its random effects is crossed slowly.
Products with the mean Hessian have no such noise, and a few of them turn the direction onto the ridge.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from pyro_mhaar._core.transforms.metric import Metric, principal_axes

#: Maps positions and the numbers of the draws that they are near to the log-density's gradients there.
Gradients = Callable[[Tensor, Tensor], Tensor]
# A direction is sharpened if the metric changes its variance by this factor, either way.
_NOTABLE = 2.0
# The most such directions. Each costs `_BLOCKS` times `_DRAWS` gradients.
_MOST = 8
# Further directions that are kept, since one ridge may be spread over several eigenvectors.
_SPARE = 4
# The blocks of the Krylov subspace. The rest of the spectrum is near 1, so few are needed.
_BLOCKS = 4
# The draws over which the Hessian is averaged.
_DRAWS = 12
# The finite-difference step, in units of the metric's diagonal.
_STEP = 1e-3
# With this many draws for each coordinate, the directions are sharp already.
_ENOUGH_DRAWS = 4


def sharpening_cost(metric: Metric, draws: int) -> int:
    """The gradients that `sharpened` needs for a metric from so many `draws`. 0 if it has nothing to gain."""
    notable = int((metric.stretch.log().abs() > math.log(_NOTABLE)).sum())
    count, size = min(notable, _MOST), len(metric.scale)
    noisy = draws < _ENOUGH_DRAWS * size and size > len(metric.basis)
    return _BLOCKS * _DRAWS * count * noisy


def sharpened(metric: Metric, positions: Tensor, gradients: Tensor, gradients_at: Gradients) -> Metric:
    """The `metric` of these draws, with its most notable directions and their variances fitted anew."""
    count, scale = sharpening_cost(metric, len(positions)) // (_BLOCKS * _DRAWS), metric.scale
    rows = ((torch.arange(_DRAWS, device=scale.device) * 2 + 1) * len(positions) // (2 * _DRAWS)).repeat(
        count
    )

    def times_hessian(block: Tensor) -> Tensor:
        moved = positions[rows] + _STEP * scale * block.repeat_interleave(_DRAWS, 0)
        falls = (gradients[rows] - gradients_at(moved, rows)) * scale / _STEP
        return falls.nan_to_num(0.0, 0.0, 0.0).unflatten(0, (count, _DRAWS)).mean(1)

    basis = metric.basis[:count]
    products = times_hessian(basis)
    for _ in range(_BLOCKS - 1):
        block = _orthogonal_to(basis, products[-count:])
        basis, products = torch.cat([basis, block]), torch.cat([products, times_hessian(block)])
    projected = basis @ products.mT
    found = torch.linalg.eigh((projected + projected.mT) / 2).eigenvectors.mT @ basis

    # The draws choose among these and give their variances, since the Hessian at a few says little of a tail.
    x, g = (positions - positions.mean(0)) / scale, (gradients - gradients.mean(0)) * scale
    ratios = ((x @ found.mT).std(0) / (g @ found.mT).std(0)).log().abs().nan_to_num(0.0, 0.0)
    found = found[ratios.topk(min(count + _SPARE, len(found), len(metric.basis))).indices]
    stretch, axes = principal_axes(x @ found.mT, g @ found.mT, 0.0)
    found, kept = axes.mT @ found, slice(count, len(metric.basis) - len(found) + count)
    others = _orthogonal_to(found, metric.basis[kept])
    return Metric(scale, torch.cat([found, others]), torch.cat([stretch, metric.stretch[kept]]))


def _orthogonal_to(basis: Tensor, rows: Tensor) -> Tensor:
    """The `rows`, made orthonormal to those of `basis` and to each other."""
    return torch.linalg.qr(torch.cat([basis, rows]).mT).Q.mT[len(basis) :]
