"""Fits the strata (`_core.cells`) of a group of count-valued latents to each count's marginal posterior."""

import torch
from torch import Tensor

from pyro_mhaar._core.cells import REACH, Cells, edges_around
from pyro_mhaar._core.transforms.latents import LOCATION, LOG_INNOVATION, LOG_SCALE
from pyro_mhaar._core.trellis import trellis_of
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._problem.tuning import Tuning

# The numbers of cells to choose from. They are few, so that a refit seldom needs newly compiled code.
_COUNTS: tuple[int, ...] = (8, 12, 16, 24, 32, 48)
# The cell width to aim for, in conditional standard deviations. Narrower cells give less noise at more cost.
_WIDTH = 0.8
# The fraction of units that must get cells so narrow, so that a few diffuse ones do not set the cost for all.
_SERVED = 0.75
# Scales down the number of cells where a step has two counts, since the work is then cubic in it.
_NESTED_SHARE = 0.6
# The most warm-up states over which the counts' moments are averaged. Each costs a sum over the trellis.
_STATES = 6
# Rounds of computing moments on the cells and placing the cells again. More trade time for a closer fit.
_ROUNDS = 2


def _fitted_moments(tuning: Tuning, group: int) -> tuple[Tensor, Tensor]:
    """Each count's mean and variance from the affine fit, including the variance due to the parameters."""
    affine_fit = tuning.affine_fits[group]
    assert affine_fit is not None
    variance = (2 * affine_fit.base[LOG_SCALE]).exp()
    if len(affine_fit.index):
        variance = variance + torch.tensordot(
            tuning.fit.scale_tril.mT, affine_fit.coefficients[:, LOCATION], 1
        ).square().sum(0)
    return affine_fit.base[LOCATION].flatten(), variance.flatten()


def cell_count(latents: Latents, tuning: Tuning, group: int) -> int:
    """The number of cells for each count of the block."""
    affine_fit = tuning.affine_fits[group]
    assert affine_fit is not None
    width = (
        _WIDTH * affine_fit.base[LOG_INNOVATION if latents.steps > 1 else LOG_SCALE].flatten().exp()
    ).clamp(min=1)
    needed = (2 * REACH * _fitted_moments(tuning, group)[1].sqrt() / width).sort().values[
        int(_SERVED * len(width))
    ] + 1
    counts = _COUNTS
    if latents.dimension > 1:  # the work is then cubic in the number of cells
        counts, needed = _COUNTS[:3], needed * _NESTED_SHARE
    return next((count for count in counts if count >= needed), counts[-1])


def _moments(cells: Cells, state: Tensor) -> Tensor:
    """The expectations of each count and of its square, given the rest of the state."""
    latents, points = cells.latents, state[None, None]
    candidates = cells(points, state[None])
    log_factors = latents.log_factors(points, candidates.values, heads=cells.count)
    probabilities = trellis_of(latents, log_factors, points, candidates).marginals()[0][0, 0, :, None]
    values = candidates.values[0, 0].round()
    return torch.stack([(probabilities * values**power).sum(0).flatten() for power in (1, 2)])


def fit_edges(latents: Latents, tuning: Tuning, group: int, count: int, states: Tensor) -> Tensor:
    """The edges of `count` cells for each count, around the moments of the affine fit.

    With several counts in a unit, the moments start from the warm-up `states` instead, and are refined by
    summing over the cells themselves.
    """
    (middle, variance), low = _fitted_moments(tuning, group), latents.low.flatten()
    if latents.dimension > 1:  # quadrature with few nodes is poor in two dimensions, and on few values
        visited = latents.read(states).flatten(1)
        middle, variance = visited.mean(0), visited.var(0) + 1
        for _ in range(_ROUNDS):
            cells = Cells(latents, edges_around(middle, variance.sqrt(), low, count))
            chosen = states[:: -(-len(states) // _STATES)]
            first, second = torch.stack([_moments(cells, state) for state in chosen]).nanmean(0)
            known = second.isfinite()
            middle = torch.where(known, first, middle)
            variance = torch.where(known, (second - first.square()).clamp(min=0.25), variance)
    return edges_around(middle, variance.sqrt(), low, count)
