"""Climbs a noisy surface, which has no curvature to measure, by clouds of weighted points.

Weights are tempered until enough points count. Once they need no tempering, the clouds are importance
samples, and give the posterior's mean and covariance.
"""

import torch
from torch import Tensor

from .newton import Surface

_MOST_CLOUDS, _SETTLED_CLOUDS = 40, 4
# A cloud's points, and more for each parameter; the share of them that must count; its width over the fit's.
_POINTS, _EACH, _COUNTING, _WIDER = 32, 8, 0.2, 1.2
# The share of the old covariance in the new, and the least power of the weights in a cloud that has arrived.
_MEMORY, _ARRIVED = 0.35, 0.5


def _tempered(log_weights: Tensor) -> tuple[Tensor, float]:
    """Weights that add up to 1, and the power to which they were raised."""
    powers = 2 ** -torch.arange(0, 40, 0.5).to(log_weights)
    weights = (powers[:, None] * log_weights).softmax(1)
    wanted = min(_COUNTING * len(log_weights), 0.7 * int(log_weights.isfinite().sum()))
    first = int((weights.square().sum(1) * wanted > 1).sum().clamp(max=len(powers) - 1))
    return weights[first], float(powers[first])


def cross_entropy_method(surface: Surface, centre: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """A centre, and a root of the covariance."""
    sqrt_cov, arrived = scale.diag(), 0
    for _ in range(_MOST_CLOUDS):
        white = _WIDER * torch.randn(_POINTS + _EACH * len(centre), len(centre)).to(centre)
        heights = surface(centre + white @ sqrt_cov.mT)
        if heights.isfinite().sum() < 2:
            sqrt_cov = sqrt_cov / 2
            continue
        weights, power = _tempered(heights + white.square().sum(-1) / (2 * _WIDER**2))
        arrived = arrived + 1 if power >= _ARRIVED else 0
        # Around the old centre, so that the cloud stretches along the way that it is going.
        scatter, pace = (weights[:, None] * white).mT @ white, (1 - _MEMORY) / max(arrived - 1, 1) ** 0.5
        covariance = torch.eye(len(centre)).to(centre).lerp(scatter, pace)
        centre = centre + sqrt_cov @ (weights @ white) * (pace if arrived else 1.0)
        sqrt_cov = sqrt_cov @ torch.linalg.cholesky(covariance)
        if arrived >= _SETTLED_CLOUDS:
            break
    return centre, sqrt_cov
