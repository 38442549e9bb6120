"""Newton's method on finite differences, which gives a Laplace approximation to the posterior.

A random walk would need many thousands of steps to learn a badly scaled covariance. Differences over half a
standard deviation need no gradients, and smooth over kinks.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

#: A log-density of a batch of parameter vectors, from `[point, parameter]` to `[point]`.
Surface = Callable[[Tensor], Tensor]
# The finite-difference step, in standard deviations. It is long so as to smooth over kinks.
_STEP = 0.5
# A failed line search is repeated with far shorter steps if the whitened gradient's norm exceeds this.
_STEEP = 30.0
# The most Newton iterations, which bounds the cost if they do not converge.
_ROUNDS = 40
# After this many iterations `surface_at` is given the covariance, to build a better but dearer surface.
_PATIENCE = 4
# The budget of one optimisation, by the cost model. It trades set-up time against a precise fit.
_MICROSECONDS = 6e6
# A fit that loses this much in both log volume and log mass, plus a half for each parameter, has collapsed
# into the neck of a funnel.
_COLLAPSE = 10.0


class LaplaceFit(NamedTuple):
    """A Gaussian fit with covariance `sqrt_cov @ sqrt_cov.mT`. The factor need not be triangular.

    `score` ranks fits. It is the log-density at the centre, or for a `fixed` surface an estimate of the
    evidence lower bound (ELBO), up to a constant.
    """

    centre: Tensor
    sqrt_cov: Tensor
    score: float


def _bend(surface: Surface, theta: Tensor, axes: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
    """The first and minus the second derivative along each row of `axes`. `level` is the value at `theta`."""
    up, down = surface(theta + _STEP * torch.cat([axes, -axes])).chunk(2)
    return (up - down) / (2 * _STEP), (2 * level - up - down) / _STEP**2


def _rescale(surface: Surface, theta: Tensor, axes: Tensor, level: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`axes` rescaled until the curvature along each is near 1, and the gradient and curvature along them."""
    axes = axes.clone()
    gradient, curvature = _bend(surface, theta, axes, level)
    for attempt in range(10):
        size = curvature.abs()
        # The last attempts only shrink, or an axis could swing between a flat stretch and a steep one.
        wrong = ~size.isfinite() | (size > 5) | ((size < 0.2) & (attempt < 5))
        if not wrong.any():
            break
        axes[wrong] *= torch.where(size.isfinite(), size.rsqrt().clamp(0.05, 5), 0.25)[wrong, None]
        gradient[wrong], curvature[wrong] = _bend(surface, theta, axes[wrong], level)
    return axes, gradient, curvature


def _hessian(surface: Surface, theta: Tensor, axes: Tensor, level: Tensor, curvature: Tensor) -> Tensor:
    """Minus the Hessian in the basis `axes`, given its diagonal `curvature`."""
    hessian = torch.zeros_like(axes)
    pairs = torch.tril_indices(len(axes), len(axes), -1, device=axes.device)
    for first, second in pairs.split(2048, 1) if len(axes) > 1 else ():
        both = _bend(surface, theta, axes[first] + axes[second], level)[1]
        hessian[first, second] = ((both - curvature[first] - curvature[second]) / 2).nan_to_num(0.0, 0.0, 0.0)
    return hessian + hessian.mT + curvature.diag()


def _before_a_collapse(path: list[LaplaceFit]) -> LaplaceFit:
    """The last fit of `path`, or the one of most mass if the last has collapsed into a funnel's neck."""
    volumes = torch.stack([laplace.sqrt_cov for laplace in path]).slogdet().logabsdet
    masses = volumes + volumes.new_tensor([laplace.score for laplace in path])
    best = int(masses.argmax())
    lost = min(masses[best] - masses[-1], volumes[best] - volumes[-1])
    return path[best if lost > _COLLAPSE + len(path[0].centre) / 2 else -1]


def climb(
    surface_at: Callable[[Tensor, Tensor | None], Surface],
    theta: Tensor,
    cost: float,
    fixed: bool,
    scale: Tensor | None = None,
    effort: float = 1.0,
) -> LaplaceFit | None:
    """Maximise a log-density from `theta`, and return a Laplace fit, or None if no iteration succeeds.

    `surface_at` gives a log-density that is accurate near a point, at `cost` microseconds a value. If
    convergence is slow, it is also given a square root of the covariance so far. `scale` is a first guess at
    the standard deviations, and `effort` scales the budget.

    A density can peak in the neck of a funnel, far from its mass. So if the surface is `fixed`, the same at
    every point, the iterate with the best ELBO is returned. If not, scores compare only roughly, and the last
    is returned unless it has collapsed.
    """
    size, budget = len(theta), _MICROSECONDS * effort
    full = size * size * cost < min(budget, _MICROSECONDS / 3)
    rounds = min(_ROUNDS, int(budget / (cost * (size * size * full + 4 * size + 30))))
    axes = (torch.full_like(theta, 0.1) if scale is None else scale).diag()
    lengths = torch.cat([theta.new_zeros(1), 2.0 ** torch.arange(-7, 3).to(theta)])
    noise = torch.randn(8, size, dtype=theta.dtype, device=theta.device)
    path: list[LaplaceFit] = []
    for done in range(max(rounds, 6) if size * cost < _MICROSECONDS else 0):
        surface = surface_at(theta, axes.mT if done >= _PATIENCE and effort == 1 else None)
        level = surface(theta[None])[0]
        axes, gradient, curvature = _rescale(surface, theta, axes, level)
        if not (gradient + curvature).isfinite().all():
            break
        hessian = _hessian(surface, theta, axes, level, curvature) if full else curvature.diag()
        values, vectors = torch.linalg.eigh(hessian) if full else (curvature, torch.eye(size).to(theta))
        whitening = vectors.mT * values.abs().clamp(min=0.02).rsqrt()[:, None]
        axes = whitening @ axes
        newton = (whitening @ gradient) @ axes
        trials = theta + lengths[:, None] * newton
        gain, chosen = (surface(trials) - level).max(0)
        if gain <= 0 and (whitening @ gradient).norm() > _STEEP:
            # Where the log-density is nearly linear, even the shortest of those steps can overshoot the mode.
            trials = theta + lengths[:, None] ** 3 / 2**13 * newton
            gain, chosen = (surface(trials) - level).max(0)
        theta, score = trials[chosen], float(level + gain)
        if fixed:
            around = surface(theta + torch.cat([noise, -noise]) @ axes).clamp(min=score - 10 * size - 100)
            score = float(around.mean() + axes.slogdet().logabsdet)
        path.append(LaplaceFit(theta, axes.mT, score))
        if gain < 0.1 and values.abs().log().abs().max() < math.log(3):
            break
    if fixed or not path:
        return max(path, key=lambda laplace: laplace.score, default=None)
    return _before_a_collapse(path)
