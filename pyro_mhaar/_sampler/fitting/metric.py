"""Fits the metric of Hamiltonian moves to draws and the slopes at them.

For a normal law the covariance of the slopes is the inverse of that of the draws. Using both gives the right
scales from a few draws, even from a chain that has not yet crossed the posterior.
"""

import torch
from torch import Tensor

from pyro_mhaar._moves.hamiltonian import Metric

#: The most directions that get a scale of their own. With no more coordinates than that, the metric is dense.
MOST_DIRECTIONS = 48
_TINY, _RIDGE = 1e-150, 0.1


def _power(matrix: Tensor, power: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp(min=_TINY) ** power) @ vectors.mT


def fit_metric(positions: Tensor, slopes: Tensor) -> Metric:
    """Both are `[draw, coordinate]`."""
    count, size = positions.shape
    x, g = positions - positions.mean(0), slopes - slopes.mean(0)
    spread, steepness = x.square().mean(0).sqrt(), g.square().mean(0).sqrt()
    # A coordinate may have no slope, or may not have moved.
    scale = torch.where(steepness * spread > 1e-6, (spread / steepness).sqrt(), spread)
    scale = torch.where(spread > 0, scale, 1 / slopes.square().mean(0).sqrt().clamp(min=1.0)).nan_to_num(
        1.0, 1.0
    )
    x, g = (x / scale).nan_to_num(0.0, 0.0, 0.0), (g * scale).nan_to_num(0.0, 0.0, 0.0)
    span = torch.linalg.qr(torch.cat([x, g]).mT).Q if size > 2 * count else torch.eye(size).to(x)
    x, g = x @ span, g @ span
    # The fewer the draws, the more of their covariance is noise.
    ridge = (1e-8 + _RIDGE * min(size / count, 1.0) ** 2) * torch.eye(x.shape[1]).to(x)
    draws, pulls = x.mT @ x / count + ridge, g.mT @ g / count + ridge
    root, inverse = _power(pulls, 0.5), _power(pulls, -0.5)
    values, vectors = torch.linalg.eigh(inverse @ _power(root @ draws @ root, 0.5) @ inverse)
    logs = values.clamp(1e-12, 1e12).log()
    order = logs.abs().argsort(descending=True)[:MOST_DIRECTIONS]
    basis, stretch = x.new_zeros(min(size, MOST_DIRECTIONS), size), x.new_ones(min(size, MOST_DIRECTIONS))
    basis[: len(order)], stretch[: len(order)] = (span @ vectors[:, order]).mT, logs[order].exp()
    return Metric(scale, basis, stretch)
