"""Finds the posterior's modes, and compares their mass."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._problem.problem import Problem

from .marginal_posterior import MarginalPosterior
from .multi_start import RIDGE_VALUES, beyond_a_valley, in_widths, log_mass, multi_start, on_one_ridge
from .newton import LaplaceFit

#: A search stops at this many modes, or after as many climbs more that find nothing new.
MOST_MODES, _IDLE_CLIMBS = 8, 2
# A scout this far below the best summit, plus so much for each parameter, is on no mode that matters.
_HOPELESS, _EACH_PARAMETER = 25.0, 5.0
# Two summits are one if they are this close, in the squared standard deviations of both.
_SAME = 2.0
# Or if a ridge joins them, and their widths differ by less than this logarithm.
_ALIKE = 1.0
_LEAST_WEIGHED, _MOST_WEIGHED = 32, 512


class Mode(NamedTuple):
    laplace: LaplaceFit
    #: A state of positive density at the summit.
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
    """The `known` modes, in order, and then any others. If there are several, each has its mass."""
    values, crude_values = (int(microseconds / each.each) for each in (posterior, crude))
    centre, spread = problem.layout.prior[:, index]
    points, heights = multi_start(crude, centre, spread, crude_values, int(microseconds / (crude.fixed + 1)))
    # Testing the way to a summit takes a dozen values.
    points, heights = (part[: max(crude_values // 40, 2)] for part in (points, heights))

    def joined(first: LaplaceFit, others: list[LaplaceFit]) -> bool:
        second = min(others, key=lambda other: in_widths(first.sqrt_cov, other.centre - first.centre).norm())
        # A climb can stop anywhere on a long ridge. A narrow peak on a broad one's slope is another matter.
        alike = (
            first.sqrt_cov.slogdet().logabsdet - second.sqrt_cov.slogdet().logabsdet
        ).abs() < _ALIKE * len(index)
        cheap = values > RIDGE_VALUES and not posterior.noise
        return bool(alike and cheap) and on_one_ridge(posterior, first.centre, second.centre, first.sqrt_cov)

    # A climb takes a few rounds, each of which measures every pair of parameters.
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
            # Scouts that are far from their summits must not be judged as if they were there.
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
            modes.append(found)  # so that the scouts on its slopes are known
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
