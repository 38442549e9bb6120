"""Builds alternatives to the default plan, and selects among all plans by pilot runs.

An alternative is built around moves that are fitted to warm-up states: HMC, the Laplace move for series,
conjugate draws and spike-and-slab flips. Throughout, `usual` is the default plan, from `rules.choose_moves`.
A score is in microseconds per effective sample, so lower is better.
"""

import math
from collections.abc import Sequence

from torch import Tensor

from pyro_mhaar._fitting.autocorrelation import Monitored
from pyro_mhaar._samplers.base import Addition, Evidence, GroupMove, Learner, Move, Situation, plan_cost
from pyro_mhaar._samplers.conjugate import ConjugateDraw
from pyro_mhaar._samplers.griddy_gibbs import GriddyGibbs
from pyro_mhaar._samplers.hmc import HMC
from pyro_mhaar._samplers.laplace_series import LaplaceSeries
from pyro_mhaar._samplers.metropolis import Metropolis
from pyro_mhaar._samplers.single_site import SingleSite
from pyro_mhaar._samplers.spike_and_slab import SpikeAndSlabFlip

from .binding import Binder
from .pilots import Pilots
from .rules import choose_moves

# Share of an alternative plan's work that goes to the default moves it replaces. They are a safeguard, since
# they depend on neither its gradients nor its fit.
_SAFETY_SHARE = 0.08
# Factor by which a plan must beat the default one to replace it, since pilot scores are noisy.
_NEW_MARGIN = 1.15
# Factor by which more repeats of a move must improve a plan, for the same reason.
_CHANGE_MARGIN = 1.25
# Most variants of the winning plan to try. Each costs a pilot run.
_MOST_VARIANTS = 3
# A score that is not worth improving on, since storing a draw costs as much.
_GOOD_ENOUGH = 150.0
# If a plan beats the default one by this factor, the default's moves are not worth new trials.
_FAR_AHEAD = 5.0
# Factor on `HMC.guess` against a Laplace move. On a series, HMC takes at least this many times its guess.
_SERIES_GUESS = 4.0
# Expected gain that repays compiling the Laplace move for a Markov chain, once the default moves are tuned.
_TRIED_GAIN = 1.5
# The same before their trials. It is larger because trials alone improve those moves greatly.
_UNTRIED_GAIN = 8.0


def around(situation: Situation, usual: Sequence[Move], leading: Sequence[Learner]) -> list[Move]:
    """Build a plan around the `leading` moves.

    It keeps those of the `usual` moves that are needed to update every site, and makes most of the others
    only occasionally.
    """
    problem, chains, sites = situation.problem, situation.chains, situation.problem.layout.sites
    left = {name for name in sites if sites[name].size} - {
        name for move in leading for name in move.moves(problem)
    }
    parameters = [sites[name] for name in problem.structure.params if name in left]
    proposed = any(not site.categorical for site in parameters)
    plan: list[Move] = list(leading)
    seldom = []
    for move in usual:
        if isinstance(move, SingleSite):
            needed = any(site.discrete for site in parameters)
        elif isinstance(move, GroupMove) and not proposed:
            needed = False
            if left & (names := set(move.latents(problem).names)):
                left, plan = left - names, [*plan, move.but(block=-1, repeats=1, every=1, phase=0)]
        else:
            needed = proposed or (isinstance(move, Addition) and not isinstance(move, GriddyGibbs))
        if needed:
            plan.append(move)
        elif not isinstance(move, GriddyGibbs):
            seldom.append(move.but(repeats=1))
    rarer = max(
        2, math.ceil(plan_cost(problem, seldom, chains) / (_SAFETY_SHARE * plan_cost(problem, plan, chains)))
    )
    return plan + [
        move.but(every=move.every * rarer, phase=move.phase * rarer + i % rarer)
        for i, move in enumerate(seldom)
    ]


def alternatives(
    situation: Situation, evidence: Evidence, usual: Sequence[Move], thorough: bool
) -> list[list[Move]]:
    """Fit HMC, flips and conjugate draws, and return plans around them: at most one unless `thorough`."""
    if not situation.problem.differentiable:
        return []
    hmc_moves, flips = HMC.learn(situation, evidence), SpikeAndSlabFlip.learn(situation, evidence)
    leading = [[*hmc_moves, *flips]]
    # A Markov chain of counts nearly determines its parameters, so Gibbs draws given it hardly move them.
    pinned = any(
        isinstance(move, HMC) and move.cells and situation.problem.groups[0].steps > 1 for move in hmc_moves
    )
    if thorough and not pinned and (draws := ConjugateDraw.learn(situation, evidence)):
        leading += [[*draws, *flips]] + [[*hmc_moves, *draws, *flips]] * bool(
            hmc_moves and situation.problem.groups
        )
    return [around(situation, usual, moves) for moves in leading if moves]


