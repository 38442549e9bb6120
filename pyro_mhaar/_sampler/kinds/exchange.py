"""Averaged exchange: the only move of the parameters that is valid when a constant is unknown."""

import math
from dataclasses import dataclass

from torch import Tensor

from pyro_mhaar._errors import name_some
from pyro_mhaar._moves.common import Info, Proposal, staying
from pyro_mhaar._moves.exchange import exchange
from pyro_mhaar._sampler.problem import Problem
from pyro_mhaar._sampler.tuning import Tuning

from .base import Move, Transition
from .neighbours import MOST_REPEATS
from .transport import Carrying

# The simulator's cost is unknown without a clock, so this is not tuned.
_DATA_SETS = 16


@dataclass(frozen=True, kw_only=True)
class Exchange(Carrying):
    """With no block, it changes one discrete parameter."""

    name = "exchange"

    @classmethod
    def offers(cls, problem: Problem, carried: tuple[int, ...]) -> list[Move]:
        move = cls(count=problem.options.num_particles or _DATA_SETS)
        moves: list[Move] = [*move.but(carried=carried).for_each_block(problem)]
        if problem.neighbours:
            moves.append(move.but(repeats=min(math.ceil(len(problem.neighbours.index) / 2), MOST_REPEATS)))
        return moves

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        carry, simulator = self.carry(problem, tuning), problem.simulator
        assert simulator is not None

        def move(state: Tensor, proposal: Proposal) -> tuple[Tensor, Info]:
            if self.block < 0 and problem.neighbours:
                proposal = staying(problem.neighbours(state, state, 1)[0][:, 0])
            return exchange(
                state, carry.along(state, proposal), problem.model.log_density, simulator, self.count
            )

        return move

    def describe(self, problem: Problem) -> str:
        sites = name_some(problem.layout.unnormalized)
        return f"averaged exchange for {sites}, {self.count} simulated data sets"
