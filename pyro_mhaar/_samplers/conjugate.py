"""Gibbs updates of sites whose full conditional is Normal, Gamma, Beta, Dirichlet or Wishart.

`_model/structure/conjugacy` writes the terms that read such a site as a linear function of its sufficient
statistics, so one gradient gives the natural parameters. The draw then passes a Metropolis-Hastings test. That
accepts it unless the support is truncated, and keeps the move exact whatever the analysis has ignored.

A few other real sites can take random-walk steps in the same move. The conjugate sites are then drawn given
the proposed values, and the ratio is that of the densities with them integrated out: the collapsed sampler of
Liu (1994). So a concentration is not held in place by the many shares that it governs.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, LogDensity, choose, decide
from pyro_mhaar._core.exponential_families import Beta, Family, Gamma, JointNormal, Normal, Wishart
from pyro_mhaar._core.variates import normal, uniform
from pyro_mhaar._errors import name_some
from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.program.gradients import differentiating, leaf, vector_jacobian_product
from pyro_mhaar._model.program.staging import stage
from pyro_mhaar._model.structure.conjugacy.conditionals import Conditional, conjugacy_of, shift_of
from pyro_mhaar._problem.costs import microseconds, of_tape
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Evidence, Learner, Situation, Transition

# Most conjugate draws in a sweep. Each is compiled, and costs a density.
_MOST_DRAWS = 12
# Most real coordinates that are not conjugate and take random-walk steps. More are left to HMC.
_MOST_WALKING = 12
# Fewest conjugate coordinates at which Gibbs updates are expected to beat HMC with the labels summed out.
_MANY = 24
# Random-walk steps lie between these multiples of the posterior's standard deviation over the square root of
# the dimension, uniformly in the logarithm. The range is wide, as labels can make a conditional far narrower.
_STEPS = (0.3, 4.0)
# The least standard deviation for those steps, relative to the value, so that a stuck chain can start again.
_LEAST_SPREAD = 1e-6
# How far from zero the gradient of a quadratic is taken, to find its Hessian. It is so far that the linear
# term is lost in rounding, and a power of 2 so that dividing by it is exact.
_FAR = 2.0**100
# The median absolute log acceptance ratio beyond which a conditional is not what the analysis took it for.
_TOLERANCE = 0.01
# The number of states at which that is checked.
_CHECKED = 3


class FullConditional(NamedTuple):
    """The coordinates of some sites, and a function from states `[chain, coordinate]` to their distribution."""

    coordinates: Tensor
    given: Callable[[Tensor], Family]


def _gradients(conditional: Conditional, state: Tensor, points: Tensor) -> Tensor:
    """The gradient `[chain, point, statistic]` of the conditional's terms at `points` `[point, statistic]`."""
    with differentiating():
        statistics = leaf(points.expand(len(state), *points.shape))
        (total,) = conditional.tape(state.clone()[:, None], statistics)
        return vector_jacobian_product([total], [torch.ones_like(total)], [statistics])[0]


def _normal(conditional: Conditional, blocks: Tensor, points: Tensor, state: Tensor) -> Family:
    gradients = _gradients(conditional, state, points).index_select(2, blocks.flatten())
    linear, columns = gradients[:, 0], (gradients[:, :1] - gradients[:, 1:]) / _FAR
    if blocks.shape[1] == 1:
        return Normal(linear, columns[:, 0])
    return JointNormal.of(
        linear.unflatten(1, blocks.shape), columns.unflatten(2, blocks.shape).movedim(1, -1)
    )


