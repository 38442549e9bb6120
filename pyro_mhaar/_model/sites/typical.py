"""What a few draws from a site's prior say of it: its type, a place to start, and its spread."""

import contextlib
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from . import coordinates, supports
from .links import link_to

#: What `sample` raises if there is none, or for parameters that are not valid.
FAILURES = (IndexError, RuntimeError, TypeError, ValueError)
# A prior that spans more free units than this has no middle worth starting at.
_VAGUE = 10.0


def typical_rows(base: Any, dtype: torch.dtype, count: int) -> Tensor:
    """Three rows of free coordinates: a place to start, the prior's middle, and its rough standard deviation.

    The start is the middle, or near zero where the prior is too vague to have one.
    """
    shape = base.batch_shape + base.event_shape
    if supports.is_discrete(base):
        try:
            drawn = coordinates.to_free(base, base.sample().expand(shape)).nan_to_num(0.0, 0.0, 0.0)
        except FAILURES:
            drawn = coordinates.to_free(base, torch.zeros(shape, dtype=dtype))
        return torch.stack([drawn, drawn, 1 + drawn.abs() / 2])
    try:
        # Torch's Wishart sampler warns of draws that it wrongly takes for singular.
        wishart = isinstance(base, torch.distributions.Wishart)
        values = base.mean if wishart else base.sample((count,))
        draws = coordinates.to_free(base, values.expand(count, *shape)).sort(0).values
    except FAILURES:
        near = 4 * torch.rand(link_to(supports.support_of(base)).inverse_shape(shape)).double() - 2
        return torch.stack([near, 0 * near, 0 * near + _VAGUE])
    low, middle, high = draws[0], draws[count // 2], draws[-1]
    usable = (high - low < _VAGUE) | ((low > 0) & (high < math.inf))
    if supports.support_of(base) is constraints.real:
        usable |= high < 0
    start = torch.where(usable & middle.isfinite(), middle, 4 * torch.rand_like(middle) - 2)
    spread = torch.where(high > low, (high - low) / 3, 1.0).nan_to_num(_VAGUE, _VAGUE)
    return torch.stack([start, middle.nan_to_num(0.0, 0.0, 0.0), spread])


def dtype_of(base: Any) -> torch.dtype:
    with contextlib.suppress(*FAILURES):
        if not isinstance(base, torch.distributions.Wishart):
            return base.sample().dtype
    if isinstance(base, torch.distributions.Categorical):
        return torch.long
    floats = [v.dtype for v in vars(base).values() if isinstance(v, Tensor) and v.is_floating_point()]
    return floats[0] if floats else torch.get_default_dtype()
