"""Single-site Metropolis updates of discrete parameters, with the ratio averaged as in Algorithm 1.

Each auxiliary draw changes one coordinate, and weighs the whole density. It serves the discrete parameters
that `local_gibbs` leaves: a few scalars, or those of a model that has no factor graph.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._core.variates import uniform
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Addition, Move, Situation, Transition
from .local_gibbs import LocalGibbs
from .mhaar import mhaar

#: Most repeats in a sweep. Beyond this, a sweep would be little but these moves.
MOST_REPEATS = 25
# Changes to average over, for each discrete coordinate. More are likelier to include a good one.
_CHANGES = 4
# Most changes to average over in all. A batch of this size costs little more than one density.
_MOST_CHANGES = 32


@dataclass(frozen=True)
class SingleSiteChanges:
    """A symmetric auxiliary draw that changes one of the discrete coordinates `index`.

    A `categorical` one takes any other of its `size` values, which start at `low`. Any other integer steps up
    or down by 1.
    """

    index: Tensor
    categorical: Tensor
    low: Tensor
    size: Tensor

    @classmethod
    def of(cls, problem: Problem, sites: Sequence[str] = ()) -> "SingleSiteChanges":
        layout = problem.layout
        index = layout.coordinates(sites) if sites else problem.discrete_parameters
        finite = layout.categorical[index]
        low = np.where(finite, layout.low[index], 0.0)
        size = np.where(finite, layout.high[index] - low + 1, 1.0)
        return cls(*map(layout.tensor, (index, finite, low, size)))

    def __call__(self, start: Tensor, target: Tensor, count: int) -> tuple[Tensor, Tensor]:
        where, how, fraction = uniform(start, 3, len(start), count)
        picked = (where * len(self.index)).long()
        index, low, size = (torch.take(column, picked) for column in (self.index, self.low, self.size))
        value = start.gather(1, index).round()
        relabelled = low + (value - low + 1 + (how * (size - 1)).floor()) % size
        stepped = value + torch.where(how < 0.5, -1.0, 1.0)
        value = torch.where(torch.take(self.categorical, picked), relabelled, stepped) + fraction - 0.5
        ends = start[:, None].expand(-1, count, -1).scatter(2, index[..., None], value[..., None])
        return ends, torch.zeros_like(value)


@dataclass(frozen=True, kw_only=True)
class SingleSite(Addition):
    """MHAAR over changes of one discrete parameter. With `count` 1 it is single-site Metropolis."""

    name = "single site"

    #: The number of changes that it averages over.
    count: int = 1
    #: The discrete parameters that it leaves to another move.
    spared: tuple[str, ...] = ()

    @classmethod
    def offers(cls, situation: Situation, plan: Sequence[Move]) -> Sequence[Move]:
        problem = situation.problem
        swept = [
            move for move in plan if isinstance(move, LocalGibbs) and not problem.options.forces(cls.name)
        ]
        spared = tuple(name for move in swept for name in move.sites if problem.layout.sites[name].discrete)
        if not (size := len(problem.discrete_parameters) - len(problem.layout.coordinates(spared))):
            return ()
        # On the slow path a batch saves nothing, so more moves do the work of averaging.
        slow = bool(problem.slow_reason)
        count = problem.options.num_particles or (1 if slow else min(_CHANGES * size, _MOST_CHANGES))
        return [
            cls(count=count, spared=spared, repeats=min(math.ceil(size / (2 if slow else 4)), MOST_REPEATS))
        ]

    def moves(self, problem: Problem) -> tuple[str, ...]:
        sites, spared = problem.layout.sites, set(self.spared)
        return tuple(name for name in problem.structure.params if sites[name].discrete and name not in spared)

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        sites = self.moves(problem)
        density, changes = problem.density_of(sites)[0], SingleSiteChanges.of(problem, sites)
        return functools.partial(mhaar, log_density=density, auxiliary=changes, count=self.count)

    def describe(self, problem: Problem) -> str:
        if self.count == 1:
            return "Metropolis-Hastings on one discrete parameter"
        return f"MHAAR over {self.count} changes of one discrete parameter"
