"""MHAAR-RB for panel data: many independent series, with several counts a step or a running state.

Each series is one unit. Its candidates are the ancestral paths of its own conditional particle filter.
Separate filters at the current and proposed parameters would add noise to the ratio for every series. Here
one filter runs at fixed parameters, and its paths are evaluated at both, so the noise shrinks with the
proposal's step as the posterior narrows.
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
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Addition, GroupMove, Move, Situation, Transition
from .mhaar_rb import mhaar_rb
from .particle_filter import ParticleFilter

# Numbers of particles to try. More give a less noisy ratio, at a proportional cost.
_COUNTS = (32, 128)
# Fewest series for which the move is offered. With fewer, little noise adds up across separate filters.
_FEWEST_SERIES = 4
# Sweeps between uses of `FilterRefresh`. It is needed only to reach every path, so it can be rare.
_RARELY = 16


@dataclass(frozen=True)
class Lineages:
    """A source of candidates for `latents.as_units`: the ancestral paths of a filter at the fit's centre.

    The current path is a candidate, but need not be the first.
    """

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
        # Keep a path that the filter could not have drawn, since no move would lead back to it.
        free = (kept & densities.isfinite()).any(2, keepdim=True)
        paths = torch.where(free.unsqueeze(3), paths, units.read(points[:, :1, None]))
        return Candidates(paths, torch.where(free, log_proposal, 0.0)[:, 0])


@dataclass(frozen=True, kw_only=True)
class PanelFilter(GroupMove):
    """MHAAR-RB over `count` ancestral paths for each series. `ahead` is as in `ParticleFilter`."""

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
    """An occasional conditional particle filter at the chain's own parameters.

    Some paths may be possible there, but not at the fixed parameters of the panel filter.
    """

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

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        return self._filter.bind(problem, tuning)

    def describe(self, problem: Problem) -> str:
        return f"refresh by a {self._filter.describe(problem)}"
