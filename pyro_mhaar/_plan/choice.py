"""Chooses among the plans that the rules name: the first to begin with, and later the winner of a race."""

from typing import NamedTuple

from pyro_mhaar._errors import ModelError
from pyro_mhaar._samplers.base import Evidence, Move, Situation

from .plans import build, check_overrides
from .race import Race
from .rules import AVERAGED, LAPLACE, Plan, few_parameters, named_plans

# Microseconds per effective sample, for each chain, that are not worth improving on. Fitting and compiling
# another plan would take longer than it could save in a run of usual length.
_GOOD_ENOUGH = 400.0
# The same while HMC mixes well on a model with latents. Other plans seldom beat it, and take long to fit.
_GOOD_WITH_GRADIENTS = 2500.0
# Factor by which a plan must beat the one in use, besides the error of its score.
_MARGIN = 1.1
# A plan that lost by this factor is not raced again, unless the winner has since proved that much slower.
_BEATEN = 2.0
# An autocorrelation time, in sweeps, beyond which gradients are not doing their job.
_STRUGGLING = 8.0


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


def winner(
    situation: Situation, evidence: Evidence, current: Choice, scores: dict[str, float], learning: bool
) -> Choice:
    """Race the plan in use against the others that are named. `scores` keeps each plan's latest, by name."""
    problem, budget = situation.problem, situation.problem.budget
    others = [plan for plan in named_plans(problem, learning) if plan != current.plan]
    race, entered = Race(situation, evidence), [current]
    with budget.part(0.25):
        if not others or not race.enter(current.moves):
            return current

    def best() -> Choice:
        return min(
            entered,
            key=lambda each: (
                race.score(each.moves) * (1 if each is current else _MARGIN + race.error(each.moves))
            ),
        )

    for left, plan in zip(range(len(others), 0, -1), others):
        leading = best().moves
        hamiltonian = leading[0].is_hamiltonian and plan != LAPLACE
        mixing, few = hamiltonian and race.time(leading) < _STRUGGLING, few_parameters(problem)
        good = (
            _GOOD_WITH_GRADIENTS if hamiltonian and problem.groups and (mixing or not few) else _GOOD_ENOUGH
        )
        # With many parameters, proposals without a gradient win only where HMC is in trouble.
        hopeless = mixing and not plan.leaders and not few
        beaten = scores.get(plan.name, 0.0) > _BEATEN * race.score(leading)
        if race.score(leading) < good * situation.chains or hopeless or beaten:
            continue
        with budget.optional(f"trying {plan.name}", 1.5 / (left + 0.5)):
            scores[plan.name] = float("inf")
            with budget.part(0.7):
                moves = build(plan, situation, evidence) if budget.room else []
            if moves and moves != current.moves and _allowed(situation, moves) and race.enter(moves):
                entered.append(Choice(plan, moves))
    scores |= {each.plan.name: race.score(each.moves) for each in entered}
    return best()


def _allowed(situation: Situation, moves: list[Move]) -> bool:
    try:
        check_overrides(situation.problem, moves)
    except ModelError:
        return False
    return True
