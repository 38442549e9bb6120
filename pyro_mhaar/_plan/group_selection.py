"""Picks a group's main move, for the most effective samples a unit of work, and a rarer one for safety."""

from typing import NamedTuple

from pyro_mhaar._problem.costs import EACH_SITE, HANDING_OVER
from pyro_mhaar._samplers.abc_tolerance import ABCMove
from pyro_mhaar._samplers.base import KINDS, GroupMove, Situation
from pyro_mhaar._samplers.mhaar_rb import MHAARRB, mhaar_rb_or_s

from .trials import Result, Trials, latent_times

# What 0 to 4 transports in a row gain. They meet the same innovations, so each adds less than the one before.
_REPEATED = {0: 0.0, 1: 1.0, 2: 1.7, 3: 2.3, 4: 2.8}
# An autocorrelation time above which dearer moves are worth a trial.
_POOR = 25.0
# Draws between spare moves of equal cost. The less a kind is likely to find, the rarer it is.
_EVERY, _RAREST_RUNNER_UP, _EVERY_PRIOR, _EVERY_WIDE = 4, 6, 8, 12
# The candidates of those last two kinds.
_PRIOR_COUNT, _WIDE_COUNT = 8, 12

# Under a narrow kernel a learned frame holds only in the bulk, where trials are made, and sticks in the
# tails.
_BESIDE_ABC = 4.0


class Choice(NamedTuple):
    main: GroupMove
    defensive: GroupMove | None
    #: The transports to make in each draw.
    non_centred_steps: int


class _Row(NamedTuple):
    """Microseconds for an effective draw, and the autocorrelation time behind that."""

    score: float
    time: float
    move: GroupMove
    non_centred_steps: int


def _kinds_with(method: str) -> list[type[GroupMove]]:
    """A kind that only inherits the method would repeat its parent's answer."""
    return [kind for kind in KINDS.values() if issubclass(kind, GroupMove) and method in vars(kind)]


def offers(situation: Situation, group: int) -> list[GroupMove]:
    moves = [move for kind in _kinds_with("offers") for move in kind.offers(situation, group)]
    # Where a kernel is narrow, other moves would not get warm-up as far as the first trial.
    return sorted(moves, key=lambda move: not isinstance(move, ABCMove))


def untried(situation: Situation, main: GroupMove, non_centred_steps: int) -> Choice:
    return Choice(main, _defensive(situation, main, None, _EVERY), non_centred_steps)


def select_group_move(trials: Trials, moves: list[GroupMove], non_centred_step: Result | None) -> Choice:
    situation, group = trials.situation, moves[0].group
    problem = situation.problem
    results: dict[GroupMove, Result] = {}

    def caution(move: GroupMove) -> float:
        beside = not isinstance(move, ABCMove) and any(isinstance(other, ABCMove) for other in results)
        return _BESIDE_ABC if beside else 1.0

    def ranking() -> list[_Row]:
        rows, overhead = [], HANDING_OVER + EACH_SITE * min(len(problem.layout.sites), 20)
        overhead = 0 if problem.chooses_sweeps else overhead
        times = latent_times(situation, group, list(results.values()))
        for (move, result), latent_time in zip(results.items(), times):
            for repeats, gain in _REPEATED.items() if non_centred_step else [(0, 0.0)]:
                jump = result.parameters + (gain * non_centred_step.parameters if non_centred_step else 0)
                # One step's jump flatters: tails are slower than the bulk. Parameters count double.
                time = max(6 / max(jump, 1e-4) - 1, 1) + latent_time / 2
                work = overhead + result.cost + (repeats * non_centred_step.cost if non_centred_step else 0)
                rows.append(_Row(work * time * caution(move), time, move, repeats))
        return sorted(rows, key=lambda row: row.score)

    def attempt(move: GroupMove) -> None:
        # No move does better than independent draws, so a dear one may be ruled out untried.
        if not results or 2 * caution(move) * move.cost(problem, situation.chains) < ranking()[0].score:
            results[move] = trials.run(move)

    for move in moves:
        attempt(move)
    if problem.options.candidates == "auto" and problem.groups[group].kind != "carried":
        for kind in _kinds_with("reserves"):
            for move in kind.reserves(situation, group, lambda: ranking()[0].time > _POOR):
                attempt(move)
    best, *rest = ranking()
    other = next((row for row in rest if _non_centred(row.move) and not _non_centred(best.move)), None)
    every = min(round(2 * other.score / best.score), _RAREST_RUNNER_UP) if other else _EVERY
    return Choice(
        best.move,
        _defensive(situation, best.move, other.move if other else None, every),
        best.non_centred_steps,
    )


def _non_centred(move: GroupMove) -> bool:
    return isinstance(move, MHAARRB) and move.candidates == "non-centred"


def _defensive(
    situation: Situation, main: GroupMove, non_centred: GroupMove | None, every: int
) -> GroupMove | None:
    """A move that does not trust what the main one does: for second modes, and for the necks of funnels."""
    problem, chains, latents = situation.problem, situation.chains, main.latents(situation.problem)
    if latents.kind == "carried" or main.enumerates(problem):
        return None
    defensive: GroupMove
    if problem.options.guide:
        # A chain would never leave the guide's support, which may be narrower than the posterior's.
        return None if latents.guide_covers else mhaar_rb_or_s(problem, main.group, "prior").but(every=_EVERY)
    if main.from_prior:
        defensive = mhaar_rb_or_s(problem, main.group, "learned")
    elif latents.has_prior_moments:
        defensive = non_centred or mhaar_rb_or_s(problem, main.group, "non-centred")
    elif latents.steps == 1 and not latents.markov_obstacle():
        defensive, every = mhaar_rb_or_s(problem, main.group, "prior", _PRIOR_COUNT), _EVERY_PRIOR
    else:
        defensive, every = mhaar_rb_or_s(problem, main.group, "wide", _WIDE_COUNT), _EVERY_WIDE
    return defensive.but(
        every=every * max(1, round(defensive.cost(problem, chains) / main.cost(problem, chains)))
    )
