"""MHAAR-RB for approximate Bayesian computation (ABC), with the simulator's noise as the latents.

Under a narrow ABC kernel, noise drawn from its prior hardly ever reproduces the data. So the candidates are
found by root finding along lines in the space of the noise, and lie in the tolerance region.
"""

from collections.abc import Sequence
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
from pyro_mhaar._problem.costs import elements
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import GroupMove, Situation, Transition

# Numbers of lines to try, each a power of 2. More lines give a less noisy ratio, for more root finding.
_COUNTS = (4, 8, 16)
# Candidates on each line, a power of 2. A single line gets twice as many.
_PLACES = 2
# Most elements in a move, over all chains. Larger moves are not offered, to bound memory.
_MOST_ELEMENTS = 2e8


def abc_step(
    state: Tensor, proposal: Proposal | None, region: ToleranceRegion, count: int, places: int
) -> tuple[Tensor, Info]:
    """One MHAAR-RB update with `count` lines of `places` candidates. With no proposal, only noise moves."""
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
class ABCMove(Lines, GroupMove):
    """MHAAR-RB with candidates in the ABC tolerance region. `count` is the number of lines."""

    name = "ABC"

    @classmethod
    def offers(cls, situation: Situation, group: int) -> Sequence[GroupMove]:
        problem, tuning, before = situation.problem, situation.tuning, situation.before
        latents, options = problem.groups[group], problem.options
        usual = options.method in ("auto", "MHAAR-RB") and options.bridge == "current" and options.refresh
        ours = options.candidates == "auto" and not (options.guide or options.num_particles)
        if not (usual and ours) or problem.simulator or problem.jumping:
            return ()
        if not (residuals := residuals_of(latents)) or residuals.pins:
            return ()
        old = next((move for move in before if isinstance(move, cls) and move.group == group), None)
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
        moves = [cls(group=group, count=count, **vars(lines)) for count in counts]
        each = situation.chains * elements(latents, 2 * _PLACES)
        return [move for move in moves if move.count * each < _MOST_ELEMENTS]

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

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        region = region_of(self.latents(problem), self._residuals(problem), self)
        return lambda state, proposal: abc_step(
            state, proposal if self.block >= 0 else None, region, self.count, self._places
        )

    def describe(self, problem: Problem) -> str:
        title, names = "refresh" if self.block < 0 else "MHAAR-RB", name_some(self.latents(problem).names)
        return f"{title} over {names}: {self.count * self._places} candidates solved to match the data"
