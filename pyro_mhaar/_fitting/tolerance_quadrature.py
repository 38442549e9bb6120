"""Quadrature over a simulator's noise, on nodes that lie within the ABC tolerance region.

Nodes that are spread over the prior would mostly miss a narrow kernel.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from pyro_mhaar._core.tolerance_candidates import trellis_on
from pyro_mhaar._core.transforms.tolerance import ToleranceRegion
from pyro_mhaar._core.trellis import Trellis
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._model.structure.residuals import Residuals, residuals_of
from pyro_mhaar._problem.problem import Problem

from .quadrature import Moments, Quadrature
from .tolerance_lines import Scan, region_of

# Lines for each unit, or nodes on its only line. More give better moments at a proportional cost.
_NODES = 16
# Root-finding steps on each line. More locate the region better at a proportional cost.
_STEPS = 8
# The rough cost of solving for one line, in evaluations of a node.
_SEARCH = 10
# The nodes' standard deviation. It is above 1, so that they cover the tails of a standard normal.
_WIDTH = 1.3
# Nodes on each line, if there are several lines. A single one at the middle would lie between two strata.
_PLACES = 4
# A lone integer is enumerated if the nodes then span more standard deviations than this, and so cover the
# bulk.
_WINDOW = 5.0
# The size of a chunk of states, in elements, which bounds the memory in use.
_ELEMENTS = 2e5


def quadrature_for(problem: Problem, latents: Latents) -> Quadrature:
    """A `ToleranceQuadrature` for a simulator with a narrow kernel, if it has lines; else the usual rule."""
    residuals = residuals_of(latents)
    if (
        residuals
        and residuals.narrow
        and (lines := Scan(latents, residuals, problem.first_state).lines(_STEPS))
    ):
        return ToleranceQuadrature(problem, latents, residuals, region_of(latents, residuals, lines))
    return Quadrature(problem, latents)


class ToleranceQuadrature(Quadrature):
    """A rule that solves for the tolerance region at each state, and so needs no initial fit or moments."""

    differentiable = False

    def __init__(
        self, problem: Problem, latents: Latents, residuals: Residuals, region: ToleranceRegion
    ) -> None:
        super().__init__(problem, latents)
        self._residuals, self._region, width = residuals, region, latents.dimension
        #: Whether the region is thin. Where it is not, the usual nodes give better moments.
        self._thin = True
        count, like = _NODES, problem.first_state
        self.count = count * (_SEARCH if width > 1 else 2)
        generator = torch.Generator().manual_seed(0)
        shift = torch.rand(width, latents.units, generator=generator, dtype=like.dtype, device="cpu").to(like)
        sobol = torch.quasirandom.SobolEngine(width).draw(count, dtype=like.dtype).to(like)
        self._levels = ((sobol[..., None] + shift) % 1).clamp(0.2 / count, 1 - 0.2 / count)
        places = _NODES if width == 1 else _PLACES
        self._places = ((torch.arange(places).to(like) + 0.5) / places).reshape(1, 1, -1, 1)
        self.chunk = max(1, int(_ELEMENTS / (self.count * latents.units * width) * _SEARCH))

    def _spread(self, axis: int, _: Tensor) -> tuple[Tensor, Tensor]:
        levels = self._levels[None, None, :, axis]
        if axis == self._residuals.outputs - 1:
            levels = self._places
        if self._residuals.hard and axis < self._residuals.outputs:
            return 2 * levels - 1, torch.zeros_like(levels)
        count, spacing = levels.shape[2], self._region.spacings[axis]
        if spacing * count > _WINDOW and len(self._region.axes) == self._residuals.outputs + 1:
            return spacing * ((levels * count).floor() - count // 2 + 0.25), torch.full_like(
                levels, -math.log(spacing * count)
            )
        nodes = torch.special.ndtri(levels)
        return _WIDTH * nodes, -0.5 * nodes.square() - math.log(_WIDTH * math.sqrt(2 * math.pi))

    def _in_region(self, states: Tensor) -> tuple[Trellis, Tensor]:
        return trellis_on(self._region, states[:, None], self._spread)

    def evaluator(
        self, name: str, function: Callable[..., Sequence[Tensor]]
    ) -> Callable[..., Sequence[Tensor]]:
        return function  # the region changes with each scan, and compiled code would keep the old one

    def log_marginal(self, states: Tensor, location: Tensor, scale_tril: Tensor) -> tuple[Tensor]:
        return (torch.cat([self._in_region(part)[0].log_total[:, 0] for part in states.split(self.chunk)]),)

    def place_nodes(self, states: Tensor, moments: Moments) -> Moments:
        return moments

    def draw(self, states: Tensor, moments: Moments) -> Tensor:
        thin, self._thin = self._thin, True
        drawn, self._thin = super().draw(states, moments), thin
        return drawn

    def refine(self, states: Tensor, moments: Moments, rounds: int) -> Moments:
        if len(states) == 1:
            scan = Scan(self.latents, self._residuals, states[0])
            if lines := scan.lines(_STEPS):
                self._region = region_of(self.latents, self._residuals, lines)
            self._thin = scan.thin
        return super().refine(states, moments, 1 if self._thin else rounds)

    def _trellis(self, states: Tensor, location: Tensor, scale_tril: Tensor) -> tuple[Trellis, Tensor]:
        return self._in_region(states) if self._thin else super()._trellis(states, location, scale_tril)
