"""Finds the posterior's modes by multi-start optimisation, and their mass by importance sampling."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._problem.problem import Problem

from .marginal_posterior import MarginalPosterior
from .multi_start import RIDGE_VALUES, beyond_a_valley, in_widths, log_mass, multi_start, on_one_ridge
from .newton import LaplaceFit

#: A search stops at this many modes, since each costs an optimisation and an estimate of its mass.
MOST_MODES = 8
# The most optimisations that may find nothing new before it gives up. More would miss fewer modes.
_IDLE_CLIMBS = 2
# A point this far below the best mode in log-density is taken to lie on no mode that matters.
_HOPELESS = 25.0
# That margin grows by this for each parameter, as typical points lie further below their mode.
_EACH_PARAMETER = 5.0
# Two fits are of one mode if their squared Mahalanobis distance is below this under both covariances.
_SAME = 2.0
# They are also one if a ridge joins them, and their log scales differ by less than this on average.
_ALIKE = 1.0
# The fewest importance samples for a mode's mass, or a third of it on a tiny budget. Fewer are too noisy.
_LEAST_WEIGHED = 32
# The most, which bounds the cost. A rough mass is enough to compare modes.
_MOST_WEIGHED = 512


class Mode(NamedTuple):
    """A mode of the marginal posterior: its Gaussian fit, a whole state there, and its unnormalised mass."""

    laplace: LaplaceFit
    #: A state of positive density at the mode.
    state: Tensor
    log_mass: float = 0.0


def same_mode(first: LaplaceFit, second: LaplaceFit) -> bool:
    offset = first.centre - second.centre
    return all(in_widths(each.sqrt_cov, offset).square().sum() < _SAME for each in (first, second))


def find_modes(
    problem: Problem,
    posterior: MarginalPosterior,
    crude: MarginalPosterior,
    index: Tensor,
    known: list[Mode],
    climb: Callable[[Tensor], Mode | None],
    microseconds: float,
) -> list[Mode]:
    """The `known` modes, in order, and then any others found. If there are several, each has its mass.

    A multi-start search on the `crude` posterior gives candidate points. Those that a valley separates from
    every mode so far are optimised with `climb`, best first. `microseconds` is the budget.
    """
    values, crude_values = (int(microseconds / each.each) for each in (posterior, crude))
    centre, spread = problem.layout.prior[:, index]
    points, heights = multi_start(crude, centre, spread, crude_values, int(microseconds / (crude.fixed + 1)))
    # Testing a point for a valley takes about a dozen evaluations.
    points, heights = (part[: max(crude_values // 40, 2)] for part in (points, heights))

    def joined(first: LaplaceFit, others: list[LaplaceFit]) -> bool:
        second = min(others, key=lambda other: in_widths(first.sqrt_cov, other.centre - first.centre).norm())
        # An optimiser can stop anywhere on a long ridge. But a narrow peak beside a broad one is a new mode.
        alike = (
            first.sqrt_cov.slogdet().logabsdet - second.sqrt_cov.slogdet().logabsdet
        ).abs() < _ALIKE * len(index)
        cheap = values > RIDGE_VALUES and not posterior.noise
        return bool(alike and cheap) and on_one_ridge(posterior, first.centre, second.centre, first.sqrt_cov)

    # An optimisation takes a few rounds, each of which evaluates every pair of parameters.
    patience = min(values // (4 * (len(index) ** 2 + 4 * len(index) + 30)), _IDLE_CLIMBS)
    modes, idle, tested = list(known), 0, 0
    best, typical = -math.inf, math.inf
    while len(modes) < MOST_MODES and idle <= patience:
        for mode in modes[tested:] if len(points) else ():
            best = max(best, float(crude(mode.laplace.centre[None])))
            apart = (
                beyond_a_valley(crude, points, mode.laplace.centre, crude.noise)
                if len(points)
                else heights > 0
            )
            # Unconverged points lie far below their modes, so compare them with others like them.
            if patience and not apart.all():
                typical = min(typical, float(heights[~apart].cpu().quantile(0.25)))
            points, heights = points[apart], heights[apart]
        tested, hopeful = len(modes), heights > min(best - _HOPELESS - _EACH_PARAMETER * len(index), typical)
        if not hopeful.any():
            break
        found, points, heights = climb(posterior.state_at(points[0])), points[1:], heights[1:]
        if found is None or any(same_mode(found.laplace, mode.laplace) for mode in modes):
            idle += 1
        elif float(crude(found.laplace.centre[None])) < best - _HOPELESS - _EACH_PARAMETER * len(index):
            idle += 1
            modes.append(found)  # so that the other points in its basin are dropped
        elif modes and joined(found.laplace, [mode.laplace for mode in modes]):
            idle += 1
        else:
            modes.append(found)
    if len(modes) < 2:
        return modes
    centres = torch.stack([mode.laplace.centre for mode in modes])
    least = _LEAST_WEIGHED if values >= _LEAST_WEIGHED else _LEAST_WEIGHED // 3
    count = min(max(values // (2 * len(modes)), least), _MOST_WEIGHED)
    others = [torch.cat([centres[:i], centres[i + 1 :]]) for i in range(len(modes))]
    return [
        mode._replace(log_mass=log_mass(posterior, mode.laplace.centre, mode.laplace.sqrt_cov, rest, count))
        for mode, rest in zip(modes, others)
    ]
