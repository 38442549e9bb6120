"""Maps a simulator's noise onto the ABC tolerance region, where its output lies within the kernel.

A narrow kernel confines each unit's noise to a thin region, which moves with θ. Along a line through the
noise, ε is -1 and 1 where the line enters and leaves that region. Those two points are functions of θ and the
line alone. So this is an affine change of variables, and is exact whether or not the search for them has
converged.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._core.root_finding import Roots, roots

from .base import Bijection
from .latents import BlockTransform, total

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.residuals import Residuals

# An interval that is unbounded on one side is cut at this many prior standard deviations, past most of the
# mass.
_REACH = 3.0
# The edge of a smooth kernel, in its own standard deviations, so that it can be solved for like a hard one.
_SOFT_EDGE = 2.0
# On a folded line, each side's search starts from the turning point and from twice this far from it, in prior
# standard deviations, so that each finds its own crossing.
_ASIDE = 1.25
# There an edge counts as found only if the last step was shorter than this, since there may be no root.
_CLOSE = 0.01


def _combined(weights: Sequence[float], parts: Sequence[Tensor]) -> Tensor | None:
    """The weighted sum of `parts`, skipping zero weights. None if all are zero."""
    terms = [part if weight == 1 else weight * part for weight, part in zip(weights, parts) if weight]
    return sum(terms[1:], terms[0]) if terms else None


def _column(like: Tensor, values: Sequence[float]) -> Tensor:
    """`values` as a column. It is filled on the device, since a copy from the host would synchronise."""
    return torch.cat([like.new_full((1, 1), value) for value in values])


def repeat_each(part: Tensor, times: int) -> Tensor:
    """Repeats each candidate of `[chain, point, candidate, unit]` consecutively, `times` times."""
    return part.unsqueeze(3).expand(-1, -1, -1, times, -1).flatten(2, 3)


@dataclass(frozen=True)
class ToleranceRegion(BlockTransform):
    """The transform from ε to a simulator's noise.

    The noise is first standardised by its prior's location and scale, or else by `shift` and `stretch`
    `[coordinate, 1]`. The rows of `axes` are an orthonormal basis of the standardised noise. The first rows
    are the directions of the lines, one for each of `outputs`. `steps` and `bisect` are passed to `roots`.
    """

    residuals: "Residuals"
    shift: Tensor
    stretch: Tensor
    axes: Sequence[Sequence[float]]
    #: Along each axis, the distance between consecutive integers, or zero if it is not discrete.
    spacings: Sequence[float]
    outputs: Sequence[int]
    steps: int
    bisect: bool
    #: Whether the last line may cross the region twice, because the output is not monotone along it.
    folded: bool = False

    def given(self, state: Tensor) -> Bijection:
        points = state[:, None]
        return _AlongLines(self, points, *self.standard(points))

    def distances(self, values: Tensor, location: Tensor, scale: Tensor) -> list[Tensor]:
        """Inverts `values`: the distances of one candidate `[chain, point, coordinate, unit]`."""
        white = ((values - location) / scale).split(1, 2)
        return [part for axis in self.axes if (part := _combined(axis, white)) is not None]

    def standard(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The location and scale that standardise the noise, each `[chain, point, coordinate, unit]`."""
        location, scale = self.shift, self.stretch
        if self.latents.has_prior_moments:
            *own, known = self.latents.prior_moments(points)
            known = known & ~self.latents.discrete  # `spacings` must not change with θ
            location, scale = torch.where(known, own[0], location), torch.where(known, own[1], scale)
        shape = (*points.shape[:2], self.latents.dimension, self.latents.units)
        return location.expand(shape), scale.expand(shape)

    def values(self, location: Tensor, scale: Tensor, along: Sequence[Tensor | None]) -> Tensor:
        """The noise at distances `along` the axes, each `[chain, point, candidate, unit]` or None for 0."""
        known = [i for i, part in enumerate(along) if part is not None]
        parts, rows = [part for part in along if part is not None], []
        for j, (middle, spread) in enumerate(zip(location.split(1, 2), scale.split(1, 2))):
            offset = _combined([self.axes[i][j] for i in known], parts)
            rows.append(middle if offset is None else middle + spread * offset)
        return torch.stack(torch.broadcast_tensors(*rows), 3)

    def _residual(
        self, points: Tensor, base: Tensor, scale: Tensor, line: int
    ) -> tuple[Callable, list[Tensor]]:
        """The scaled residual along a line, which is ±1 at the region's edges, and its fixed arguments.

        It is a function of distances `[chain, point, candidate, any, unit]`.
        """
        output, states = self.outputs[line], points[:, :, None, None]
        direction = (scale * _column(points, self.axes[line]))[:, :, None, None]
        edge, widths = 1.0 if self.residuals.hard else _SOFT_EDGE, self.residuals.widths(states)

        def residual(x: Tensor, states: Tensor, base: Tensor, direction: Tensor, *widths: Tensor) -> Tensor:
            values = base + x.unsqueeze(-2) * direction
            off, allowed = self.residuals(states, values, widths[0] if widths else None)
            return (off[..., output, :] / (edge * allowed[..., output, :])).expand(*values.shape[:-2], -1)

        return residual, [states, base.unsqueeze(3), direction, *([] if widths is None else [widths])]

    def ends(self, points: Tensor, base: Tensor, scale: Tensor, line: int) -> Roots:
        """Where the lines through `base` cross the region's two edges: `[chain, point, candidate, 2, unit]`.

        A folded line is two candidates, one for each side of its turning point.
        """
        sides, (residual, fixed) = (
            _column(points, [-1.0, 1.0]),
            self._residual(points, base, scale, line),
        )
        if not (self.folded and line == len(self.outputs) - 1):
            left, right = residual(sides, *fixed).split(1, 3)
            return roots(
                lambda x, aim, *fixed: residual(x, *fixed) - aim,
                [sides, *fixed],
                left - sides,
                right - sides,
                self.steps,
                self.bisect,
            )
        low, middle, high = residual(_column(points, [-1.0, 0.0, 1.0]), *fixed).split(1, 3)
        turn = ((low - high) / (2 * (low + high) - 4 * middle)).nan_to_num(0.0).clamp(-_REACH, _REACH)
        centre = (turn + _ASIDE * sides).flatten(2, 3).unsqueeze(3)
        fixed[1] = repeat_each(base.flatten(3), 2).unflatten(3, (1, *base.shape[3:]))
        left, right = residual(centre + _ASIDE * sides, *fixed).split(1, 3)
        place, step, found = roots(
            lambda x, aim, centre, *fixed: residual(centre + _ASIDE * x, *fixed) - aim,
            [sides, centre, *fixed],
            left - sides,
            right - sides,
            self.steps,
            self.bisect,
        )
        # An edge that the output does not reach before it turns is taken to lie at the turn.
        place = centre + _ASIDE * place
        found, turn = found & (step < _CLOSE), repeat_each(turn.squeeze(3), 2).unsqueeze(3)
        return Roots(torch.where(found, place, turn), _ASIDE * step, found)

    def crossing(self, points: Tensor, base: Tensor, scale: Tensor, line: int) -> tuple[Tensor, Tensor]:
        """The midpoint and half-length of each line's interval in the region, or 0 and 1 if none is found.

        For a smooth kernel they are the mean and standard deviation of a normal approximation along the line.
        """
        place, step, found = self.ends(points, base, scale, line)
        (first, second), (one, other) = place.unbind(3), found.unbind(3)
        low, high = first.minimum(second), first.maximum(second)
        through = (low < -_REACH) & (high > _REACH)
        low, high = low.maximum(high.clamp(max=0) - _REACH), high.minimum(low.clamp(min=0) + _REACH)
        root_error = torch.where(found & (step < 1), step, 0.0).unbind(3)
        half = ((high - low) / 2).maximum(root_error[0].maximum(root_error[1]))
        usable = (one | other | through) & (half > 0)
        middle = (low + high) / 2
        if not self.residuals.hard:  # the product of two normal densities, the kernel's and the prior's
            share = 1 / (1 + (half / _SOFT_EDGE).square())
            middle, half = share * middle, share.sqrt() * half / _SOFT_EDGE
        return torch.where(usable, middle, 0.0), torch.where(usable, half, 1.0)


