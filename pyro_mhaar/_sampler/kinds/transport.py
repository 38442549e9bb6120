"""Moves of the parameters by the whole density, which may carry groups of latents along in their frames."""

import functools
import math
from dataclasses import dataclass

from pyro_mhaar._moves.mhaar import metropolis, mhaar
from pyro_mhaar._moves.transforms.base import NonCentred
from pyro_mhaar._moves.transforms.latents import non_centring_of
from pyro_mhaar._sampler.costs import Work
from pyro_mhaar._sampler.problem import Problem
from pyro_mhaar._sampler.tuning import Tuning

from .base import Move, Transition

# Operations, and elements for each coordinate, to carry a group: at once, and for each level over time.
_OPERATIONS, _LEVEL_OPERATIONS, _ELEMENTS, _LEVEL_ELEMENTS = 25, 5, 12, 4
# The length of the innovations' random step. Much more, and no ratio would count in the average.
_SPREAD = 0.5


@dataclass(frozen=True, kw_only=True)
class Carrying(Move):
    #: The groups that it carries along.
    carried: tuple[int, ...] = ()
    #: The ratios that it averages.
    count: int = 1

    @property
    def key(self) -> str:
        return f"{super().key} {self.carried}"

    def carry(self, problem: Problem, tuning: Tuning) -> NonCentred:
        return NonCentred(
            [non_centring_of(problem.groups[i], frame) for i in self.carried if (frame := tuning.frames[i])]
        )

    def work(self, problem: Problem) -> Work:
        operations, numbers = Work.of_densities(problem, self.count)
        for latents in (problem.groups[i] for i in self.carried):
            levels = math.log2(latents.steps)
            operations += _OPERATIONS + _LEVEL_OPERATIONS * levels
            numbers += self.count * latents.group.size * (_ELEMENTS + _LEVEL_ELEMENTS * levels)
        return Work(operations, numbers)


@dataclass(frozen=True, kw_only=True)
class Transport(Carrying):
    """With no group to carry, it is plain Metropolis-Hastings."""

    name = "transport"

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        carry, density = self.carry(problem, tuning), problem.model.log_density
        return lambda state, proposal: metropolis(state, carry.along(state, proposal), density)

    def describe(self, problem: Problem) -> str:
        return "Metropolis-Hastings" + ", carrying the latents along" * bool(self.carried)


@dataclass(frozen=True, kw_only=True)
class AveragedTransport(Carrying):
    """Algorithm 1, for `rao_blackwellize=False`: each auxiliary draw also shakes the carried latents."""

    name = "auxiliary"
    noisy = True

    count: int = 8

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        size = sum(problem.groups[i].group.size for i in self.carried)
        carry = NonCentred(self.carry(problem, tuning).transforms, _SPREAD / math.sqrt(size))
        return functools.partial(
            mhaar, log_density=problem.model.log_density, auxiliary=carry, count=self.count
        )

    def describe(self, problem: Problem) -> str:
        return f"MHAAR, {self.count} ratios averaged"
