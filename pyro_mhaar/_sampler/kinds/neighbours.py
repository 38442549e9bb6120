"""Changes of one discrete parameter at a time. Labels have no other move."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from pyro_mhaar._moves.mhaar import mhaar
from pyro_mhaar._sampler.costs import Work
from pyro_mhaar._sampler.problem import Problem
from pyro_mhaar._sampler.tuning import Tuning

from .base import Addition, Move, Situation, Transition

#: Beyond this, a draw would be nothing but these moves.
MOST_REPEATS = 25
# Changes averaged for each coordinate, and in all: a batch of that size costs little more than one.
_CHANGES, _MOST_CHANGES = 4, 32


def _sites(problem: Problem) -> tuple[str, ...]:
    return tuple(name for name in problem.structure.params if problem.layout.sites[name].discrete)


@dataclass(frozen=True, kw_only=True)
class OneChange(Addition):
    name = "neighbours"

    #: The changes that it averages over.
    count: int = 1

    @classmethod
    def offers(cls, situation: Situation, plan: Sequence[Move]) -> Sequence[Move]:
        problem = situation.problem
        if not problem.neighbours:
            return ()
        # On the slow path a batch saves nothing, so more moves do the work of averaging.
        size, slow = len(problem.neighbours.index), bool(problem.slow_reason)
        count = problem.options.num_particles or (1 if slow else min(_CHANGES * size, _MOST_CHANGES))
        return [cls(count=count, repeats=min(math.ceil(size / (2 if slow else 4)), MOST_REPEATS))]

    def work(self, problem: Problem) -> Work:
        return Work.of_densities(problem, self.count, _sites(problem))

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        assert problem.neighbours is not None
        density = problem.density_of(_sites(problem))[0]
        return functools.partial(mhaar, log_density=density, auxiliary=problem.neighbours, count=self.count)

    def describe(self, problem: Problem) -> str:
        if self.count == 1:
            return "Metropolis-Hastings on one discrete parameter"
        return f"MHAAR over {self.count} changes of one discrete parameter"