class _AlongLines(NamedTuple):
    """The bijection at `points` `[chain, 1, :]`. Of a folded line's two crossings it takes the first."""

    region: ToleranceRegion
    points: Tensor
    location: Tensor
    scale: Tensor

    def _solved(
        self, parts: Sequence[Tensor], given_standard: bool
    ) -> tuple[list[Tensor], list[Tensor], Tensor]:
        """Given ε or the distances along the axes, returns both and the sum of the log half-lengths."""
        region, lines = self.region, len(self.region.outputs)
        standard, distances, log_half = list(parts), list(parts), torch.zeros_like(parts[0])
        for line in range(lines):
            along = [None if line <= axis < lines else part for axis, part in enumerate(distances)]
            base = region.values(self.location, self.scale, along)
            middle, half = (part[:, :, :1] for part in region.crossing(self.points, base, self.scale, line))
            if given_standard:
                distances[line] = middle + half * standard[line]
            else:
                standard[line] = (distances[line] - middle) / half
            log_half = log_half + half.log()
        return standard, distances, log_half

    def forward(self, standard: Tensor) -> Tensor:
        _, distances, _ = self._solved(standard[:, None].split(1, 2), given_standard=True)
        return self.region.values(self.location, self.scale, distances)[:, 0, 0]

    def inverse(self, values: Tensor) -> Tensor:
        distances = self.region.distances(values[:, None], self.location, self.scale)
        return torch.cat(self._solved(distances, given_standard=False)[0], 2)[:, 0]

    def log_det(self, standard: Tensor) -> Tensor:
        _, _, log_half = self._solved(standard[:, None].split(1, 2), given_standard=True)
        return log_half.sum((1, 2, 3)) + total(self.region.latents, self.scale.log())[:, 0]
