"""The rules that give a model its moves."""

import math
from typing import Protocol

from torch import Tensor

from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._samplers.base import KINDS, Addition, GroupMove, Move, Situation
from pyro_mhaar._samplers.exchange import Exchange
from pyro_mhaar._samplers.metropolis import Transport
from pyro_mhaar._samplers.mhaar import AveragedTransport

from .group_selection import Choice, contest, offers, untried
from .trials import Trials

# A group's move is dear, so with more blocks than this they take turns with it.
_BLOCKS_A_DRAW = 4


class Recipe(Protocol):
    """A fixed list of moves, in place of those that `choose_moves` would give."""

    def plan(self, problem: Problem) -> list[Move]: ...


def choose_moves(situation: Situation, states: Tensor | None = None) -> list[Move]:
    """With `states` to try moves on, the best plan found; without, one that is safe to begin with."""
    problem, options = situation.problem, situation.problem.options
    offered = [offers(situation, group) for group in range(len(problem.groups))]
    choices = [untried(situation, moves[0], int(problem.wants_whole_densities)) for moves in offered]
    movable = tuple(group for group, moves in enumerate(offered) if moves[0].leaves_room_for_transport)

    # 1. With an unknown constant only exchange may move the parameters. Latents are redrawn given them.
    if problem.simulator:
        return [*_group_moves(choices, spares=True), *Exchange.offers(problem, movable)]

    # 2. Each group gets the move that gives most for its cost, together with 0 to 4 transports.
    transport: Move = Transport(carried=movable)
    if states is not None and problem.groups:
        trials = Trials(situation, states)
        wanted = dict.fromkeys([movable, ()]) if problem.wants_whole_densities and problem.blocks else ()
        tried = [trials.run(Transport(carried=carried)) for carried in wanted]
        best = max(tried, key=lambda result: result.parameters / result.cost, default=None)
        choices = [contest(trials, moves, best) for moves in offered]
        transport = best.move if best else transport
    transports = max((choice.transports for choice in choices), default=1)

    # 3. Those moves propose the parameters too, block by block. Only a guide among chosen
    # candidates gets a spare.
    plan: list[Move] = []
    for move in _group_moves(choices, spares=options.candidates == "auto" or bool(options.guide)):
        plan += (
            _in_turns(move, len(problem.blocks))
            if problem.blocks and move.takes_proposals(problem)
            else [move]
        )

    # 4. Transports are a must where nothing else moves every block in every draw.
    if options.method == "plain" or (options.candidates == "auto" and len(problem.blocks) > _BLOCKS_A_DRAW):
        transports = max(transports, 1)
    if options.method == "plain" and movable:
        transport = AveragedTransport(carried=movable, count=options.num_particles or AveragedTransport.count)
        transports = 1
    if transports:
        plan += transport.but(repeats=transports).for_each_block(problem)

    # 5. Every other kind says for itself whether it applies.
    for kind in KINDS.values():
        if issubclass(kind, Addition):
            plan += kind.offers(situation, plan)
    return plan


def _group_moves(choices: list[Choice], spares: bool) -> list[GroupMove]:
    return [choice.main for choice in choices] + [
        choice.spare for choice in choices if choice.spare and spares
    ]


def _in_turns(move: Move, blocks: int) -> list[Move]:
    turns = math.ceil(blocks / (_BLOCKS_A_DRAW if move.every == 1 else 1))
    return [
        move.but(block=i, every=move.every * turns, phase=move.every * (i % turns)) for i in range(blocks)
    ]
