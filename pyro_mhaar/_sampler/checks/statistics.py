"""The effective sample size, in memory proportional to the draws. Pyro's needs their number squared."""

import torch
from pyro.ops.stats import autocovariance
from torch import Tensor

_NUMBERS = 2**20


def effective_sample_size(draws: Tensor) -> Tensor:
    """Of `[chain, draw, ...]`, by Geyer's initial monotone sequence. It equals Pyro's."""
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
