"""Spike-and-slab flips for variable selection: an inclusion indicator changes with its coefficient.

The proposal comes from a Gaussian approximation of the model with every coefficient included. Given which are
included now, it has a distribution for a new one with the others integrated out, and says how those shift to
make room. For a linear model with known variances, a flip is then the collapsed Metropolis step of Madigan
and York (1995), however vague the prior and however collinear the predictors. For any other it is a proposal,
which the model's own density accepts or rejects.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, LogDensity, Proposal, choose, decide
from pyro_mhaar._core.variates import normal, uniform
from pyro_mhaar._errors import name_some
from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.factors.neighbourhoods import Neighbourhoods
from pyro_mhaar._model.program.gradients import differentiating, leaf, vector_jacobian_product
from pyro_mhaar._model.program.staging import repeat
from pyro_mhaar._problem.costs import batch_size, microseconds, of_tape
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Evidence, Learner, Situation, Transition
from .local_flips import local_flips

# Most indicators for which the move is offered. The size of its fit is quadratic in their number.
_MOST_INDICATORS = 2000
# Most pairs of a binary and a continuous line of the model that are tested. Each test takes a few gradients.
_MOST_MATCHES = 16
# Where an indicator changes its coefficient's standard deviation by less than this log ratio, it can flip
# alone.
_LEAST_CONTRAST = 0.5
# Most coefficients that shift with a flip. The cost of every flip is quadratic in the number that do.
_MOST_FOLLOWING = 32
# Most other continuous coordinates that do so, such as an intercept.
_MOST_OTHERS = 32
# Most flips in one move. Each move begins with a fresh covariance, so rounding errors do not build up.
_MOST_FLIPS = 64
# Pairs of indicators that may flip together, per indicator. The most correlated are kept.
_PAIRS = 1
# Probability of flipping a pair. Pairs swap correlated predictors, but take turns from single flips.
_PAIRED_SHARE = 0.35
# Probability of flipping one indicator twice, which redraws its coefficient.
_REDRAWN_SHARE = 0.1
# A coefficient flips locally if it keeps this share of its precision when the followers are integrated out.
_NEARLY_ORTHOGONAL = 0.5
# How often it is then picked for a flip that shifts the followers, relative to the others.
_SELDOM = 0.02
# Rounds of finite differences. Each takes its steps from the standard deviations that the last one found.
_ROUNDS = 3
# The first round's steps for included coefficients, as a share of the prior's, which may be vague.
_FIRST_STEP = 1e-3
# The least eigenvalue of the precision, scaled to a unit diagonal. It bounds the rounding errors.
_LEAST_EIGENVALUE = 1e-7
# The cost of a gradient, in densities.
_GRADIENT = 3


class Slabs(NamedTuple):
    """The warm-up fit for the flips. The followers are the continuous coordinates that shift with a flip.

    With all coefficients included, the followers x have the log-density `linear`·x - x'`precision` x / 2. An
    excluded coefficient counts as zero.
    """

    #: The followers' positions in the state.
    followers: Tensor
    precision: Tensor
    linear: Tensor
    #: `[coefficient, follower]`: which follower each coefficient is, if any; and the precision between them.
    own: Tensor
    couplings: Tensor
    #: `[coefficient, 5]`: its own precision and linear term; the value at which those of the others hold it,
    #: if it is no follower; and its mean and standard deviation when excluded.
    table: Tensor
    #: 1 for each coefficient that is no follower and hardly shifts any, and so is left to `local_flips`.
    local: Tensor
    #: `[option, 2]`: the indicators to flip in turn, the second -1 for none. A pair is as likely in either
    #: order.
    options: Tensor
    #: The cumulative probabilities of the options.
    totals: Tensor


class _Flipped(NamedTuple):
    """A state after one flip, and its Hastings term.

    The followers' covariance changes by `weight` times the outer square of `direction`.
    """

    state: Tensor
    log_ratio: Tensor
    direction: Tensor
    weight: Tensor


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (vectors[:, None] @ matrices)[:, 0]  # the matrices are symmetric


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


@dataclass(frozen=True)
class Flips:
    """The move: `count` Metropolis-Hastings steps, each of which flips one indicator or a pair.

    A flip draws the coefficient afresh, and shifts the included followers by their regression on it. Flipping
    back reverses the shift, and the Jacobian is 1. The covariance of the included followers is kept up to
    date by changes of rank one, as in the sweep operator (Goodnight, 1979).
    """

    indicators: Tensor
    coefficients: Tensor
    slabs: Slabs
    log_density: LogDensity
    count: int
    #: The factor graph of the indicators with their coefficients, if any flip locally.
    pairs: Neighbourhoods | None = None

    def _covariance(self, state: Tensor) -> Tensor:
        """`[chain, follower, follower]`, with zeros for the followers that are excluded."""
        own = self.slabs.own
        included = 1 - (1 - state.index_select(1, self.indicators).round()) @ own
        mask = included[:, :, None] * torch.eye(own.shape[1], dtype=state.dtype, device=state.device)
        rest = torch.eye(own.shape[1], dtype=state.dtype, device=state.device) - mask
        factor = torch.linalg.cholesky_ex(
            self.slabs.precision * included[:, :, None] * included[:, None] + rest
        ).L
        inverse = torch.linalg.solve_triangular(factor, mask, upper=False)
        return inverse.mT @ inverse

    def _flip(self, state: Tensor, which: Tensor, times_covariance: Callable[[Tensor], Tensor]) -> _Flipped:
        """Flip the indicator `which` `[chain]`, or none if it is -1."""
        slabs, row, real = self.slabs, which.clamp(min=0).long(), which[:, None] >= 0
        switch, place = (torch.take(index, row)[:, None] for index in (self.indicators, self.coefficients))
        held, old = state.gather(1, switch), state.gather(1, place)
        own, couplings, table = (
            part.index_select(0, row) for part in (slabs.own, slabs.couplings, slabs.table)
        )
        alone, linear, reference, off_centre, off_scale = table.split(1, 1)
        was, follows = held.round() > 0, own.sum(1, keepdim=True)

        # Its distribution when included, with the other included followers integrated out.
        leaves = was & (follows > 0)
        probe = torch.where(leaves, own, couplings)
        solved = times_covariance(probe)
        inner, fitted = _dot(solved, probe), _dot(solved, slabs.linear)
        precision = torch.where(leaves, 1 / inner, alone - inner)
        centre = torch.where(leaves, fitted, reference + (linear - fitted) / precision)
        direction, scale = torch.where(leaves, solved / inner, own - solved), precision.rsqrt()

        fresh = normal(state, len(state), 1)
        new = torch.where(was, off_centre + off_scale * fresh, centre + scale * fresh)
        standard = torch.where(was, (old - centre) / scale, (old - off_centre) / off_scale)
        sign = torch.where(was, -1.0, 1.0).to(state)
        log_ratio = (fresh.square() - standard.square()) / 2 + sign * (scale / off_scale).log()

        shifts = (direction - own) * torch.where(was, -old, new)
        moved = state.scatter_add(1, slabs.followers.long().expand(len(state), -1), shifts)
        # An integer is stored as a real number that rounds to it. Keep the fractional part.
        moved = moved.scatter(1, torch.cat([place, switch], 1), torch.cat([new, held + sign], 1))
        log_ratio, weight = (torch.where(real, each, 0.0) for each in (log_ratio, follows * sign / precision))
        return _Flipped(torch.where(real, moved, state), log_ratio[:, 0], direction, weight)

    def _step(self, carry: Sequence[Tensor]) -> Sequence[Tensor]:
        state, density, covariance, *_ = carry
        totals = self.slabs.totals
        option = torch.searchsorted(totals, uniform(state, len(state)) * totals[-1], right=True)
        first, second = self.slabs.options.index_select(0, option.clamp(max=len(totals) - 1)).unbind(-1)
        one = self._flip(state, first, lambda x: _times(covariance, x))
        changed = one.weight * one.direction
        other = self._flip(
            one.state, second, lambda x: _times(covariance, x) + changed * _dot(one.direction, x)
        )
        proposed = self.log_density(other.state)
        info = decide(proposed - density + one.log_ratio + other.log_ratio)
        for flip in (one, other):
            direction = torch.where(info.accepted[:, None], flip.direction, 0.0)
            weighted = torch.where(info.accepted[:, None], flip.weight * flip.direction, 0.0)
            covariance = covariance + weighted[:, :, None] * direction[:, None]
        return (
            choose(info.accepted, other.state, state),
            choose(info.accepted, proposed, density),
            covariance,
            *info,
        )

    def __call__(self, state: Tensor, proposal: Proposal) -> tuple[Tensor, Info]:
        density = self.log_density(state)
        carry = [state, density, self._covariance(state), density > density, torch.zeros_like(density)]
        state, _, _, *info = repeat(self._step, carry, self.count)
        return self._locally(state, self.pairs) if self.pairs else state, Info(*info)

    def _locally(self, state: Tensor, pairs: Neighbourhoods) -> Tensor:
        """Flip each local indicator. Its coefficient is drawn given the followers, which do not move."""
        slabs = self.slabs
        alone, linear, reference, off_centre, off_scale = slabs.table.unbind(1)
        included = 1 - (1 - state.index_select(1, self.indicators).round()) @ slabs.own
        fitted = (included * state.index_select(1, slabs.followers.long())) @ slabs.couplings.mT
        centres = torch.stack([off_centre.expand_as(fitted), reference + (linear - fitted) / alone], 1)
        return local_flips(state, pairs, centres, torch.stack([off_scale, alone.rsqrt()]), slabs.local > 0)


def _gradients(problem: Problem, state: Tensor, index: Tensor, offsets: Tensor) -> Tensor:
    """The gradient along `index`, at `state` plus and minus each offset: `[2, offset, index]`."""
    model, found = problem.model, []
    assert isinstance(model, RecordedModel)
    work = of_tape(model.cost, _GRADIENT)
    problem.budget.charge(microseconds(work, problem.engine, 2 * len(offsets)))
    for part in torch.cat([offsets, -offsets]).split(batch_size(work)):
        with differentiating():
            states = leaf(state.expand(len(part), -1).index_add(1, index, part))
            found += vector_jacobian_product([model.total(states)], [states.new_ones(len(part))], [states])
    return torch.cat(found).index_select(1, index).unflatten(0, (2, -1))


def _next_steps(curvatures: Tensor, steps: Tensor) -> Tensor:
    """The standard deviations for these curvatures. Where one is not positive, the step stays."""
    return torch.where((curvatures > 0) & curvatures.isfinite(), curvatures.rsqrt(), steps)


def _moments(problem: Problem, state: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients' means and standard deviations given the rest of a `state`.

    They are taken to be independent, as they are when excluded. So one pair of gradients gives a Newton step
    for all.
    """
    centres, scales = problem.layout.prior[:, coefficients]
    for _ in range(_ROUNDS):
        up, down = _gradients(
            problem, state.index_copy(0, coefficients, centres), coefficients, scales[None]
        )[:, 0]
        new = _next_steps((down - up) / (2 * scales), scales)
        centres, scales = centres + ((up + down) / 2 * new.square()).nan_to_num(0.0, 0.0, 0.0), new
    return centres, scales


