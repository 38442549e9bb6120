"""Fits a fixed window of values to each count of a group, so that together they hold nearly all the mass.

The mass is that of the exact conditional distributions at a few states: a typical one, and some that lie
further out than warm-up has been, since a window must also serve the tails of the parameters.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._core.candidates import Enumeration
from pyro_mhaar._core.trellis import build_trellis
from pyro_mhaar._engine.native.work import ELEMENT, Work
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._problem.costs import batch_size, elements
from pyro_mhaar._problem.problem import Problem

# The probability, at a typical state, that any count is outside its window. The chain then waits for another
# move.
_MISSED = 2e-4
# The weight of the far states against the typical one. So they may miss a few percent.
_FAR_WEIGHT = 0.005
# How many times as far from the mean those are as the furthest of warm-up's states.
_FURTHER = 1.5
# The most parameters that get two far states each. Those that move the counts most come first.
_MOST_PARAMETERS = 8
# The most values that are weighed for an independent unit, and for a step of a chain.
_WIDEST = (256, 48)


class Windows(NamedTuple):
    """The number of values in each coordinate, and the least values `[coordinate, unit]`.

    Those are written as text, since a move is hashed often and is stored in checkpoints.
    """

    widths: tuple[int, ...]
    starts: str


def _far_states(problem: Problem, latents: Latents, states: Tensor, count: int) -> Tensor:
    """The mean state, and two far ones along each of `count` real coordinates."""
    assert problem.marginal is not None
    index, totals = problem.marginal.index, latents.read(states).sum((1, 2))
    centre = states[:, index].mean(0)
    offsets = states[:, index] - centre
    chosen = ((totals - totals.mean()) @ offsets / offsets.norm(dim=0)).abs().nan_to_num(0.0)
    along = offsets[:, chosen.argsort(descending=True)[:count]]
    rows = torch.cat([along.argmin(0), along.argmax(0)])
    typical = states[(offsets / offsets.std(0)).nan_to_num(0.0).square().sum(1).argmin()]
    return torch.cat([typical[None], states[rows].index_copy(1, index, centre + _FURTHER * offsets[rows])])


def _masses(windowed: Latents, states: Tensor) -> list[Tensor]:
    """For each coordinate, the weighted probabilities `[value, unit]` at the `states`."""
    source, widths, parts = Enumeration.of(windowed), windowed.category_counts, []
    for part in states.split(batch_size(Work(elements=elements(windowed, math.prod(widths))))):
        trellis = build_trellis(windowed, part[:, None], source(part[:, None], part))
        parts.append(torch.where(trellis.log_total.isfinite()[..., None], trellis.marginals()[0][:, 0], 0.0))
    single = torch.cat(parts)
    joint = (single[0] + _FAR_WEIGHT * single[1:].mean(0)).reshape(*widths, -1)
    return [
        joint.movedim(i, 0).reshape(width, -1, windowed.units).sum(1) * windowed.present[i]
        for i, width in enumerate(widths)
    ]


def _narrowest(masses: Tensor, allowed: float) -> tuple[int, Tensor]:
    """The least width that leaves out no more than the `allowed` mass, and each unit's best first value."""
    below = torch.constant_pad_nd(masses.cumsum(0), (0, 0, 1, 0))
    for width in range(1, len(masses) + 1):
        held, first = (below[width:] - below[:-width]).max(0)
        if (below[-1] - held).sum() <= allowed:
            break
    return width, first


def fit_windows(problem: Problem, latents: Latents, states: Tensor) -> Windows | None:
    """Windows for an all-discrete group, from warm-up's `states`. None if they would be too wide."""
    values, budget = torch.where(latents.present, latents.read(states).round(), 0.0), problem.budget
    least, most, allowed = values.amin(0), values.amax(0), _MISSED / latents.dimension
    for spare in (0.5, 1.0, 2.0):
        margin = (spare * (most - least) + 2 * spare + 1).ceil() * latents.present
        low = (least - margin).maximum(latents.low)
        widths = tuple(map(int, ((most + margin).minimum(latents.high) - low + 1).amax(1)))
        each = ELEMENT * elements(latents, math.prod(widths))
        # Even if the budget is short, a few states cost less than the trials of HMC without windows would.
        count = max(int(min(budget.room / each / 6, _MOST_PARAMETERS)), 1)
        if math.prod(widths) > _WIDEST[latents.steps > 1]:
            return None
        budget.charge(each * len(far := _far_states(problem, latents, states, count)))
        windowed = latents.within(low, widths)
        masses = _masses(windowed, far)
        open_below, open_above = low > latents.low, windowed.high < latents.high
        at_ends = [
            own[0] @ open_below[i].double() + own[-1] @ open_above[i].double() for i, own in enumerate(masses)
        ]
        if masses[0].any() and max(at_ends) < allowed:
            found, firsts = zip(*[_narrowest(own, allowed) for own in masses])
            return Windows(found, " ".join(map(str, (low + torch.stack(firsts)).long().flatten().tolist())))
    return None
