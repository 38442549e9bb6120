"""Thinning: the number of sweeps that make one draw.

A sweep in native code can cost far less than handing a draw over and storing it. Thinning then gives more
effective samples a second.
"""

import math

import torch
from pyro.ops.stats import autocovariance
from torch import Tensor

from pyro_mhaar._model.medians import median
from pyro_mhaar._model.sites.columns import chosen_coordinates
from pyro_mhaar._problem.costs import DRAW_OVERHEAD
from pyro_mhaar._problem.problem import Problem

# The most microseconds for a thinned draw's sweeps. By then the overhead is a small part of the cost.
_LONGEST_DRAW = 1000.0
# The most sweeps in a draw, however cheap the cost model says that they are.
_MOST_SWEEPS = 200
# A time within this factor of the least is as good. The minimum is flat, and a short run understates slow
# components, so it is better to err towards more sweeps.
_AS_GOOD = 1.03
# Sweeps in a warm-up draw under HMC, if they are cheap enough. More give a better mass matrix.
_HAMILTONIAN_SWEEPS = 6
# The most coordinates whose autocorrelations are estimated, which bounds the cost on a large model.
_COORDINATES = 128


def most_sweeps(problem: Problem, cost: float) -> int:
    """The most sweeps, of `cost` microseconds each, that a draw may have."""
    if not problem.chooses_sweeps or problem.simulator or callable(problem.options.proposal):
        return 1
    return min(max(int(_LONGEST_DRAW / cost), 1), _MOST_SWEEPS)


def while_fitting(problem: Problem, cost: float, is_hamiltonian: bool) -> int:
    """Sweeps in a warm-up draw. More give better fits, as HMC needs."""
    return min(
        max(int(DRAW_OVERHEAD / cost), is_hamiltonian * _HAMILTONIAN_SWEEPS, 1), most_sweeps(problem, cost)
    )


def when_sampling(problem: Problem, cost: float, states: Tensor) -> int:
    """Sweeps in a kept draw, judged from a run `[sweep, chain, coordinate]` of the final plan.

    They suit the slowest of `problem.watched`, or with none the median over all sites.
    """
    layout = problem.layout
    index = chosen_coordinates(layout, problem.watched or list(layout.sites), _COORDINATES)
    values = states.index_select(-1, layout.tensor(index))
    discrete = layout.tensor(layout.discrete[index])
    values = torch.where(discrete, values.round(), values)
    # Ranks do not depend on the scale. In a logit, a tail towards a bound is longer than users see it.
    ranks = values.flatten(0, 1).argsort(dim=0, stable=True).argsort(0).reshape(values.shape)
    values = torch.where(discrete, values, ranks)[..., (values != values[:1]).flatten(0, 1).any(0)]
    if not values.shape[-1]:
        return 1
    correlations = _autocorrelations(values)
    # The largest of many estimates from a short run is mostly noise, which more sweeps would not remove.
    noise = math.sqrt(math.log(values.shape[2]) / (len(values) * values.shape[1])) * bool(problem.watched)
    correlations = (1 - (1 + noise) * (1 - correlations)).clamp(min=0)
    slow = correlations.amax(1) if problem.watched else median(correlations, 1)
    return best_thinning(slow, cost, most_sweeps(problem, cost))


def _autocorrelations(values: Tensor) -> Tensor:
    """The autocorrelations `[lag, coordinate]` of chains `[sweep, chain, coordinate]`, from lag 0 on.

    Differences between the chains count, since rare visits to a tail show only there. As in Geyer (1992), the
    estimates are made positive and decreasing, which removes most of their noise.
    """
    within = autocovariance(values, 0).nan_to_num(0.0).mean(1)
    pooled = values.flatten(0, 1).var(0, correction=0)
    return (1 - (within[0] - within) / pooled).clamp(0, 1).cummin(0).values


def best_thinning(correlations: Tensor, cost: float, most: int) -> int:
    """The most sweeps in a draw, up to `most`, with about the least time for an effective sample."""
    by_lag = correlations.cpu().numpy()
    times = {
        count: (DRAW_OVERHEAD + count * cost) * (1 + 2 * by_lag[count::count].sum())
        for count in range(1, most + 1)
    }
    best = min(times, key=times.__getitem__)
    # Where no correlation is left, more sweeps gain nothing, and two antithetic ones would undo each other.
    correlated = [count for count in times if by_lag[count : count + 1].any()]
    return max([best, *[count for count in correlated if times[count] <= _AS_GOOD * times[best]]])
