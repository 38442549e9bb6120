"""Chooses the lines through a simulator's noise along which the ABC tolerance region is solved for.

Their directions and the number of root-finding steps are fitted to prior draws of the noise. See
`_core.transforms.tolerance` for how they are used.
"""

import dataclasses
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._core.conditional_smc import ConditionalSMC
from pyro_mhaar._core.transforms.tolerance import ToleranceRegion
from pyro_mhaar._core.variates import normal
from pyro_mhaar._model.medians import median
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._model.structure.residuals import Residuals

# Prior draws for all units together. The fit is pooled over units, so with more units each needs fewer.
_DRAWS = 1600
# The fewest draws for each unit: the outputs' spread is measured by differences between draws.
_FEWEST = 2
# The most draws for each unit, which bounds the work where units are few.
_MOST = 64
# A direction's entries are multiples of this, so that it seldom changes, and is seldom compiled anew.
_GRAIN = 0.5
# How consistent a derivative's sign must be, over draws and units, for the output to count as monotone.
_AGREEING = 0.95
# The least scale of an integer coordinate, whose quantiles may coincide.
_INTEGER_SCALE = 0.7
# A turning point is looked for within this many prior standard deviations. Little mass lies beyond.
_TURNING = 4.0
#: The numbers of root-finding steps to choose from. They are few, so that a refit seldom needs new code.
STEPS = (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 26)
# The root-finding error allowed over all units together, as a fraction of the region's half-width, for a hard
# kernel. Errors cost efficiency, not exactness.
_HARD_ERROR = 0.1
# The same for a smooth kernel. It is looser, since a candidate that is slightly off still has weight.
_SOFT_ERROR = 1.5
# Above this `narrowness` a search gets extra steps, since one that stops short would miss the region.
_VERY_NARROW = 30.0
# Above this `narrowness` a smooth kernel is worth solving for. A wider one is hit often enough without.
_NARROW = 4.0


@dataclass(frozen=True)
class Lines:
    """The fitted lines as plain Python values, from which `region_of` makes a `ToleranceRegion`."""

    shift: tuple[float, ...]
    stretch: tuple[float, ...]
    outputs: tuple[int, ...]
    directions: tuple[tuple[float, ...], ...]
    steps: int
    folded: bool = False


def region_of(latents: Latents, residuals: Residuals, lines: Lines) -> ToleranceRegion:
    """The transform for these lines. Gram-Schmidt completes their directions to an orthonormal basis."""
    axes: list[np.ndarray] = []
    for vector in [*map(np.array, lines.directions), *np.eye(latents.dimension)]:
        for axis in axes:
            vector = vector - (vector @ axis) * axis
        if (length := np.linalg.norm(vector)) > 1e-6:
            axes.append(np.where(abs(vector) > 1e-12, vector / length, 0.0))
    tensor, moved = latents.model.layout.tensor, np.any(lines.directions, 0)
    shift, stretch = (tensor(np.array(part, dtype=float)[:, None]) for part in (lines.shift, lines.stretch))
    integer = latents.model.layout.discrete[latents.group.table].any((1, 2))
    spacings = [
        float(axis.max() == 1 and (axis * integer * ~moved) @ np.reciprocal(lines.stretch)) for axis in axes
    ]
    bisect = residuals.rounded or bool((integer & moved).any())
    rows = np.stack(axes).tolist()
    return ToleranceRegion(
        latents, residuals, shift, stretch, rows, spacings, lines.outputs, lines.steps, bisect, lines.folded
    )


