"""The parameters and moments of common distributions, which place candidates and guide particle filters."""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from .anatomy import Weighted, follows, widened
from .supports import LOCATION_SCALE, all_of

_BINOMIALS = (dist.Binomial, dist.ExtendedBinomial)
_COUNTS = (*_BINOMIALS, dist.Poisson, dist.NegativeBinomial, dist.GammaPoisson, dist.BetaBinomial)
# Added to a count's variance, which vanishes with its mean.
_LEAST_VARIANCE = 0.25


def _probability(distribution: Any) -> Tensor:
    return distribution.probs if "probs" in vars(distribution) else distribution.logits.sigmoid()


def location_and_scale(base: Any) -> tuple[Tensor, Tensor] | None:
    """Where the prior puts the site's free coordinates, if it says so. For a count these are its moments."""
    if isinstance(base, LOCATION_SCALE):
        return base.loc, base.scale
    if follows(base, *_COUNTS, dist.Geometric) and (distribution := widened(base)):
        return distribution.mean, (distribution.variance + _LEAST_VARIANCE).sqrt()
    return None


def of_latent(base: Any) -> list[Tensor | None]:
    """A binomial's total and chance, and a Poisson's rate. A normal's are its location and scale."""
    distribution = widened(base) if follows(base, *_BINOMIALS, dist.Poisson) else None
    if distribution is None:
        return [None] * 3
    return (
        [None, None, distribution.rate]
        if follows(distribution, dist.Poisson)
        else [distribution.total_count, _probability(distribution), None]
    )


def of_observed(site: Weighted, value: Tensor) -> list[Tensor | None]:
    """The value, its mean and its precision, and a binomial's total and chance. What is masked is zero."""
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
