"""Newton's method on finite differences: a quick way to the posterior's bulk, and to its covariance.

A random walk would need many thousands of steps to learn a badly scaled covariance. Differences over half a
standard deviation need no gradients, and smooth over kinks.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

#: A log-density of a batch of parameter vectors.
Surface = Callable[[Tensor], Tensor]
_STEP, _STEEP = 0.5, 30.0
_ROUNDS, _PATIENCE = 40, 4
_MICROSECONDS = 6e6
# A climb that loses this much log volume and log mass, and a half more for each parameter, is in a neck.
_COLLAPSE = 10.0


class LaplaceFit(NamedTuple):
    centre: Tensor
    sqrt_cov: Tensor
    score: float


def _bend(surface: Surface, theta: Tensor, axes: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
    """The slope and the downward curvature along each row of `axes`."""
    up, down = surface(theta + _STEP * torch.cat([axes, -axes])).chunk(2)
    return (up - down) / (2 * _STEP), (2 * level - up - down) / _STEP**2


def _rescale(surface: Surface, theta: Tensor, axes: Tensor, level: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Stretch each axis until the curvature along it is near 1."""
    axes = axes.clone()
    gradient, curvature = _bend(surface, theta, axes, level)
    for attempt in range(10):
        size = curvature.abs()
        # Only shrink at the end, or an axis could swing between a flat stretch and a wall.
        wrong = ~size.isfinite() | (size > 5) | ((size < 0.2) & (attempt < 5))
        if not wrong.any():
            break
        axes[wrong] *= torch.where(size.isfinite(), size.rsqrt().clamp(0.05, 5), 0.25)[wrong, None]
        gradient[wrong], curvature[wrong] = _bend(surface, theta, axes[wrong], level)
    return axes, gradient, curvature


def _hessian(surface: Surface, theta: Tensor, axes: Tensor, level: Tensor, curvature: Tensor) -> Tensor:
    hessian = torch.zeros_like(axes)
    pairs = torch.tril_indices(len(axes), len(axes), -1, device=axes.device)
    for first, second in pairs.split(2048, 1) if len(axes) > 1 else ():
        both = _bend(surface, theta, axes[first] + axes[second], level)[1]
        hessian[first, second] = ((both - curvature[first] - curvature[second]) / 2).nan_to_num(0.0, 0.0, 0.0)
    return hessian + hessian.mT + curvature.diag()


def _before_a_collapse(path: list[LaplaceFit]) -> LaplaceFit:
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
    """`surface_at` gives a surface that is good near a point, at `cost` microseconds a value. If the
    climb is slow, it is also given a root of the covariance so far.

    A density can peak in the neck of a funnel, far from its mass. So if the surface is `fixed`, the best
    Gaussian on the way is returned. If not, scores compare only roughly, and the last is returned unless it
    has collapsed. `effort` scales the work that it may take.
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
            # On a straight slope, even the shortest of those steps can pass the summit.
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
