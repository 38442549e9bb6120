"""Estimators of the effective sample size (ESS) and of R-hat, in memory proportional to the draws.

Pyro's own need their number squared. Ranks and tails follow Vehtari, Gelman, Simpson, Carpenter and Bürkner
(2021).
"""

import math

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


def _autocorrelations(draws: Tensor, tapered: bool = False) -> Tensor:
    """`[lag, column]`, over all chains. `tapered` divides each sum by the draws, and not by its terms."""
    chains, count = draws.shape[:2]
    within = draws.var(1).mean(0)
    pooled = (count - 1) / count * within
    if chains > 1:
        pooled = pooled + draws.mean(1).var(0)
    else:
        within = pooled
    covariances = autocovariance(draws, 1).mean(0)
    if tapered:
        covariances = covariances * torch.arange(count, 0, -1, device=draws.device)[:, None] / count
    correlations = (pooled - within + covariances) / pooled
    correlations[0] = 1
    return correlations


def _autocorrelation_time(draws: Tensor) -> Tensor:
    pairs = _autocorrelations(draws)[: draws.shape[1] // 2 * 2].unflatten(0, (-1, 2)).sum(1)
    return 2 * pairs[0] - 1 + 2 * pairs[1:].clamp(min=0).cummin(0).values.sum(0)


def stabilised_ess(draws: Tensor) -> Tensor:
    """The ESS of two or more chains `[chain, draw, column]`, with Geyer's sequence ended as in ArviZ.

    Unlike Pyro's it is never negative, and is at most S log10(S) for S draws. A constant gets S.
    """
    total = draws.shape[:2].numel()
    lags = _autocorrelations(draws, tapered=True)[: max((draws.shape[1] - 1) // 2, 1) * 2]
    pairs = lags[::2] + lags[1::2]
    # The sum ends at the first pair that is not positive, and of that takes only the even lag.
    end = (pairs[:-1] > 0).cumprod(0).sum(0, keepdim=True)
    before = torch.arange(len(pairs), device=draws.device)[:, None] < end
    even = lags[::2].gather(0, end)
    last = torch.where(pairs.gather(0, end) < 0, even.clamp(min=0), even)[0]
    time = (2 * (pairs.cummin(0).values * before).sum(0) - 1 + last).clamp(min=1 / math.log10(total))
    return torch.where(is_constant(draws), total, total / time)


def is_constant(draws: Tensor) -> Tensor:
    """Which elements of `[chain, draw, ...]` have one value throughout."""
    return (draws == draws[0, 0]).flatten(0, 1).all(0)


def split_chains(draws: Tensor) -> Tensor:
    """`[chain, draw, ...]` with each chain cut in two. Of an odd number of draws, the middle one goes."""
    half = draws.shape[1] // 2
    return torch.cat([draws[:, :half], draws[:, -half:]])


def normal_scores(draws: Tensor) -> Tensor:
    """Replaces `[chain, draw, column]` by the normal quantiles of their ranks. Ties share their mean rank.

    NaN stays NaN, and has no rank.
    """
    ordered, order = draws.flatten(0, 1).T.contiguous().sort()
    places = torch.arange(ordered.shape[1], device=draws.device)
    differs = ordered != ordered.roll(1, 1)
    # The first and the last place of each run of ties.
    first = torch.where(differs, places, 0).cummax(1).values
    last = torch.where(differs.roll(-1, 1), places, len(places) - 1).flip(1).cummin(1).values.flip(1)
    ranks, missing = (first + last).double() / 2 + 1, ordered.isnan()
    scores = torch.special.ndtri((ranks - 3 / 8) / ((~missing).sum(1, keepdim=True).double() + 1 / 4))
    scores = torch.empty_like(scores).scatter_(1, order, scores.masked_fill_(missing, torch.nan))
    return scores.T.reshape(draws.shape)


def tail_ess(scores: Tensor) -> Tensor:
    """The lesser ESS of the 5% and the 95% quantile, from `normal_scores`. Infinite if no draw is beyond."""
    sizes = effective_sample_size(torch.stack([scores < -_TAIL, scores > _TAIL], -1).double())
    return torch.where(sizes > 0, sizes, torch.inf).amin(-1)


def r_hat(draws: Tensor) -> Tensor:
    """The Gelman-Rubin R-hat of `[chain, draw, ...]`. NaN for a constant."""
    count = draws.shape[1]
    ratio = ((count - 1) / count + draws.mean(1).var(0) / draws.var(1).mean(0)).sqrt()
    return torch.where(is_constant(draws), torch.nan, ratio)


def split_r_hat(draws: Tensor) -> Tensor:
    """The same with each chain cut in two, so that a drift shows too."""
    return r_hat(split_chains(draws))
