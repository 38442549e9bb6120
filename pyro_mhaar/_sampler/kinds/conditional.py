"""Conditional draws of the sites whose terms are conjugate."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_mhaar._errors import name_some
from pyro_mhaar._model.density.fast import RecordedModel, cost_of
from pyro_mhaar._model.sites.links import stick_offsets
from pyro_mhaar._moves.conditional import Family, conditional, slopes_at
from pyro_mhaar._sampler.costs import Work
from pyro_mhaar._sampler.problem import Problem
from pyro_mhaar._sampler.tuning import Tuning

from .base import Evidence, Learner, Situation, Transition

_FAMILIES = (Family("Normal"), Family("Beta"), Family("Gamma"), Family("Gamma", -1.0))
# The most lines of the model that are tested, and the error that is put down to rounding.
_MOST_TESTED, _TOLERANCE = 12, 1e-6
_OWN_OPERATIONS, _OWN_ELEMENTS = 150, 250


def _recorded(problem: Problem) -> RecordedModel:
    assert isinstance(problem.model, RecordedModel)
    return problem.model


@dataclass(frozen=True, kw_only=True)
class Conditional(Learner):
    name = "conditional"

    sites: tuple[str, ...]
    family: str
    sign: float

    @classmethod
    def learn(cls, situation: Situation, evidence: Evidence) -> Sequence[Learner]:
        problem, lines = situation.problem, defaultdict(list)
        for name in problem.watched:
            if not (site := problem.layout.sites[name]).discrete and site.size:
                lines[site.origin].append(name)
        middle, spread = evidence.states.mean(0), evidence.states.std(0).clamp(min=1e-8)
        situation.tuning.learned[cls.name] = {"anchors": torch.stack([middle - spread, middle + spread])}
        moves = [
            cls._conjugate(problem, tuple(names), evidence.spread(2), middle, spread)
            for names in list(lines.values())[:_MOST_TESTED]
        ]
        return [move for move in moves if move]

    @classmethod
    def _conjugate(
        cls, problem: Problem, names: tuple[str, ...], states: Tensor, middle: Tensor, spread: Tensor
    ) -> "Conditional | None":
        """Two points fix a law of each family. At two more, drawn at random, its slopes must be right."""
        index = problem.index_of(names)
        steps = torch.cat(
            [middle.new_tensor([[-1.0], [1.0]]).expand(2, len(index)), torch.randn(2, len(index)).to(middle)]
        )
        points = middle[index] + steps * spread[index]
        slopes = slopes_at(states, index, points, _recorded(problem).total)
        for family in _FAMILIES:
            move = cls(sites=names, family=family.name, sign=family.sign)
            u = family.sign * (points - move._shift(problem))
            a, b = family.through(u[:2], slopes[:, :2])
            error = a[:, None] - b[:, None] * family.bend(u[2:]) - family.sign * slopes[:, 2:]
            if (b > 0).all() and (error.abs() <= _TOLERANCE * slopes.abs().amax(1, keepdim=True)).all():
                return move
        return None

    def _shift(self, problem: Problem) -> Tensor:
        """Where a simplex's coordinates have their zero."""
        like, parts = problem.first_state, []
        for site in map(problem.layout.sites.__getitem__, self.sites):
            sticks = self.family == "Beta" and site.shape[-1:] != site.free_shape[-1:]
            parts.append(
                stick_offsets(like, site.free_shape[-1]).expand(site.free_shape).flatten()
                if sticks
                else like.new_zeros(site.size)
            )
        return torch.cat(parts)

    def moves(self, problem: Problem) -> Sequence[str]:
        return self.sites

    def work(self, problem: Problem) -> Work:
        operations, numbers = Work.of_tape(cost_of(_recorded(problem).terms_of(self.sites)))
        return Work(
            _OWN_OPERATIONS + 7 * operations,
            7 * numbers + _OWN_ELEMENTS * len(problem.layout.coordinates(self.sites)),
        )

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        index, model = problem.index_of(self.sites), _recorded(problem)
        anchors, total = (
            tuning.learned[self.name]["anchors"].index_select(1, index),
            functools.partial(model.total, names=self.sites),
        )
        family, shift = Family(self.family, self.sign), self._shift(problem)
        return lambda state, _: conditional(state, index, family, shift, anchors, total)

    def describe(self, problem: Problem) -> str:
        site = problem.layout.sites[self.sites[0]]
        family = (
            "Dirichlet"
            if site.shape != site.free_shape
            else "inverse Gamma"
            if self.sign < 0
            else self.family
        )
        return f"conditional draw of {name_some(self.sites)}: {family}"
