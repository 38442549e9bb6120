"""MHAAR-RB over the paths of one filter, for a panel with several counts in each step."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from pyro_mhaar._errors import name_some
from pyro_mhaar._moves.lineages import Lineages
from pyro_mhaar._moves.rao_blackwell import rao_blackwell, refresh_only
from pyro_mhaar._sampler.costs import Work, elements
from pyro_mhaar._sampler.problem import Problem
from pyro_mhaar._sampler.tuning import Tuning

from .base import Addition, GroupMove, Move, Situation, Transition
from .particle_filter import ParticleFilter

_COUNTS, _FEWEST_SERIES, _RARELY = (32, 128), 4, 16


@dataclass(frozen=True, kw_only=True)
class PanelFilter(GroupMove):
    name = "panel filter"

    ahead: bool

    @classmethod
    def offers(cls, situation: Situation, group: int) -> Sequence[GroupMove]:
        problem, latents = situation.problem, situation.problem.groups[group]
        counts = latents.steps > 1 and latents.width > 1 and latents.has_discrete and not latents.all_finite
        if not (latents.kind == "carried" or counts) or latents.series < _FEWEST_SERIES:
            return ()
        if not problem.learns_from_states or problem.model.restated or latents.filter_obstacle():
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
        return functools.partial(rao_blackwell, latents=units, source=source, midpoint=False, refresh=True)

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
