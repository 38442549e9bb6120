"""The cross-entropy method (Rubinstein, 1999), for log-densities that have no gradient, or have noisy values.

Each iteration draws a population from a Gaussian, and refits the Gaussian to it with importance weights,
which are tempered until their effective sample size (ESS) is large enough. Once they need no tempering, the
fit estimates the mean and covariance of a mode. It runs a batch of such populations at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

#: The most iterations, which bounds the cost if a fit never settles.
MOST_ITERATIONS = 50
#: Microseconds of eager torch for an iteration's own operations.
OVERHEAD = 400.0
# Stop after this many converged iterations in a row. More of them average out more noise.
_SETTLED = 4
# The base size of a population. A larger one gives a steadier fit, at a higher cost.
_POINTS = 12
# Further points for each coordinate, since a larger covariance needs more.
_EACH = 4
# Weights are tempered until their ESS is this share of the points, so that a few do not decide the fit.
_COUNTING = 0.25
# Points are drawn this much wider than the fit, so that they cover the target's tails.
_WIDER = 1.2
# The least share of the old covariance in the new one, which keeps it positive definite.
_MEMORY = 0.35
# An iteration counts as converged if its tempering exponent is at least this, so the fit is near the target.
_ARRIVED = 0.5
# It must also have a weighted variance below this, in units of the fit's.
_WIDENING = 1.3


class Fits(NamedTuple):
    """Each population's mean, Cholesky factor, and typical log-density."""

    centres: Tensor
    factors: Tensor
    values: Tensor
    converged: Tensor


def population(size: int, noisy: bool) -> int:
    """The number of points in one iteration of one population."""
    return (_POINTS + _EACH * size) * (1 + noisy)


def _tempered(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Normalised weights `[population, point]`, and the largest exponent on a grid that leaves enough ESS."""
    powers = 2 ** -torch.arange(0, 60, 0.5).to(log_weights)
    weights = (powers[:, None, None] * log_weights).softmax(2)
    wanted = (0.7 * log_weights.isfinite().sum(1)).clamp(max=_COUNTING * log_weights.shape[1])
    first = (weights.square().sum(2) * wanted > 1).sum(0).clamp(max=len(powers) - 1)
    return weights[first, torch.arange(len(first), device=first.device)].nan_to_num(0.0), powers[first]


def cross_entropy_method(
    function: Callable[[Tensor, Tensor], Tensor],
    starts: Tensor,
    scale: Tensor,
    noisy: bool,
    going: Callable[[int], int],
) -> Fits:
    """Fit a Gaussian from each of `starts`, with the standard deviations `scale` at first.

    `function` maps points and the numbers of their starts to log-densities. Before each iteration,
    `going(count)` says how many of the `count` populations may go on. The highest do.
    """
    (count, size), rows = starts.shape, torch.arange(len(starts), device=starts.device)
    centres, factors = starts.clone(), scale.diag().expand(count, -1, -1).clone()
    values, arrived, points = function(starts, rows), starts.new_zeros(count), population(size, noisy)
    identity = torch.eye(size).to(starts)
    for _ in range(MOST_ITERATIONS if size else 0):
        rows = rows[arrived[rows] < _SETTLED]
        if not len(rows := rows[values[rows].argsort(descending=True)[: going(len(rows))]]):
            break
        white = _WIDER * torch.randn(len(rows), points // 2, size, dtype=starts.dtype, device=starts.device)
        white = torch.cat([white, -white], 1)
        drawn = centres[rows, None] + white @ factors[rows].mT
        found = function(drawn.flatten(0, 1), rows.repeat_interleave(points)).unflatten(0, (-1, points))
        weights, power = _tempered(found + white.square().sum(-1) / (2 * _WIDER**2))
        lost = found.isfinite().sum(1) < 2
        weights = weights * ~lost[:, None]
        # Scatter is taken about the old centre, so that the fit stretches in its direction of travel.
        scatter = (weights[..., None] * white).mT @ white
        # A fit that is much too narrow has even weights too, but they widen it.
        close = (power >= _ARRIVED) & ~lost & (scatter.diagonal(dim1=1, dim2=2).mean(1) < _WIDENING)
        arrived[rows] = streak = torch.where(close, arrived[rows] + 1, (arrived[rows] - 1).clamp(min=0))
        rate = ((1 - _MEMORY) / (streak - 1).clamp(min=1).sqrt())[:, None]
        shift = (weights[:, None] @ white @ factors[rows].mT)[:, 0]
        centres[rows] += shift * torch.where(streak[:, None] > 0, rate, 1.0)
        factors[rows] = factors[rows] @ torch.linalg.cholesky(
            identity + rate[..., None] * (scatter - identity)
        )
        values[rows] = torch.where(lost, values[rows], (weights * found.nan_to_num(0.0, 0.0, 0.0)).sum(1))
    return Fits(centres, factors, values, (arrived > 1) | (not size))
