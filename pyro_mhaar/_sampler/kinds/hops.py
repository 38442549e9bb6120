"""Jumps between the modes that warm-up found to hold real mass."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from pyro_mhaar._moves.common import Proposal
from pyro_mhaar._moves.hop import hop
from pyro_mhaar._sampler.costs import Work
from pyro_mhaar._sampler.problem import Problem
from pyro_mhaar._sampler.tuning import Tuning

from .base import Addition, GroupMove, Move, Situation, Transition
from .paths import over_paths
from .transport import Transport


@dataclass(frozen=True, kw_only=True)
class Hop(Addition):
    """Another move weighs the proposal, since the latents must follow it."""

    name = "hop"

    #: That move's `state_dict`, as pairs.
    weigher: tuple

    @classmethod
    def offers(cls, situation: Situation, plan: Sequence[Move]) -> Sequence[Move]:
        problem = situation.problem
        if situation.tuning.modes is None:
            return ()
        weigher: Move = Transport()
        if main := next((move for move in plan if isinstance(move, GroupMove)), None):
            # Candidates that were fitted to one mode are no good at another.
            weigher, latents = main, main.latents(problem)
            if main.enumerates(problem) or main.from_prior:
                pass
            elif latents.has_prior_frame:
                weigher = over_paths(problem, main.group, "non-centred", 32)
            elif not latents.markov_obstacle():
                weigher = over_paths(problem, main.group, "prior", 32)
        return [cls(weigher=tuple(weigher.but(block=0, repeats=1, every=1, phase=0).state_dict().items()))]

    def propose(self, problem: Problem, tuning: Tuning, state: Tensor) -> tuple[Proposal, tuple]:
        assert tuning.modes is not None
        return hop(state, tuning.modes), ()

    def work(self, problem: Problem) -> Work:
        return Move.from_state_dict(dict(self.weigher)).work(problem)

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        return Move.from_state_dict(dict(self.weigher)).bind(problem, tuning)

    def describe(self, problem: Problem) -> str:
        return "a jump between the posterior's modes"
