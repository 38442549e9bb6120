"""ABC initialisation: finds a start at which all of a simulator's outputs lie within the tolerance.

Under a hard kernel, approximate Bayesian computation (ABC) has zero density everywhere else. The search
alternates between drawing latents in the tolerance region and random steps of the parameters.
"""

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

# The most rounds of the search, which bounds its cost if there is no such start.
_ROUNDS = 40
# Steps of the root search for the ends of the tolerance region. More are more precise, at a higher cost.
_STEPS = 16
# Candidates for each unit's latents. A few will do, as any one within the tolerance is a start.
_CANDIDATES = 4
# The most parameter values proposed in a round. More need fewer rounds, but make each dearer.
_POINTS = 12
# The most units times parameter values in a round, which bounds its cost on large data.
_UNITS = 20_000
# Halvings of the way that led to the tolerance region. They leave about a hundredth of it to spare.
_HALVINGS = 7
# Draws of the latents before a point on it is taken to be out of reach. One may miss by chance.
_TRIES = 6


def abc_start(problem: Problem, state: Tensor, given: Container[str]) -> Tensor:
    """`state`, moved towards the tolerance region of each simulator with a hard kernel.

    The sites in `given` keep their values. The result may still have zero density.
    """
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

    def matched(state: Tensor, points: Tensor) -> Tensor:
        """The best of `points`, with latents as near the tolerance region as its parameters allow."""
        if not (lines := Scan(latents, residuals, state).lines(_STEPS)):
            return state
        region = region_of(latents, residuals, lines)
        trellis, values = trellis_on(region, points[None], strata(region, _CANDIDATES, 4), soft=True)
        best = trellis.log_total.argmax(1)
        return latents.write(points[best], follow(values[0, best], trellis.draw(best))[:, 0])[0]

    def feasible(state: Tensor) -> bool:
        return bool(problem.model.log_density(state[None]).isfinite())

    points, before = state[None], state
    for _ in range(_ROUNDS):
        state = matched(state, points)
        if feasible(state):
            break
        # Some data are beyond the simulator's reach at these parameters.
        sizes = (uniform(state, count, 1) * math.log(100)).exp() / 30
        steps = sizes * normal(state, count, len(index)) * (uniform(state, count, len(index)) < 0.6)
        steps = steps * layout.prior[1, index].nan_to_num(1.0, 1.0).clamp(min=1)
        points = torch.cat([state[None], state.expand(count, -1).index_add(1, index, steps)])
    else:
        return state
    # The search may have gone much further from the prior than it had to, so bisection brings it back.
    for _ in range(0 if torch.equal(before[index], state[index]) else _HALVINGS):
        middle = state.index_copy(0, index, (before[index] + state[index]) / 2)
        for _ in range(_TRIES):
            if feasible(middle := matched(middle, middle[None])):
                break
        before, state = (before, middle) if feasible(middle) else (middle, state)
    return state
