"""Plans that are built around what is learned from whole states, and the choice among all plans."""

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

# The share of the work that the usual moves keep in another plan, since they need no gradient and no fit of
# it.
_SAFETY_SHARE = 0.08
# A plan must be this much better to replace a simpler one, and this much to repeat a move.
_NEW_MARGIN, _CHANGE_MARGIN = 1.15, 1.25
_MOST_VARIANTS = 3
# Microseconds for an effective draw that no other plan could improve on, since keeping a draw costs as much.
_GOOD_ENOUGH = 150.0
# A plan that is this far ahead spares the usual moves their trials.
_FAR_AHEAD = 5.0
# On a series, a Hamiltonian move takes at least so many times as long as it guesses.
_SERIES_GUESS = 4.0
# The gain that repays compiling a banded move for a chain. Trials alone make its usual moves much better.
_TRIED_GAIN, _UNTRIED_GAIN = 1.5, 8.0


def around(situation: Situation, usual: Sequence[Move], leading: Sequence[Learner]) -> list[Move]:
    """The `leading` moves; what else it takes to move every site in a sweep; and seldom, the others."""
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
    """Learns what their moves need. Unless `thorough`, there is one at most."""
    if not situation.problem.differentiable:
        return []
    hmc_moves, flips = HMC.learn(situation, evidence), SpikeAndSlabFlip.learn(situation, evidence)
    leading = [[*hmc_moves, *flips]]
    # A chain of counts pins its parameters, so that draws given the counts hardly move them.
    pinned = any(
        isinstance(move, HMC) and move.cells and situation.problem.groups[0].steps > 1 for move in hmc_moves
    )
    if thorough and not pinned and (draws := ConjugateDraw.learn(situation, evidence)):
        leading += [[*draws, *flips]] + [[*hmc_moves, *draws, *flips]] * bool(
            hmc_moves and situation.problem.groups
        )
    return [around(situation, usual, moves) for moves in leading if moves]


def refined(pilots: Pilots, plan: list[Move]) -> list[Move]:
    """Tries the plan without each kind of move that it can spare, and with three times as many of others."""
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
    """The plan as it is, but with a Hamiltonian move fitted and tuned anew."""
    plan = list(situation.before)
    if any(isinstance(move, HMC) for move in plan):
        for new in HMC.learn(situation, _evidence(situation, states)):
            plan = [new.but(repeats=move.repeats) if isinstance(move, HMC) else move for move in plan]
    return plan


def _beats(guess: float, score: float) -> bool:
    return score > _NEW_MARGIN * (guess + _GOOD_ENOUGH)


def _wants_bands(situation: Situation, usual: float, thorough: bool) -> bool:
    """`usual` is the score of the usual moves."""
    widths = [each.dimension for each in situation.problem.groups if each.steps > 1 and not each.has_discrete]
    # Where one of a step's coordinates barely moves, no run of those moves shows how far it could.
    if max(widths, default=0) > 1 or any(isinstance(move, LaplaceSeries) for move in situation.before):
        return True
    usual /= 1.0 if not widths else _TRIED_GAIN if thorough else _UNTRIED_GAIN
    return _beats(LaplaceSeries.guess(situation), usual)


def _with_bands(
    situation: Situation, evidence: Evidence, usual: Sequence[Move]
) -> tuple[list[list[Move]], Evidence]:
    """Any plan around a banded move. Its own draws are the better evidence, if it moves every site."""
    moves, states = LaplaceSeries.explore(situation, evidence)
    if moves and not situation.problem.layout.discrete.any():
        evidence = _evidence(situation, states)
    return [
        around(situation, usual, [move, *SpikeAndSlabFlip.learn(situation, evidence)]) for move in moves
    ], evidence


def by_evidence(
    situation: Situation, states: Tensor, usual: list[Move], visited: Tensor | None
) -> tuple[list[Move], list[Move]]:
    """The best plan, and the usual moves. With states that were `visited` last, those are tried anew."""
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
