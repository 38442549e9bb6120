"""Adapts the two step sizes of a move, and the share of each kind of proposal."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._moves.common import Info
from pyro_mhaar._moves.proposals import Steps

_PULL_TARGET = 0.35


class Record(NamedTuple):
    """Since the window began: the moves made, and for walk and pull the tries and accepted squared jumps.

    A noisy ratio caps the acceptance rate, and chasing a fixed rate would shrink the step to nothing. So log
    ratios are taken relative to `offset`, their median at a step of zero, where the rate is then `ceiling`.
    """

    moves: int
    tries: Tensor
    jumps: Tensor
    ceiling: Tensor
    offset: Tensor | float = 0.0


def new_record(ceiling: Tensor, offset: Tensor | float = 0.0) -> Record:
    return Record(0, ceiling.new_zeros(2), ceiling.new_zeros(2), ceiling, offset)


def acceptance(info: Info, offset: Tensor | float = 0.0) -> Tensor:
    return (info.log_ratio - offset).clamp(max=0).exp()


def adapt_steps(
    steps: Steps, record: Record, info: Info, pulled: Tensor, jump: Tensor
) -> tuple[Steps, Record]:
    """One Robbins-Monro update."""
    kinds, chance = torch.stack([~pulled, pulled]).to(jump), acceptance(info, record.offset)
    tries = kinds.sum(1)
    target = record.ceiling * jump.new_tensor([0.234 + 0.2 / jump.shape[-1], _PULL_TARGET])
    error = (kinds @ chance - tries * target) / (tries.clamp(min=1) * record.ceiling)
    factor = (error.clamp(max=1) * (1.5 / (record.moves + 5) ** 0.6)).exp()
    steps = steps._replace(walk=steps.walk * factor[0], pull=(steps.pull * factor[1]).clamp(max=1))
    jumps = record.jumps + kinds @ (chance * jump.square().sum(-1))
    return steps, record._replace(moves=record.moves + 1, tries=record.tries + tries, jumps=jumps)


def adapt_share(steps: Steps, record: Record) -> Steps:
    if steps.share == 0 or record.tries.min() < 5:
        return steps
    walk, pull = record.jumps / record.tries
    return steps._replace(
        share=torch.full_like(walk, 0.85 if pull > 1.3 * walk else 0.5 if 2 * pull > walk else 0.25)
    )
