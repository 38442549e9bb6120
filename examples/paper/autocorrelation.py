"""Integrated autocorrelation times from many chains that start in equilibrium.

Chains that are ten times as long as the answer get Geyer's estimate. Shorter ones show only the first part of
the autocorrelation function, and its tail is continued at the last rate of decay seen. A reversible chain
decays ever more slowly, so that errs on the low side.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._diagnostics.statistics import effective_sample_size

_MOST_GROUPS = 16


class Estimate(NamedTuple):
    """A figure with its Monte Carlo standard error."""

    value: float
    error: float
    extrapolated: bool = False

    def times(self, factor: float) -> "Estimate":
        return self._replace(value=self.value * factor, error=self.error * factor)

    def __str__(self) -> str:
        if not math.isfinite(self.value + self.error):
            return "unresolved"
        digits = 1 - math.floor(math.log10(self.error)) if self.error else 3
        value, error = (f"{round(x, digits):.{max(digits, 0)}f}" for x in self[:2])
        return f"{value} ± {error}" + "†" * self.extrapolated


def jackknife(statistic: Callable[[Tensor], float | Tensor], chains: Tensor) -> Estimate:
    """A statistic of `chains` `[chain, ...]`, with an error from leaving out some of them in turn."""
    count = min(len(chains), _MOST_GROUPS)
    group = torch.arange(len(chains)) % count
    others = torch.tensor([float(statistic(chains[group != i])) for i in range(count)])
    return Estimate(float(statistic(chains)), float(others.std(correction=0) * math.sqrt(count - 1)))


def _continued(correlations: Tensor) -> float:
    """From the autocorrelations at lags 0 to K."""
    last = len(correlations) - 1
    decay = (correlations[last] / correlations[last // 2]).clamp(min=0) ** (1 / (last - last // 2))
    tail = correlations[last] * decay / (1 - decay) if decay < 1 else math.inf
    return float(2 * (correlations.sum() + tail) - 1)


def _squared_jumps(draws: Tensor, lags: int) -> Tensor:
    """The mean of each chain's squared jumps over 0 to `lags` draws."""
    length, draws = draws.shape[1], draws - draws[:, :1]
    products = torch.fft.irfft(torch.fft.rfft(draws, 2 * length).abs().square())[:, : lags + 1]
    both_ends = (draws.square().cumsum(1) + draws.flip(1).square().cumsum(1)).flip(1)[:, : lags + 1]
    return (both_ends - 2 * products) / (length - torch.arange(lags + 1))


def autocorrelation_time(draws: Tensor, variance: float) -> Estimate:
    """Of `draws` `[chain, draw]` from a law with this variance, which short chains cannot tell themselves."""
    length = draws.shape[1]
    # Squared jumps vary far less than products of draws, while the lag is short beside the answer.
    correlations = 1 - _squared_jumps(draws, max(length // 5, 1)) / (2 * variance)
    lags = int((correlations.mean(0) >= 0.25).cumprod(0).sum())
    short = jackknife(lambda chains: _continued(chains.mean(0)), correlations[:, : lags + 1])
    if 10 * short.value > length:
        return short._replace(extrapolated=True)
    return jackknife(lambda chains: chains.numel() / effective_sample_size(chains), draws)


def memory_lost(draws: Tensor, variance: float, lag: int) -> Estimate:
    """One less the autocorrelation at this lag: far more precise than a time, but blind to slower drift."""
    return jackknife(torch.mean, _squared_jumps(draws, min(lag, draws.shape[1] // 2))[:, -1] / (2 * variance))
