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
# The most such directions.
_MOST = 8
# A coordinate is a start too if fixing the others shrinks its standard deviation by this factor.
_INFLATED = 1.5
# The most such coordinates.
_MOST_AXES = 4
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
# The fewest distinct draws that can give the variances of all those directions.
_FEWEST_DISTINCT = 2 * (_MOST + _MOST_AXES + _SPARE)
#: The gradients that `sharpened` needs for each starting direction.
GRADIENTS_EACH = _BLOCKS * _DRAWS


def starting_directions(metric: Metric, positions: Tensor, gradients: Tensor) -> Tensor:
    """Rows from which to sharpen the `metric` of these draws. There are none if it has nothing to gain.

    First come the coordinates that the others predict best, and then the metric's notable directions. Among
    thousands of effects the draws may not show a ridge at all, but its intercept is such a coordinate.
    """
    size = len(metric.scale)
    if len(positions) >= _ENOUGH_DRAWS * size or size <= len(metric.basis):
        return metric.basis[:0]
    if len(positions[:, 0].unique()) < _FEWEST_DISTINCT:
        return metric.basis[:0]
    # For a normal distribution this is the marginal standard deviation over the conditional one.
    inflation, places = (positions.std(0) * gradients.std(0)).nan_to_num(0.0, 0.0).topk(_MOST_AXES)
    axes = positions.new_zeros(_MOST_AXES, size).scatter(1, places[:, None], 1.0)[inflation > _INFLATED]
    notable = int((metric.stretch.log().abs() > math.log(_NOTABLE)).sum())
    return torch.cat([axes, metric.basis[: min(notable, _MOST)]])


def sharpened(
    metric: Metric, starts: Tensor, positions: Tensor, gradients: Tensor, gradients_at: Gradients
) -> Metric:
    """The `metric` of these draws, with its main directions found anew from the `starts`."""
    count, scale = len(starts), metric.scale
    rows = (torch.arange(_DRAWS, device=scale.device) * 2 + 1) * len(positions) // (2 * _DRAWS)
    rows = rows.repeat(count)

    def times_hessian(block: Tensor) -> Tensor:
        moved = positions[rows] + _STEP * scale * block.repeat_interleave(_DRAWS, 0)
        falls = (gradients[rows] - gradients_at(moved, rows)) * scale / _STEP
        return falls.nan_to_num(0.0, 0.0, 0.0).unflatten(0, (count, _DRAWS)).mean(1)

    basis = _orthogonal_to(starts[:0], starts)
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
    found = axes.mT @ found
    # The old directions that fill the rest are those that matter most, and that the new ones do not replace.
    merit = metric.stretch.log().abs() * (1 - (metric.basis @ found.mT).square().sum(1)).square()
    kept = merit.topk(len(metric.basis) - len(found)).indices
    others = _orthogonal_to(found, metric.basis[kept])
    return Metric(scale, torch.cat([found, others]), torch.cat([stretch, metric.stretch[kept]]))


def _orthogonal_to(basis: Tensor, rows: Tensor) -> Tensor:
    """The `rows`, made orthonormal to those of `basis` and to each other."""
    return torch.linalg.qr(torch.cat([basis, rows]).mT).Q.mT[len(basis) :]
