"""Exact draws from a distribution restricted to an interval: by inversion, or by rejection where it is easy."""

import math
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._model.sites.samplers import is_trusted

from ._cumulative import Cumulative, between, rescaled
from ._incomplete import Tails
from ._ranges import End, greater, lesser

# Rounds of rejection before bisection takes over. Together they cost less than a few of its steps.
_ROUNDS = 16
# Half the spacing of float64 uniform draws. Added to one, it rules out zero.
_HALF_STEP = 2.0**-54
# All the bits of a float64 but its sign.
_MAGNITUDE = 2**63 - 1


def draw_between(
    base: Any, whole: Cumulative, low: End, high: End, shape: torch.Size, like: Tensor
) -> Tensor:
    """Float64 draws of this shape from `base`, given low ≤ X ≤ high. NaN where that has no probability."""
    start, stop = greater(whole.low, low), lesser(whole.high, high)
    drawn = like.new_full(shape, math.nan)
    if not whole.quantile and is_trusted(base):
        spread = base.expand(shape)
        for _ in range(_ROUNDS):
            tried = spread.sample().double()
            drawn = torch.where(drawn.isnan() & (tried >= start) & (tried <= stop), tried, drawn)
            if not drawn.isnan().any():
                return drawn
    first, last = whole.tails(whole.before(low), like), whole.tails(high, like)
    log_mass, uniform = between(first, last), torch.rand(shape, dtype=like.dtype, device=like.device)
    level = rescaled(Tails((uniform + _HALF_STEP).log(), (-uniform).log1p()), first, last, log_mass)
    if whole.quantile:
        found = whole.quantile(level)
    else:
        found = torch.where(drawn.isnan(), _bisect(whole, level, whole.before(start), stop), drawn)
    # Rounding may have put it just outside.
    return torch.where(log_mass > -math.inf, lesser(greater(found, start), stop), math.nan)


def _ordered(bits: Tensor) -> Tensor:
    """Integers in the same order as the float64 numbers that have these bits. `_number` is the inverse."""
    return torch.where(bits < 0, -(bits & _MAGNITUDE), bits)


def _number(rank: Tensor) -> Tensor:
    return rank.abs().view(torch.float64) * rank.sign()


def _bisect(whole: Cumulative, level: Tails, low: End, high: End) -> Tensor:
    """The least point above `low` at which the distribution function reaches `level`.

    It halves the number of floats between the ends, so 64 steps find the point at any scale.
    """
    like, lower = level.log_cdf, level.log_cdf < level.log_sf
    left, right = (_ordered((torch.zeros_like(like) + end).view(torch.int64)) for end in (low, high))
    while True:
        if whole.discrete:
            found = _number(right).floor()
            open_ = found > _number(left).floor() + 1
        else:
            found, open_ = _number(right), torch.ones_like(lower)
        if not (open_ & (left < right - 1)).any():
            return found
        middle = (left >> 1) + (right >> 1) + (left & right & 1)
        here = whole.tails(_number(middle).floor() if whole.discrete else _number(middle), like)
        reached = torch.where(lower, here.log_cdf >= level.log_cdf, here.log_sf <= level.log_sf)
        left, right = torch.where(reached, left, middle), torch.where(reached, middle, right)
