"""Fits the lines along which a simulator's noise is solved for, from draws of its prior."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._core.conditional_smc import ConditionalSMC
from pyro_mhaar._core.transforms.tolerance import ToleranceRegion
from pyro_mhaar._core.variates import normal
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._model.structure.residuals import Residuals

# The draws of all units together, and the fewest and most of each.
_DRAWS, _FEWEST, _MOST = 1600, 2, 64
# A direction's entries are multiples of this, so that it seldom changes, and is seldom compiled anew.
_GRAIN = 0.5
# The share of units that must agree on a slope's sign, and an integer's least scale.
_AGREEING, _INTEGER_SCALE = 0.95, 0.7
# The standard deviations within which a turn is looked for.
_TURNING = 4.0
#: The numbers of steps that a search may have.
STEPS = (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 26)
# The error that all units together may have, as a share of the sheet's half thickness: with an edge, and
# without.
_HARD_ERROR, _SOFT_ERROR = 0.1, 1.5
# In a sheet that is so many times thinner than the prior, a search that falls short finds nothing.
_VERY_NARROW = 30.0
# How many times a kernel with no edge must fit into the outputs' spread.
_NARROW = 4.0


class Lines(NamedTuple):
    """Plain values, from which `region_of` makes a `ToleranceRegion`."""

    shift: tuple[float, ...]
    stretch: tuple[float, ...]
    outputs: tuple[int, ...]
    directions: tuple[tuple[float, ...], ...]
    steps: int
    folded: bool = False


def region_of(latents: Latents, residuals: Residuals, lines: Lines) -> ToleranceRegion:
    axes: list[np.ndarray] = []
    for vector in [*map(np.array, lines.directions), *np.eye(latents.dimension)]:
        for axis in axes:
            vector = vector - (vector @ axis) * axis
        if (length := np.linalg.norm(vector)) > 1e-6:
            axes.append(np.where(abs(vector) > 1e-12, vector / length, 0.0))
    tensor, moved = latents.model.layout.tensor, np.any(lines.directions, 0)
    shift, stretch = (tensor(np.array(part, dtype=float)[:, None]) for part in lines[:2])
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
    """A simulator at the parameters in `state`. It keeps what it can of the lines that it had `before`."""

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
        self.narrowness = float((self._residual(self._noise).diff(dim=0).abs().nanmedian(0)[0]).nanmedian())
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
        """Pooled over the units, and rounded."""
        pooled = self._noise.transpose(0, 1).flatten(1).nan_to_num(0.0, 0.0, 0.0)
        low, middle, high = pooled.quantile(pooled.new_tensor([0.1, 0.5, 0.9]), 1)
        spread = ((high - low) / 2.56).maximum(1e-12 + _INTEGER_SCALE * self._latents.discrete.any(1))
        stretch = 2 ** ((2 * spread.log2()).round() / 2)
        shift = (4 * middle / stretch).round() * stretch / 4
        if self._before:
            old_shift, old_stretch = map(pooled.new_tensor, self._before[:2])
            near = ((old_shift - middle).abs() < spread / 2) & ((old_stretch / spread).log().abs() < 0.4)
            if self._latents.has_prior_moments:
                near |= (self._latents.prior_moments(self._points)[2] & ~self._latents.discrete).all(1)
            shift, stretch = torch.where(near, old_shift, shift), torch.where(near, old_stretch, stretch)
        return tuple(shift.tolist()), tuple(stretch.tolist())

    def _gradients(self, noise: Tensor) -> Tensor:
        """`[coordinate, draw, output, unit]`, over a short step."""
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
        """Of the `free` coordinates, those that raise the output together, or else the steepest."""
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
        """An output gets a line among the coordinates that no earlier one reads. None if one has none."""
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
        return lines if steps else lines._replace(steps=self._steps(lines))

    def _steps(self, lines: Lines) -> int:
        """As many as it takes to solve the lines that hold the posterior, and in a thin sheet one more."""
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
