"""Fits a fixed window of values to each count of a group, so that together they hold nearly all the mass.

The mass is that of the exact conditional distributions at a few states: a typical one, and the most extreme
of warm-up. A long run goes further, so whatever width those extremes add is added once more.
"""

import bisect
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._core.candidates import Enumeration
from pyro_mhaar._core.trellis import build_trellis
from pyro_mhaar._engine.native.work import ELEMENT, Work
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._model.structure.marginal_target import Windows
from pyro_mhaar._problem.costs import batch_size, elements
from pyro_mhaar._problem.problem import Problem

# The probability, at a typical state, that any count is outside its window. The chain then waits for another
# move.
_MISSED = 2e-4
# Windows are replaced once they miss this many times as much.
_STALE = 1.5
# The weight of the extreme states against the typical one: about their share of an adaptation window.
_FAR_WEIGHT = 0.03
# The most parameters that get two extreme states each. Those that move the counts most come first.
_MOST_PARAMETERS = 8
# The most values that are weighed for an independent unit, and for a step of a chain.
_WIDEST = (256, 48)


def _far_states(problem: Problem, latents: Latents, states: Tensor, count: int) -> Tensor:
    """A typical one of the `states`, and those at both ends of each of `count` real coordinates."""
    assert problem.marginal is not None
    index, totals = problem.marginal.index, latents.read(states).sum((1, 2))
    offsets = states[:, index] - states[:, index].mean(0)
    chosen = ((totals - totals.mean()) @ offsets / offsets.norm(dim=0)).abs().nan_to_num(0.0)
    along = offsets[:, chosen.argsort(descending=True)[:count]]
    rows = torch.cat([along.argmin(0), along.argmax(0)])
    typical = states[(offsets / offsets.std(0)).nan_to_num(0.0).square().sum(1).argmin()]
    return torch.cat([typical[None], states[rows]])


def _masses(windowed: Latents, states: Tensor) -> list[Tensor]:
    """The conditional probabilities of each coordinate's values, `[2, value, unit]`.

    The first row is at the first state, which is the typical one. The second adds the extreme states' share.
    """
    source, widths, parts = Enumeration.of(windowed), windowed.category_counts, []
    for part in states.split(batch_size(Work(elements=elements(windowed, math.prod(widths))))):
        trellis = build_trellis(windowed, part[:, None], source(part[:, None], part))
        parts.append(torch.where(trellis.log_total.isfinite()[..., None], trellis.marginals()[0][:, 0], 0.0))
    single = torch.cat(parts)
    joint = torch.stack([single[0], single[0] + _FAR_WEIGHT * single[1:].mean(0)]).reshape(2, *widths, -1)
    return [
        joint.movedim(i + 1, 1).reshape(2, width, -1, windowed.units).sum(2) * windowed.present[i]
        for i, width in enumerate(widths)
    ]


def _placed(masses: Tensor, width: int) -> tuple[float, Tensor]:
    """The least mass that windows of this width leave out, and each unit's best first value."""
    below = torch.constant_pad_nd(masses.cumsum(0), (0, 0, 1, 0))
    held, first = (below[width:] - below[:-width]).max(0)
    return float((below[-1] - held).sum()), first


def _narrowest(masses: Tensor, allowed: float) -> int:
    """The least width that leaves out no more than the `allowed` mass."""
    return bisect.bisect(range(len(masses)), False, 1, key=lambda width: _placed(masses, width)[0] <= allowed)


def _missed(windows: Windows, low: Tensor, masses: Sequence[Tensor]) -> float:
    """The part of the `masses`, whose first values are `low`, that lies outside the windows."""
    starts, total = low.new_tensor(windows.least), 0.0
    for own, first, width in zip(masses, starts - low, windows.widths):
        places = torch.arange(len(own), device=own.device)[:, None] - first
        total += float((own * ((places < 0) | (places >= width))).sum())
    return total


def fit_windows(
    problem: Problem, latents: Latents, states: Tensor, old: Windows | None = None
) -> Windows | None:
    """Windows for an all-discrete group, from warm-up's `states`. None if they would be too wide.

    New windows need new code, so the `old` ones stay if they hold nearly as much. That the states are inside
    them proves little, since HMC cannot leave them.
    """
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
        typical, masses = zip(*_masses(windowed, far))
        open_below, open_above = low > latents.low, windowed.high < latents.high
        at_ends = [
            own[0] @ open_below[i].double() + own[-1] @ open_above[i].double() for i, own in enumerate(masses)
        ]
        if masses[0].any() and max(at_ends) < allowed:
            usual, needed = (
                np.array([_narrowest(own, allowed) for own in each]) for each in (typical, masses)
            )
            found = np.minimum(2 * needed - usual, widths)
            wide = old and (np.array(old.widths) >= (needed + found) // 2 - 1).all()
            if old and wide and _missed(old, low, masses) < _STALE * _MISSED:
                return old
            firsts = torch.stack([_placed(own, width)[1] for own, width in zip(masses, found)])
            return Windows.of(found.tolist(), low + firsts)
    return None
