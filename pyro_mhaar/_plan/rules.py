"""The rules that build a model's default plan, the list of moves in a sweep. It needs no gradients."""

import math
from typing import Protocol

from torch import Tensor

from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._samplers.base import KINDS, Addition, GroupMove, Move, Situation
from pyro_mhaar._samplers.exchange import Exchange
from pyro_mhaar._samplers.metropolis import Metropolis
from pyro_mhaar._samplers.mhaar import MHAAR

from .group_selection import Choice, offers, select_group_move, untried
from .trials import Trials

# Most parameter blocks that a group's move updates in one sweep. It is costly, so further blocks take turns.
_BLOCKS_A_DRAW = 4


class Recipe(Protocol):
    """A fixed list of moves, in place of those that `choose_moves` would give."""

    def plan(self, problem: Problem) -> list[Move]: ...


def choose_moves(situation: Situation, states: Tensor | None = None) -> list[Move]:
    """Return the default plan: the best in trials from `states` or, without them, a safe one to start."""
    problem, options = situation.problem, situation.problem.options
    offered = [offers(situation, group) for group in range(len(problem.groups))]
    choices = [untried(situation, moves[0], int(problem.wants_whole_densities)) for moves in offered]
    movable = tuple(group for group, moves in enumerate(offered) if moves[0].gains_from_non_centring)

    # 1. With an unknown normalising constant only exchange may move the parameters. The latents are redrawn
    # given them.
    if problem.simulator:
        return [*_group_moves(choices, defensive=True), *Exchange.offers(problem, movable)]

    # 2. Each group gets its most efficient move, together with 0 to 4 non-centred moves.
    non_centred_step: Move = Metropolis(non_centred_groups=movable)
    if states is not None and problem.groups:
        trials = Trials(situation, states)
        wanted = dict.fromkeys([movable, ()]) if problem.wants_whole_densities and problem.blocks else ()
        tried = [
            trials.run(Metropolis(non_centred_groups=non_centred_groups)) for non_centred_groups in wanted
        ]
        best = max(tried, key=lambda result: result.parameters / result.cost, default=None)
        choices = [select_group_move(trials, moves, best) for moves in offered]
        non_centred_step = best.move if best else non_centred_step
    non_centred_steps = max((choice.non_centred_steps for choice in choices), default=1)

    # 3. Those moves update the parameters too, block by block. If the user chose the candidates there is no
    # defensive move, except with a guide.
    plan: list[Move] = []
    for move in _group_moves(choices, defensive=options.candidates == "auto" or bool(options.guide)):
        plan += (
            _in_turns(move, len(problem.blocks))
            if problem.blocks and move.takes_proposals(problem)
            else [move]
        )

    # 4. A non-centred move is required where nothing else updates every block in every sweep.
    if options.method == "MHAAR" or (options.candidates == "auto" and len(problem.blocks) > _BLOCKS_A_DRAW):
        non_centred_steps = max(non_centred_steps, 1)
    if options.method == "MHAAR" and movable:
        non_centred_step = MHAAR(non_centred_groups=movable, count=options.num_particles or MHAAR.count)
        non_centred_steps = 1
    if non_centred_steps:
        plan += non_centred_step.but(repeats=non_centred_steps).for_each_block(problem)

    # 5. Each `Addition` decides for itself whether it applies.
    for kind in KINDS.values():
        if issubclass(kind, Addition):
            plan += kind.offers(situation, plan)
    return plan


def _group_moves(choices: list[Choice], defensive: bool) -> list[GroupMove]:
    return [choice.main for choice in choices] + [
        choice.defensive for choice in choices if choice.defensive and defensive
    ]


def _in_turns(move: Move, blocks: int) -> list[Move]:
    """One copy of the move for each block, scheduled so that the blocks take turns across sweeps."""
    turns = math.ceil(blocks / (_BLOCKS_A_DRAW if move.every == 1 else 1))
    return [
        move.but(block=i, every=move.every * turns, phase=move.every * (i % turns)) for i in range(blocks)
    ]
