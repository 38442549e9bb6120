"""Candidates for a panel: whole series, which are the ancestral paths of each unit's own conditional filter.

Separate filters at θ and at its proposal would each add noise for every unit. Here one filter runs at a fixed
point, and its paths are weighed at both, so the noise shrinks with the step as the posterior narrows.

MHAAR-RB over the paths of one filter, for a panel with several counts in each step.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import log_weight
from pyro_mhaar._core.candidates import Candidates
from pyro_mhaar._core.proposals import Gaussian
from pyro_mhaar._core.refresh import refresh_only
from pyro_mhaar._core.smc import Filter
from pyro_mhaar._errors import name_some
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._problem.costs import Work, elements
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Addition, GroupMove, Move, Situation, Transition
from .mhaar_rb import mhaar_rb
from .particle_filter import ParticleFilter

_COUNTS, _FEWEST_SERIES, _RARELY = (32, 128), 4, 16


@dataclass(frozen=True)
class Lineages:
    """A source for `latents.as_units`. The current path is a candidate, but need not be the first."""

    latents: "Latents"
    fit: Gaussian
    count: int
    ahead: bool

    def __call__(self, points: Tensor, bridge: Tensor) -> Candidates:
        latents, units = self.latents, self.latents.as_units
        anchor = self.fit.write(points[:, :1], self.fit.centre.expand(len(points), 1, -1))
        run = Filter(latents, latents.carried(ahead=self.ahead), anchor, self.count, conditional=True)
        paths, weights, kept = run.lineages()
        paths = paths.reshape(*paths.shape[:3], units.dimension, units.units)
        densities = log_weight(units.log_factors(anchor, paths)[1]).expand(weights.shape)
        log_proposal = torch.where((densities + weights).isfinite(), densities - weights, torch.inf)
        # A path that the filter could not have made cannot be left, since no move would lead back to it.
        free = (kept & densities.isfinite()).any(2, keepdim=True)
        paths = torch.where(free.unsqueeze(3), paths, units.read(points[:, :1, None]))
        return Candidates(paths, torch.where(free, log_proposal, 0.0)[:, 0])


@dataclass(frozen=True, kw_only=True)
class PanelFilter(GroupMove):
    name = "panel filter"

    ahead: bool

    @classmethod
    def offers(cls, situation: Situation, group: int) -> Sequence[GroupMove]:
        problem, latents = situation.problem, situation.problem.groups[group]
        counts = (
            latents.steps > 1
            and latents.dimension > 1
            and latents.has_discrete
            and not latents.all_categorical
        )
        if not (latents.kind == "carried" or counts) or latents.series < _FEWEST_SERIES:
            return ()
        if not problem.learns_from_states or problem.model.reparameterised or latents.filter_obstacle():
            return ()
        problem.auditor.watch(latents.as_units)
        sizes = [problem.options.num_particles] if problem.options.num_particles else _COUNTS
        return [cls(group=group, count=max(count, 2), ahead=latents.looks_ahead) for count in sizes]

    def work(self, problem: Problem) -> Work:
        operations, numbers = ParticleFilter(group=self.group, count=self.count, ahead=self.ahead).work(
            problem
        )
        units = self.latents(problem).as_units
        return Work(
            operations + 2 * Work.of_tape(units.cost).operations,
            numbers / 2 + 2 * elements(units, self.count),
        )

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        latents = self.latents(problem)
        source, units = Lineages(latents, tuning.fit, self.count, self.ahead), latents.as_units
        if self.block < 0:
            return lambda state, _: refresh_only(state, units, source)
        return functools.partial(mhaar_rb, latents=units, source=source, midpoint=False, refresh=True)

    def describe(self, problem: Problem) -> str:
        sites = name_some(self.latents(problem).names)
        return f"MHAAR-RB over {sites}: {self.count} paths of each series' own filter"


@dataclass(frozen=True, kw_only=True)
class FilterRefresh(Addition):
    """Some paths may be possible at the chain's parameters, but not at the panel filter's fixed ones."""

    name = "filter refresh"

    group: int
    ahead: bool

    @classmethod
    def offers(cls, situation: Situation, plan: Sequence[Move]) -> Sequence[Move]:
        panels = [move for move in plan if isinstance(move, PanelFilter)]
        return list(dict.fromkeys(cls(group=move.group, ahead=move.ahead, every=_RARELY) for move in panels))

    @property
    def _filter(self) -> ParticleFilter:
        return ParticleFilter(group=self.group, count=_COUNTS[0], ahead=self.ahead)

    def work(self, problem: Problem) -> Work:
        return self._filter.work(problem)

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        return self._filter.bind(problem, tuning)

    def describe(self, problem: Problem) -> str:
        return f"refresh by a {self._filter.describe(problem)}"
