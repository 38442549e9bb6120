"""The Metropolis-Hastings acceptance step, and the types that all samplers share."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._model.program.staging import stage

from .variates import uniform_like

LogDensity = Callable[[Tensor], Tensor]


class Proposal(NamedTuple):
    """The proposed state `[chain, coordinate]`, and the Hastings term log q(b,a) - log q(a,b) `[chain]`."""

    state: Tensor
    log_ratio: Tensor


class Info(NamedTuple):
    """Whether each chain accepted, and the logarithm of its acceptance ratio."""

    accepted: Tensor
    log_ratio: Tensor


def staying(state: Tensor) -> Proposal:
    """The proposal that leaves the state unchanged."""
    return Proposal(state, torch.zeros_like(state[:, 0]))


def log_weight(raw: Tensor) -> Tensor:
    """The log weights with NaN and +inf replaced by -inf, so that such a weight counts as zero."""
    return raw.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def decide(log_ratio: Tensor) -> Info:
    """The Metropolis-Hastings acceptance step of every move. A log ratio that is not finite is rejected.

    An infinite ratio means that the move gave the current state zero weight. No move of that kind could lead
    back to it, so detailed balance forbids leaving it.
    """
    log_ratio = log_weight(log_ratio)
    return Info(stage().against(uniform_like(log_ratio), log_ratio).log() < log_ratio, log_ratio)


def choose(condition: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` with one condition for each chain."""
    return torch.where(condition.reshape(condition.shape + (1,) * (chosen.dim() - 1)), chosen, other)


def row(table: Tensor, index: Tensor) -> Tensor:
    """One row for each chain: `table[chain, index[chain]]`."""
    if table.shape[1] == 1:
        return table.squeeze(1)
    index = index.reshape((-1,) + (1,) * (table.dim() - 1))
    return table.gather(1, index.expand(-1, 1, *table.shape[2:])).squeeze(1)
