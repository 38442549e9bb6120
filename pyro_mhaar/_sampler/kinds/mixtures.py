"""Proposals from mixtures that are fitted in warm-up. They join the plan when it ends."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from pyro_mhaar._moves.common import Proposal
from pyro_mhaar._moves.mixture import hop, independent
from pyro_mhaar._moves.proposals import Steps
from pyro_mhaar._sampler.costs import Work
from pyro_mhaar._sampler.problem import Problem
from pyro_mhaar._sampler.tuning import Tuning

from .base import Addition, GroupMove, Move, Situation, Transition
from .paths import over_paths
from .transport import Transport


@dataclass(frozen=True, kw_only=True)
class _FromMixture(Addition):
    """Another move weighs the proposal, since the latents must follow it."""

    #: That move's `state_dict`, as pairs.
    weigher: tuple

    @classmethod
    def _weighed(cls, problem: Problem, plan: Sequence[Move]) -> Sequence[Move]:
        weigher: Move = Transport()
        if main := next((move for move in plan if isinstance(move, GroupMove) and move.block >= 0), None):
            # Candidates that were fitted to one mode are no good at another.
            weigher, latents = main, main.latents(problem)
            if not (main.enumerates(problem) or main.from_prior):
                if latents.has_prior_frame or not latents.markov_obstacle():
                    weigher = over_paths(
                        problem, main.group, "non-centred" if latents.has_prior_frame else "prior", 32
                    )
        return [cls(weigher=tuple(weigher.but(block=0, repeats=1, every=1, phase=0).state_dict().items()))]

    @property
    def form(self) -> Move:
        return Move.from_state_dict(dict(self.weigher)).form

    def work(self, problem: Problem) -> Work:
        return self.form.work(problem)

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        return self.form.bind(problem, tuning)


@dataclass(frozen=True, kw_only=True)
class Hop(_FromMixture):
    name = "hop"

    @classmethod
    def offers(cls, situation: Situation, plan: Sequence[Move]) -> Sequence[Move]:
        return cls._weighed(situation.problem, plan) if situation.tuning.modes else ()

    def propose(
        self, problem: Problem, tuning: Tuning, state: Tensor, steps: Steps | None
    ) -> tuple[Proposal, tuple]:
        assert tuning.modes is not None
        return hop(state, tuning.modes), ()

    def describe(self, problem: Problem) -> str:
        return "a jump between the posterior's modes"


@dataclass(frozen=True, kw_only=True)
class MixtureDraw(_FromMixture):
    name = "mixture"

    @classmethod
    def offers(cls, situation: Situation, plan: Sequence[Move]) -> Sequence[Move]:
        return cls._weighed(situation.problem, plan) if situation.tuning.mixture else ()

    def propose(
        self, problem: Problem, tuning: Tuning, state: Tensor, steps: Steps | None
    ) -> tuple[Proposal, tuple]:
        assert tuning.mixture is not None
        return independent(state, tuning.mixture), ()

    def describe(self, problem: Problem) -> str:
        return "a fresh draw from a mixture that is fitted to the posterior"
