"""Parameters and moments of common distributions, used to build proposals and to guide particle filters."""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from .anatomy import Weighted, follows, widened
from .supports import LOCATION_SCALE, all_of

# Distributions with a number of trials and a success probability.
_BINOMIALS = (dist.Binomial, dist.ExtendedBinomial)
# Count distributions whose mean and variance are used for a normal approximation.
_COUNTS = (*_BINOMIALS, dist.Poisson, dist.NegativeBinomial, dist.GammaPoisson, dist.BetaBinomial)
# Added to a count's variance, which vanishes with its mean, so that scales and precisions stay usable.
_LEAST_VARIANCE = 0.25


def _probability(distribution: Any) -> Tensor:
    return distribution.probs if "probs" in vars(distribution) else distribution.logits.sigmoid()


def location_and_scale(base: Any) -> tuple[Tensor, Tensor] | None:
    """The prior's location and scale, or None if unknown. For a count, its mean and standard deviation."""
    if isinstance(base, LOCATION_SCALE):
        return base.loc, base.scale
    if follows(base, *_COUNTS, dist.Geometric) and (distribution := widened(base)):
        return distribution.mean, (distribution.variance + _LEAST_VARIANCE).sqrt()
    return None


def of_latent(base: Any) -> list[Tensor | None]:
    """`[total, probability, rate]` of a binomial or Poisson prior, with None for what does not apply."""
    distribution = widened(base) if follows(base, *_BINOMIALS, dist.Poisson) else None
    if distribution is None:
        return [None] * 3
    return (
        [None, None, distribution.rate]
        if follows(distribution, dist.Poisson)
        else [distribution.total_count, _probability(distribution), None]
    )


def of_observed(site: Weighted, value: Tensor) -> list[Tensor | None]:
    """`[value, mean, precision, total, probability]`: a normal approximation to an observation.

    The last two are None except for a binomial, and all are None if there is no approximation. A log-normal
    is described on the log scale. The value, precision and probability are zero where masked.
    """
    plain = (
        follows(site.base, *_COUNTS, dist.Normal) or type(site.base) is dist.LogNormal
    ) and not isinstance(site.scale, Tensor)
    distribution = widened(site.base) if plain else None
    if distribution is None:
        return [None] * 5

    def shown(part: Tensor) -> Tensor:
        return torch.where(all_of(site.masks), part, 0.0) if site.masks else part

    if isinstance(distribution, dist.LogNormal):
        return [shown(value.double().log()), distribution.loc, shown(distribution.scale**-2), None, None]
    if isinstance(distribution, _BINOMIALS):
        total, probability = distribution.total_count, _probability(distribution)
        precision = 1 / (total * probability * (1 - probability) + _LEAST_VARIANCE)
        return [shown(value.double()), total * probability, shown(precision), total, shown(probability)]
    precision = 1 / (distribution.variance + _LEAST_VARIANCE * (not follows(distribution, dist.Normal)))
    return [shown(value.double()), distribution.mean, shown(precision), None, None]
