"""Adapts each move's random-walk and pCN step sizes, and the probability of choosing pCN.

Step sizes follow stochastic approximation (Robbins and Monro, 1951) towards a target acceptance rate. The
probability follows the two proposals' expected squared jumps.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._core.proposals import Steps

# The acceptance rate that pCN aims for. A lower one gives longer steps, of which fewer are accepted.
_PCN_TARGET = 0.35


class Record(NamedTuple):
    """One move's adaptation statistics since the warm-up window began.

    `moves` counts the draws that used it. `tries` and `jumps` have the number of proposals and the sum of
    their expected squared jumps, for the random walk and for pCN.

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


def acceptance(log_ratio: Tensor, offset: Tensor | float = 0.0) -> Tensor:
    return (log_ratio - offset).clamp(max=0).exp()


def tally(log_ratio: Tensor, offset: Tensor, used_pcn: Tensor, jump: Tensor) -> tuple[Tensor]:
    """One proposal's statistics `[chain, 3, 2]`, in the column of the random walk or of pCN.

    The rows are a count of 1, the acceptance probability, and the expected squared jump.
    """
    probability = acceptance(log_ratio, offset)
    statistics = torch.stack([torch.ones_like(probability), probability, probability * jump], 1)
    return (torch.where(torch.stack([~used_pcn, used_pcn], 1)[:, None], statistics[..., None], 0.0),)


class StepSizes:
    """All moves' step sizes in one table, so that one update serves all. `targets` are acceptance rates."""

    def __init__(
        self,
        steps: Mapping[str, Steps],
        records: Mapping[str, Record],
        targets: Mapping[str, float],
        like: Tensor,
    ) -> None:
        self.rows = {key: row for row, key in enumerate(steps)}
        full = [records.get(key) or new_record(like.new_ones(())) for key in steps]
        rows = [
            torch.stack([*own, like.new_zeros(()) + record.offset])
            for own, record in zip(steps.values(), full)
        ]
        #: `[1, row, 4]`: `Steps`, then the record's offset.
        self.table = torch.stack(rows or [like.new_zeros(4)])[None]
        #: Views of the table, so they see its updates.
        self.steps = {key: Steps(*self.table[0, row, :3]) for key, row in self.rows.items()}
        self._kept = [key for key in steps if key in records]
        if self._kept:
            self._moves = like.new_tensor([[record.moves] for record in full])
            self._totals = torch.stack([torch.stack([record.tries, record.jumps]) for record in full])
            self._ceilings = torch.stack([record.ceiling for record in full])[:, None]
            self._targets = like.new_tensor([[targets[key], _PCN_TARGET] for key in steps])

    def adapt(self, tallies: Tensor) -> None:
        """One Robbins-Monro update, from a draw's tallies summed over the chains."""
        tries, probabilities, _ = tallies.unbind(1)
        error = (probabilities / self._ceilings - tries * self._targets) / tries.clamp(min=1)
        self.table[0, :, :2] *= (error.clamp(max=1) * 1.5 * (self._moves + 5) ** -0.6).exp()
        self.table[0, :, 1].clamp_(max=1)
        self._moves += tries.any(1, keepdim=True)
        self._totals += tallies[:, ::2]

    def records(self) -> dict[str, Record]:
        rows = [self.rows[key] for key in self._kept]
        return {
            key: Record(
                int(self._moves[row]),
                self._totals[row, 0].clone(),
                self._totals[row, 1].clone(),
                self._ceilings[row, 0],
                self.table[0, row, 3].clone(),
            )
            for key, row in zip(self._kept, rows)
        }

    def adapt_shares(self) -> None:
        """Sets each move's probability of pCN, by its expected squared jump against the random walk's."""
        for key, record in self.records().items():
            if self.steps[key].pcn_share > 0 and record.tries.min() >= 5:
                walk, pcn_step = record.jumps / record.tries
                self.steps[key].pcn_share.fill_(
                    0.85 if pcn_step > 1.3 * walk else 0.5 if 2 * pcn_step > walk else 0.25
                )
