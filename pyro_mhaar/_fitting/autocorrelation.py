"""Estimates integrated autocorrelation times from short runs, to compare moves in warm-up.

The autocorrelation at a lag comes from the mean squared jump at that lag. `Monitored.slowest` takes it to
decay geometrically, which needs only a few steps. That misses a slow component beneath a fast one, so
`summed_time` adds up the autocorrelations at all the lags that a run can resolve.
"""

import math

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.sites.columns import chosen_coordinates, spaced
from pyro_mhaar._problem.problem import Problem

from .covariance import has_moved

# The most parameter coordinates that are monitored. It bounds the cost on a large model.
_PARAMETERS = 256
# The same for each group of latents, whose coordinates are pooled.
_LATENTS = 200
# The most chains whose warm-up draws are read, which bounds the cost of a large batch.
_CHAINS = 8
# The batches whose means show which parameter is the slowest. More are less noisy, but each is shorter.
_BATCHES = 16
# The weight of a block's autocorrelation time against a parameter's, whose mixing matters more.
_FOR_LATENTS = 0.3
# Once the autocorrelation falls to this, longer lags are ignored, since they would add mostly noise.
_LEAST_CORRELATION = 0.6
# Standardised squared jumps credited to each pool of integers over a run, in case they stay put by chance.
_GRANTED = 16.0
# Beyond about this many standard deviations `asinh` compresses real values, which limits the effect of tails.
_WIDTH = 0.7


class Monitored:
    """The coordinates whose mixing is used to compare moves.

    A short run says little about one integer or one latent. So integer parameters are pooled, as is each
    group of latents.
    """

    def __init__(self, problem: Problem, states: Tensor) -> None:
        layout, watched = problem.layout, set(problem.watched)
        parameters = chosen_coordinates(layout, problem.watched, _PARAMETERS)
        groups = [
            spaced(layout.coordinates(each.names), _LATENTS)
            for each in problem.groups
            if each.names[0] not in watched
        ]
        index, size = np.concatenate([parameters, *groups]), len(parameters)
        own = np.where(layout.discrete[parameters], size, np.arange(size))
        self._pools = layout.tensor(
            np.concatenate([own, *[0 * each + size + 1 + i for i, each in enumerate(groups)]])
        )
        self._weights = layout.tensor(
            np.repeat([1.0, _FOR_LATENTS if size else 1.0], [size + 1, len(groups)])
        )
        self._index, self.discrete = layout.tensor(index), layout.tensor(layout.discrete[index])
        self._count, values = len(states), states.index_select(-1, self._index)
        self._centre, self._scale = values.mean(0), _WIDTH * values.std(0).clamp(min=1e-150)
        #: Marks the real parameters among the monitored values.
        self.real = layout.tensor((np.arange(len(index)) < size) & ~layout.discrete[index])
        #: Whether a real parameter has one value in all the `states`.
        self.stuck = bool((~has_moved(values) & self.real).any())

    def read(self, states: Tensor) -> Tensor:
        """The monitored values. Real ones go through `asinh`, or one outlier would decide their variance."""
        values = states.index_select(-1, self._index)
        return torch.where(self.discrete, values.round(), ((values - self._centre) / self._scale).asinh())

    def slowest_parameter(self, states: Tensor) -> int | None:
        """The coordinate of the real parameter whose batch means vary most over successive `states`."""
        if not self.real.any():
            return None
        values = self.read(states)[:, self.real]
        means = torch.stack([batch.mean(0) for batch in values.chunk(_BATCHES)])
        return int(self._index[self.real][(means.var(0) / values.var(0)).nan_to_num(0.0).argmax()])

    def slowest(self, jumps: Tensor, count: int, variance: Tensor, integers: bool = True) -> float:
        """The autocorrelation time, in steps, of the slowest coordinates or pools: the mean of the top 1/64.

        `jumps` `[lag, coordinate]` are mean squared jumps over `count` steps, at lags 1, 2, 4 and so on.
        """
        units = torch.where(self.discrete, integers / variance.clamp(min=0.25), 1 / variance).nan_to_num(
            0.0, 0.0
        )
        both = torch.cat([2 * variance[None], jumps]) * units
        pooled = both.new_zeros(len(both), len(self._weights)).index_add(1, self._pools, both)
        # Integers that are nearly certain may stay put by chance, so they are credited with a few changes.
        pooled = pooled + pooled.new_zeros(len(self._weights)).index_fill(
            0, self._pools[self.discrete], _GRANTED / min(count, self._count)
        )
        pooled, weights = pooled[:, pooled[0] > 0], self._weights[pooled[0] > 0]
        if not len(weights):
            return 1.0
        # The maximum of many noisy estimates is biased upwards, so each autocorrelation is lowered a little.
        bias_correction = 1 + math.sqrt(2 * math.log(1 + len(weights)) / count)
        correlations = (1 - bias_correction * pooled[1:] / pooled[0]).clamp(0, 1 - 1e-5)
        lags = 2.0 ** torch.arange(len(jumps)).to(jumps)[:, None]
        informative = (
            torch.cat([torch.ones_like(correlations[:1]), correlations[:-1]]).cummin(0).values
            > _LEAST_CORRELATION
        )
        rate = (correlations ** (1 / lags) * informative).amax(0)
        return _of_the_slowest((1 + rate) / (1 - rate) * weights)