def _when_included(problem: Problem, state: Tensor, reals: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """The precision and linear term of the `reals`, from an expansion at a `state` that includes all."""
    for _ in range(_ROUNDS):
        up, down = _gradients(problem, state, reals, steps.diag())
        precision = (down - up) / (2 * steps[:, None])
        steps, used = _next_steps(precision.diagonal(), steps), steps
        if ((steps / used).log().abs() < math.log(2)).all():
            break
    scaled = ((precision + precision.mT) / 2 * steps * steps[:, None]).nan_to_num(0.0, 0.0, 0.0)
    values, vectors = torch.linalg.eigh(scaled.fill_diagonal_(1.0))
    precision = (vectors * values.abs().clamp(min=_LEAST_EIGENVALUE)) @ vectors.mT / steps / steps[:, None]
    gradient = ((up + down) / 2).diagonal().nan_to_num(0.0, 0.0, 0.0)
    return precision, gradient + precision @ state[reals]


def _options(ties: Tensor, on: Tensor, local: Tensor) -> tuple[Tensor, Tensor]:
    """`Slabs.options` and `totals`, from the coefficients' squared correlations and shares of inclusion."""
    size, own = len(on), torch.arange(len(on), device=on.device)
    weights, pairs = ties.tril(-1).flatten().topk(min(_PAIRS * size, size * (size - 1) // 2))
    pairs = torch.stack([pairs // size, pairs % size], 1)
    # Two that are seldom included have nothing to swap.
    weights = weights * (on[pairs].amax(1) + 0.15)
    share = torch.where(local > 0, _SELDOM, 1.0).to(on)
    alone, paired = (
        ((on * (1 - on)).sqrt() + 0.15) * share,
        _PAIRED_SHARE / 2 * weights / weights.sum().clamp(min=1e-300),
    )
    singly = (1 - _PAIRED_SHARE - _REDRAWN_SHARE) * alone / alone.sum()
    options = torch.cat(
        [torch.stack([own, 0 * own - 1], 1), torch.stack([own, own], 1), pairs, pairs.flip(1)]
    )
    return options.to(on), torch.cat([singly, _REDRAWN_SHARE * share / share.sum(), paired, paired]).cumsum(0)


def _fitted(
    problem: Problem, states: Tensor, indicators: Tensor, reals: Tensor, locally: bool = False
) -> Slabs:
    """Fit `Slabs` around warm-up's `states`. The coefficients come first among the `reals`.

    None is marked as local, unless the model has a factor graph by which to flip them `locally`.
    """
    size, on = len(indicators), states[:, indicators].round()
    typical = torch.cat([on * states[:, reals[:size]], states[:, reals[size:]]], 1).mean(0)
    state = states[-1].index_copy(0, reals, typical)
    excluded = _moments(problem, state.index_fill(0, indicators, 0.0), reals[:size])
    steps = _FIRST_STEP * torch.cat([excluded[1], problem.layout.prior[1, reals[size:]]])
    precision, linear = _when_included(problem, state.index_fill(0, indicators, 1.0), reals, steps)

    # The coefficients' correlations once the others, such as an intercept, have been integrated out.
    across = precision[:size, size:]
    within = precision[:size, :size] - across @ torch.linalg.solve(precision[size:, size:], across.mT)
    ties = (within.square() / within.diagonal() / within.diagonal()[:, None]).fill_diagonal_(0.0)
    # Those follow that stand in for another, or are often included.
    chosen = (ties.amax(1) + on.mean(0)).topk(min(size, _MOST_FOLLOWING)).indices.sort().values
    followers = torch.cat([chosen, torch.arange(size, len(reals), device=reals.device)])
    own = (torch.arange(size, device=reals.device)[:, None] == followers).to(states)
    reference = typical[:size] * (1 - own.sum(1))
    linear = linear - precision[:, :size] @ reference
    table = torch.stack([precision.diagonal()[:size], linear[:size], reference, *excluded], 1)
    couplings = precision[:, followers]
    # The share of each coefficient's precision that is left once all the followers are integrated out.
    explained = torch.linalg.solve(couplings[followers], couplings[:size].mT).mT * couplings[:size]
    left = 1 - explained.sum(1) / precision.diagonal()[:size]
    local = ((left > _NEARLY_ORTHOGONAL) & (own.sum(1) == 0) & locally).to(states)
    return Slabs(
        reals[followers].to(states),
        couplings[followers],
        linear[followers],
        own,
        couplings[:size],
        table,
        local,
        *_options(ties, on.mean(0), local),
    )


def _contrast(problem: Problem, state: Tensor, indicators: Tensor, coefficients: Tensor) -> float:
    """The typical log ratio of the coefficients' standard deviations, with all indicators 0 and all 1."""
    off, on = (_moments(problem, state.index_fill(0, indicators, value), coefficients)[1] for value in (0, 1))
    return float((off / on).log().square().mean().sqrt())


def _matched(problem: Problem, state: Tensor) -> list[tuple[tuple[str, ...], tuple[str, ...]]]:
    """Pairs each line of binary sites with the line of continuous parameters that depends on it most."""
    layout, binary, real = (
        problem.layout,
        defaultdict[object, tuple](tuple),
        defaultdict[object, tuple](tuple),
    )
    for name, site in layout.sites.items():
        if site.discrete and site.bounds == (0, 1):
            binary[site.origin] += (name,)
        elif not site.discrete and name in problem.structure.params:
            real[site.origin] += (name,)
    sizes = {line: len(layout.coordinates(line)) for line in (*binary.values(), *real.values())}
    pairs = [
        (a, b) for a in binary.values() for b in real.values() if 0 < sizes[a] == sizes[b] <= _MOST_INDICATORS
    ]
    if not pairs or not problem.differentiable:
        return []
    contrasts: dict[tuple, float] = {}
    for pair in pairs[:_MOST_MATCHES]:
        if problem.budget.room or not contrasts:
            contrasts[pair] = _contrast(problem, state, *map(problem.index_of, pair))
    least = -1.0 if problem.options.forces(SpikeAndSlabFlip.name) else _LEAST_CONTRAST
    matched: list[tuple[tuple[str, ...], tuple[str, ...]]] = []
    for pair in sorted(contrasts, key=contrasts.__getitem__, reverse=True):
        unused = not any(line in other for other in matched for line in pair)
        room = _MOST_INDICATORS - sum(sizes[first] for first, _ in matched)
        if unused and sizes[pair[0]] <= room and contrasts[pair] > (_LEAST_CONTRAST if matched else least):
            matched.append(pair)
    return matched


def _flips_locally(problem: Problem, size: int) -> bool:
    """Whether local flips can gain anything. In eager torch, each costs as much as a density does."""
    return size > 2 * _MOST_FOLLOWING and problem.engine.native


@dataclass(frozen=True, kw_only=True)
class SpikeAndSlabFlip(Learner):
    """Flips of the `indicators` together with their `coefficients`."""

    name = "spike and slab"

    indicators: tuple[str, ...]
    coefficients: tuple[str, ...]
    #: The number of flips, which are made one after another.
    count: int = 1
    #: Whether a sweep of `local_flips` follows them.
    local: bool = False

    @classmethod
    def learn(cls, situation: Situation, evidence: Evidence) -> Sequence[Learner]:
        """Identify the indicators and coefficients, and fit the flips."""
        problem, layout = situation.problem, situation.problem.layout
        known = [(move.indicators, move.coefficients) for move in situation.before if isinstance(move, cls)]
        if not (matched := known or _matched(problem, evidence.states[-1])):
            return ()
        indicators, coefficients = (sum(lines, ()) for lines in zip(*sorted(matched)))
        move = cls(indicators=indicators, coefficients=coefficients)
        size = len(layout.coordinates(indicators))
        locally = _flips_locally(problem, size) and bool(move._pairs(problem))
        reals = problem.index_of(move._reals(problem))
        slabs = _fitted(problem, evidence.states, problem.index_of(indicators), reals, locally)
        situation.tuning.learned[cls.name] = slabs._asdict()
        # In eager torch a flip costs several densities.
        others = size - int(slabs.local.sum())
        flips = 2 * others if problem.engine.native else math.ceil(others / 2)
        repeats = math.ceil(flips / _MOST_FLIPS)
        return [move.but(count=math.ceil(flips / repeats), repeats=repeats, local=others < size)]

    def _pairs(self, problem: Problem) -> Neighbourhoods | None:
        if found := problem.structure.neighbourhoods(self.indicators + self.coefficients, together=2):
            problem.auditor.watch(found)
        return found

    def _reals(self, problem: Problem) -> tuple[str, ...]:
        """The continuous sites that a flip changes: the coefficients, then other parameters up to a limit."""
        layout, names, room = problem.layout, list(self.coefficients), _MOST_OTHERS
        for name in problem.structure.params:
            if (
                not (site := layout.sites[name]).discrete
                and name not in self.coefficients
                and site.size <= room
            ):
                names, room = [*names, name], room - site.size
        return tuple(names)

    def moves(self, problem: Problem) -> Sequence[str]:
        return self.indicators

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        indicators, coefficients = map(problem.index_of, (self.indicators, self.coefficients))
        density = problem.density_of(self.indicators + self._reals(problem))[0]
        slabs, pairs = Slabs(**tuning.learned[self.name]), self._pairs(problem) if self.local else None
        return Flips(indicators, coefficients, slabs, density, self.count, pairs)

    def describe(self, problem: Problem) -> str:
        flips = f"{self.count} flips" if self.count > 1 else "flip"
        return (
            f"{flips} of {name_some(self.indicators)} with {name_some(self.coefficients)}, or of a pair"
            + ", then a sweep of local flips" * self.local
        )
