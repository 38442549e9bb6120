"""A Gaussian approximation to a log-density around a point, and the mass there by importance sampling.

The Hessian comes from differences of the gradient over half a standard deviation. So long a step smooths
over kinks, and sees the walls beside a flat stretch.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

#: Maps positions `[point, coordinate]` to log-densities and their gradients.
Function = Callable[[Tensor], tuple[Tensor, Tensor]]
#: The most coordinates for a dense covariance, whose every update takes a gradient for each.
LARGEST_DENSE = 600
# The finite-difference step, in standard deviations.
_STEP = 0.5
# The most updates of a fit. Each corrects the scales by a limited factor.
_ROUNDS = 10
# A fit has settled when no variance is off by more than this factor.
_SETTLED = 3.0
# An axis is only rescaled, with no regard to the others, while its curvature is off by this factor.
_FAR_OFF = 30.0
# The most by which one update may lengthen an axis. The density may fall off a cliff beyond a flat stretch.
_LENGTHENING = 5.0
# The most by which it may shorten one. The curvature may have been measured far out in a steep tail.
_SHORTENING = 30.0
# Pairs of opposite random steps in an update of a diagonal fit.
_PROBES = 6


class Gaussian(NamedTuple):
    """A mean, and a square root of the covariance: a matrix, or a vector if it is diagonal."""

    centre: Tensor
    factor: Tensor

    def colour(self, white: Tensor) -> Tensor:
        return white * self.factor if self.factor.dim() == 1 else white @ self.factor.mT

    def distances(self, points: Tensor) -> Tensor:
        """Squared Mahalanobis distances."""
        offsets = points - self.centre
        if self.factor.dim() == 1:
            return (offsets / self.factor).square().sum(-1)
        return torch.linalg.solve_ex(self.factor, offsets.mT).result.square().sum(0).nan_to_num(torch.inf)

    @property
    def log_volume(self) -> float:
        return float(self.factor.log().sum() if self.factor.dim() == 1 else self.factor.slogdet().logabsdet)


def _rescaling(curvature: Tensor) -> Tensor:
    """The factor that would bring each curvature to 1, within limits. One that is not finite shortens."""
    return curvature.abs().rsqrt().nan_to_num(0.0).clamp(1 / _SHORTENING, _LENGTHENING)


def fit_dense(
    function: Function, centre: Tensor, factor: Tensor, going: Callable[[int], bool], noisy: bool = False
) -> Gaussian:
    """The Laplace approximation, with the Hessian's eigenvalues taken in absolute value.

    `factor` is a guess at the covariance's square root. `going(count)` is asked before each later update.
    """
    size = len(centre)
    for done in range(_ROUNDS if size else 0):
        if done and not going(2 * size):
            break
        values, gradients = function(centre + _STEP * torch.cat([0 * factor[:1], factor.mT, -factor.mT]))
        drops, changes = (
            (values[0] - values[1:]).view(2, size),
            (gradients[0] - gradients[1:]).view(2, size, size),
        )
        # A mode may lie on a bound of the support, and then only one side counts.
        inside = drops.isfinite()
        sides = inside.sum(0)
        changes = torch.where(inside[..., None], changes, 0.0)
        hessian = (changes[0] - changes[1]) @ factor / (_STEP * sides[:, None])
        by_values = 2 * torch.where(inside, drops, 0.0).sum(0) / (sides * _STEP**2)
        # The values show a drop that the gradient misses, as at a step. But their noise would pass for one.
        curvature = hessian.diagonal().abs().maximum(0 * by_values if noisy else by_values)
        # In the later updates axes only shrink, or one could swing between a flat stretch and a steep one.
        rescaling = _rescaling(curvature).clamp(max=_LENGTHENING if done < _ROUNDS - 3 else 1.0)
        if not (hessian.isfinite().all() and (curvature < _FAR_OFF).all()):
            factor = factor * rescaling
            continue
        hessian = (hessian + hessian.mT) / 2 + (curvature - hessian.diagonal()).diag()
        eigenvalues, vectors = torch.linalg.eigh(hessian * rescaling * rescaling[:, None])
        stretch = _rescaling(eigenvalues)
        factor = (factor * rescaling) @ (vectors * stretch)
        if torch.cat([rescaling, stretch]).log().abs().max() < math.log(_SETTLED) / 2:
            break
    return Gaussian(centre, factor)


def fit_diagonal(function: Function, centre: Tensor, scale: Tensor, going: Callable[[int], bool]) -> Gaussian:
    """Standard deviations at which a random step changes each standardised gradient by about as much."""
    for done in range(_ROUNDS):
        if done and not going(2 * _PROBES):
            break
        steps = (
            _STEP * scale * torch.randn(_PROBES, len(centre), dtype=scale.dtype, device=scale.device).sign()
        )
        values, gradients = function(centre + torch.cat([steps, -steps]))
        if not (inside := values.isfinite().view(2, -1).all(0)).any():
            scale = scale / _LENGTHENING
            continue
        changes = torch.sub(*gradients.chunk(2))[inside] * scale / (2 * _STEP)
        rescaling = _rescaling(changes.square().mean(0).sqrt())
        scale = scale * rescaling.clamp(max=_LENGTHENING if done < _ROUNDS - 3 else 1.0)
        if rescaling.log().abs().max() < math.log(_SETTLED) / 2:
            break
    return Gaussian(centre, scale)


def log_mass(log_density: Callable[[Tensor], Tensor], fit: Gaussian, count: int) -> tuple[float, float]:
    """The log of the mass around the fit, up to a constant, and a rough size of its error.

    It is an importance sampling estimate from `count` draws. The largest weights are truncated, or one draw
    that strayed into another mode would decide.
    """
    white = torch.randn(count // 2, len(fit.centre), dtype=fit.centre.dtype, device=fit.centre.device)
    white = torch.cat([white, -white])
    weights = log_density(fit.centre + fit.colour(white)) + white.square().sum(1) / 2 + fit.log_volume
    if not len(finite := weights[weights.isfinite()].sort().values):
        return -math.inf, 0.0
    estimate = float(finite.clamp(max=finite[-1 - len(finite) // 16]).logsumexp(0)) - math.log(count)
    # Where the fit is good, the weights are all alike. A few very small ones do no harm.
    spread = float(finite[-1 - len(finite) // 16] - finite[3 * len(finite) // 4])
    # Where walls cut the fit off, most weights vanish, but the estimate is off only by the lost volume.
    return estimate, min(spread, 1 + len(fit.centre) ** 0.5)
