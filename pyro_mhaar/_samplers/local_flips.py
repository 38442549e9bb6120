"""Flips of inclusion indicators one after another, each with its own coefficient and no other.

A flip weighs only the factors that the pair is in, and updates the linear predictor in place. So a sweep over
all the indicators costs a few densities, however many there are.
"""

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import log_weight
from pyro_mhaar._core.variates import normal, uniform
from pyro_mhaar._model.factors.neighbourhoods import Neighbourhoods
from pyro_mhaar._model.program.staging import stage


def _metropolis(log_weights: Tensor, levels: Tensor) -> Tensor:
    log_ratio = log_weight(log_weights[:, 1:] - log_weights[:, :1])
    return (stage().against(levels, log_ratio).log() < log_ratio).long()


def local_flips(
    state: Tensor, pairs: Neighbourhoods, centres: Tensor, scales: Tensor, flipping: Tensor
) -> Tensor:
    """A Metropolis-Hastings step for each of the `pairs` that is marked as `flipping`.

    The new coefficient is drawn from a normal distribution. Its `centres` `[chain, 2, pair]` and `scales`
    `[2, pair]` are for an indicator of 0 and of 1. They must not depend on any pair that is flipping.
    """
    held, old = state.gather(1, pairs.index.expand(len(state), -1))[:, None].chunk(2, 2)
    indicators = torch.cat([held, held + 1 - 2 * held.round()], 1)
    on = indicators.round() > 0
    centre, scale = torch.where(on, centres[:, 1:], centres[:, :1]), torch.where(on, scales[1], scales[0])
    standard = torch.cat([(old - centre[:, :1]) / scale[:, :1], normal(state, *old.shape)], 1)
    coefficients = torch.cat([old, centre[:, 1:] + scale[:, 1:] * standard[:, 1:]], 1)
    log_weights = torch.where(flipping, standard.square() / 2 + scale.log(), torch.nan)
    values = torch.cat([indicators, coefficients], 2)
    return pairs.sweep(state, values, log_weights, uniform(state, *old.shape), _metropolis)[0]
