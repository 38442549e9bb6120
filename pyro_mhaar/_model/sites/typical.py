"""Rough summaries of a site's prior from a few draws: its dtype, an initial value, and its spread."""

import contextlib
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from . import coordinates, samplers, supports
from .anatomy import widened
from .links import link_to

#: What `sample` raises if it is not implemented, or if the parameters are invalid.
FAILURES = (IndexError, RuntimeError, TypeError, ValueError)
#: A prior whose draws span more unconstrained units than this is vague: its median is a poor initial value.
VAGUE = 10.0
# Minimum number of draws from which to judge whether a constrained prior is vague. Few, since every site
# needs them.
_DRAWS = 9
# Draws of one sign whose median exceeds this fraction of their range are taken to lie away from zero. A
# heuristic: a lower value would mistake more zero-centred priors for these.
_AWAY = 0.7
# Cap on a vague prior's centre and spread on the log or logit scale, since no search need look further. A
# coordinate beyond it is taken to be on the bound.
_FURTHEST = 30.0


def _is_constrained(base: Any) -> bool:
    return supports.elementwise(supports.support_of(base)) is not constraints.real


def unconstrained_draws(base: Any, count: int) -> Tensor:
    """Prior draws `[draw, ...]`, made directly in unconstrained coordinates where possible.

    Torch clamps its own draws at a bound, which is where a vague prior puts most of them.
    """
    if _is_constrained(base) and widened(base) is not None:
        with contextlib.suppress(*FAILURES):
            return samplers.draw_unconstrained(base.expand((count, *base.batch_shape)))
    shape = base.batch_shape + base.event_shape
    return coordinates.unconstrain(base, base.sample((count,)).expand(count, *shape))


def typical_rows(base: Any, dtype: torch.dtype, count: int) -> Tensor:
    """`[3, ...]`, unconstrained: an initial value, and the prior's rough median and standard deviation.

    The initial value is the median of `count` draws, or uniform on (-2, 2) where the prior is vague. A
    discrete site uses a single draw.
    """
    shape = base.batch_shape + base.event_shape
    if supports.is_discrete(base):
        try:
            drawn = coordinates.unconstrain(base, base.sample().expand(shape)).nan_to_num(0.0, 0.0, 0.0)
        except FAILURES:
            drawn = coordinates.unconstrain(base, torch.zeros(shape, dtype=dtype))
        return torch.stack([drawn, drawn, 1 + drawn.abs() / 2])
    constrained = _is_constrained(base)
    try:
        draws = unconstrained_draws(base, max(count, _DRAWS * constrained))
    except FAILURES:
        near = 4 * torch.rand(link_to(supports.support_of(base)).inverse_shape(shape)).double() - 2
        return torch.stack([near, 0 * near, 0 * near + VAGUE])
    low, middle, high = draws.amin(0), draws[:count].sort(0).values[count // 2], draws.amax(0)
    usable = high - low < VAGUE
    if constrained:
        usable |= (middle.abs() < VAGUE) & (count == 1)
    else:  # a wide prior that is far from zero does say where the value is
        usable |= (low * high > 0) & (middle.abs() > _AWAY * (high - low))
    start = torch.where(usable & middle.isfinite(), middle, 4 * torch.rand_like(middle) - 2)
    spread = torch.where(high > low, (high - low) / 3, 1.0).nan_to_num(VAGUE, VAGUE)
    if constrained:
        middle = torch.where(usable, middle, middle.clamp(-_FURTHEST, _FURTHEST))
        spread = spread.clamp(max=_FURTHEST)
    return torch.stack([start, middle.nan_to_num(0.0, 0.0, 0.0), spread])


def coordinate_of_zero(base: Any, unconstrained: Tensor) -> Tensor:
    """The unconstrained coordinate at which the site's value is zero.

    It is infinite if zero is a bound. It is NaN if zero is outside the support, or if the site is discrete or
    its support is not elementwise.
    """
    support = supports.elementwise(supports.support_of(base))
    if support is constraints.real and not supports.is_discrete(base):
        return torch.zeros_like(unconstrained)
    if (
        supports.is_discrete(base)
        or support.event_dim
        or unconstrained.shape != base.batch_shape + base.event_shape
    ):
        return torch.full_like(unconstrained, math.nan)
    zero = torch.zeros_like(unconstrained)
    found = link_to(support).inv(zero).expand_as(unconstrained)
    # Torch clamps a value on a bound, so its coordinate is far out and not infinite.
    found = torch.where(found.abs() > _FURTHEST, found * math.inf, found)
    checks = supports.within(support, zero, zero.dim())
    return torch.where(supports.all_of(checks), found, math.nan) if checks else zero + math.nan


def dtype_of(base: Any) -> torch.dtype:
    """The dtype of the site's values: that of a draw if possible, or else inferred from its parameters."""
    with contextlib.suppress(*FAILURES):
        # Torch's Wishart sampler warns of draws that it wrongly takes for singular.
        if not isinstance(base, torch.distributions.Wishart):
            return base.sample().dtype
    if isinstance(base, torch.distributions.Categorical):
        return torch.long
    floats = [v.dtype for v in vars(base).values() if isinstance(v, Tensor) and v.is_floating_point()]
    return floats[0] if floats else torch.get_default_dtype()
