"""MHAAR-RB for a simulator, with candidates whose output lies within the kernel.

A narrow kernel confines each unit's noise to a thin sheet, which moves with θ. A candidate is a line through
the noise, and a place ε on it: -1 and 1 are where the line enters and leaves the sheet. Those two points are
functions of θ and the line alone. So holding ε still is a linear change of variables, and is exact whether or
not the search for them has converged.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .candidates import Candidates
from .common import Info, Proposal, choose, decide, row, uniform, uniform_like
from .lattice import Lattice, follow, lattice_of
from .roots import Roots, roots

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.latents import Latents
    from pyro_mhaar._model.structure.misses import Misses

# Candidates follow Student's t with 2 degrees of freedom. Its width for a standard normal, and within edges.
_WIDTH, _HARD_WIDTH = 1.1, 0.8
# The prior's standard deviations to which a sheet with no far side is cut.
_REACH = 3.0
# Where a kernel with no edge is taken to end, in its own standard deviations.
_SOFT_EDGE = 2.0
# The search on either side of a turn begins between it and twice this far from it. Its last step must be
# short.
_ASIDE, _CLOSE = 1.25, 0.01
# Integers are enumerated if the candidates then span so many standard deviations.
_WINDOW = 2.5
#: From an axis and the current value's ε along it, to all the candidates' ε and their log-densities.
Spread = Callable[[int, Tensor], tuple[Tensor, Tensor]]


def _combined(weights: Sequence[float], parts: Sequence[Tensor]) -> Tensor | None:
    terms = [part if weight == 1 else weight * part for weight, part in zip(weights, parts) if weight]
    return sum(terms[1:], terms[0]) if terms else None


def _column(like: Tensor, values: Sequence[float]) -> Tensor:
    """Filled in on the device, since a copy from the host would wait for it."""
    return torch.cat([like.new_full((1, 1), value) for value in values])


def _each(part: Tensor, times: int) -> Tensor:
    return part.unsqueeze(3).expand(-1, -1, -1, times, -1).flatten(2, 3)


def _cells(current: Tensor, count: int, shuffled: bool) -> Tensor:
    """How many cells of a ring the other candidates are from the current one. `count` is a power of 2."""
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
    """The same for neighbouring integers, among which the current one has any place."""
    count = cells.shape[-2] + 1
    own = (uniform_like(current) * count).floor()
    offsets = cells - count * ((own + cells) / count).floor()
    return torch.cat([current, current + spacing * offsets], 2), torch.zeros_like(current)


def _claim(distance: Tensor, middle: Tensor, half: Tensor) -> Tensor:
    """A place on a folded line belongs to each side at random, in proportion to this."""
    return half.square() * (half.square() + (distance - middle).square()) ** -1.5


def _own_side_first(current: Tensor, middle: Tensor, half: Tensor) -> list[Tensor]:
    first, second = _claim(current, middle[:, :1, :2], half[:, :1, :2]).split(1, 2)
    swapped = (uniform_like(first) * (first + second) < second).unsqueeze(2)
    pairs = [part.unflatten(2, (-1, 2)) for part in (middle, half)]
    return [torch.where(swapped, pair.flip(3), pair).flatten(2, 3) for pair in pairs]


@dataclass(frozen=True)
class Sheet:
    """The noise is standardised by its prior's frame, or else by `shift` and `stretch` `[coordinate, 1]`.

    The rows of `axes` are an orthonormal basis of it. The first are the lines, one for each of `outputs`.
    """

    latents: "Latents"
    misses: "Misses"
    shift: Tensor
    stretch: Tensor
    axes: Sequence[Sequence[float]]
    #: Along each axis, the distance between integers, or zero.
    spacings: Sequence[float]
    outputs: Sequence[int]
    steps: int
    bisect: bool
    #: Whether the last line may cross the sheet twice, since the output turns along it.
    folded: bool = False

    def standard(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The location and scale, each `[chain, point, coordinate, unit]`."""
        location, scale = self.shift, self.stretch
        if self.latents.has_prior_frame:
            *own, known = self.latents.prior_frame(points)
            known = known & ~self.latents.discrete  # `spacings` must not change with θ
            location, scale = torch.where(known, own[0], location), torch.where(known, own[1], scale)
        shape = (*points.shape[:2], self.latents.width, self.latents.units)
        return location.expand(shape), scale.expand(shape)

    def values(self, location: Tensor, scale: Tensor, along: Sequence[Tensor | None]) -> Tensor:
        """From the distance along each axis `[chain, point, candidate, unit]`, where None is zero."""
        known = [i for i, part in enumerate(along) if part is not None]
        parts, rows = [part for part in along if part is not None], []
        for j, (middle, spread) in enumerate(zip(location.split(1, 2), scale.split(1, 2))):
            offset = _combined([self.axes[i][j] for i in known], parts)
            rows.append(middle if offset is None else middle + spread * offset)
        return torch.stack(torch.broadcast_tensors(*rows), 3)

    def _miss(self, points: Tensor, base: Tensor, scale: Tensor, line: int) -> tuple[Callable, list[Tensor]]:
        """A function of `[chain, point, candidate, any, unit]` that is ±1 at the edges, and its arguments."""
        output, states = self.outputs[line], points[:, :, None, None]
        slope = (scale * _column(points, self.axes[line]))[:, :, None, None]
        edge, widths = 1.0 if self.misses.hard else _SOFT_EDGE, self.misses.widths(states)

        def miss(x: Tensor, states: Tensor, base: Tensor, slope: Tensor, *widths: Tensor) -> Tensor:
            values = base + x.unsqueeze(-2) * slope
            off, allowed = self.misses(states, values, widths[0] if widths else None)
            return (off[..., output, :] / (edge * allowed[..., output, :])).expand(*values.shape[:-2], -1)

        return miss, [states, base.unsqueeze(3), slope, *([] if widths is None else [widths])]

    def ends(self, points: Tensor, base: Tensor, scale: Tensor, line: int) -> Roots:
        """Where the lines through `base` cross the two edges: `[chain, point, candidate, 2, unit]`.

        A folded line is two candidates, one for each side of its turn.
        """
        sides, (miss, fixed) = (
            _column(points, [-1.0, 1.0]),
            self._miss(points, base, scale, line),
        )
        if not (self.folded and line == len(self.outputs) - 1):
            left, right = miss(sides, *fixed).split(1, 3)
            return roots(
                lambda x, aim, *fixed: miss(x, *fixed) - aim,
                [sides, *fixed],
                left - sides,
                right - sides,
                self.steps,
                self.bisect,
            )
        low, middle, high = miss(_column(points, [-1.0, 0.0, 1.0]), *fixed).split(1, 3)
        turn = ((low - high) / (2 * (low + high) - 4 * middle)).nan_to_num(0.0).clamp(-_REACH, _REACH)
        centre = (turn + _ASIDE * sides).flatten(2, 3).unsqueeze(3)
        fixed[1] = _each(base.flatten(3), 2).unflatten(3, (1, *base.shape[3:]))
        left, right = miss(centre + _ASIDE * sides, *fixed).split(1, 3)
        place, step, found = roots(
            lambda x, aim, centre, *fixed: miss(centre + _ASIDE * x, *fixed) - aim,
            [sides, centre, *fixed],
            left - sides,
            right - sides,
            self.steps,
            self.bisect,
        )
        # An edge that the output does not reach before it turns is taken to lie at the turn.
        place = centre + _ASIDE * place
        found, turn = found & (step < _CLOSE), _each(turn.squeeze(3), 2).unsqueeze(3)
        return Roots(torch.where(found, place, turn), _ASIDE * step, found)

    def crossing(self, points: Tensor, base: Tensor, scale: Tensor, line: int) -> tuple[Tensor, Tensor]:
        """The middle and half the length of each line's part in the sheet. Without one, the prior's."""
        place, step, found = self.ends(points, base, scale, line)
        (first, second), (one, other) = place.unbind(3), found.unbind(3)
        low, high = first.minimum(second), first.maximum(second)
        through = (low < -_REACH) & (high > _REACH)
        low, high = low.maximum(high.clamp(max=0) - _REACH), high.minimum(low.clamp(min=0) + _REACH)
        doubt = torch.where(found & (step < 1), step, 0.0).unbind(3)
        half = ((high - low) / 2).maximum(doubt[0].maximum(doubt[1]))
        usable = (one | other | through) & (half > 0)
        middle = (low + high) / 2
        if not self.misses.hard:  # the product of two normal laws, the kernel's and the prior's
            share = 1 / (1 + (half / _SOFT_EDGE).square())
            middle, half = share * middle, share.sqrt() * half / _SOFT_EDGE
        return torch.where(usable, middle, 0.0), torch.where(usable, half, 1.0)

    def strata(self, count: int, places: int) -> Spread:
        """A Latin hypercube of `count` lines, and `places` on each, that holds the current value."""
        lines = len(self.outputs)

        def spread(axis: int, current: Tensor) -> tuple[Tensor, Tensor]:
            last = axis == lines - 1
            cells = _cells(current, places if last else count, shuffled=not last and axis != lines)
            if (spacing := self.spacings[axis]) * count > _WINDOW:
                return _window(current, cells, spacing)
            return _strata(current, cells, _HARD_WIDTH if self.misses.hard and axis < lines else _WIDTH)

        return spread

    def candidates(self, points: Tensor, spread: Spread) -> tuple[Tensor, Tensor]:
        """Values as in `Candidates`, and log Jacobian over proposal `[chain, point, candidate, unit]`."""
        (location, scale), lines = self.standard(points), len(self.outputs)
        white = ((self.latents.read(points[:, :1]) - location[:, :1]) / scale[:, :1]).split(1, 2)
        current = [part for axis in self.axes if (part := _combined(axis, white)) is not None]
        along: list[Tensor | None] = [None] * len(current)
        log_weight = scale.log().sum(2, keepdim=True)
        for i in range(lines, len(current)):
            along[i], log_proposal = spread(i, current[i])
            log_weight = log_weight - log_proposal
        for i in range(lines):
            middle, half = self.crossing(points, self.values(location, scale, along), scale, i)
            last = i == lines - 1
            if last and self.folded:
                middle, half = _own_side_first(current[i], middle, half)
                along, log_weight = (
                    [part if part is None else _each(part, 2) for part in along],
                    _each(log_weight, 2),
                )
            noise, log_proposal = spread(i, (current[i] - middle[:, :1, :1]) / half[:, :1, :1])
            log_weight = log_weight + half.log()
            if last:
                # A place costs far less than a line, so each line gets all of them.
                count, places = log_weight.shape[2], noise.shape[2]
                along = [part if part is None else _each(part, places) for part in along]
                middle, half, log_weight = (_each(part, places) for part in (middle, half, log_weight))
                noise, log_proposal = (part.tile(count, 1) for part in (noise, log_proposal))
            along[i] = distance = middle + half * noise
            log_weight = log_weight - log_proposal
            if last and self.folded:
                other = (part.unflatten(2, (-1, 2, places)).flip(3).flatten(2, 4) for part in (middle, half))
                log_weight = (
                    log_weight - (1 + _claim(distance, *other) / _claim(distance, middle, half)).log()
                )
        return self.values(location, scale, along), log_weight

    def lattice(self, points: Tensor, spread: Spread, soft: bool = False) -> tuple[Lattice, Tensor]:
        """The candidates' weights at `points` `[chain, point, :]`. The first is the current state."""
        values, log_weight = self.candidates(points, spread)
        rest, single, _ = self.latents.weigh(points, values, soft)
        return lattice_of(self.latents, (rest, single + log_weight, None), points, Candidates(values)), values


def on_sheet(
    state: Tensor, proposal: Proposal | None, sheet: Sheet, count: int, places: int
) -> tuple[Tensor, Info]:
    """With no proposal it only redraws the noise."""
    points = state.unsqueeze(1) if proposal is None else torch.stack([state, proposal.state], 1)
    lattice, values = sheet.lattice(points, sheet.strata(count, places))
    totals = lattice.log_total
    usable = totals[:, 0].isfinite()
    if proposal is None:
        info, point = Info(usable, torch.zeros_like(state[:, 0])), torch.zeros_like(usable, dtype=torch.long)
    else:
        info = decide(proposal.log_ratio + totals[:, 1] - totals[:, 0])
        point = info.accepted.long()
    moved = sheet.latents.write(
        row(points, point), follow(row(values, point), lattice.draw(point)).squeeze(1)
    )
    return choose(usable, moved, state), info