def full_conditional(conditional: Conditional) -> FullConditional:
    """Read the distribution's parameters off the gradient of the terms with respect to the statistics."""
    layout = conditional.model.layout
    index, sites = layout.coordinates(conditional.sites), [layout.sites[name] for name in conditional.sites]
    if conditional.family == "Normal":
        # The blocks are independent, so one point gives a column of the Hessian for each of them.
        blocks = conditional.blocks
        points = np.zeros((1 + blocks.shape[1], len(index)))
        points[1 + np.arange(blocks.shape[1]), blocks] = _FAR
        given = functools.partial(_normal, conditional, layout.tensor(blocks), layout.tensor(points))
        return FullConditional(layout.tensor(index[blocks.ravel()]), given)
    zeros = layout.tensor(np.zeros((1, sum(node.size for node in conditional.statistics))))
    shift = torch.cat([shift_of(site).flatten() for site in sites]).to(zeros)

    def natural(state: Tensor) -> Family:
        first, second = _gradients(conditional, state, zeros)[:, 0].chunk(2, 1)
        if conditional.family == "Beta":
            return Beta(first, second, shift)
        if conditional.family == "Gamma":
            return Gamma(first / conditional.power, -second, conditional.power)
        side = sites[0].shape[-1]
        exponent, matrix = (
            first.unflatten(1, (-1, side * side))[..., 0],
            second.unflatten(1, (-1, side, side)),
        )
        return Wishart.of(2 * exponent + side + 1, -matrix - matrix.mT)

    return FullConditional(layout.tensor(index), natural)


def conjugate_draw(
    state: Tensor, stepped: Tensor | None, conditional: FullConditional | None, log_density: LogDensity
) -> tuple[Tensor, Info]:
    """Draw some sites from their `conditional`, and accept or reject.

    `stepped` is the state after a symmetric proposal for other sites, which is accepted or rejected with them.
    """
    proposed, log_ratio = state if stepped is None else stepped, torch.zeros_like(state[:, 0])
    if conditional:
        places, collapsed = conditional.coordinates.expand(len(state), -1), stepped is not None
        backward = conditional.given(state)
        forward = conditional.given(proposed) if collapsed else backward
        old, new = state.gather(1, places), forward.draw()
        proposed = proposed.scatter(1, places, new)
        log_ratio = backward.log_density(old, collapsed) - forward.log_density(new, collapsed)
    here, there = stage().at_each(log_density, state, proposed)
    info = decide(there - here + log_ratio)
    return choose(info.accepted, proposed, state), info


def random_walk(state: Tensor, index: Tensor, factor: Tensor) -> Tensor:
    """The state after a normal step of coordinates `index`, of covariance about `factor` times its transpose."""
    low, high = (math.log(end / math.sqrt(len(index))) for end in _STEPS)
    length = (low + (high - low) * uniform(state, len(state), 1)).exp()
    step = length * (normal(state, len(state), len(index)) @ factor.mT)
    places = index.expand(len(state), -1)
    return state.scatter(1, places, state.gather(1, places) + step)


def _spread(values: Tensor) -> Tensor:
    """A Cholesky factor for the covariance of `values` `[draw, coordinate]`, shrunk towards its diagonal."""
    centred, count = values - values.mean(0), len(values)
    covariance = centred.mT @ centred / count
    least = (_LEAST_SPREAD * (1 + values.mean(0).abs())).square()
    return torch.linalg.cholesky(covariance + (covariance.diagonal() / count**2 + least).diag())


def _conditionals(problem: Problem) -> list[Conditional]:
    """The conditionals that get a draw, in the model's order: the largest, if there are too many."""
    assert isinstance(problem.model, RecordedModel)
    found = conjugacy_of(problem.model).conditionals
    largest = sorted(found, key=lambda each: -len(problem.index_of(each.sites)))[:_MOST_DRAWS]
    return [each for each in found if any(each is kept for kept in largest)]


def _other_reals(problem: Problem, conditionals: Sequence[Conditional]) -> tuple[str, ...]:
    drawn = {name for each in conditionals for name in each.sites}
    sites = problem.layout.sites
    return tuple(
        [name for name, site in sites.items() if site.size and not site.discrete and name not in drawn]
    )


