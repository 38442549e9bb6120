"""Null-space moves, for integers that constraints allow to change only together.

An example is a contingency table with observed margins. Each move adds a multiple of an integer direction
that leaves the constrained quantities unchanged, much as with a Markov basis (Diaconis and Sturmfels, 1998).
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_mhaar._core.candidates import Candidates
from pyro_mhaar._core.refresh import refresh_only
from pyro_mhaar._core.variates import uniform
from pyro_mhaar._errors import name_some
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Addition, Move, Situation, Transition
from .mhaar import mhaar
from .mhaar_rb import mhaar_rb
from .single_site import MOST_REPEATS


def _multiples(like: Tensor, reach: float, *shape: int) -> Tensor:
    """Draw integers from 1 to about `reach`, roughly log-uniformly."""
    return (uniform(like, *shape) * math.log(reach + 1)).exp().floor()


@dataclass(frozen=True)
class NullSpaceSteps:
    """A symmetric auxiliary draw for `mhaar`: a multiple of one direction, or of a signed sum of a few.

    Sums reach states that single directions could reach only by crossing a bound, such as the corners of a
    table.
    """

    index: Tensor
    directions: Tensor
    reach: float

    def __call__(self, start: Tensor, target: Tensor, count: int) -> tuple[Tensor, Tensor]:
        most = min(len(self.directions), 4)
        which, sign, used = uniform(start, 3, len(start), count, most)
        # The first is always used, and each further one less often.
        weights = torch.where(sign < 0.5, -1.0, 1.0) * (
            used < 0.55 ** torch.arange(most, device=start.device)
        )
        picked = self.directions[(which * len(self.directions)).long()]
        steps = (weights[..., None] * picked).sum(2) * _multiples(start, self.reach, len(start), count, 1)
        ends = start[:, None].expand(-1, count, -1)
        return ends.scatter_add(2, self.index.expand(steps.shape), steps), torch.zeros_like(steps[..., 0])


@dataclass(frozen=True)
class NullSpaceCandidates:
    """Evenly spaced candidates along a random direction for each unit, the current value at a random rank."""

    latents: "Latents"
    directions: Tensor
    count: int
    reach: float

    def __call__(self, points: Tensor, bridge: Tensor) -> Candidates:
        current, units = self.latents.read(points[:, :1]), self.latents.units
        which, place = uniform(current, 2, len(current), 1, units)
        direction = self.directions[(which * len(self.directions)).long()].mT * self.latents.discrete
        place = (place * self.count).floor()
        moved = place + torch.arange(self.count, dtype=current.dtype, device=current.device)[:, None]
        offsets = torch.where(moved < self.count, moved, moved - self.count) - place
        offsets = offsets * _multiples(current, self.reach, len(current), 1, units)
        return Candidates((current + offsets.unsqueeze(2) * direction).unsqueeze(1))


@dataclass(frozen=True, kw_only=True)
class NullSpaceMove(Addition):
    """MHAAR over `count` null-space steps, for constraints that span the model."""

    name = "null space"

    count: int = 16

    @classmethod
    def offers(cls, situation: Situation, plan: Sequence[Move]) -> Sequence[Move]:
        if (ties := situation.problem.ties) is None:
            return ()
        repeats = min(len(ties.index) - 1, MOST_REPEATS)
        return [cls(count=1, repeats=2 * repeats) if situation.problem.slow_reason else cls(repeats=repeats)]

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        assert problem.ties is not None
        density = problem.model.log_density
        return functools.partial(
            mhaar, log_density=density, auxiliary=NullSpaceSteps(*problem.ties), count=self.count
        )

    def describe(self, problem: Problem) -> str:
        return f"MHAAR over {self.count} changes of several integers that are tied together"


@dataclass(frozen=True, kw_only=True)
class NullSpaceMoveInUnits(Addition):
    """MHAAR-RB with null-space candidates, for constraints within each unit of one group."""

    name = "null space in units"

    group: int
    count: int = 8

    @classmethod
    def offers(cls, situation: Situation, plan: Sequence[Move]) -> Sequence[Move]:
        problem = situation.problem
        moves = [cls(group=group) for group in problem.unit_ties]
        return [
            each
            for move in moves
            for each in (len(problem.blocks) == 1 and move.for_each_block(problem)) or [move]
        ]

    @property
    def key(self) -> str:
        return f"{super().key} {self.group}"

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        latents, (directions, reach) = problem.groups[self.group], problem.unit_ties[self.group]
        source = NullSpaceCandidates(latents, directions, self.count, max(reach / 4, 1.0))
        if self.block < 0:
            return lambda state, _: refresh_only(state, latents, source)
        return functools.partial(mhaar_rb, latents=latents, source=source, midpoint=False, refresh=True)

    def describe(self, problem: Problem) -> str:
        sites = name_some(problem.groups[self.group].names)
        return f"MHAAR-RB over {sites}: {self.count} candidates that satisfy each unit's linear constraints"
