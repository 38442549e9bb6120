"""Chooses among the plans that the rules name: the first to begin with, and later the winner of a race."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from pyro_mhaar._errors import ModelError
from pyro_mhaar._fitting.step_size import Record
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._samplers.base import Evidence, Move, Situation

from .plans import build, check_overrides
from .race import Race
from .rules import AVERAGED, GIBBS, LAPLACE, NO_U_TURN, Plan, few_parameters, is_long_recursion, named_plans

# Microseconds per effective sample, for each chain, that are not worth improving on. Fitting and compiling
# another plan would take longer than it could save in a run of usual length.
_GOOD_ENOUGH = 400.0
# That grows by this for each site, since tracing and checking a plan take longer on a long program.
_EACH_SITE = 2.0
# The same for other candidates, among them filters, which are traced and checked one step at a time.
_EACH_SITE_OF_STEPS = 10.0
# Its factor for a model without latents, whose other plan has nothing to fit.
_WITHOUT_LATENTS = 0.3
# Its factor for a plan that seldom wins in the situation.
_UNLIKELY = 6.0
# Factor by which a plan must beat the one in use, besides the error of its score.
_MARGIN = 1.1
# A plan that lost by this factor is not raced again, unless the winner has since proved that much slower.
_BEATEN = 2.0
# An autocorrelation time, in sweeps, beyond which a plan is taken to be in trouble.
_STRUGGLING = 8.0
# More leapfrog steps than this suggest that the metric does not fit everywhere.
_LONG_TRAJECTORY = 24
# A filter that accepts this often at a step of zero has a log-likelihood with an sd under 1.7, and then more
# particles cost more than they gain (Sherlock, Thiery, Roberts and Rosenthal, 2015).
_PRECISE = 0.23


class Choice(NamedTuple):
    """A plan and its moves."""

    plan: Plan
    moves: list[Move]


def first_choice(situation: Situation, evidence: Evidence | None, learning: bool) -> Choice:
    """The first plan that the rules name and that applies. With no `evidence`, a leader cannot be fitted."""
    problem = situation.problem
    for plan in named_plans(problem, learning and evidence is not None):
        if moves := build(plan, situation, evidence):
            check_overrides(problem, moves)
            return Choice(plan, moves)
    check_overrides(problem, [])
    return Choice(AVERAGED, [])


def _threshold(problem: Problem, plan: Plan, leader: Move, time: float) -> float:
    """The score above which `plan` is worth trying, against a `leader` with this autocorrelation `time`."""
    each_site, struggling = _EACH_SITE_OF_STEPS if plan.rank else _EACH_SITE, time > _STRUGGLING
    usual = _GOOD_ENOUGH + each_site * len(problem.layout.sites)
    if plan == NO_U_TURN:  # short trajectories that mix well leave it nothing to gain
        return usual if struggling or leader.leapfrog_steps > _LONG_TRAJECTORY else math.inf
    # Other candidates cost more than the first. With many parameters, a proposal needs the gradient.
    if not struggling and (
        plan.rank or (leader.is_hamiltonian and not plan.leaders and not few_parameters(problem))
    ):
        return math.inf
    if not problem.groups:
        cheap = (few_parameters(problem) or plan.leaders) and not is_long_recursion(problem)
        return _WITHOUT_LATENTS * usual if cheap else usual
    if leader.is_hamiltonian and plan != LAPLACE and not (struggling and few_parameters(problem)):
        return _UNLIKELY * usual
    return usual


def winner(
    situation: Situation,
    evidence: Evidence,
    current: Choice,
    scores: dict[str, float],
    records: Mapping[str, Record],
    shown: float = 1.0,
) -> Choice:
    """Race the plan in use against the others that are named.

    `scores` keeps each plan's latest, by name. `records` are those of the moves' adaptation so far.
    `shown` is the autocorrelation time, in sweeps, that the plan in use has had in warm-up's own draws.
    """
    problem, budget = situation.problem, situation.problem.budget
    others = [plan for plan in named_plans(problem) if plan != current.plan]
    ceilings = [records[move.key].ceiling for move in current.moves if move.noisy and move.key in records]
    if ceilings and min(ceilings) > _PRECISE and all(group.kind == "carried" for group in problem.groups):
        others = [plan for plan in others if not plan.rank]  # these would only be larger filters
    if evidence.monitored.stuck and (earlier := _best_raced(situation, evidence, others, scores)):
        # A race would not show this, as the window has no variance to measure its jumps against.
        scores[current.plan.name] = math.inf
        return earlier
    race, entered = Race(situation, evidence), [current]
    with budget.part(0.35):
        raced_in_use = bool(others) and race.enter(current.moves)
    if not raced_in_use:
        # The window's own draws then show what the plan in use costs, and an earlier plan may have cost less.
        least = situation.bindings.sweep_cost(current.moves, situation.chains) * shown
        cheaper = [plan for plan in others if _MARGIN * scores.get(plan.name, math.inf) < least]
        if earlier := _best_raced(situation, evidence, cheaper, scores):
            scores[current.plan.name] = least
        return earlier or current
    # Before its first race, those draws were made with a rough tuning.
    if current.plan.name in scores:
        race.no_faster_than(current.moves, shown)

    def best() -> Choice:
        return min(
            entered,
            key=lambda each: (
                race.score(each.moves) * (1 if each is current else _MARGIN + race.error(each.moves))
            ),
        )

    previous = dict(scores)
    for left, plan in zip(range(len(others), 0, -1), others):
        leading = best().moves
        beaten = scores.get(plan.name, 0.0) > _BEATEN * race.score(leading)
        if beaten or race.score(leading) < situation.chains * _threshold(
            situation.problem, plan, leading[0], race.time(leading)
        ):
            continue
        with budget.optional(f"trying {plan.name}", 1.5 / (left + 0.5) / (1 + plan.rank)):
            scores[plan.name] = math.inf
            with budget.part(0.7):
                moves = build(plan, situation, evidence) if budget.room else []
            if not moves or moves == current.moves or not _allowed(situation, moves):
                continue
            # Even with independent draws, an effective one would cost a whole sweep.
            if _MARGIN * situation.bindings.sweep_cost(moves, situation.chains) > race.score(leading):
                continue
            if ran := race.enter(moves):
                entered.append(Choice(plan, moves))
            undecided = not ran or (race.was_cut_short(moves) and not plan.rank and best().plan != plan)
            if undecided and not evidence.last and race.time(leading) > _STRUGGLING and best().plan != GIBBS:
                # It is too dear to race in full, so the next window's own sweeps will try it. Gibbs sweeps
                # are so cheap that they stay ahead even when they need many.
                scores[current.plan.name] = race.score(current.moves)
                del scores[plan.name]
                return Choice(plan, moves)
    scores |= {each.plan.name: race.score(each.moves) for each in entered}
    # A plan that did far better before is not lost only because it is now too dear to race.
    raced, bar = [each.plan for each in entered], race.score(best().moves) / _BEATEN
    missed = [plan for plan in others if plan not in raced and previous.get(plan.name, math.inf) < bar]
    return _best_raced(situation, evidence, missed, previous) or best()


def _best_raced(
    situation: Situation, evidence: Evidence, plans: list[Plan], scores: Mapping[str, float]
) -> Choice | None:
    """The one of `plans` with the best score so far, fitted again, or None if none has a score."""
    raced = [plan for plan in plans if scores.get(plan.name, math.inf) < math.inf]
    for plan in sorted(raced, key=lambda plan: scores[plan.name]):
        if (moves := build(plan, situation, evidence)) and _allowed(situation, moves):
            return Choice(plan, moves)
    return None


def _allowed(situation: Situation, moves: list[Move]) -> bool:
    try:
        check_overrides(situation.problem, moves)
    except ModelError:
        return False
    return True