def refined(pilots: Pilots, plan: list[Move]) -> list[Move]:
    """Return the best variant of the plan, with a dispensable kind of move dropped or another tripled."""
    steady = [move for move in plan if move.every == 1]
    kinds = list(dict.fromkeys(type(move) for move in steady))
    carried = any(isinstance(move, GroupMove) and move.block >= 0 for move in steady)
    changes: list[tuple[type[Move], int]] = [
        (kind, 0) for kind in kinds if kind is GriddyGibbs or (kind is Metropolis and carried)
    ]
    changes += [(kind, 3) for kind in reversed(kinds) if len(kinds) > 1 and kind is not GriddyGibbs]
    for kind, factor in changes[:_MOST_VARIANTS]:
        changed = [
            move.but(repeats=move.repeats * factor) if type(move) is kind and move.every == 1 else move
            for move in plan
        ]
        changed = [move for move in changed if move.repeats]
        if any(type(move) is kind for move in plan):
            plan = pilots.best([plan, changed], 1.0 if factor == 0 else _CHANGE_MARGIN)
    return plan


def _evidence(situation: Situation, states: Tensor) -> Evidence:
    problem, monitored = situation.problem, Monitored(situation.problem, states)
    return Evidence(
        states,
        monitored,
        monitored.read(states).var(0),
        lambda move: Binder(problem, situation.tuning).with_leapfrogs(move),
    )


def relearned(situation: Situation, states: Tensor) -> list[Move]:
    """Return the current plan with any HMC move refitted and retuned on `states`."""
    plan = list(situation.before)
    if any(isinstance(move, HMC) for move in plan):
        for new in HMC.learn(situation, _evidence(situation, states)):
            plan = [new.but(repeats=move.repeats) if isinstance(move, HMC) else move for move in plan]
    return plan


def _beats(guess: float, score: float) -> bool:
    """Whether a move with the estimated score `guess` is worth trying against a plan with this `score`."""
    return score > _NEW_MARGIN * (guess + _GOOD_ENOUGH)


def _wants_bands(situation: Situation, usual: float, thorough: bool) -> bool:
    """Whether `LaplaceSeries` is worth fitting. `usual` is the score of the default plan."""
    widths = [each.dimension for each in situation.problem.groups if each.steps > 1 and not each.has_discrete]
    # In a multivariate series one coordinate may be nearly stuck, which the default plan's runs cannot show.
    if max(widths, default=0) > 1 or any(isinstance(move, LaplaceSeries) for move in situation.before):
        return True
    usual /= 1.0 if not widths else _TRIED_GAIN if thorough else _UNTRIED_GAIN
    return _beats(LaplaceSeries.guess(situation), usual)


def _with_bands(
    situation: Situation, evidence: Evidence, usual: Sequence[Move]
) -> tuple[list[list[Move]], Evidence]:
    """Return any plan around `LaplaceSeries`, and the evidence to use from now on.

    If the move updates every site, its own draws are better evidence than the window's.
    """
    moves, states = LaplaceSeries.explore(situation, evidence)
    if moves and not situation.problem.layout.discrete.any():
        evidence = _evidence(situation, states)
    return [
        around(situation, usual, [move, *SpikeAndSlabFlip.learn(situation, evidence)]) for move in moves
    ], evidence


def by_evidence(
    situation: Situation, states: Tensor, usual: list[Move], visited: Tensor | None
) -> tuple[list[Move], list[Move]]:
    """Pick the plan with the least work per effective sample. Returns it and the default plan.

    `states` are the window's draws. If the most recently `visited` states are given, the search is thorough:
    the default plan may be chosen anew by trials from them, and variants of the winner are tried.
    """
    before, thorough, evidence = situation.before, visited is not None, _evidence(situation, states)
    pilots, leading = Pilots(situation, evidence), any(isinstance(move, Learner) for move in before)
    if thorough and not leading:
        usual = choose_moves(situation, visited)
    if leading:
        pilots.glance(usual)
    others: list[list[Move]] = []
    if _wants_bands(situation, pilots.score(usual), thorough):
        others, evidence = _with_bands(situation, evidence, usual)
        pilots = Pilots(situation, evidence) if others else pilots
    plan, guess = pilots.best([usual, *others], _NEW_MARGIN), HMC.guess(situation)
    if plan is usual:
        doubtful = leading or _beats(guess, pilots.score(usual))
    else:
        doubtful = _beats(guess, pilots.score(plan) / _SERIES_GUESS)
    if doubtful:
        evidence = evidence._replace(to_beat=pilots.score(plan))
        others += alternatives(
            situation, evidence, usual, thorough or any(isinstance(move, ConjugateDraw) for move in before)
        )
        plan = pilots.best([usual, *others], _NEW_MARGIN)
    if thorough and leading and pilots.score(usual) < _FAR_AHEAD * pilots.score(plan):
        usual = choose_moves(situation, visited)
        plan = pilots.best([usual, *others], _NEW_MARGIN)
    return refined(pilots, plan) if thorough and pilots.score(plan) > _GOOD_ENOUGH else plan, usual
