"""Averaged exchange: the only move of the parameters that is valid when a constant is unknown."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from pyro_mhaar._errors import name_some
from pyro_mhaar._moves.common import Info, Proposal, staying
from pyro_mhaar._moves.exchange import closing, opening, simulated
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
    pure = False

    @classmethod
    def offers(cls, problem: Problem, carried: tuple[int, ...]) -> list[Move]:
        move = cls(count=problem.options.num_particles or _DATA_SETS)
        moves: list[Move] = [*move.but(carried=carried).for_each_block(problem)]
        if problem.neighbours:
            moves.append(move.but(repeats=min(math.ceil(len(problem.neighbours.index) / 2), MOST_REPEATS)))
        return moves

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        engine, simulator = problem.engine, problem.simulator
        assert simulator is not None

        def build(frames: list) -> Callable:
            carry = self.carry(problem, Tuning(tuning.fit, frames))

            def open_with(state: Tensor, *parts: Tensor) -> tuple[Tensor, ...]:
                proposal = Proposal(*parts)
                if self.block < 0 and problem.neighbours:
                    proposal = staying(problem.neighbours(state, state, 1)[0][:, 0])
                proposal = carry.along(state, proposal)
                return proposal.state, *opening(state, *proposal, problem.model.log_density)

            return open_with

        before = engine.function(self.form, build, engine.hold("frames", tuning.frames))
        after = engine.function(closing, lambda: closing)

        def move(state: Tensor, proposal: Proposal) -> tuple[Tensor, Info]:
            proposed, known, first = before(state, *proposal)
            ratios = simulated(state, proposed, known, first, simulator, self.count)
            state, *info = after(state, proposed, known, first, ratios)
            return state, Info(*info)

        return move

    def describe(self, problem: Problem) -> str:
        sites = name_some(problem.layout.unnormalized)
        return f"averaged exchange for {sites}, {self.count} simulated data sets"
