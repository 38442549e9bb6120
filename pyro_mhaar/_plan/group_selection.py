"""Selects the moves for one group of latents, from one-step trials.

The main move is the one with the least estimated work per effective sample. A defensive move, with other
candidates, is made occasionally in case the main one misses part of the posterior.
"""

from typing import NamedTuple

from pyro_mhaar._problem.costs import EACH_SITE, HANDING_OVER
from pyro_mhaar._samplers.abc_tolerance import ABCMove
from pyro_mhaar._samplers.base import KINDS, GroupMove, Situation
from pyro_mhaar._samplers.mhaar_rb import MHAARRB, mhaar_rb_or_s

from .trials import Result, Trials, latent_times

# Squared jump of 0 to 4 non-centred moves in a row, relative to one. They hold the same standardised latents
# fixed, so each adds less than the one before.
_REPEATED = {0: 0.0, 1: 1.0, 2: 1.7, 3: 2.3, 4: 2.8}
# An autocorrelation time above which costlier fallback moves are worth a trial.
_POOR = 25.0
# Sweeps between defensive moves that cost as much as the main one. It trades robustness for work.
_EVERY = 4
# Upper limit on that interval for non-centred candidates that lost their trial, so that they still run.
_RAREST_RUNNER_UP = 6
# The interval for candidates from the prior, which are less likely to find anything.
_EVERY_PRIOR = 8
# The interval for candidates from a widened fit, which are the least likely to.
_EVERY_WIDE = 12
# Number of candidates in a defensive move from the prior. More find more, and cost more.
_PRIOR_COUNT = 8
# Number of candidates in a defensive move from a widened fit, with the same trade-off.
_WIDE_COUNT = 12

# Penalty factor on the scores of moves that compete with an `ABCMove`. Under a narrow ABC kernel an affine
# fit holds only in the bulk, where trials are made, and the chain sticks in the tails.
_BESIDE_ABC = 4.0


class Choice(NamedTuple):
    """The moves selected for one group."""

    main: GroupMove
    defensive: GroupMove | None
    #: The number of non-centred moves of the parameters in each sweep.
    non_centred_steps: int


class _Row(NamedTuple):
    """A ranked option. `score` is microseconds per effective sample, and `time` its autocorrelation time."""

    score: float
    time: float
    move: GroupMove
    non_centred_steps: int


def _kinds_with(method: str) -> list[type[GroupMove]]:
    """The classes of group move that define `method`. One that inherits it would repeat its parent."""
    return [kind for kind in KINDS.values() if issubclass(kind, GroupMove) and method in vars(kind)]


def offers(situation: Situation, group: int) -> list[GroupMove]:
    """All the moves that are offered for a group. The first is the default."""
    moves = [move for kind in _kinds_with("offers") for move in kind.offers(situation, group)]
    # ABC moves lead: under a narrow ABC kernel, no other would get warm-up as far as the first trial.
    return sorted(moves, key=lambda move: not isinstance(move, ABCMove))


def untried(situation: Situation, main: GroupMove, non_centred_steps: int) -> Choice:
    """The choice to use before any trial."""
    return Choice(main, _defensive(situation, main, None, _EVERY), non_centred_steps)


def select_group_move(trials: Trials, moves: list[GroupMove], non_centred_step: Result | None) -> Choice:
    """Try `moves`, and return the best with its defensive move and its number of non-centred moves.

    `non_centred_step` is the trial result of the non-centred move, if one may be used.
    """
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
                # One step overstates mixing, as tails are slower than the bulk. Parameters count double.
                time = max(6 / max(jump, 1e-4) - 1, 1) + latent_time / 2
                work = overhead + result.cost + (repeats * non_centred_step.cost if non_centred_step else 0)
                rows.append(_Row(work * time * caution(move), time, move, repeats))
        return sorted(rows, key=lambda row: row.score)

    def attempt(move: GroupMove) -> None:
        # No move beats independent draws, so a costly one can be ruled out without a trial.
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
    """The defensive move for `main`, or None if it needs none.

    Its candidates do not rest on the same assumptions, so it can reach second modes and the necks of funnels.
    """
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
