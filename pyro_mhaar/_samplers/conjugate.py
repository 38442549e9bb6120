"""Gibbs updates of sites whose full conditional is Normal, Gamma, Beta, Dirichlet or Wishart.

`_model/structure/conjugacy` writes the terms that read such a site as a linear function of its sufficient
statistics, so one gradient gives the natural parameters. The draw then passes a Metropolis-Hastings test.
That accepts it unless the support is truncated, and keeps the move exact whatever the analysis has ignored.

A few other real sites can take a Metropolis step in the same move. The conjugate sites are then drawn given
the proposed values, and the ratio is that of the densities with them integrated out: the collapsed sampler of
Liu (1994). So a concentration is not held in place by the many shares that it governs.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, LogDensity, Proposal, choose, decide, staying
from pyro_mhaar._core.exponential_families import Beta, Family, Gamma, JointNormal, Normal, Wishart
from pyro_mhaar._core.proposals import Gaussian, Steps, propose
from pyro_mhaar._core.variates import uniform
from pyro_mhaar._errors import name_some
from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.program.gradients import differentiating, leaf, vector_jacobian_product
from pyro_mhaar._model.program.staging import stage
from pyro_mhaar._model.structure.conjugacy.conditionals import Conditional, Conjugacy, conjugacy_of, shift_of
from pyro_mhaar._problem.costs import microseconds, of_tape
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Evidence, Learner, Situation, Transition

# Most conjugate draws in a sweep. Each is compiled, and costs a density.
_MOST_DRAWS = 12
# Most real coordinates that are not conjugate and take Metropolis steps. More are left to HMC.
_MOST_WALKING = 12
# A conjugate site takes such steps too, if it governs this many times as many coordinates as it has.
_CHILDREN = 8
# Fewest coordinates in conjugate tables at which Gibbs updates are expected to beat HMC, if there are labels.
_MANY = 16
# The same without labels, where HMC's gradient has no sum over them and is cheap.
_MANY_UNLABELLED = 48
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
    """The coordinates of some sites, and their distribution as a function of states `[chain, coordinate]`."""

    coordinates: Tensor
    given: Callable[[Tensor], Family]


def _gradients(conditional: Conditional, state: Tensor, points: Tensor) -> Tensor:
    """The gradient `[chain, point, statistic]` of its terms at `points` `[point, statistic]`."""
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
    state: Tensor, step: Proposal | None, conditional: FullConditional | None, log_density: LogDensity
) -> tuple[Tensor, Info]:
    """Draw some sites from their `conditional`, and accept or reject.

    `step` is a proposal for other sites. The draw is made given it, and they are accepted together.
    """
    (proposed, log_ratio), collapsed = step or staying(state), step is not None
    if conditional:
        places, backward = conditional.coordinates.expand(len(state), -1), conditional.given(state)
        forward = conditional.given(proposed) if collapsed else backward
        old, new = state.gather(1, places), forward.draw()
        proposed = proposed.scatter(1, places, new)
        log_ratio = log_ratio + backward.log_density(old, collapsed) - forward.log_density(new, collapsed)
    here, there = stage().at_each(log_density, state, proposed)
    info = decide(there - here + log_ratio)
    return choose(info.accepted, proposed, state), info


def _step(state: Tensor, fit: Gaussian) -> Proposal:
    """With even odds, an independent draw from a Student-t around the fit, or a walk of random length."""
    low, high = (math.log(end / math.sqrt(len(fit.index))) for end in _STEPS)
    length = (low + (high - low) * uniform(state, len(state), 1)).exp()
    steps = Steps(length, torch.ones_like(length), torch.full_like(length, 0.5))
    return propose(state, fit, slice(None), steps)[0]


def _fitted(values: Tensor) -> Tensor:
    """The centre, factor and inverse of a `Gaussian` for `values` `[draw, coordinate]`, in one matrix."""
    centre, count = values.mean(0), len(values)
    covariance = (values - centre).mT @ (values - centre) / count
    # A window may have fewer distinct values than there are coordinates.
    extra = covariance.diagonal() / count**2 + (_LEAST_SPREAD * (1 + centre.abs())).square()
    fit = Gaussian.of(centre, centre, torch.linalg.cholesky(covariance + extra.diag()))
    return torch.cat([centre[None], fit.scale_tril, fit.inverse])


def _conjugacy(problem: Problem) -> Conjugacy:
    assert isinstance(problem.model, RecordedModel)
    return conjugacy_of(problem.model)


def _size(problem: Problem, names: Iterable[str]) -> int:
    return sum(problem.layout.sites[name].size for name in names)


def _conditionals(problem: Problem) -> list[Conditional]:
    """The conditionals that get a draw, in the model's order: the largest, if there are too many."""
    found = _conjugacy(problem).conditionals
    largest = sorted(found, key=lambda each: -_size(problem, each.sites))[:_MOST_DRAWS]
    return [each for each in found if each in largest]