def _of_the_slowest(times: Tensor) -> float:
    return max(float(times.topk(-(-len(times) // 64)).values.mean()), 1.0)


def monitored_reals(problem: Problem) -> Tensor:
    """Marks the real parameters whose draws are read, among the coordinates `problem.index`."""
    chosen = chosen_coordinates(problem.layout, problem.structure.params, _PARAMETERS)
    return problem.real & torch.isin(problem.index, problem.layout.tensor(chosen))


def time_in_sweeps(draws: Tensor, real: Tensor, sweeps: int) -> float:
    """A low estimate of the autocorrelation time from `draws` `[draw, chain, parameter]`, `sweeps` apart.

    It reads the `real` parameters. Each chain is taken about its own mean, as they may be in different modes.
    """
    if not len(index := real.nonzero()[:, 0]):
        return 1.0
    offsets = draws[:, :_CHAINS].index_select(-1, index)
    offsets = offsets - offsets.mean(0)
    values = (offsets / (_WIDTH * offsets.std((0, 1)).clamp(min=1e-150))).asinh()
    return 1 + sweeps * (summed_time(values) - 1)


def summed_time(values: Tensor) -> float:
    """The autocorrelation time, in steps, of the slowest coordinates of `values` `[step, chain, coordinate]`.

    As in Geyer (1992), the autocorrelations are made decreasing, and summed until they are lost in noise.
    Differences between the chains count, since a component that is slower than the run shows only there.
    """
    if not values.shape[2]:
        return 1.0
    variance = (values - values[0, 0]).flatten(0, 1).var(0)  # exactly 0 for a constant
    if not (moved := variance > 0).any():
        return 1.0
    values, count = values[..., moved], values.shape[0] * values.shape[1]
    correlations = 1 - squared_jumps(values) / (2 * variance[moved])
    # The noise is about that of the largest of so many estimates from independent draws.
    noise = math.sqrt(2 * math.log(1 + values.shape[2]) / count)
    correlations = (1 - (1 + noise) * (1 - correlations)).cummin(0).values.clamp(0, 1 - 1e-5)
    lags = 2.0 ** torch.arange(len(correlations)).to(values)[:, None]
    # Between two measured lags, and beyond the last, the decay is taken to be geometric.
    later = (lags[:-1] + 1) / (2 * lags[:-1])
    between = (lags[:-1] * correlations[:-1] ** (1 - later) * correlations[1:] ** later).sum(0)
    rate = correlations[-1] ** (1 / lags[-1])
    return _of_the_slowest(1 + 2 * (correlations[0] + between + correlations[-1] * rate / (1 - rate)))


def squared_jumps(values: Tensor) -> Tensor:
    """Mean squared jumps `[lag, coordinate]` at lags 1, 2, 4 and so on, from `[step, chain, coordinate]`."""
    lags = [2**i for i in range(max(len(values) // 3, 1).bit_length())]
    return torch.stack([(values[lag:] - values[:-lag]).square().mean((0, 1)) for lag in lags])
