"""Moves of the parameters by the whole density, which may carry groups of latents along in their frames."""

import math
from dataclasses import dataclass

from torch import Tensor

from pyro_mhaar._core.acceptance import Info, LogDensity, Proposal, choose, decide
from pyro_mhaar._core.transforms.base import NonCentred
from pyro_mhaar._core.transforms.latents import non_centring_of
from pyro_mhaar._model.program.staging import stage
from pyro_mhaar._problem.costs import Work
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Move, Transition

# Operations, and elements for each coordinate, to carry a group: at once, and for each level over time.
_OPERATIONS, _LEVEL_OPERATIONS, _ELEMENTS, _LEVEL_ELEMENTS = 25, 5, 12, 4


def metropolis(state: Tensor, proposal: Proposal, log_density: LogDensity) -> tuple[Tensor, Info]:
    """The case with no auxiliary draw, where there is nothing to average."""
    here, there = stage().at_each(log_density, state, proposal.state)
    info = decide(there - here + proposal.log_ratio)
    return choose(info.accepted, proposal.state, state), info


@dataclass(frozen=True, kw_only=True)
class NonCentredMove(Move):
    #: The groups that it carries along.
    non_centred_groups: tuple[int, ...] = ()
    #: The ratios that it averages.
    count: int = 1

    @property
    def key(self) -> str:
        return f"{super().key} {self.non_centred_groups}"

    def non_centring(self, problem: Problem, tuning: Tuning) -> NonCentred:
        return NonCentred(
            [
                non_centring_of(problem.groups[i], affine_fit)
                for i in self.non_centred_groups
                if (affine_fit := tuning.affine_fits[i])
            ]
        )

    def work(self, problem: Problem) -> Work:
        operations, numbers = Work.of_densities(problem, self.count)
        for latents in (problem.groups[i] for i in self.non_centred_groups):
            levels = math.log2(latents.steps)
            operations += _OPERATIONS + _LEVEL_OPERATIONS * levels
            numbers += self.count * latents.group.size * (_ELEMENTS + _LEVEL_ELEMENTS * levels)
        return Work(operations, numbers)


@dataclass(frozen=True, kw_only=True)
class Metropolis(NonCentredMove):
    """With no group to carry, it is plain Metropolis-Hastings."""

    name = "Metropolis"

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        non_centring, density = self.non_centring(problem, tuning), problem.model.log_density
        return lambda state, proposal: metropolis(state, non_centring.along(state, proposal), density)

    def describe(self, problem: Problem) -> str:
        return "Metropolis-Hastings" + ", carrying the latents along" * bool(self.non_centred_groups)
