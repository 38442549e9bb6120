"""Averaged exchange: Algorithm 1 with simulated data sets as the auxiliary draws.

The simulator is the user's Python, so this is the one move that reads the host and takes its chains in turn.
It comes in three parts, so that those before and after the simulator can be compiled.

Averaged exchange: the only move of the parameters that is valid when a constant is unknown.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, LogDensity, Proposal, choose, decide, staying
from pyro_mhaar._core.variates import uniform
from pyro_mhaar._errors import name_some
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Move, Transition
from .metropolis import NonCentredMove
from .mhaar import average
from .single_site import MOST_REPEATS, SingleSiteChanges

#: `(state, given data sets, count)` to `count` new data sets, and the log g of the given and then the new.
Simulator = Callable[[Tensor, dict, int], tuple[dict, Tensor]]
# The simulator's cost is unknown without a clock, so this is not tuned.
_DATA_SETS = 16


def _log_ratios(simulator: Simulator, current: Tensor, proposed: Tensor, count: int, first: bool) -> Tensor:
    """c=1: log g_a(u)/g_b(u) for N draws at b. c=2: log g_b(u)/g_a(u) for one draw at b and N-1 at a."""
    forward = count if first else 1
    from_b, at_b = simulator(proposed, {}, forward)
    from_a, at_a = simulator(current, from_b, count - forward)
    if from_a:
        at_b = torch.cat([at_b, simulator(proposed, from_a, 0)[1]])
    return at_a - at_b if first else at_b - at_a


def opening(
    state: Tensor, proposed: Tensor, log_ratio: Tensor, log_density: LogDensity
) -> tuple[Tensor, Tensor]:
    """The part of the ratio that needs no simulator, and where c=1."""
    densities = log_density(torch.stack([state, proposed], 1))
    return densities[:, 1] - densities[:, 0] + log_ratio, uniform(state, len(state)) < 0.5


def simulated(
    state: Tensor, proposed: Tensor, known: Tensor, first: Tensor, simulator: Simulator, count: int
) -> Tensor:
    ratios = [
        _log_ratios(simulator, current, target, count, mechanism) if possible else state.new_zeros(count)
        for current, target, mechanism, possible in zip(
            state, proposed, first.tolist(), known.isfinite().tolist()
        )
    ]
    return torch.stack(ratios)


def closing(
    state: Tensor, proposed: Tensor, known: Tensor, first: Tensor, ratios: Tensor
) -> tuple[Tensor, ...]:
    """The next state, and an `Info`'s parts."""
    info = decide(known + average(ratios, first)[0])
    return choose(info.accepted, proposed, state), *info


@dataclass(frozen=True, kw_only=True)
class Exchange(NonCentredMove):
    """With no block, it changes one discrete parameter."""

    name = "exchange"
    pure = False

    @classmethod
    def offers(cls, problem: Problem, non_centred_groups: tuple[int, ...]) -> list[Move]:
        move = cls(count=problem.options.num_particles or _DATA_SETS)
        moves: list[Move] = [*move.but(non_centred_groups=non_centred_groups).for_each_block(problem)]
        if len(problem.discrete_parameters):
            moves.append(move.but(repeats=min(math.ceil(len(problem.discrete_parameters) / 2), MOST_REPEATS)))
        return moves

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        engine, simulator = problem.engine, problem.simulator
        assert simulator is not None
        changes = SingleSiteChanges.of(problem)

        def build(affine_fits: list) -> Callable:
            non_centring = self.non_centring(problem, Tuning(tuning.fit, affine_fits))

            def open_with(state: Tensor, *parts: Tensor) -> tuple[Tensor, ...]:
                proposal = Proposal(*parts)
                if self.block < 0 and len(changes.index):
                    proposal = staying(changes(state, state, 1)[0][:, 0])
                proposal = non_centring.along(state, proposal)
                return proposal.state, *opening(state, *proposal, problem.model.log_density)

            return open_with

        before = engine.function(self.form, build, engine.hold("frames", tuning.affine_fits))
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
