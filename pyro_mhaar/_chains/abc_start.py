"""Finds a start at which a simulator's outputs all lie within its kernel."""

import math
from collections.abc import Container

import torch
from torch import Tensor

from pyro_mhaar._core.tolerance_candidates import strata, trellis_on
from pyro_mhaar._core.trellis import follow
from pyro_mhaar._core.variates import normal, uniform
from pyro_mhaar._fitting.tolerance_lines import Scan, region_of
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._model.structure.residuals import residuals_of
from pyro_mhaar._problem.problem import Problem

_ROUNDS, _STEPS, _CANDIDATES = 40, 16, 4
# The most values of the parameters in a round, and the most units in all of them.
_POINTS, _UNITS = 12, 20_000


def abc_start(problem: Problem, state: Tensor, given: Container[str]) -> Tensor:
    """The state, if it has no simulator with a hard kernel, or else a better one. Given values stay."""
    for latents in problem.groups:
        if not any(name in given for name in latents.names):
            state = _start_of_group(problem, latents, state, given)
    return state


def _start_of_group(problem: Problem, latents: Latents, state: Tensor, given: Container[str]) -> Tensor:
    if not (residuals := residuals_of(latents)) or not residuals.hard:
        return state
    layout = problem.layout
    index = layout.tensor(layout.coordinates(name for name in problem.structure.params if name not in given))
    count = min(max(_UNITS // latents.units, 2), _POINTS)
    points = state[None]
    for _ in range(_ROUNDS):
        if lines := Scan(latents, residuals, state).lines(_STEPS):
            region = region_of(latents, residuals, lines)
            trellis, values = trellis_on(region, points[None], strata(region, _CANDIDATES, 4), soft=True)
            best = trellis.log_total.argmax(1)
            state = latents.write(points[best], follow(values[0, best], trellis.draw(best))[:, 0])[0]
        if problem.model.log_density(state[None]).isfinite():
            break
        # Some data are beyond the simulator's reach at these parameters.
        sizes = (uniform(state, count, 1) * math.log(100)).exp() / 30
        steps = sizes * normal(state, count, len(index)) * (uniform(state, count, len(index)) < 0.6)
        steps = steps * layout.prior[1, index].nan_to_num(1.0, 1.0).clamp(min=1)
        points = torch.cat([state[None], state.expand(count, -1).index_add(1, index, steps)])
    return state