def _other_reals(problem: Problem, conditionals: Sequence[Conditional]) -> list[str]:
    drawn, sites = {name for each in conditionals for name in each.sites}, problem.layout.sites
    return [name for name, site in sites.items() if site.size and not site.discrete and name not in drawn]


def _holds(problem: Problem, conditional: Conditional, states: Tensor) -> bool:
    """Whether draws from the conditional have a ratio of 1, as they do if what was ignored is harmless."""
    problem.budget.charge(4 * microseconds(of_tape(problem.model.cost), problem.engine, len(states)))
    _, info = conjugate_draw(states, None, full_conditional(conditional), problem.model.log_density)
    return bool(info.log_ratio.abs().sort().values[(len(states) - 1) // 2] < _TOLERANCE)


def _walks(problem: Problem, found: Sequence[Conditional]) -> dict[tuple[str, ...], list[str]]:
    """The sites that take Metropolis steps, by the conjugate sites that are integrated out for them.

    They are those that have no draw, and then hyperparameters that do, since many children pin those too.
    """
    conjugacy, walks = _conjugacy(problem), defaultdict(list)
    largest_first = sorted(found, key=lambda each: -_size(problem, each.sites))
    if (room := _MOST_WALKING - _size(problem, others := _other_reals(problem, found))) < 0:
        return {}
    for name in others:
        readers = conjugacy.readers_of([name])
        children = [each.sites for each in largest_first if readers.intersection(each.sites)]
        # With no child, a table that explains the same data. A joint normal costs too many gradients.
        beside = [
            each.sites
            for each in largest_first
            if each.blocks.shape[1] <= 1 and readers & conjugacy.readers_of(each.sites)
        ]
        walks[(*children, *beside, ())[0]].append(name)
    for parent in reversed(largest_first):
        readers, size = conjugacy.readers_of(parent.sites), _size(problem, parent.sites)
        child = next((each.sites for each in largest_first if readers.intersection(each.sites)), ())
        if size <= room and _size(problem, child) >= _CHILDREN * size:
            walks[child] += parent.sites
            room -= size
    return walks


@dataclass(frozen=True, kw_only=True)
class ConjugateDraw(Learner):
    """A Gibbs update of `sites`, after a proposal for those that are `walking`. Either may be empty."""

    name = "conjugate"

    sites: tuple[str, ...]
    walking: tuple[str, ...] = ()

    @staticmethod
    def suffices(problem: Problem) -> bool:
        """Whether most real coordinates are in conjugate tables, and the rest are conjugate too or few.

        Normal sites do not count as tables: HMC follows their correlations, which would slow a Gibbs sampler.
        """
        reals = [site for site in problem.layout.sites.values() if not site.discrete]
        fewest = _MANY if problem.layout.categorical.any() else _MANY_UNLABELLED
        needed = max(fewest, sum(site.size for site in reals) / 2)
        # The analysis takes time on a long program, so it is spared where few sites have a constraint.
        if (
            sum(site.size for site in reals if site.limits[0] > 0 or site.shape != site.unconstrained_shape)
            < needed
        ):
            return False
        found = _conditionals(problem)
        tables = sum(_size(problem, each.sites) for each in found if each.family != "Normal")
        return tables >= needed and _size(problem, _other_reals(problem, found)) <= _MOST_WALKING

    @classmethod
    def learn(cls, situation: Situation, evidence: Evidence) -> Sequence[Learner]:
        problem, known = situation.problem, {move.sites for move in situation.before if isinstance(move, cls)}
        states = evidence.spread(_CHECKED)
        found = [
            each for each in _conditionals(problem) if each.sites in known or _holds(problem, each, states)
        ]
        walks = [
            cls(sites=sites, walking=tuple(names), repeats=_size(problem, names))
            for sites, names in (_walks(problem, found) if found else {}).items()
        ]
        situation.tuning.learned[cls.name] = {
            move._key: _fitted(evidence.states[:, problem.index_of(move.walking)]) for move in walks
        }
        return [cls(sites=each.sites) for each in found] + walks

    @property
    def _key(self) -> str:
        return f"fit of {self.walking[0]}"

    def _conditional(self, problem: Problem) -> Conditional | None:
        return _conjugacy(problem).conditional(self.sites) if self.sites else None

    def moves(self, problem: Problem) -> Sequence[str]:
        return self.walking + self.sites

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        found, density = self._conditional(problem), problem.density_of(self.walking + self.sites)[0]
        conditional = full_conditional(found) if found else None
        if not self.walking:
            return lambda state, _: conjugate_draw(state, None, conditional, density)
        rows = tuning.learned[self.name][self._key]
        fit = Gaussian(problem.index_of(self.walking), rows[0], *rows[1:].chunk(2))
        return lambda state, _: conjugate_draw(state, _step(state, fit), conditional, density)

    def describe(self, problem: Problem) -> str:
        walk, found = (
            f"Metropolis step of {name_some(self.walking)}" if self.walking else "",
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
