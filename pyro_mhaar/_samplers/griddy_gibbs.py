"""Griddy Gibbs: redraws one parameter from a grid of evenly spaced values (Ritter and Tanner, 1992).

The grid is placed at random and passes through the current value, which makes the update exact. It is added
for posteriors that a Gaussian fits poorly, such as those under sparsity priors.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, LogDensity, choose, row
from pyro_mhaar._core.variates import categorical, normal, uniform
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Addition, Move, Situation, Transition
from .local_gibbs import LocalGibbs

# Fewest parameters for which the move is added. With fewer, the random walk does as well.
_MANY_PARAMETERS = 6
# The move is added if some block's adapted pCN step is at most this, a sign that the Gaussian fit is poor.
_SHORT_PCN_STEP = 0.6
# Once added it stays until the step exceeds this, since a funnel's neck does not show in every window.
_LONG_PCN_STEP = 0.9
# Most that these moves may cost, as a multiple of all the others, so that they do not crowd those out.
_LARGEST_SHARE = 8
# With more blocks of parameters than this, a local sweep takes the place of these moves if it is affordable.
_FEW_BLOCKS = 2
# Microseconds of a density beyond which that is not tried, since its factor graph would take seconds to
# build.
_LARGEST_DENSITY = 500.0
# Grid length under reversible jump, in standard deviations. It is short because births shuffle a site's
# elements, which makes the fit far wider than any one element's full conditional.
_JUMPING_WIDTH = 3.0
# Under reversible jump, a sweep has one update for this many parameters. It trades mixing for cost.
_JUMPING_PARAMETERS = 6
# Most updates in a sweep under reversible jump, to bound their cost.
_MOST_WHEN_JUMPING = 4


def griddy_gibbs(
    state: Tensor, log_density: LogDensity, index: Tensor, scale: Tensor, count: int, width: float = 12.0
) -> tuple[Tensor, Info]:
    """Update one coordinate, picked at random from `index`. `scale` has their rough standard deviations.

    The current value is equally likely to be any of the `count` grid points, so a draw in proportion to the
    density is a Gibbs step. The grid's length is log-normal around `width` standard deviations, so a wrong
    `scale` only costs efficiency.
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
    """A Gibbs update of one parameter, on a random grid of `count` points."""

    name = "griddy Gibbs"

    count: int = 16
    #: The median length of the grid, in standard deviations.
    width: float = 12.0

    @classmethod
    def offers(cls, situation: Situation, plan: Sequence[Move]) -> Sequence[Move]:
        problem, tuning, chains, bindings, before, _ = situation
        size = len(problem.index)
        if size and problem.options.forces(cls.name):
            return [cls(repeats=size)]
        if problem.slow_reason or not problem.allows_joint_density_moves or not size:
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
        wanted = size >= _MANY_PARAMETERS and pcn_step <= limit
        # Proposals for several blocks move each element little, however well a Gaussian fits.
        many = len(problem.blocks) > _FEW_BLOCKS and problem.learns_from_states
        affordable = problem.model.cost[1] < _LARGEST_DENSITY and not problem.options.forces(LocalGibbs.name)
        local = many and affordable and LocalGibbs.for_reals(problem)
        if not (wanted or local):
            return ()
        # The less the other moves achieve, the larger the share of the work that these get.
        others = bindings.sweep_cost(plan, chains)
        if local and bindings.cost(local, chains) < _LARGEST_SHARE * others:
            return [local]
        repeats = min(size, int(min(2 / pcn_step, _LARGEST_SHARE) * others / bindings.cost(cls(), chains)))
        return [cls(repeats=repeats)] * (wanted and repeats > 0)

    def moves(self, problem: Problem) -> Sequence[str]:
        return super(GriddyGibbs, self.but(block=0)).moves(problem)

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        density = problem.density_of(tuple(problem.structure.params))[0]
        index, scale = tuning.fit.index, tuning.fit.scale
        return lambda state, _: griddy_gibbs(state, density, index, scale, self.count, self.width)

    def describe(self, problem: Problem) -> str:
        return f"Gibbs step over {self.count} values of one parameter"
