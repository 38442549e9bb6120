"""AIS MCMC: Metropolis-Hastings with annealed importance sampling (Neal, 2001) of the latents.

The latents pass through bridging distributions from the current parameters a to the proposed ones b, and the
importance weight gives the acceptance ratio. Unlike MHAAR it has one mechanism, so the reverse move must meet
the same bridges in reverse order.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, LogDensity, Proposal, choose, decide
from pyro_mhaar._core.conditional_smc import ConditionalSMC
from pyro_mhaar._model.program.staging import Looped, loop
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning
from pyro_mhaar._samplers.base import Move, Transition
from pyro_mhaar._samplers.mhaar_rb import stepwise

from ._gibbs import LatentUpdate, Walk, discrete_parameter_moves, redraw, update_fields


def schedule(bridges: int, like: Tensor) -> Tensor:
    """The bridges' fractions of the way from a to b, followed by 1. They are symmetric about one half."""
    return torch.arange(1, bridges + 2, dtype=like.dtype, device=like.device) / (bridges + 1)


def along_a_line(
    state: Tensor, proposal: Proposal, log_density: LogDensity, source: ConditionalSMC, bridges: int
) -> tuple[Tensor, Info]:
    """One AIS step whose bridges are the model at parameters between a and b. Each redraws the latents."""
    latents = source.latents

    def advance(step: int, carry: Sequence[Tensor], share: Sequence[Tensor]) -> Looped:
        start, end, here, log_ratio = carry
        if step:
            here = redraw(here, source)[0]
        there = latents.write(start.lerp(end, share[0]), latents.read(here))
        densities = log_density(torch.stack([here, there], 1))
        return [start, end, there, log_ratio + densities[:, 1] - densities[:, 0]], ()

    carry = [state, proposal.state, state, proposal.log_ratio]
    *_, here, log_ratio = loop(advance, carry, [schedule(bridges, state)], [0] + [1] * bridges)[0]
    info = decide(log_ratio)
    return choose(info.accepted, here, state), info


def geometrically(
    state: Tensor, proposal: Proposal, latents: "Latents", scale: float, bridges: int
) -> tuple[Tensor, Info]:
    """One AIS step with the bridges γ_a^(1-β) γ_b^β. At each, the latents take one random-walk step.

    γ_x is the latents' unnormalised conditional density at parameters x.
    """

    def advance(_: int, carry: Sequence[Tensor], shares: Sequence[Tensor]) -> Looped:
        walk, (share, following) = Walk(*carry[1:]).step(latents, scale, 1 - shares[0], shares[0]), shares
        return [carry[0] + (following - share) * walk.weights.sum(-1), *walk], ()

    points, shares = torch.stack([state, proposal.state], 1), schedule(bridges, state)
    walk = Walk.at(latents, points)
    totals = latents.carried().rest(points) + shares[0] * walk.weights.sum(-1)
    totals, values, *_ = loop(advance, [totals, *walk], [shares[:-1], shares[1:]], [0] * bridges)[0]
    info = decide(proposal.log_ratio + totals[:, 1] - totals[:, 0])
    return choose(info.accepted, latents.write(proposal.state, values), state), info


@dataclass(frozen=True, kw_only=True)
class AnnealedMove(LatentUpdate):
    """AIS MCMC for one group of latents. The bridges are geometric if there is a random-walk `scale`."""

    name = "annealing"

    bridges: int

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        latents = self.latents(problem)
        if self.scale:
            return functools.partial(geometrically, latents=latents, scale=self.scale, bridges=self.bridges)
        density, source = problem.model.log_density, stepwise(latents, self.count)
        return functools.partial(along_a_line, log_density=density, source=source, bridges=self.bridges)

    def describe(self, problem: Problem) -> str:
        return f"AIS with {self.bridges} bridge{'s' * (self.bridges > 1)} {self._over(problem)}"


class Annealing(NamedTuple):
    """The plan of `AISKernel`.

    Each group is annealed in a move of its own, since updating one after another within a bridge would not be
    reversible.
    """

    scale: float | None
    bridges: int

    def plan(self, problem: Problem) -> list[Move]:
        moves = [AnnealedMove(**each, bridges=self.bridges) for each in update_fields(problem, self.scale)]
        return [
            *(each for move in moves for each in move.for_each_block(problem) or [move]),
            *discrete_parameter_moves(problem),
        ]
