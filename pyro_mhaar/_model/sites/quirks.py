"""Distributions whose declared support, sampler and `log_prob` do not all describe the same law."""

import math
from collections.abc import Iterator
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, LKJCholesky, TransformedDistribution, biject_to

_PARTS = ("base_dist", "_component_distribution", "component0", "component1")
_CIRCULAR = (torch.distributions.VonMises, dist.SineBivariateVonMises, dist.SineSkewed)
_WITH_ATOMS = (
    dist.Delta,
    dist.Empirical,
    dist.ZeroInflatedDistribution,
    dist.RelaxedBernoulliStraightThrough,
    dist.RelaxedOneHotCategoricalStraightThrough,
)


def _nested(law: Any) -> Iterator[Any]:
    """The distribution, and those that it is made of, outermost first."""
    yield law
    for name in _PARTS:
        if isinstance(part := vars(law).get(name), Distribution):
            yield from _nested(part)


def _declared_discrete(law: Any) -> bool:
    try:
        return bool(law.support.is_discrete)
    except (NotImplementedError, AttributeError):
        return False


def hidden_atoms(law: Any) -> bool:
    """Whether a law that claims a continuous support puts mass on single values."""
    return any(isinstance(part, _WITH_ATOMS) or _declared_discrete(part) for part in _nested(law))


def within_one_turn(law: Any, value: Tensor) -> Tensor | None:
    """A term that keeps an angle between -π and π. On the real line its law would have infinite mass."""
    transforms: list = []
    for part in _nested(law):
        if isinstance(part, TransformedDistribution):
            transforms += reversed(part.transforms)
        if isinstance(part, _CIRCULAR):
            for transform in transforms:
                value = transform.inv(value)
            return torch.where(value.abs() <= math.pi, 0.0, -math.inf)
    return None


def exact_draw(law: Any) -> Tensor:
    """A draw that follows `log_prob`, as a proposal's must. Raises `NotImplementedError` if there is none."""
    if isinstance(law, LKJCholesky):
        return _lkj_factor(law)
    if isinstance(law, dist.LKJ):
        factor = _lkj_factor(law.base_dist)
        return factor @ factor.mT
    if any(isinstance(part, LKJCholesky | dist.TruncatedPolyaGamma) for part in _nested(law)):
        raise NotImplementedError(f"The sampler of {type(law).__name__} does not follow its density.")
    return law.sample()


def _lkj_factor(law: Any) -> Tensor:
    """From independent partial correlations. Above 2 dimensions, torch's own sampler is too spread out."""
    column = torch.tril_indices(law.dim, law.dim, -1, device=law.concentration.device)[1]
    shape = law.concentration.expand(law.batch_shape).unsqueeze(-1) + (law.dim - 2 - column) / 2
    share = torch.distributions.Beta(shape, shape, validate_args=False).sample()
    return biject_to(law.support)(share.logit() / 2)
