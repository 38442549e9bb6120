"""Distributions whose declared support does not describe their law."""

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import TransformedDistribution

from .anatomy import nested

_CIRCULAR = (torch.distributions.VonMises, dist.SineBivariateVonMises, dist.SineSkewed)
_WITH_ATOMS = (
    dist.Delta,
    dist.Empirical,
    dist.ZeroInflatedDistribution,
    dist.RelaxedBernoulliStraightThrough,
    dist.RelaxedOneHotCategoricalStraightThrough,
)


def _declared_discrete(law: Any) -> bool:
    try:
        return bool(law.support.is_discrete)
    except (NotImplementedError, AttributeError):
        return False


def hidden_atoms(law: Any) -> bool:
    """Whether a law that claims a continuous support puts mass on single values."""
    return any(isinstance(part, _WITH_ATOMS) or _declared_discrete(part) for part in nested(law))


def within_one_turn(law: Any, value: Tensor) -> Tensor | None:
    """A term that keeps an angle between -π and π. On the real line its law would have infinite mass."""
    transforms: list = []
    for part in nested(law):
        if isinstance(part, TransformedDistribution):
            transforms += reversed(part.transforms)
        if isinstance(part, _CIRCULAR):
            for transform in transforms:
                value = transform.inv(value)
            return torch.where(value.abs() <= math.pi, 0.0, -math.inf)
    return None
