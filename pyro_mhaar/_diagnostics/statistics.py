"""Estimators of the effective sample size (ESS) and of R-hat, in memory proportional to the draws.

Pyro's own need their number squared. Ranks and tails follow Vehtari, Gelman, Simpson, Carpenter and Bürkner
(2021).
"""

import torch
from pyro.ops.stats import autocovariance
from torch import Tensor

# The most numbers whose autocorrelations are computed at once, which bounds the memory.
_NUMBERS = 2**20
# The normal score beyond which each tail holds 5% of the draws.
_TAIL = 1.645


def effective_sample_size(draws: Tensor) -> Tensor:
    """The ESS of `[chain, draw, ...]`, by Geyer's (1992) initial monotone sequence. It equals Pyro's."""
    chains, count = draws.shape[:2]
    columns = draws.reshape(chains, count, -1).split(max(1, _NUMBERS // (chains * count)), -1)
    if count < 2:
        return torch.full(draws.shape[2:], torch.nan, device=draws.device)
    sizes = torch.cat([chains * count / _autocorrelation_time(part.double()) for part in columns])
    return sizes.reshape(draws.shape[2:]).to(
        draws.dtype if draws.is_floating_point() else torch.get_default_dtype()
    )


def _autocorrelation_time(draws: Tensor) -> Tensor:
    chains, count = draws.shape[:2]
    within = draws.var(1).mean(0)
    pooled = (count - 1) / count * within
    if chains > 1:
        pooled = pooled + draws.mean(1).var(0)
    else:
        within = pooled
    correlations = (pooled - within + autocovariance(draws, 1).mean(0)) / pooled
    correlations[0] = 1
    pairs = correlations[: count // 2 * 2].unflatten(0, (-1, 2)).sum(1)
    return 2 * pairs[0] - 1 + 2 * pairs[1:].clamp(min=0).cummin(0).values.sum(0)


def normal_scores(draws: Tensor) -> Tensor:
    """Replaces `[chain, draw, column]` by the normal quantiles of their ranks. Ties share their mean rank."""
    columns = draws.flatten(0, 1).T.contiguous()
    ordered = columns.sort().values
    ranks = (
        torch.searchsorted(ordered, columns) + torch.searchsorted(ordered, columns, right=True) + 1
    ).double() / 2
    return torch.special.ndtri((ranks - 3 / 8) / (columns.shape[1] + 1 / 4)).T.reshape(draws.shape)


def tail_ess(scores: Tensor) -> Tensor:
    """The lesser ESS of the 5% and the 95% quantile, from `normal_scores`. Infinite if no draw is beyond."""
    sizes = effective_sample_size(torch.stack([scores < -_TAIL, scores > _TAIL], -1).double())
    return torch.where(sizes > 0, sizes, torch.inf).amin(-1)


def split_r_hat(draws: Tensor) -> Tensor:
    """The Gelman-Rubin R-hat of `[chain, draw, ...]`, with each chain cut in two. NaN for a constant."""
    half = draws.shape[1] // 2
    halves = torch.cat([draws[:, :half], draws[:, -half:]])
    ratio = ((half - 1) / half + halves.mean(1).var(0) / halves.var(1).mean(0)).sqrt()
    return torch.where((halves == halves[0, 0]).flatten(0, 1).all(0), torch.nan, ratio)
