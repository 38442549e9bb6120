"""MHAAR-RB over a simulator's noise, with candidates that are solved to lie within its kernel."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, Proposal, choose, decide, row
from pyro_mhaar._core.tolerance_candidates import (
    strata,
    trellis_on,
)
from pyro_mhaar._core.transforms.tolerance import ToleranceRegion
from pyro_mhaar._core.trellis import follow
from pyro_mhaar._errors import name_some
from pyro_mhaar._fitting.tolerance_lines import Lines, Scan, region_of
from pyro_mhaar._model.structure.residuals import Residuals, residuals_of
from pyro_mhaar._problem.costs import Work, elements
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import GroupMove, Situation, Transition

# The numbers of lines to try, and the places on each, which are powers of 2. A lone line has twice the
# places.
_COUNTS, _PLACES = (4, 8, 16), 2
# Operations of the move itself and of one step of a search, and that step's elements for each unit.
_OWN_OPERATIONS, _STEP_OPERATIONS, _STEP_ELEMENTS = 250, 35, 25
_MOST_ELEMENTS = 2e8


def abc_step(
    state: Tensor, proposal: Proposal | None, region: ToleranceRegion, count: int, places: int
) -> tuple[Tensor, Info]:
    """With no proposal it only redraws the noise."""
    points = state.unsqueeze(1) if proposal is None else torch.stack([state, proposal.state], 1)
    trellis, values = trellis_on(region, points, strata(region, count, places))
    totals = trellis.log_total
    usable = totals[:, 0].isfinite()
    if proposal is None:
        info, point = Info(usable, torch.zeros_like(state[:, 0])), torch.zeros_like(usable, dtype=torch.long)
    else:
        info = decide(proposal.log_ratio + totals[:, 1] - totals[:, 0])
        point = info.accepted.long()
    moved = region.latents.write(
        row(points, point), follow(row(values, point), trellis.draw(point)).squeeze(1)
    )
    return choose(usable, moved, state), info


@dataclass(frozen=True, kw_only=True)
class ABCMove(GroupMove):
    name = "ABC"

    #: The parts of `Lines`.
    shift: tuple[float, ...]
    stretch: tuple[float, ...]
    outputs: tuple[int, ...]
    directions: tuple[tuple[float, ...], ...]
    steps: int
    folded: bool = False

    @classmethod
    def offers(cls, situation: Situation, group: int) -> Sequence[GroupMove]:
        return cls._fitted(situation, group, narrow=True)

    @classmethod
    def reserves(cls, situation: Situation, group: int, poor: Callable[[], bool]) -> Iterator[GroupMove]:
        yield from cls._fitted(situation, group, narrow=False)

    @classmethod
    def _fitted(cls, situation: Situation, group: int, narrow: bool) -> Sequence[GroupMove]:
        problem, tuning, chains, before = situation
        latents, options = problem.groups[group], problem.options
        usual = options.method in ("auto", "MHAAR-RB") and options.bridge == "current" and options.refresh
        ours = options.candidates == "auto" and not (options.guide or options.num_particles)
        if not (usual and ours) or problem.simulator or problem.jumping:
            return ()
        if not (residuals := residuals_of(latents)) or residuals.pins or residuals.narrow != narrow:
            return ()
        old = next((move.lines for move in before if isinstance(move, cls) and move.group == group), None)
        scan = Scan(latents, residuals, tuning.fit.write(problem.first_state, tuning.fit.centre), old)
        if not scan.thin or not (lines := scan.lines()):
            return ()
        counts = (
            _COUNTS
            if latents.dimension > residuals.outputs
            else (1,)
            if latents.dimension == 1
            else _COUNTS[:1]
        )
        moves = [cls(group=group, count=count, **lines._asdict()) for count in counts]
        return [move for move in moves if chains * move.work(problem).elements / move.steps < _MOST_ELEMENTS]

    @property
    def lines(self) -> Lines:
        return Lines(self.shift, self.stretch, self.outputs, self.directions, self.steps, self.folded)

    @property
    def gains_from_non_centring(self) -> bool:
        return True

    @property
    def _places(self) -> int:
        return _PLACES * (1 + (self.count == 1))

    def _residuals(self, problem: Problem) -> Residuals:
        residuals = residuals_of(self.latents(problem))
        assert residuals is not None
        return residuals

    def work(self, problem: Problem) -> Work:
        latents, residual = self.latents(problem), Work.of_tape(self._residuals(problem).cost)
        searches = len(self.outputs) * self.count - (self.count - 1) * (
            latents.dimension == len(self.outputs)
        )
        operations = len(self.outputs) * (self.steps + 1) * (residual.operations + _STEP_OPERATIONS)
        numbers = 2 * searches * (self.steps + 1) * (residual.elements + _STEP_ELEMENTS * latents.units)
        return Work(
            _OWN_OPERATIONS + Work.of_tape(latents.cost).operations + operations,
            2 * (1 + self.folded) * (elements(latents, self.count * self._places) + numbers),
        )

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        region = region_of(self.latents(problem), self._residuals(problem), self.lines)
        return lambda state, proposal: abc_step(
            state, proposal if self.block >= 0 else None, region, self.count, self._places
        )

    def describe(self, problem: Problem) -> str:
        title, names = "refresh" if self.block < 0 else "MHAAR-RB", name_some(self.latents(problem).names)
        return f"{title} over {names}: {self.count * self._places} candidates solved to match the data"
