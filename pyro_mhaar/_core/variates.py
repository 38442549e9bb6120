"""Random numbers for the samplers, which each engine supplies in its own way."""

import math

import torch
from torch import Tensor

from pyro_mhaar._model.program.staging import stage

# Subtracted from 2u in place of 1: it centres the grid of uniform numbers and keeps `erfinv` away from -1.
_ALMOST_ONE = 1 - 2.0**-53
# With up to this many categories, comparing a level with each is faster than a binary search.
_FEW = 8


def uniform(like: Tensor, *shape: int) -> Tensor:
    """Uniform numbers on the device of `like`, from the current engine: the moves' source of randomness."""
    return stage().uniform(shape, like.device)


def uniform_like(like: Tensor) -> Tensor:
    return uniform(like, *like.shape)


def normal(like: Tensor, *shape: int) -> Tensor:
    return torch.erfinv(uniform(like, *shape) * 2 - _ALMOST_ONE) * math.sqrt(2)


def by_inversion(weights: Tensor, levels: Tensor, dim: int) -> Tensor:
    """Categorical draws along `dim`, by inverting the distribution function at the uniform `levels`.

    Those have a size of 1 there. If all weights are zero, the draw is the first category.
    """
    total, last = weights.cumsum(dim), weights.shape[dim] - 1
    bound = stage().against(levels, total) * total.narrow(dim, last, 1)
    return (total.narrow(dim, 0, last) < bound).sum(dim)


def categorical(log_weights: Tensor, count: int) -> Tensor:
    """`count` independent draws from the last dimension. Weights that are all zero give any valid index."""
    total = log_weights.softmax(-1).cumsum(-1)
    levels = stage().against(uniform(total, *total.shape[:-1], count), total) * total[..., -1:]
    if total.shape[-1] <= _FEW:
        return (total[..., :-1, None] <= levels[..., None, :]).sum(-2)
    return torch.searchsorted(total, levels, right=True).clamp(max=total.shape[-1] - 1)
