"""Logarithms of the regularised incomplete gamma and beta functions, by Gauss-Legendre quadrature.

On the log or logit scale these densities are log-concave. The tail on the far side of x from the centre is
the density at x times the integral of exp(-ψ(t)) over t > 0, where ψ is convex and rises from zero. One fixed
rule integrates that for all shapes, whereas series and continued fractions need more terms as the shapes
grow. So there is no loop on a tensor's value, and autograd gives the derivatives in the shapes too.

All tensors are float64, and broadcast together.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

# The rule on (-1, 1). With this many nodes its relative error is about 1e-13.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
# The integral stops where ψ reaches this, which leaves out about 1e-15 of it.
_DEPTH = 34.0
# Newton steps to find that point. Two come within a few percent.
_NEWTON_STEPS = 2
# Steps of the recurrence in the shape. A small shape has a long flat tail, which the rule would not resolve.
_SHIFT = 5
# Below this shape one tail is proportional to the shape, more accurately than 1 minus the other gives it.
_SMALLEST_SHAPE = 1e-7
# From here on, five terms of Stirling's series are accurate to rounding.
_STIRLING_FROM = 15.0
# Their coefficients, B(2k) / (2k (2k - 1)).
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
#: The least positive number that is used. Its reciprocal can still be multiplied without overflow.
TINY = 1e-300
#: The largest argument of an exponential, for the same reason.
LARGEST_LOG = 690.0


class Tails(NamedTuple):
    """log P(X ≤ x) and log P(X > x)."""

    log_cdf: Tensor
    log_sf: Tensor

    def swapped(self, where: Tensor | bool = True) -> "Tails":
        if isinstance(where, bool):
            return Tails(self.log_sf, self.log_cdf) if where else self
        return Tails(
            torch.where(where, self.log_sf, self.log_cdf), torch.where(where, self.log_cdf, self.log_sf)
        )


def log_complement(log_p: Tensor) -> Tensor:
    """log(1 - p), from log p, in whichever of two forms does not cancel."""
    small = log_p < -math.log(2)
    of_small = (-torch.where(small, log_p, -1.0).exp()).log1p()
    return torch.where(small, of_small, (-log_p.expm1()).clamp(min=TINY).log())


def _stirling_remainder(shape: Tensor) -> Tensor:
    """log Γ(shape) - shape log(shape) + shape, without the cancellation."""
    inverse, logs = 1 / shape.clamp(min=_STIRLING_FROM), shape.log()
    square = inverse * inverse
    series = square * _STIRLING[-1] + _STIRLING[-2]
    for coefficient in _STIRLING[-3::-1]:
        series = series * square + coefficient
    far = (math.log(2 * math.pi) - logs) / 2 + series * inverse
    return torch.where(shape > _STIRLING_FROM, far, shape.lgamma() - shape * (logs - 1))


def _log_gamma_density(shape: Tensor, log_ratio: Tensor) -> Tensor:
    """The log-density of the logarithm of a gamma variable, at this log ratio to its mean."""
    return shape * (log_ratio - log_ratio.expm1()) - _stirling_remainder(shape)


def _integral(
    psi: Callable[[Tensor], Tensor], gradient: Callable[[Tensor], Tensor], start: Tensor, curvature: Tensor
) -> Tensor:
    """The integral of exp(-ψ) over t > 0. `start` is ψ'(0) and `curvature` is ψ''(0).

    These two are `[..., 1]`, the functions act on `[..., node]`, and the result is `[...]`.
    """
    end = 2 * _DEPTH / (start + torch.hypot(start, (2 * _DEPTH * curvature + TINY).sqrt()))
    for _ in range(_NEWTON_STEPS):  # on log ψ against log t, which is exact for any power of t
        height = psi(end)
        end = end * ((_DEPTH / height).log() * height / (end * gradient(end))).exp()
    end = end.detach()
    nodes, weights = end.new_tensor((_NODES + 1) / 2), end.new_tensor(_WEIGHTS / 2)
    return ((-psi(end * nodes)).exp() * weights).sum(-1) * end.squeeze(-1)


def gamma_tails(shape: Tensor, log_x: Tensor) -> Tails:
    """The tails of Gamma(shape, 1) at x."""
    a, log_x = shape.clamp(min=_SMALLEST_SHAPE), log_x.clamp(max=LARGEST_LOG + math.log(_SMALLEST_SHAPE))
    x = log_x.exp()
    upper = x > a + 1
    # The log of the variable is log x + sign * t.
    sign, rate = torch.where(upper, 1.0, -1.0).double()[..., None], x[..., None]
    power = torch.where(upper, a, a + _SHIFT)[..., None]
    integral = _integral(
        lambda t: rate * (sign * t).expm1() - sign * power * t,
        lambda t: sign * (rate * (sign * t).expm1() + (rate - power)),
        sign * (rate - power),
        rate,
    )
    lower, below = integral, torch.where(upper, 0.0, x)
    for step in reversed(range(_SHIFT)):
        lower = (1 + below * lower) / (a + step)
    tail = _log_gamma_density(a, log_x - a.log()) + torch.where(upper, integral, lower).log()
    log_cdf, log_sf = Tails(tail, log_complement(tail)).swapped(upper)
    return Tails(log_cdf, log_sf + (shape / a).log())


def _log_share(part: Tensor, rest: Tensor) -> Tensor:
    """log(part / (part + rest)), accurate if either is much the larger."""
    return logsigmoid(part.log() - rest.log())


def beta_tails(first: Tensor, second: Tensor, logit: Tensor) -> Tails:
    """The tails of Beta(first, second) at the x that has this logit."""
    p, q = first.clamp(min=_SMALLEST_SHAPE), second.clamp(min=_SMALLEST_SHAPE)
    density = (
        _log_gamma_density(p, logsigmoid(logit) - _log_share(p, q))
        + _log_gamma_density(q, logsigmoid(-logit) - _log_share(q, p))
        + _stirling_remainder(p + q)
    )
    # An upper tail is the lower tail of 1 - x, with the shapes exchanged.
    upper = logit > ((p + 1) / (q + 1)).log()
    a, b, logit = torch.where(upper, q, p), torch.where(upper, p, q), torch.where(upper, -logit, logit)
    # ψ has two equal forms, in x and in 1 - x. The one in the smaller of them does not cancel.
    small = logit < 0
    sign = torch.where(small, -1.0, 1.0).double()[..., None]
    share, total = (-sign * logit[..., None]).sigmoid(), (a + b + _SHIFT)[..., None]
    power = torch.where(small, a + _SHIFT, b)[..., None]

    def gradient(t: Tensor) -> Tensor:
        rise = share * (sign * t).expm1()
        return sign * (total * (share + rise) / (1 + rise) - power)

    integral = _integral(
        lambda t: total * (share * (sign * t).expm1()).log1p() - sign * power * t,
        gradient,
        sign * (total * share - power),
        total * share * (1 - share),
    )
    x = logit.sigmoid()
    for step in reversed(range(_SHIFT)):
        integral = (1 + (a + b + step) * x * integral) / (a + step)
    tail = density + integral.log()
    log_cdf, log_sf = Tails(tail, log_complement(tail)).swapped(upper)
    return Tails(
        log_cdf + (_log_share(second, first) - _log_share(q, p)),
        log_sf + (_log_share(first, second) - _log_share(p, q)),
    )
