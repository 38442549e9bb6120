"""Special functions, by power series and asymptotic expansions in operations that have rules."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# The Bernoulli numbers B(2), B(4), ..., B(14), for the asymptotic series of the trigamma function.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
# From here on that series is accurate to rounding.
_TRIGAMMA_FAR = 10
# Beyond this erfc nears underflow, and its asymptotic series is accurate to rounding.
_ERFC_FAR = 25.0
# Beyond this the asymptotic series of the Bessel functions is accurate to rounding.
_BESSEL_FAR = 20.0
# Terms of their power series, enough up to that point.
_BESSEL_TERMS = 36
# Terms of an asymptotic series. Beyond the points above, they still shrink.
_ASYMPTOTIC_TERMS = 24


def _steps(count: int, value: Tensor) -> Tensor:
    return torch.arange(count, dtype=value.dtype, device=value.device)


def _series(ratios: Tensor) -> Tensor:
    """1 + r₁ + r₁r₂ + ..., along the last dimension."""
    return 1 + ratios.cumprod(-1).sum(-1)


def _mvlgamma(value: Tensor, size: int) -> Tensor:
    terms = (value.unsqueeze(-1) - _steps(size, value) / 2).lgamma()
    return terms.sum(-1) + size * (size - 1) / 4 * math.log(math.pi)


def _polygamma(order: int, value: Tensor) -> Any:
    """The trigamma function, which is the gradient of `digamma`: by recurrence, series and reflection."""
    if order != 1:
        return value.digamma() if order == 0 else NotImplemented
    right = torch.where(value < 0, 1 - value, value)
    inverse, tail = 1 / (right + _TRIGAMMA_FAR), torch.zeros_like(value)
    for number in reversed(_BERNOULLI):
        tail = (tail + number) * inverse**2
    total = ((right.unsqueeze(-1) + _steps(_TRIGAMMA_FAR, value)) ** -2).sum(-1)
    total = total + inverse * (1 + inverse / 2 + tail)
    return torch.where(value < 0, (math.pi / (math.pi * value).sin()) ** 2 - total, total)


def _erfcx(value: Tensor) -> Tensor:
    """exp(x²) erfc(x)."""
    ratios = -(_steps(_ASYMPTOTIC_TERMS // 3, value) + 0.5) / value.unsqueeze(-1) ** 2
    far = _series(ratios) / (value * math.sqrt(math.pi))
    return torch.where(value > _ERFC_FAR, far, (value**2).exp() * value.erfc())


def _log_ndtr(value: Tensor) -> Tensor:
    scaled = value / math.sqrt(2)
    return torch.where(value < -1, (_erfcx(-scaled) / 2).log() - scaled**2, (-scaled.erfc() / 2).log1p())


def _bessel(order: int, scaled: bool) -> Callable[[Tensor], Tensor]:
    """The modified function of the first kind, I₀ or I₁, times exp(-|x|) if `scaled`."""

    def rewrite(value: Tensor) -> Tensor:
        size = value.abs()
        k = _steps(_BESSEL_TERMS, value) + 1
        near = _series(size.unsqueeze(-1) ** 2 / (4 * k * (k + order))) * (-size).exp()
        k = _steps(_ASYMPTOTIC_TERMS, value) + 1
        far = (
            _series(((2 * k - 1) ** 2 - 4 * order) / (8 * k) / size.unsqueeze(-1))
            / (2 * math.pi * size).sqrt()
        )
        if order:
            near, far = near * value / 2, far * value.sign()
        result = torch.where(size > _BESSEL_FAR, far, near)
        return result if scaled else result * size.exp()

    return rewrite


def _entr(value: Tensor) -> Tensor:
    return torch.where(value < 0, -torch.inf, -torch.xlogy(value, value))


def _of_doubles(rewrite: Callable[..., Any]) -> Callable[..., Any]:
    """Restrict a rewrite to float64. In any other type the series would overflow or be cut short."""

    def checked(*args: Any) -> Any:
        usual = all(arg.dtype == torch.float64 for arg in args if isinstance(arg, Tensor))
        return rewrite(*args) if usual else NotImplemented

    return checked


# The implementation of each special function, by torch's name for it.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "mvlgamma": _mvlgamma,
    "polygamma": _polygamma,
    "special_erfcx": _erfcx,
    "special_log_ndtr": _log_ndtr,
    "i0": _bessel(0, scaled=False),
    "special_i0e": _bessel(0, scaled=True),
    "special_i1": _bessel(1, scaled=False),
    "special_i1e": _bessel(1, scaled=True),
    "special_entr": _entr,
}
#: Empty, since every function here is a rewrite.
RULES: dict[str, Callable[..., Any]] = {}
#: The same functions, restricted to float64.
REWRITES = {name: _of_doubles(function) for name, function in _FUNCTIONS.items()}
