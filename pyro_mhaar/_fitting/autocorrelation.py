"""Estimates autocorrelation times from short runs, by how far they get from where they were."""

import math

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._problem.problem import Problem

# The most coordinates of parameters, and of each group of latents, that are judged.
_PARAMETERS, _LATENTS = 256, 200
# The latents' time counts for this share of a parameter's.
_FOR_LATENTS = 0.3
# The autocorrelation at which a lag says enough.
_FORGOTTEN = 0.6
_GRANTED = 16.0
# Standard deviations from which values are squashed.
_WIDTH = 0.7


def spaced(coordinates: np.ndarray, most: int) -> np.ndarray:
    return coordinates[
        np.unique(np.linspace(0, len(coordinates) - 1, min(most, len(coordinates))).astype(int))
    ]


class Monitored:
    """The coordinates by which moves are compared.

    A short run says little of one integer or one latent. So integer parameters are pooled, as is each group.
    """

    def __init__(self, problem: Problem, states: Tensor) -> None:
        layout, watched = problem.layout, set(problem.watched)
        parameters = spaced(layout.coordinates(problem.watched), _PARAMETERS)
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
        values = states.index_select(-1, self._index)
        self._centre, self._scale = values.mean(0), _WIDTH * values.std(0).clamp(min=1e-150)

    def read(self, states: Tensor) -> Tensor:
        """Real values are squashed, or one visit to a tail would decide their variance."""
        values = states.index_select(-1, self._index)
        return torch.where(self.discrete, values.round(), ((values - self._centre) / self._scale).asinh())

    def slowest(self, jumps: Tensor, count: int, variance: Tensor, integers: bool = True) -> float:
        """In steps, from mean squared `jumps` `[lag, coordinate]` in `count` steps, at lags 1, 2, 4..."""
        units = torch.where(self.discrete, integers / variance.clamp(min=0.25), 1 / variance).nan_to_num(
            0.0, 0.0
        )
        both = torch.cat([2 * variance[None], jumps]) * units
        pooled = both.new_zeros(len(both), len(self._weights)).index_add(1, self._pools, both)
        # Integers that are nearly certain may stay put by chance, so they are granted a few changes.
        pooled = pooled + pooled.new_zeros(len(self._weights)).index_fill(
            0, self._pools[self.discrete], _GRANTED / count
        )
        pooled, weights = pooled[:, pooled[0] > 0], self._weights[pooled[0] > 0]
        if not len(weights):
            return 1.0
        # The worst of many is partly chance, so each gets the benefit of the doubt.
        doubt = 1 + math.sqrt(2 * math.log(1 + len(weights)) / count)
        memory = (1 - doubt * pooled[1:] / pooled[0]).clamp(0, 1 - 1e-5)
        lags = 2.0 ** torch.arange(len(jumps)).to(jumps)[:, None]
        telling = torch.cat([torch.ones_like(memory[:1]), memory[:-1]]).cummin(0).values > _FORGOTTEN
        rate = (memory ** (1 / lags) * telling).amax(0)
        times = (1 + rate) / (1 - rate) * weights
        return max(float(times.topk(-(-len(times) // 64)).values.mean()), 1.0)


def squared_jumps(values: Tensor) -> Tensor:
    """For `slowest`, from `[step, chain, coordinate]`."""
    lags = [2**i for i in range(max(len(values) // 3, 1).bit_length())]
    return torch.stack([(values[lag:] - values[:-lag]).square().mean((0, 1)) for lag in lags])
