"""Gibbs updates of parameters whose full conditional is Normal, Gamma, Beta or Dirichlet.

Conjugacy is detected numerically. In unconstrained space each of these families has independent elements u,
and a log-density with gradient a - b φ(u). (The stick-breaking fractions of a Dirichlet are independent
Betas.) So the gradients at two fixed points determine a and b for every element. The draw is used as a
Metropolis-Hastings proposal, so the move is exact even if the model turns out not to be conjugate.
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
from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.program.gradients import differentiating, leaf, vector_jacobian_product
from pyro_mhaar._model.program.operations import draw_gamma
from pyro_mhaar._model.sites.links import stick_offsets
from pyro_mhaar._problem.costs import microseconds, of_tape
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Evidence, Learner, Situation, Transition

# Most sample statements to test for conjugacy. Each test costs gradients of the whole model.
_MOST_TESTED = 12
# Largest relative error in a predicted gradient that is put down to rounding.
_TOLERANCE = 1e-6


def _log_gamma(shape: Tensor) -> Tensor:
    """Draw the logarithm of a Gamma(`shape`, 1) variate. The variate itself could underflow."""
    return draw_gamma(shape + 1).log() + (-uniform_like(shape)).log1p() / shape


class Family(NamedTuple):
    """An exponential family for u = sign * (coordinate - shift), with log-density a u - b Φ(u)."""

    name: str
    sign: float = 1.0

    def phi(self, u: Tensor) -> Tensor:
        """φ(u), the derivative of Φ."""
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
        """Solve for a and b, from two points `[2, element]` and their gradients `[chain, 2, element]`."""
        phis, gradients = self.phi(u), self.sign * gradients
        b = (gradients[:, 0] - gradients[:, 1]) / (phis[1] - phis[0])
        return gradients[:, 0] + b * phis[0], b


def gradients_at(state: Tensor, index: Tensor, points: Tensor, total: LogDensity) -> Tensor:
    """The gradient of `total`, `[chain, point, element]`, with coordinates `index` set to each point."""
    with differentiating():
        values = leaf(points.expand(len(state), *points.shape))
        states = (
            state.clone()[:, None].expand(-1, len(points), -1).scatter(2, index.expand(values.shape), values)
        )
        return vector_jacobian_product([total(states)], [values.new_ones(values.shape[:2])], [values])[0]


def conjugate_draw(
    state: Tensor, index: Tensor, family: Family, shift: Tensor, anchors: Tensor, total: LogDensity
) -> tuple[Tensor, Info]:
    """Propose the coordinates `index` from their inferred full conditional, then accept or reject.

    `total` sums the log-density terms that read those coordinates. `anchors` `[2, element]` are the two
    points whose gradients determine the conditional.
    """
    a, b = family.through(family.sign * (anchors - shift), gradients_at(state, index, anchors, total))
    places = index.expand(len(state), -1)
    old, new = family.sign * (state.gather(1, places) - shift), family.draw(a, b)
    proposed = state.scatter(1, places, family.sign * new + shift)
    here, there = log_weight(total(torch.stack([state, proposed], 1))).unbind(1)
    log_ratio = there - here + (family.log_density(old, a, b) - family.log_density(new, a, b)).sum(-1)
    # If the distribution is improper, the draw did not follow the density in the ratio.
    proper = (b > 0) & ((a > 0) | (family.name == "Normal")) & ((a < b) | (family.name != "Beta"))
    info = decide(log_ratio.masked_fill(~proper.all(-1), -torch.inf))
    return choose(info.accepted, proposed, state), info


# The families to test, in order. A Gamma with the sign reversed is the inverse Gamma.
_FAMILIES = (Family("Normal"), Family("Beta"), Family("Gamma"), Family("Gamma", -1.0))


def _recorded(problem: Problem) -> RecordedModel:
    assert isinstance(problem.model, RecordedModel)
    return problem.model


@dataclass(frozen=True, kw_only=True)
class ConjugateDraw(Learner):
    """A Gibbs update of the `sites` of one sample statement, from `Family(family, sign)`."""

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
        problem.budget.charge(
            len(moves) * microseconds(of_tape(problem.model.cost, 8), problem.engine, 1) * 5
        )
        return [move for move in moves if move]

    @classmethod
    def _conjugate(
        cls, problem: Problem, names: tuple[str, ...], states: Tensor, middle: Tensor, spread: Tensor
    ) -> "ConjugateDraw | None":
        """Return the move for these sites, or None if no family fits.

        Two points determine a member of each family, which must then predict the gradients at two random
        points.
        """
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
            error = a[:, None] - b[:, None] * family.phi(u[2:]) - family.sign * gradients[:, 2:]
            if (b > 0).all() and (error.abs() <= _TOLERANCE * gradients.abs().amax(1, keepdim=True)).all():
                return move
        return None

    def _shift(self, problem: Problem) -> Tensor:
        """The offset of each coordinate: that of stick-breaking for a simplex, and otherwise zero."""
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