class Scan:
    """Probes a simulator with prior draws of its noise, at the parameters in `state`.

    Settings of the lines fitted `before` are kept where they still suit.
    """

    def __init__(
        self, latents: Latents, residuals: Residuals, state: Tensor, before: Lines | None = None
    ) -> None:
        self._latents, self._residuals, self._points, self._before = (
            latents,
            residuals,
            state[None, None],
            before,
        )
        self._noise = self._draw(min(max(_DRAWS // latents.units, _FEWEST), _MOST))
        self._standard = self._standardised()
        plain = region_of(latents, residuals, Lines(*self._standard, (), ((0.0,) * latents.dimension,), 1))
        self._location, self._scale = plain.standard(self._points)
        #: The outputs' spread under the prior, as a multiple of the kernel's width.
        self.narrowness = float(
            median(self._residual(self._noise).diff(dim=0).abs(), 0, skips_nan=True).nanmedian()
        )
        #: Whether solving for the noise is likely to pay.
        self.thin = residuals.hard or self.narrowness > _NARROW

    def _draw(self, count: int) -> Tensor:
        latents, points = self._latents, self._points
        noise = normal(points, count, latents.dimension, latents.units)
        if latents.has_prior_moments:
            location, scale, known = latents.prior_moments(points[0])
            known = known & ~latents.discrete
            noise = torch.where(known, location + scale * noise, noise)
            if known.all():
                return noise
        if latents.markov_obstacle():
            return noise
        return ConditionalSMC(latents, latents.markov(), count + 1)(points, points[0]).values[0, 0, 1:]

    def _residual(self, values: Tensor) -> Tensor:
        states = self._points.reshape(*[1] * (values.dim() - 2), -1)
        off, allowed = self._residuals(states, values, self._residuals.widths(states))
        return off / allowed

    def _standardised(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """A location and scale for each coordinate of the noise, pooled over the units and rounded."""
        pooled = self._noise.transpose(0, 1).flatten(1).nan_to_num(0.0, 0.0, 0.0)
        low, middle, high = pooled.quantile(pooled.new_tensor([0.1, 0.5, 0.9]), 1)
        spread = ((high - low) / 2.56).maximum(1e-12 + _INTEGER_SCALE * self._latents.discrete.any(1))
        stretch = 2 ** ((2 * spread.log2()).round() / 2)
        shift = (4 * middle / stretch).round() * stretch / 4
        if self._before:
            old_shift, old_stretch = map(pooled.new_tensor, (self._before.shift, self._before.stretch))
            near = ((old_shift - middle).abs() < spread / 2) & ((old_stretch / spread).log().abs() < 0.4)
            if self._latents.has_prior_moments:
                near |= (self._latents.prior_moments(self._points)[2] & ~self._latents.discrete).all(1)
            shift, stretch = torch.where(near, old_shift, shift), torch.where(near, old_stretch, stretch)
        return tuple(shift.tolist()), tuple(stretch.tolist())

    def _gradients(self, noise: Tensor) -> Tensor:
        """Central differences of the scaled residuals, `[coordinate, draw, output, unit]`."""
        steps = torch.eye(self._latents.dimension).to(noise)[:, None, :, None] * self._scale
        steps = steps * (1 if self._residuals.rounded else torch.where(self._latents.discrete, 1.0, 0.1))
        return (self._residual(noise + steps) - self._residual(noise - steps)).nan_to_num(0.0, 0.0, 0.0)

    def _turns(self, output: int, direction: tuple[float, ...]) -> bool:
        """Whether the output both rises and falls along many of these lines."""
        axis = self._noise.new_tensor(direction)[:, None]
        axis, white = axis / axis.norm(), (self._noise - self._location) / self._scale
        grid = torch.linspace(-_TURNING, _TURNING, 9).to(axis)[:, None, None, None]
        white = white + (grid - (white * axis).sum(-2, keepdim=True)) * axis
        rises = self._residual(self._location + self._scale * white)[:, :, output].diff(dim=0)
        return bool(((rises > 0).any(0) & (rises < 0).any(0)).double().mean() > 1 - _AGREEING)

    def _direction(self, gradients: Tensor, free: Tensor) -> tuple[float, ...]:
        """A direction in the `free` coordinates in which the output is monotone, or else the steepest."""
        if (real := free & ~self._latents.discrete.any(1)).any():
            free = real
        gradients = gradients * free[:, None, None]
        gradients = gradients / gradients.norm(dim=0).clamp(min=1e-300)
        mean = gradients.mean((1, 2))
        mean = mean * (mean.abs() > _AGREEING * gradients.abs().mean((1, 2)))
        if not mean.any():
            steepest = (gradients.abs().mean((1, 2)) + 1e-9 * free).argmax()
            return tuple(float(i == steepest) for i in range(len(free)))
        return tuple(((mean / mean[mean.abs().argmax()] / _GRAIN).round() * _GRAIN + 0.0).tolist())

    def lines(self, steps: int | None = None) -> Lines | None:
        """A line for each output, or None if some output can have none.

        Each line uses only coordinates on which no earlier output depends, so they can be solved in turn.
        """
        gradients = self._gradients(self._noise)
        reads = (gradients != 0).any(3).any(1).mT
        outputs, directions, taken = (
            reads.sum(1).argsort(stable=True).tolist(),
            [],
            torch.zeros_like(reads[0]),
        )
        for output in outputs:
            if not (free := reads[output] & ~taken).any():
                return None
            directions.append(self._direction(gradients[:, :, output], free))
            taken = taken | reads[output]
        folded = self._turns(outputs[-1], directions[-1])
        lines = Lines(*self._standard, tuple(outputs), tuple(directions), steps or STEPS[-1], folded)
        return lines if steps else replace(lines, steps=self._steps(lines))

    def _steps(self, lines: Lines) -> int:
        """The root-finding steps needed on the lines with posterior mass, and more for a thin region."""
        region, points, scale = region_of(self._latents, self._residuals, lines), self._points, self._scale
        white = (self._noise - self._location) / scale
        along: list[Tensor | None] = [None] * len(lines.outputs)
        along += [(white * white.new_tensor(axis)[:, None]).sum(-2) for axis in region.axes[len(along) :]]
        level, error = 0, _HARD_ERROR if self._residuals.hard else _SOFT_ERROR
        for line in range(len(lines.outputs)):
            base = region.values(self._location, scale, along)
            middle, half = region.crossing(points, base, scale, line)
            solved = region.ends(points, base, scale, line).found.any(3)
            weights = (
                (half.log() - middle.square() / 2).masked_fill(~solved, -torch.inf).softmax(2).nan_to_num(0.0)
            )
            while level < len(STEPS) - 2:
                near, rough = dataclasses.replace(region, steps=STEPS[level]).crossing(
                    points, base, scale, line
                )
                errors = ((near - middle).abs() + (rough - half).abs()) / (error * half)
                if (weights * errors.clamp(max=10).square()).sum() <= 1:
                    break
                level += 1
            along[line] = middle
        old = self._before.steps if self._before else 0
        level += self._residuals.hard or self.narrowness > _VERY_NARROW
        return old if old in STEPS[level : level + 2] else STEPS[level]
