"""Pseudo-marginal Metropolis-Hastings (Beaumont, 2003; Andrieu and Roberts, 2009).

An unbiased estimate replaces the likelihood in the acceptance ratio. It comes from a bootstrap particle
filter, which for independent latents is importance sampling from the prior. The estimate is part of the
chain's state: drawing a new one at the current parameters in each step would give the wrong posterior.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._chains.sampler import Sampler
from pyro_mhaar._core.acceptance import Info, Proposal, choose, decide, staying
from pyro_mhaar._core.smc import Filter
from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._problem.options import Options
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning
from pyro_mhaar._samplers.base import Move, Transition
from pyro_mhaar._samplers.particle_filter import COUNTS, ParticleFilter
from pyro_mhaar._samplers.single_site import SingleSiteChanges

from ._gibbs import discrete_parameter_moves


def first_estimate(state: Tensor, latents: "Latents", count: int) -> Tensor:
    """A log estimate `[chain]` for a state that has none.

    The filter is conditioned on the current latents, so a state in equilibrium gets an estimate in
    equilibrium.
    """
    return Filter(latents, latents.carried(), state[:, None], count, conditional=True).log_total[:, 0]


def pseudo_marginal(
    state: Tensor, estimate: Tensor, proposal: Proposal, latents: "Latents", count: int
) -> tuple[Tensor, Tensor, Info]:
    """One pseudo-marginal step. Returns the next state, its estimate, and an `Info`.

    `estimate` `[chain]` is the log of the prior times the estimated likelihood.
    """
    run = Filter(latents, latents.carried(), proposal.state[:, None], count, conditional=False)
    proposed = run.log_total[:, 0]
    info = decide(proposal.log_ratio + proposed - estimate)
    moved = latents.write(proposal.state, run.draw(torch.zeros_like(estimate, dtype=torch.long)))
    return choose(info.accepted, moved, state), torch.where(info.accepted, proposed, estimate), info


class HeldEstimate:
    """The last state that a pseudo-marginal move returned, with that state's estimate."""

    state: Tensor | None = None
    estimate: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class PseudoMarginal(ParticleFilter):
    """The pseudo-marginal move, which keeps its estimate in `held` between calls.

    Any other state than the held one, such as an initial state or one in a warm-up trial, first gets a new
    estimate.
    """

    name = "pseudo-marginal"
    pure = False

    held: HeldEstimate

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        latents, held, changes = self.latents(problem), self.held, SingleSiteChanges.of(problem)

        def pure(state: Tensor, estimate: Tensor, *parts: Tensor) -> tuple[Tensor, ...]:
            proposal = Proposal(*parts)
            if self.block < 0 and len(changes.index):
                proposal = staying(changes(state, state, 1)[0][:, 0])
            state, estimate, info = pseudo_marginal(state, estimate, proposal, latents, self.count)
            return state, estimate, *info

        compiled = problem.engine.function(self.form, lambda: pure)

        def move(state: Tensor, proposal: Proposal) -> tuple[Tensor, Info]:
            if state is not held.state or held.estimate is None:
                held.estimate = first_estimate(state, latents, self.count)
            held.state, held.estimate, *info = compiled(state, held.estimate, *proposal)
            return held.state, Info(*info)

        return move

    def describe(self, problem: Problem) -> str:
        latents = self.latents(problem)
        how = "particle filter" if latents.steps > 1 else "importance sampling"
        return f"pseudo-marginal MH over {name_some(latents.names)}: {how}, {self.count} particles"


class Estimating(NamedTuple):
    """The plan of `PseudoMarginalKernel`. All its moves share one held estimate."""

    held: HeldEstimate

    def plan(self, problem: Problem) -> list[Move]:
        move = PseudoMarginal(group=0, count=problem.options.num_particles or COUNTS[0], held=self.held)
        discrete_moves = [move.but(repeats=each.repeats) for each in discrete_parameter_moves(problem)]
        return [*move.for_each_block(problem), *discrete_moves] or [move]


def _check(problem: Problem) -> None:
    """Raise `ModelError` unless the model has exactly one group of latents, which a filter can draw."""
    groups, way_out = problem.groups, "Use `MHAARKernel`, which samples any model"
    if problem.slow_reason:
        cause = problem.slow_reason
    elif not groups:
        causes = [f"'{name}' cannot be one: {cause}" for name, cause in problem.structure.obstacles.items()]
        cause = causes[0] if causes else f"all of {name_some(problem.structure.params)} are parameters"
    elif len(groups) > 1:
        cause = f"{name_some(groups[0].names)} and {name_some(groups[1].names)} are separate groups"
        way_out = "Name all but one group in `params`, or use `MHAARKernel`"
    elif obstacle := groups[0].filter_obstacle():
        cause = f"{name_some(groups[0].names)} cannot be: {obstacle}"
    else:
        return
    raise ModelError(
        f"This kernel needs one group of latents that can be drawn from their prior, but {cause}. {way_out}."
    )


class EstimatingSampler(Sampler):
    """A sampler whose chains each keep an estimate of the likelihood, which checkpoints include."""

    def __init__(
        self, program: Program, options: Options, warmup_steps: int, given: Sequence[Mapping[str, Tensor]]
    ) -> None:
        self._held = HeldEstimate()
        problem = Problem.analyse(program, options, given[0], exchange=False)
        super().__init__(problem, warmup_steps, given, Estimating(self._held))

    def _take_up(self, problem: Problem, start: Tensor) -> None:
        _check(problem)
        super()._take_up(problem, start)

    def state_dict(self) -> dict[str, Any]:
        estimate = self._held.estimate if self._held.state is self.state else None
        saved = super().state_dict()
        saved["tuning"]["estimate"] = estimate
        return saved

    def load_state_dict(self, saved: Mapping[str, Any]) -> bool:
        """Restore a checkpoint. If its tuning is not restored, new estimates are drawn given the latents."""
        if tuned := super().load_state_dict(saved):
            self._held.state, self._held.estimate = self.state, saved["tuning"]["estimate"]
        return tuned
