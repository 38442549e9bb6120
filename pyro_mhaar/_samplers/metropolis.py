"""Metropolis-Hastings updates of the parameters, by the joint density of parameters and latents.

An update can be non-centred (Papaspiliopoulos, Roberts and Sköld, 2007): groups of latents then move with the
parameters, through a fitted affine transform whose standardised values stay fixed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from pyro_mhaar._core.acceptance import Info, LogDensity, Proposal, choose, decide
from pyro_mhaar._core.transforms.base import NonCentred
from pyro_mhaar._core.transforms.latents import non_centring_of
from pyro_mhaar._model.program.staging import stage
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Move, Transition


def metropolis(state: Tensor, proposal: Proposal, log_density: LogDensity) -> tuple[Tensor, Info]:
    """One Metropolis-Hastings step: the case of MHAAR with no auxiliary draw, and nothing to average."""
    here, there = stage().at_each(log_density, state, proposal.state)
    info = decide(there - here + proposal.log_ratio)
    return choose(info.accepted, proposal.state, state), info


@dataclass(frozen=True, kw_only=True)
class NonCentredMove(Move):
    """A move of the parameters that can transform groups of latents along with them."""

    #: The groups that move with the parameters.
    non_centred_groups: tuple[int, ...] = ()
    #: The number of acceptance ratios that it averages.
    count: int = 1

    @property
    def key(self) -> str:
        return f"{super().key} {self.non_centred_groups}"

    def fitted_groups(self, problem: Problem) -> Sequence[int]:
        return self.non_centred_groups

    def non_centring(self, problem: Problem, tuning: Tuning) -> NonCentred:
        return NonCentred(
            [
                non_centring_of(problem.groups[i], affine_fit)
                for i in self.non_centred_groups
                if (affine_fit := tuning.affine_fits[i])
            ]
        )


@dataclass(frozen=True, kw_only=True)
class Metropolis(NonCentredMove):
    """Non-centred Metropolis-Hastings or, with no `non_centred_groups`, the ordinary kind."""

    name = "Metropolis"

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        non_centring, density = self.non_centring(problem, tuning), problem.model.log_density
        return lambda state, proposal: metropolis(state, non_centring.along(state, proposal), density)

    def describe(self, problem: Problem) -> str:
        return (
            "Metropolis-Hastings, with the latents non-centred"
            if self.non_centred_groups
            else "Metropolis-Hastings"
        )
