"""The cross-entropy method (Rubinstein, 1999): fits a Gaussian to a log-density that has noisy values.

Noise rules out finite differences. So each iteration draws points from the Gaussian and refits it to them
with importance weights, which are tempered until their effective sample size (ESS) is large enough. Once they
need no tempering, the fit estimates the posterior's mean and covariance.
"""

import torch
from torch import Tensor

from .newton import Surface

# The most iterations, which bounds the cost if the fit never settles.
_MOST_CLOUDS = 40
# Stop after this many converged iterations in a row. More of them average out more noise.
_SETTLED_CLOUDS = 4
# The base number of points in an iteration. More give a steadier fit, at a higher cost.
_POINTS = 32
# Further points for each parameter, since a larger covariance needs more.
_EACH = 8
# Weights are tempered until their ESS is this share of the points, so that a few do not decide the fit.
_COUNTING = 0.2
# Points are drawn this much wider than the fit, so that they cover the target's tails.
_WIDER = 1.2
# The least share of the old covariance in the new one, which keeps it positive definite.
_MEMORY = 0.35
# An iteration counts as converged if its tempering exponent is at least this, so the fit is near the target.
_ARRIVED = 0.5


def _tempered(log_weights: Tensor) -> tuple[Tensor, float]:
    """Normalised weights, and their exponent: the largest on a grid that leaves a large enough ESS."""
    powers = 2 ** -torch.arange(0, 40, 0.5).to(log_weights)
    weights = (powers[:, None] * log_weights).softmax(1)
    wanted = min(_COUNTING * len(log_weights), 0.7 * int(log_weights.isfinite().sum()))
    first = int((weights.square().sum(1) * wanted > 1).sum().clamp(max=len(powers) - 1))
    return weights[first], float(powers[first])


def cross_entropy_method(surface: Surface, centre: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The fitted Gaussian's mean and Cholesky factor, starting from `centre` and the diagonal `scale`."""
    sqrt_cov, arrived = scale.diag(), 0
    for _ in range(_MOST_CLOUDS):
        white = _WIDER * torch.randn(_POINTS + _EACH * len(centre), len(centre)).to(centre)
        heights = surface(centre + white @ sqrt_cov.mT)
        if heights.isfinite().sum() < 2:
            sqrt_cov = sqrt_cov / 2
            continue
        weights, power = _tempered(heights + white.square().sum(-1) / (2 * _WIDER**2))
        arrived = arrived + 1 if power >= _ARRIVED else 0
        # Scatter is taken about the old centre, so that the fit stretches in its direction of travel.
        scatter, pace = (weights[:, None] * white).mT @ white, (1 - _MEMORY) / max(arrived - 1, 1) ** 0.5
        covariance = torch.eye(len(centre)).to(centre).lerp(scatter, pace)
        centre = centre + sqrt_cov @ (weights @ white) * (pace if arrived else 1.0)
        sqrt_cov = sqrt_cov @ torch.linalg.cholesky(covariance)
        if arrived >= _SETTLED_CLOUDS:
            break
    return centre, sqrt_cov
