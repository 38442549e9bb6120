"""Moves for integers that can change only together."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from pyro_mhaar._errors import name_some
from pyro_mhaar._moves.mhaar import mhaar
from pyro_mhaar._moves.rao_blackwell import rao_blackwell, refresh_only
from pyro_mhaar._moves.trade import Along, Trade
from pyro_mhaar._sampler.costs import Work, elements
from pyro_mhaar._sampler.problem import Problem
from pyro_mhaar._sampler.tuning import Tuning

from .base import Addition, Move, Situation, Transition
from .neighbours import MOST_REPEATS


@dataclass(frozen=True, kw_only=True)
class TradeAcross(Addition):
    name = "trade"

    count: int = 16

    @classmethod
    def offers(cls, situation: Situation, plan: Sequence[Move]) -> Sequence[Move]:
        if (ties := situation.problem.ties) is None:
            return ()
        repeats = min(len(ties.index) - 1, MOST_REPEATS)
        return [cls(count=1, repeats=2 * repeats) if situation.problem.slow_reason else cls(repeats=repeats)]

    def work(self, problem: Problem) -> Work:
        return Work.of_densities(problem, self.count)

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        assert problem.ties is not None
        density = problem.model.log_density
        return functools.partial(mhaar, log_density=density, auxiliary=Trade(*problem.ties), count=self.count)

    def describe(self, problem: Problem) -> str:
        return f"MHAAR over {self.count} changes of several integers that are tied together"


@dataclass(frozen=True, kw_only=True)
class TradeInUnits(Addition):
    name = "trade in units"

    group: int
    count: int = 8

    @classmethod
    def offers(cls, situation: Situation, plan: Sequence[Move]) -> Sequence[Move]:
        problem = situation.problem
        moves = [cls(group=group) for group in problem.unit_ties]
        return [
            each
            for move in moves
            for each in (len(problem.blocks) == 1 and move.for_each_block(problem)) or [move]
        ]

    @property
    def key(self) -> str:
        return f"{super().key} {self.group}"

    def work(self, problem: Problem) -> Work:
        return super().work(problem)._replace(elements=2 * elements(problem.groups[self.group], self.count))

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        latents, (directions, reach) = problem.groups[self.group], problem.unit_ties[self.group]
        source = Along(latents, directions, self.count, max(reach / 4, 1.0))
        if self.block < 0:
            return lambda state, _: refresh_only(state, latents, source)
        return functools.partial(rao_blackwell, latents=latents, source=source, midpoint=False, refresh=True)

    def describe(self, problem: Problem) -> str:
        sites = name_some(problem.groups[self.group].names)
        return f"MHAAR-RB over {sites}: {self.count} candidates that keep each unit's tie"
