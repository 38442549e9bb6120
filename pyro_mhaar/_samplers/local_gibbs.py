"""Gibbs updates of sites whose elements depend on each other (Geman and Geman, 1984).

The factor graph is coloured. Given all else, the elements of one colour are independent, and are redrawn
together (Gonzalez, Low, Gretton and Guestrin, 2011). In a dense graph each element has a colour of its own.
An update weighs only the factors that its element is in, so a sweep costs about one density for each
candidate.

The candidates for a category are all its values. Those for a count or a real are evenly spaced around the
current value, which is equally likely to be any of them. A draw in proportion to their densities is then
exact.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, log_weight
from pyro_mhaar._core.log_sums import scaled
from pyro_mhaar._core.variates import by_inversion, normal, uniform
from pyro_mhaar._errors import name_some
from pyro_mhaar._model.factors.neighbourhoods import Neighbourhoods
from pyro_mhaar._model.sites.layout import Site
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Addition, Move, Situation, Transition

# Fewest elements for which the move is offered. For fewer, the whole density costs hardly more.
_FEWEST = 8
# The number of candidates for a count. More reach further, and cost more.
_WINDOW = 5
# The same for a real.
_GRID = 6
# The median spacing of those candidates, in the element's standard deviations. Its logarithm has an sd of 1.
_SPACING = 0.4


def in_proportion(log_weights: Tensor, levels: Tensor) -> Tensor:
    """A candidate `[chain, 1, unit]` for each unit, by inversion. If all weights are zero it is the first."""
    return by_inversion(scaled(log_weight(log_weights), 1)[0], levels, 1)[:, None]


def all_categories(current: Tensor, low: Tensor, sizes: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each unit's categories in rotation from its `current` one, and a log weight that bars any repeats."""
    turn = torch.arange(count, dtype=current.dtype, device=current.device)[:, None]
    return low + (current - low + turn) % sizes, torch.where(turn < sizes, 0.0, -torch.inf)


def window(current: Tensor, scale: Tensor, count: int, integers: bool) -> tuple[Tensor, Tensor]:
    """Evenly spaced values, with a random spacing, among which the `current` one has a random place."""
    spacing = _SPACING * scale * normal(current, *current.shape).exp()
    spacing = spacing.round().clamp(min=1) if integers else spacing
    place = (count * uniform(current, *current.shape)).floor()
    turn = torch.arange(count, dtype=current.dtype, device=current.device)[:, None]
    return current + spacing * ((place + turn) % count - place), torch.zeros_like(turn)


@dataclass(frozen=True, kw_only=True)
class LocalGibbs(Addition):
    """One sweep over the elements of the `sites`, which have up to `categories` values, or else 0."""

    name = "local Gibbs"

    sites: tuple[str, ...]
    categories: int

    @classmethod
    def offers(cls, situation: Situation, plan: Sequence[Move]) -> Sequence[Move]:
        problem = situation.problem
        if problem.jumping or problem.options.method == "MHAAR" or problem.simulator:
            return ()
        if not len(problem.discrete_parameters):
            return [move] if problem.options.forces(cls.name) and (move := cls.for_reals(problem)) else []
        # Sites share a sweep if they have about as many candidates.
        alike: dict[int, list[Site]] = defaultdict(list)
        for site in map(problem.layout.sites.__getitem__, problem.structure.params):
            if site.discrete and site.size:
                alike[math.ceil(math.log2(max(count, 2))) if (count := site.categories) else 0].append(site)
        moves = [
            cls(sites=tuple(site.name for site in sites), categories=max(site.categories for site in sites))
            for sites in alike.values()
            if sum(site.size for site in sites) >= _FEWEST or problem.options.forces(cls.name)
        ]
        return [move for move in moves if move._neighbourhoods(problem)]

    @classmethod
    def for_reals(cls, problem: Problem) -> "LocalGibbs | None":
        """The sweep over all the real parameters, or None if it is forbidden or the model has no graph."""
        sites = map(problem.layout.sites.__getitem__, problem.structure.params)
        move = cls(sites=tuple(site.name for site in sites if site.size and not site.discrete), categories=0)
        allowed = move.sites and not problem.options.forbids(cls.name)
        return move if allowed and move._neighbourhoods(problem) else None

    def _count(self, problem: Problem) -> int:
        return self.categories or (_WINDOW if problem.layout.sites[self.sites[0]].discrete else _GRID)

    def _neighbourhoods(self, problem: Problem) -> Neighbourhoods | None:
        if found := problem.structure.neighbourhoods(self.sites):
            problem.auditor.watch(found)
        return found

    def moves(self, problem: Problem) -> Sequence[str]:
        return self.sites

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        layout, neighbourhoods = problem.layout, self._neighbourhoods(problem)
        assert neighbourhoods is not None
        index, own = neighbourhoods.index, layout.coordinates(self.sites)
        count, integers = self._count(problem), bool(layout.discrete[own[0]])
        low, sizes = layout.tensor(layout.low[own]), layout.tensor(layout.high[own] - layout.low[own] + 1)
        # A count that the fit leaves out is tied to others, and has no scale of its own.
        scales = tuning.fit.scale.new_ones(layout.size).index_copy(0, tuning.fit.index, tuning.fit.scale)

        def local_gibbs(state: Tensor, _: object) -> tuple[Tensor, Info]:
            exact = state.gather(1, index.expand(len(state), -1))[:, None]
            current, levels = exact.round() if integers else exact, uniform(state, len(state), 1, len(index))
            if self.categories:
                values, log_weights = all_categories(current, low, sizes, count)
            else:
                values, log_weights = window(current, scales.index_select(0, index), count, integers)
            # The fractional part is uniform whatever the integer, and so is kept.
            values = values + (exact - current)
            state, _ = neighbourhoods.sweep(
                state, values, log_weights.expand(values.shape), levels, in_proportion
            )
            return state, Info(torch.ones_like(state[:, 0], dtype=torch.bool), torch.zeros_like(state[:, 0]))

        return local_gibbs

    def describe(self, problem: Problem) -> str:
        neighbourhoods = self._neighbourhoods(problem)
        assert neighbourhoods is not None
        size, colours = len(neighbourhoods.index), neighbourhoods.colours
        how = "one element at a time" if colours == size else f"in {colours} colour{'s' * (colours > 1)}"
        return f"Gibbs sweep over {name_some(self.sites)}, {how}, with {self._count(problem)} candidates"
