"""The averaged exchange algorithm, for likelihoods with an unknown normalising constant.

It is the exchange algorithm (Murray, Ghahramani and MacKay, 2006) with its ratio averaged over N simulated
data sets: Algorithm 1 of the paper. No other move of the parameters is valid for such a model. Below, g is
the unnormalised likelihood, and c is the mechanism as in `mhaar`.

The simulator is the user's Python code, so this move reads tensors on the host and loops over the chains. It
is split into `opening`, `simulated` and `closing`, so that the first and last can be compiled.
"""

import math
from collections.abc import Callable, Sequence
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
from .single_site import MOST_REPEATS, SingleSite, SingleSiteChanges

#: Maps `(state, given data sets, count)` to `count` new data sets, and log g of the given and then the new.
Simulator = Callable[[Tensor, dict, int], tuple[dict, Tensor]]
# Default N. More data sets give a less noisy ratio. It is not tuned, as the simulator's cost is not known.
_DATA_SETS = 16


def _log_ratios(simulator: Simulator, current: Tensor, proposed: Tensor, count: int, first: bool) -> Tensor:
    """The `count` log ratios of one chain, at simulated data sets u.

    For c=1 (`first`) they are log g_a(u)/g_b(u), for N draws at b. For c=2 they are log g_b(u)/g_a(u), for
    one draw at b and N-1 at a.
    """
    forward = count if first else 1
    from_b, at_b = simulator(proposed, {}, forward)
    from_a, at_a = simulator(current, from_b, count - forward)
    if from_a:
        at_b = torch.cat([at_b, simulator(proposed, from_a, 0)[1]])
    return at_a - at_b if first else at_b - at_a


def opening(
    state: Tensor, proposed: Tensor, log_ratio: Tensor, log_density: LogDensity
) -> tuple[Tensor, Tensor]:
    """Return the part of the log ratio that needs no simulation, and which chains use c=1."""
    densities = log_density(torch.stack([state, proposed], 1))
    return densities[:, 1] - densities[:, 0] + log_ratio, uniform(state, len(state)) < 0.5


def simulated(
    state: Tensor, proposed: Tensor, known: Tensor, first: Tensor, simulator: Simulator, count: int
) -> Tensor:
    """The simulated log ratios `[chain, draw]`. Chains whose `known` part is not finite are skipped."""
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
    """Accept or reject. Returns the next state, then the fields of an `Info`."""
    info = decide(known + average(ratios, first)[0])
    return choose(info.accepted, proposed, state), *info


@dataclass(frozen=True, kw_only=True)
class Exchange(NonCentredMove):
    """Averaged exchange for one block of parameters or, with no block, for one discrete parameter."""

    name = "exchange"
    pure = False

    @classmethod
    def offers(cls, problem: Problem, non_centred_groups: tuple[int, ...]) -> list[Move]:
        move = cls(count=problem.options.num_particles or _DATA_SETS)
        moves: list[Move] = [*move.but(non_centred_groups=non_centred_groups).for_each_block(problem)]
        if len(problem.discrete_parameters):
            moves.append(move.but(repeats=min(math.ceil(len(problem.discrete_parameters) / 2), MOST_REPEATS)))
        return moves

    def moves(self, problem: Problem) -> Sequence[str]:
        return super().moves(problem) if self.block >= 0 else SingleSite().moves(problem)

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

        before = engine.function(self.form, build, engine.hold("affine fits", tuning.affine_fits))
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
