"""A sampler whose chains each carry an estimate of the likelihood."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from .._errors import ModelError
from .._model.handlers import Program
from .._model.layout import name_some
from .._model.slow import SlowModel
from .._moves.common import Info, Proposal, staying
from .._moves.pseudo_marginal import first_estimate, pseudo_marginal
from .._options import Options
from .._plan import Entry, Move, Tuning
from .._problem import Problem
from .._sampler import Sampler
from .._warmup.menu import entry_for
from ._recipes import filter_obstacle, label_moves


def _check(problem: Problem) -> None:
    groups, way_out = problem.groups, "Use `MHAARKernel`, which samples any model"
    if isinstance(problem.model, SlowModel):
        cause = problem.model.reason
    elif not groups:
        causes = [f"'{name}' cannot be one: {cause}" for name, cause in problem.structure.obstacles.items()]
        cause = causes[0] if causes else f"all of {name_some(problem.structure.params)} are parameters"
    elif len(groups) > 1:
        cause = f"{name_some(groups[0].names)} and {name_some(groups[1].names)} are separate groups"
        way_out = "Name all but one group in `params`, or use `MHAARKernel`"
    elif obstacle := filter_obstacle(groups[0]):
        cause = f"{name_some(groups[0].names)} cannot be: {obstacle}"
    else:
        return
    raise ModelError(
        f"This kernel needs one group of latents that can be drawn from their prior, but {cause}. {way_out}."
    )


class _Estimates:
    """The recipe. It remembers the last state that it returned, with that state's estimate.

    Any other state, such as a start, a restart or one that warm-up tries, first gets an estimate of its own.
    """

    state: Tensor | None = None
    estimate: Tensor | None = None

    def plan(self, problem: Problem) -> list[Entry]:
        entry = entry_for(problem, 0, "filter")
        entry = entry._replace(count=problem.options.num_particles or entry.count)
        plan = [entry._replace(block=i) for i in range(len(problem.blocks))]
        return plan + [entry._replace(repeats=move.repeats) for move in label_moves(problem)] or [entry]

    def bind(self, problem: Problem, tuning: Tuning, entry: Entry) -> Move:
        latents = problem.groups[0]

        def move(state: Tensor, proposal: Proposal) -> tuple[Tensor, Info]:
            if state is not self.state or self.estimate is None:
                self.estimate = first_estimate(state, latents, entry.count)
            if entry.block < 0 and problem.neighbours:
                proposal = staying(problem.neighbours(state, state, 1)[0][:, 0])
            self.state, self.estimate, info = pseudo_marginal(
                state, self.estimate, proposal, latents, entry.count
            )
            return self.state, info

        return move

    def describe(self, problem: Problem, entry: Entry) -> str:
        latents = problem.groups[0]
        how = "particle filter" if latents.steps > 1 else "importance sampling"
        return f"pseudo-marginal MH over {name_some(latents.names)}: {how}, {entry.count} particles"


class EstimatingSampler(Sampler):
    def __init__(
        self, program: Program, options: Options, warmup_steps: int, given: Sequence[Mapping[str, Tensor]]
    ) -> None:
        self._held = _Estimates()
        super().__init__(program, options, warmup_steps, given, self._held)
        _check(self.problem)

    def state_dict(self) -> dict[str, Any]:
        estimate = self._held.estimate if self._held.state is self.state else None
        return {**super().state_dict(), "estimate": estimate}

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        super().load_state_dict(saved)
        self._held.state, self._held.estimate = self.state, saved["estimate"]
