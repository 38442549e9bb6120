"""Draws a whole table of parameters from its conditional law, where that is Normal, Gamma, Beta or Dirichlet.

In free coordinates each of those has independent elements, and a log-density whose slope is a - b φ(u). A
Dirichlet is its sticks, which are Beta. So the slopes at two fixed points give a and b for every element. The
draw is a proposal, and so is exact even where the terms turn out not to be conjugate.

Conditional draws of the sites whose terms are conjugate.
"""

import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from pyro_mhaar._core.acceptance import Info, LogDensity, choose, decide, log_weight
from pyro_mhaar._core.variates import normal, uniform_like
from pyro_mhaar._errors import name_some
from pyro_mhaar._model.density.fast import RecordedModel, cost_of
from pyro_mhaar._model.program.gradients import differentiating, leaf, vector_jacobian_product
from pyro_mhaar._model.program.operations import draw_gamma
from pyro_mhaar._model.sites.links import stick_offsets
from pyro_mhaar._problem.costs import Work
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Evidence, Learner, Situation, Transition

# The most lines of the model that are tested, and the error that is put down to rounding.
_MOST_TESTED, _TOLERANCE = 12, 1e-6
_OWN_OPERATIONS, _OWN_ELEMENTS = 150, 250


def _log_gamma(shape: Tensor) -> Tensor:
    """The logarithm of a Gamma draw, which itself could underflow."""
    return draw_gamma(shape + 1).log() + (-uniform_like(shape)).log1p() / shape


class Family(NamedTuple):
    """Laws of u = sign * (coordinate - shift), with the log-density a u - b Φ(u)."""

    name: str
    sign: float = 1.0

    def bend(self, u: Tensor) -> Tensor:
        """φ, the slope of Φ."""
        return u if self.name == "Normal" else u.exp() if self.name == "Gamma" else u.sigmoid()

    def log_density(self, u: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return a * u - b * (
            u.square() / 2 if self.name == "Normal" else u.exp() if self.name == "Gamma" else -logsigmoid(-u)
        )

    def draw(self, a: Tensor, b: Tensor) -> Tensor:
        if self.name == "Normal":
            return a / b + normal(a, *a.shape) * b.rsqrt()
        if self.name == "Gamma":
            return _log_gamma(a) - b.log()
        return torch.sub(*_log_gamma(torch.stack([a, b - a], 1)).unbind(1))

    def through(self, u: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
        """a and b, from two points `[2, element]` and the slopes there, `[chain, 2, element]`."""
        bends, gradients = self.bend(u), self.sign * gradients
        b = (gradients[:, 0] - gradients[:, 1]) / (bends[1] - bends[0])
        return gradients[:, 0] + b * bends[0], b


def gradients_at(state: Tensor, index: Tensor, points: Tensor, total: LogDensity) -> Tensor:
    """`[chain, point, element]`, with the coordinates `index` put at each of the `points`."""
    with differentiating():
        values = leaf(points.expand(len(state), *points.shape))
        states = (
            state.clone()[:, None].expand(-1, len(points), -1).scatter(2, index.expand(values.shape), values)
        )
        return vector_jacobian_product([total(states)], [values.new_ones(values.shape[:2])], [values])[0]


def conjugate_draw(
    state: Tensor, index: Tensor, family: Family, shift: Tensor, anchors: Tensor, total: LogDensity
) -> tuple[Tensor, Info]:
    """`total` sums the terms that read the coordinates `index`. `anchors` are the two points."""
    a, b = family.through(family.sign * (anchors - shift), gradients_at(state, index, anchors, total))
    places = index.expand(len(state), -1)
    old, new = family.sign * (state.gather(1, places) - shift), family.draw(a, b)
    proposed = state.scatter(1, places, family.sign * new + shift)
    here, there = log_weight(total(torch.stack([state, proposed], 1))).unbind(1)
    log_ratio = there - here + (family.log_density(old, a, b) - family.log_density(new, a, b)).sum(-1)
    # Without a proper law the draw did not follow the density above.
    proper = (b > 0) & ((a > 0) | (family.name == "Normal")) & ((a < b) | (family.name != "Beta"))
    info = decide(log_ratio.masked_fill(~proper.all(-1), -torch.inf))
    return choose(info.accepted, proposed, state), info


_FAMILIES = (Family("Normal"), Family("Beta"), Family("Gamma"), Family("Gamma", -1.0))


def _recorded(problem: Problem) -> RecordedModel:
    assert isinstance(problem.model, RecordedModel)
    return problem.model


@dataclass(frozen=True, kw_only=True)
class ConjugateDraw(Learner):
    name = "conjugate"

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
    ) -> "ConjugateDraw | None":
        """Two points fix a law of each family. At two more, drawn at random, its slopes must be right."""
        index = problem.index_of(names)
        steps = torch.cat(
            [middle.new_tensor([[-1.0], [1.0]]).expand(2, len(index)), torch.randn(2, len(index)).to(middle)]
        )
        points = middle[index] + steps * spread[index]
        gradients = gradients_at(states, index, points, _recorded(problem).total)
        for family in _FAMILIES:
            move = cls(sites=names, family=family.name, sign=family.sign)
            u = family.sign * (points - move._shift(problem))
            a, b = family.through(u[:2], gradients[:, :2])
            error = a[:, None] - b[:, None] * family.bend(u[2:]) - family.sign * gradients[:, 2:]
            if (b > 0).all() and (error.abs() <= _TOLERANCE * gradients.abs().amax(1, keepdim=True)).all():
                return move
        return None

    def _shift(self, problem: Problem) -> Tensor:
        """Where a simplex's coordinates have their zero."""
        like, parts = problem.first_state, []
        for site in map(problem.layout.sites.__getitem__, self.sites):
            sticks = self.family == "Beta" and site.shape[-1:] != site.unconstrained_shape[-1:]
            parts.append(
                stick_offsets(like, site.unconstrained_shape[-1]).expand(site.unconstrained_shape).flatten()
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
        return lambda state, _: conjugate_draw(state, index, family, shift, anchors, total)

    def describe(self, problem: Problem) -> str:
        site = problem.layout.sites[self.sites[0]]
        family = (
            "Dirichlet"
            if site.shape != site.unconstrained_shape
            else "inverse Gamma"
            if self.sign < 0
            else self.family
        )
        return f"conditional draw of {name_some(self.sites)}: {family}"