@dataclass(frozen=True, kw_only=True)
class ConjugateDraw(Learner):
    """A Gibbs update of `sites`, after a random-walk step of those that are `walking`. Either may be empty."""

    name = "conjugate"

    sites: tuple[str, ...]
    walking: tuple[str, ...] = ()

    @staticmethod
    def suffices(problem: Problem) -> bool:
        """Whether many real coordinates are conjugate, and so few are not that they need no gradient."""
        if problem.layout.size - problem.layout.discrete.sum() <= _MANY:
            return False
        found = _conditionals(problem)
        drawn = sum(len(problem.index_of(each.sites)) for each in found)
        return drawn >= _MANY and len(problem.index_of(_other_reals(problem, found))) <= _MOST_WALKING

    @classmethod
    def learn(cls, situation: Situation, evidence: Evidence) -> Sequence[Learner]:
        problem, learned = situation.problem, {}
        known = {move.sites for move in situation.before if isinstance(move, cls)}
        found = [
            each
            for each in _conditionals(problem)
            if each.sites in known or cls._holds(problem, each, evidence.spread(_CHECKED))
        ]
        moves, others = [cls(sites=each.sites) for each in found], _other_reals(problem, found)
        if found and len(problem.index_of(others)) <= _MOST_WALKING:
            moves += cls._walks(problem, found, others)
        for move in moves:
            if move.walking:
                learned[move._key] = _spread(evidence.states[:, problem.index_of(move.walking)])
        situation.tuning.learned[cls.name] = learned
        return moves

    @staticmethod
    def _holds(problem: Problem, conditional: Conditional, states: Tensor) -> bool:
        """Whether draws from the conditional have a ratio of 1, as they do if what was ignored is harmless."""
        problem.budget.charge(4 * microseconds(of_tape(problem.model.cost), problem.engine, len(states)))
        _, info = conjugate_draw(states, None, full_conditional(conditional), problem.model.log_density)
        return bool(info.log_ratio.abs().sort().values[(len(states) - 1) // 2] < _TOLERANCE)

    @classmethod
    def _walks(
        cls, problem: Problem, found: list[Conditional], others: tuple[str, ...]
    ) -> list["ConjugateDraw"]:
        """Steps for the `others`. Each integrates out the largest conjugate sites whose prior reads it."""
        assert isinstance(problem.model, RecordedModel)
        conjugacy, walks = conjugacy_of(problem.model), dict[tuple[str, ...], tuple[str, ...]]()
        for name in others:
            readers = conjugacy.readers_of([name])
            children = [each.sites for each in found if readers.intersection(each.sites)]
            sites = max(children, key=lambda sites: len(problem.index_of(sites)), default=())
            walks[sites] = (*walks.get(sites, ()), name)
        return [
            cls(sites=sites, walking=names, repeats=len(problem.index_of(names)))
            for sites, names in walks.items()
        ]

    @property
    def _key(self) -> str:
        return f"spread of {self.walking[0]}"

    def _conditional(self, problem: Problem) -> Conditional | None:
        assert isinstance(problem.model, RecordedModel)
        return conjugacy_of(problem.model).conditional(self.sites) if self.sites else None

    def moves(self, problem: Problem) -> Sequence[str]:
        return self.walking + self.sites

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        found, density = self._conditional(problem), problem.density_of(self.walking + self.sites)[0]
        conditional = found and full_conditional(found)
        if not self.walking:
            return lambda state, _: conjugate_draw(state, None, conditional, density)
        index, factor = problem.index_of(self.walking), tuning.learned[self.name][self._key]
        return lambda state, _: conjugate_draw(state, random_walk(state, index, factor), conditional, density)

    def describe(self, problem: Problem) -> str:
        walk, found = (
            f"random walk of {name_some(self.walking)}" if self.walking else "",
            self._conditional(problem),
        )
        if not found:
            return walk
        if walk:
            return f"{walk}, with {name_some(self.sites)} integrated out"
        site, family = problem.layout.sites[self.sites[0]], found.family
        if family == "Beta" and site.shape != site.unconstrained_shape:
            family = "Dirichlet"
        elif found.power < 0:
            family = "inverse Gamma"
        elif found.blocks.shape[1] > 1:
            family = f"Normal, in blocks of {found.blocks.shape[1]}"
        return f"conditional draw of {name_some(self.sites)}: {family}"
