"""Candidates for MHAAR-RB in ABC: values of a simulator's noise that lie in the tolerance region.

A candidate is a line through the noise space and a position ε on it, as in `transforms.tolerance`.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .candidates import Candidates
from .transforms.tolerance import ToleranceRegion, repeat_each
from .trellis import Trellis, trellis_of
from .variates import uniform, uniform_like

# The scale w of the candidates' density (ε² + w²)^(-3/2), a Student's t, where ε is about standard normal.
_WIDTH = 1.1
# The same along a line under a hard kernel. It is narrower, since only ε in [-1, 1] has any weight.
_HARD_WIDTH = 0.8
# Integers are enumerated if the candidates then span more standard deviations than this, and so cover the
# bulk.
_WINDOW = 2.5
#: Maps an axis and the current value's ε along it to all the candidates' ε and their log proposal densities.
Spread = Callable[[int, Tensor], tuple[Tensor, Tensor]]


def _cells(current: Tensor, count: int, shuffled: bool) -> Tensor:
    """The cyclic offsets of the other candidates' strata from the current one's.

    `count` is a power of 2, so multiplying by a random odd number (`shuffled`) permutes them.
    """
    cells = torch.arange(1, count, dtype=current.dtype, device=current.device)[:, None]
    return cells * (2 * (uniform_like(current) * count).floor() + 1) if shuffled else cells


def _strata(current: Tensor, cells: Tensor, width: float) -> tuple[Tensor, Tensor]:
    """The `current` value `[chain, 1, 1, unit]` and one from each other stratum, with their log-densities."""
    count, level = cells.shape[-2] + 1, current * (current.square() + width**2).rsqrt()
    own = ((level + 1) * (count / 2)).floor().clamp(max=count - 1)
    turns = (own + cells + uniform(current, len(current), 1, count - 1, current.shape[-1])) / count
    level = 2 * (turns - turns.floor()) - 1
    noise = torch.cat([current, width * level * (1 - level.square()).clamp(min=1e-30).rsqrt()], 2)
    return noise, -1.5 * (noise.square() + width**2).log()


def _window(current: Tensor, cells: Tensor, spacing: float) -> tuple[Tensor, Tensor]:
    """As `_strata`, for a window of consecutive integers in which the current one has a uniform position."""
    count = cells.shape[-2] + 1
    own = (uniform_like(current) * count).floor()
    offsets = cells - count * ((own + cells) / count).floor()
    return torch.cat([current, current + spacing * offsets], 2), torch.zeros_like(current)


def _claim(distance: Tensor, middle: Tensor, half: Tensor) -> Tensor:
    """The weight with which a position on a folded line is assigned at random to one of its two crossings."""
    return half.square() * (half.square() + (distance - middle).square()) ** -1.5


def _own_side_first(current: Tensor, middle: Tensor, half: Tensor) -> list[Tensor]:
    """Assigns the current value to a crossing at random, and puts that one first in `middle` and `half`."""
    first, second = _claim(current, middle[:, :1, :2], half[:, :1, :2]).split(1, 2)
    swapped = (uniform_like(first) * (first + second) < second).unsqueeze(2)
    pairs = [part.unflatten(2, (-1, 2)) for part in (middle, half)]
    return [torch.where(swapped, pair.flip(3), pair).flatten(2, 3) for pair in pairs]


def strata(region: ToleranceRegion, count: int, places: int) -> Spread:
    """A Latin hypercube of `count` lines, with `places` positions on each. It has the current value."""
    lines = len(region.outputs)

    def spread(axis: int, current: Tensor) -> tuple[Tensor, Tensor]:
        last = axis == lines - 1
        cells = _cells(current, places if last else count, shuffled=not last and axis != lines)
        if (spacing := region.spacings[axis]) * count > _WINDOW:
            return _window(current, cells, spacing)
        return _strata(current, cells, _HARD_WIDTH if region.residuals.hard and axis < lines else _WIDTH)

    return spread


def _candidates(region: ToleranceRegion, points: Tensor, spread: Spread) -> tuple[Tensor, Tensor]:
    """Values as in `Candidates`, and log(Jacobian / proposal density) `[chain, point, candidate, unit]`."""
    (location, scale), lines = region.standard(points), len(region.outputs)
    current = region.distances(region.latents.read(points[:, :1]), location[:, :1], scale[:, :1])
    along: list[Tensor | None] = [None] * len(current)
    log_weight = scale.log().sum(2, keepdim=True)
    for i in range(lines, len(current)):
        along[i], log_proposal = spread(i, current[i])
        log_weight = log_weight - log_proposal
    for i in range(lines):
        middle, half = region.crossing(points, region.values(location, scale, along), scale, i)
        last = i == lines - 1
        if last and region.folded:
            middle, half = _own_side_first(current[i], middle, half)
            along, log_weight = (
                [part if part is None else repeat_each(part, 2) for part in along],
                repeat_each(log_weight, 2),
            )
        noise, log_proposal = spread(i, (current[i] - middle[:, :1, :1]) / half[:, :1, :1])
        log_weight = log_weight + half.log()
        if last:
            # A position costs far less than solving for a line, so each line gets all the positions.
            count, places = log_weight.shape[2], noise.shape[2]
            along = [part if part is None else repeat_each(part, places) for part in along]
            middle, half, log_weight = (repeat_each(part, places) for part in (middle, half, log_weight))
            noise, log_proposal = (part.tile(count, 1) for part in (noise, log_proposal))
        along[i] = distance = middle + half * noise
        log_weight = log_weight - log_proposal
        if last and region.folded:
            other = (part.unflatten(2, (-1, 2, places)).flip(3).flatten(2, 4) for part in (middle, half))
            log_weight = log_weight - (1 + _claim(distance, *other) / _claim(distance, middle, half)).log()
    return region.values(location, scale, along), log_weight


def trellis_on(
    region: ToleranceRegion, points: Tensor, spread: Spread, soft: bool = False
) -> tuple[Trellis, Tensor]:
    """The trellis at `points` `[chain, point, :]`, the current state first, and the candidates' values."""
    values, log_weight = _candidates(region, points, spread)
    rest, single, _ = region.latents.log_factors(points, values, soft)
    return trellis_of(region.latents, (rest, single + log_weight, None), points, Candidates(values)), values
