"""Redraws one parameter from a row of evenly spaced values, for posteriors that no Gaussian fits.

Gibbs steps of single parameters, for posteriors that no Gaussian fits: under a sparse prior, say.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, LogDensity, choose, row
from pyro_mhaar._core.variates import categorical, normal, uniform
from pyro_mhaar._problem.costs import Work
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Addition, Move, Situation, Transition

# With fewer parameters, the random walk does as well.
_MANY_PARAMETERS = 6
# A block's step towards the fit is this short when the fit is poor. Once added, these moves stay until it is
# long, since a funnel's neck does not show in every window.
_SHORT_PCN_STEP, _LONG_PCN_STEP = 0.6, 0.9
# They may cost up to this multiple of all the other moves.
_LARGEST_SHARE = 8
# Births shuffle the elements of a site, so the fit is far wider than any one element's conditional law.
_JUMPING_WIDTH, _JUMPING_PARAMETERS, _MOST_WHEN_JUMPING = 3.0, 6, 4


def griddy_gibbs(
    state: Tensor, log_density: LogDensity, index: Tensor, scale: Tensor, count: int, width: float = 12.0
) -> tuple[Tensor, Info]:
    """Moves one of the coordinates `index`, whose rough standard deviations are `scale`.

    The current value is equally likely to be any of the `count` in the row, so a draw in proportion to the
    density is a Gibbs step. The row's length is random over orders of magnitude around `width` standard
    deviations, so that a wrong `scale` only costs time.
    """
    which, place = uniform(state, 2, len(state), 1)
    picked = (which * len(index)).long()
    spacing = torch.take(scale, picked) * (width / count) * normal(state, len(state), 1).exp()
    offsets = torch.arange(count, dtype=state.dtype, device=state.device) - (place * count).floor()
    column = torch.take(index, picked)
    values = torch.addcmul(state.gather(1, column), spacing, offsets)
    ends = (
        state[:, None]
        .expand(-1, count, -1)
        .scatter(2, column[:, None].expand(-1, count, 1), values[..., None])
    )
    densities = log_density(ends)
    usable = densities.amax(1).isfinite()
    new = row(ends, categorical(densities, 1).squeeze(1))
    return choose(usable, new, state), Info(usable, torch.zeros_like(state[:, 0]))


@dataclass(frozen=True, kw_only=True)
class GriddyGibbs(Addition):
    name = "griddy Gibbs"

    count: int = 16
    #: The typical length of the row of values, in standard deviations.
    width: float = 12.0

    @classmethod
    def offers(cls, situation: Situation, plan: Sequence[Move]) -> Sequence[Move]:
        problem, tuning, chains, before = situation
        size = len(problem.index)
        if problem.slow_reason or not problem.wants_whole_densities or not size:
            return ()
        if problem.jumping:
            repeats = min(math.ceil(size / _JUMPING_PARAMETERS), _MOST_WHEN_JUMPING)
            return [cls(width=_JUMPING_WIDTH, repeats=repeats)]
        pcn_steps: dict[int, float] = {}
        for move in before:
            if (steps := tuning.steps.get(move.key)) and move.block >= 0 and steps.pcn_share > 0:
                pcn_steps[move.block] = max(pcn_steps.get(move.block, 0.0), float(steps.pcn_step))
        pcn_step = min(pcn_steps.values(), default=1.0)
        limit = _LONG_PCN_STEP if any(isinstance(move, cls) for move in before) else _SHORT_PCN_STEP
        if size < _MANY_PARAMETERS or pcn_step > limit:
            return ()
        others = sum(move.cost(problem, chains) * move.repeats / move.every for move in plan)
        # The less the other moves achieve, the larger the share of the work that these get.
        repeats = min(size, int(min(2 / pcn_step, _LARGEST_SHARE) * others / cls().cost(problem, chains)))
        return [cls(repeats=repeats)] * (repeats > 0)

    def work(self, problem: Problem) -> Work:
        return Work.of_densities(problem, self.count, tuple(problem.structure.params))

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        density = problem.density_of(tuple(problem.structure.params))[0]
        index, scale = tuning.fit.index, tuning.fit.scale
        return lambda state, _: griddy_gibbs(state, density, index, scale, self.count, self.width)

    def describe(self, problem: Problem) -> str:
        return f"Gibbs step over {self.count} values of one parameter"
