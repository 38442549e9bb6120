"""A particle MCMC update of a series and its parameters (after Andrieu, Doucet and Holenstein, 2010).

It is for a series with a deterministically updated state, such as a running sum, and for a Markov chain that
no fitted candidates suit. A conditional filter runs at the current parameters and an unconditional one at the
proposed parameters. The acceptance ratio uses their two estimates of the likelihood.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, Proposal, choose, decide, row
from pyro_mhaar._core.smc import Filter
from pyro_mhaar._core.transforms.base import reparameterised
from pyro_mhaar._core.transforms.running_state import RunningState
from pyro_mhaar._errors import name_some
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._model.structure.states.reparameterised import ReparameterisedModel
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import GroupMove, Situation, Transition

#: Numbers of particles to offer, the default first. More give a less noisy ratio, at a proportional cost.
COUNTS = (128, 512, 2048)
# The same for particles that look at the next observation, which waste fewer.
_COUNTS_AHEAD = (32, 128, 512)


def filtered(
    state: Tensor, proposal: Proposal, latents: "Latents", count: int, ahead: bool = False
) -> tuple[Tensor, Info]:
    """Accept or reject by filters of `count` particles, then draw a path at the parameters that are kept."""
    points = torch.stack([state, proposal.state], 1)
    run = Filter(latents, latents.carried(ahead=ahead), points, count, conditional=True)
    # The current path has no finite weight only if the filter could not have drawn it.
    usable = run.log_total[:, 0].isfinite()
    info = decide(proposal.log_ratio + run.log_total[:, 1] - run.log_total[:, 0])
    point = info.accepted.long()
    return choose(usable, latents.write(row(points, point), run.draw(point)), state), info


@dataclass(frozen=True, kw_only=True)
class ParticleFilter(GroupMove):
    """A joint update of one series and the parameters, with `count` particles."""

    name = "particle filter"
    noisy = True

    #: Whether particles are proposed given each step's observation, rather than from the prior.
    ahead: bool = False

    @classmethod
    def of(cls, problem: Problem, group: int, count: int) -> "ParticleFilter":
        ahead = problem.options.candidates == "auto" and problem.filtered(group).looks_ahead
        return cls(group=group, count=max(problem.options.num_particles or count, 2), ahead=ahead)

    @classmethod
    def offers(cls, situation: Situation, group: int) -> Sequence[GroupMove]:
        problem, own = situation.problem, situation.problem.groups[group]
        forced = problem.options.forces(cls.name) and own.steps > 1
        # Large counts would need too many MHAAR-RB candidates. In a panel, the filters' noise would add up.
        automatic = problem.options.method == problem.options.candidates == "auto"
        if own.kind != "carried" and not forced and not (automatic and own.steps > 1 and own.series == 1):
            return ()
        latents = problem.filtered(group)
        if latents.kind != "carried" and latents.filter_obstacle():
            return ()
        ahead = cls.of(problem, group, 2).ahead
        moves = [cls.of(problem, group, count) for count in (_COUNTS_AHEAD if ahead else COUNTS)]
        if ahead and latents.lookahead.guesses:
            moves.insert(2, cls.of(problem, group, COUNTS[0]).but(ahead=False))
        return list(dict.fromkeys(moves))

    @property
    def from_prior(self) -> bool:
        return True

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        latents, model = problem.filtered(self.group), problem.model
        move = functools.partial(filtered, latents=latents, count=self.count, ahead=self.ahead)
        if latents.model is model:
            return move
        assert isinstance(model, ReparameterisedModel)
        return functools.partial(reparameterised, transforms=[RunningState(model)], step=move)

    def describe(self, problem: Problem) -> str:
        text = f"particle filter over {name_some(self.latents(problem).names)}, {self.count} particles"
        return text + " that look at the next observation" * self.ahead
