"""Composes the moves of a plan into one function of tensors, which makes a draw of one or more sweeps."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import staying
from pyro_mhaar._core.integrator import DIVERGENT
from pyro_mhaar._engine.engine import Engine
from pyro_mhaar._engine.native.functions import Function as Native
from pyro_mhaar._engine.native.functions import new_seed
from pyro_mhaar._fitting.step_size import tally
from pyro_mhaar._model.program.staging import repeat, when
from pyro_mhaar._samplers.base import Move

from .binding import Binder, Function, counted


class _Bound(NamedTuple):
    """A move with its proposal and its transition as functions."""

    move: Move
    proposal: Function | None
    transition: Function
    #: Its row in the table of step sizes, if it has one.
    row: int | None
    #: Whether its `Info` is reported as that of the whole draw.
    reports: bool


class _Part(NamedTuple):
    """The moves that are made together, `times` over, in the sweeps numbered `phase` modulo `every`."""

    moves: tuple[_Bound, ...]
    times: int
    every: int
    phase: int


def leader(plan: Sequence[Move]) -> Move:
    """The move whose acceptance is reported: of those in every sweep, the first that adapts if any does."""
    return min([move for move in plan if move.every == 1] or plan[:1], key=lambda move: not move.adapts)


# The functions below share a loop state, `carry`: the chains' state, the fields of an `Info`, and in warm-up
# the tallies for step-size adaptation, `[chain, row, 3, 2]`.


def _once(bound: _Bound, counting: Function | None, carry: Sequence[Tensor], table: Tensor) -> list[Tensor]:
    """Make one move, and return the updated `carry`."""
    state, accepted, log_ratio, *tallies = carry
    steps = [] if bound.row is None else [table[:, bound.row, :3]]
    if bound.move.is_hamiltonian:
        state, *info = bound.transition(state, *steps, counted(bound.transition, bound.move.leapfrog_steps))
        details = []  # no online adaptation: trials from many states tune it better
    else:
        proposed, ratio, *details = bound.proposal(state, *steps) if bound.proposal else staying(state)
        state, *info = bound.transition(state, proposed, ratio)
    if counting and details and bound.row is not None:
        (own,) = counting(info[1], table[:, bound.row, 3], *details)
        mine = torch.arange(table.shape[1], device=table.device) == bound.row
        tallies = [tallies[0] + torch.where(mine[:, None, None], own[:, None], 0.0)]
    if bound.move.is_hamiltonian:  # a draw of several sweeps shows a divergence in any of them
        info[1] = torch.where(log_ratio < DIVERGENT, log_ratio, info[1])
    return [state, *(info if bound.reports else (accepted, log_ratio)), *tallies]


def _make(part: _Part, counting: Function | None, carry: Sequence[Tensor], table: Tensor) -> Sequence[Tensor]:
    """Make the moves of one part with all their repeats, and return the updated `carry`."""

    def in_turn(carry: Sequence[Tensor], table: Tensor) -> Sequence[Tensor]:
        for bound in part.moves:
            carry = repeat(functools.partial(_once, bound, counting), carry, bound.move.repeats, [table])
        return carry

    return repeat(in_turn, carry, part.times, [table])


def _first_carry(state: Tensor) -> list[Tensor]:
    return [state, state.new_zeros(len(state), dtype=torch.bool), state.new_zeros(len(state))]


def _draw(
    parts: Sequence[_Part],
    sweeps: int,
    last: _Bound | None,
    counting: Function | None,
    state: Tensor,
    number: Any,
    table: Tensor,
) -> Sequence[Tensor]:
    def sweep(both: Sequence[Any]) -> list[Any]:
        number, carry = both[0], both[1:]
        for part in parts:
            make = functools.partial(_make, part, counting, table=table)
            carry = make(carry) if part.every == 1 else when(number % part.every == part.phase, make, carry)
        return [number + 1, *carry]

    tallies = [state.new_zeros(len(state), table.shape[1], 3, 2)] if counting else []
    _, *carry = repeat(sweep, [number * sweeps, *_first_carry(state), *tallies], sweeps)
    state, *rest = _once(last, None, carry, table) if last else carry
    return state, number + 1, *rest


class Sweeps:
    """A plan bound to a model.

    `rows` has each move's row in the table of step sizes. The moves that are in every sweep are made `times`
    over.

    A draw maps the state, the draw's number and the table to the next state, the next number, an `Info`'s
    fields and, if `tallied`, the tallies for adaptation. In native code the number is a tensor.
    """

    def __init__(
        self,
        binder: Binder,
        plan: Sequence[Move],
        rows: Mapping[str, int],
        times: int = 1,
        tallied: bool = False,
    ) -> None:
        # With no move in every sweep, the blocks take turns, and the first of each turn reports.
        first = leader(plan)
        leaders = {move.phase: move for move in reversed(plan) if move.every == first.every} | {
            first.phase: first
        }

        def bound(move: Move) -> _Bound:
            row = rows[move.key] if move.adapts else None
            return _Bound(
                move, binder.proposal(move), binder.transition(move), row, leaders.get(move.phase) is move
            )

        deferred = binder.deferred(plan)
        self._last = bound(deferred) if deferred else None
        steady = [move for move in plan if move.every == 1]
        self._parts = [
            _Part(tuple(map(bound, steady if deferred else binder.in_full(steady))), times, 1, 0)
        ] * bool(steady)
        for move in plan:
            if move.every > 1:
                moves = [*filter(None, [deferred]), *binder.in_full([move])]
                self._parts.append(_Part(tuple(map(bound, moves)), 1, move.every, move.phase))
        self._engine, self._counting = (
            binder.engine,
            binder.engine.function(tally, lambda: tally) if tallied else None,
        )
        #: Whether it is a function of tensors alone.
        self.pure = all(move.pure for move in plan) and not binder.own_proposal

    def draw(self, sweeps: int = 1, complete: bool = True) -> Function:
        """Return the function that makes one draw of this many sweeps.

        Unless it is `complete`, it leaves out the plan's deferred sequel. No other coordinate's draws change.
        """
        last = self._last if complete else None
        function = functools.partial(_draw, self._parts, sweeps, last, self._counting)
        return (
            self._engine.function((*self._parts, sweeps, last, self._counting), lambda: function)
            if self.pure
            else function
        )

    def covering(self, sweeps: int) -> list[int]:
        """The numbers of a few draws, of this many sweeps, in which every move is made at least once."""
        numbers: list[int] = []
        for part in sorted(self._parts, key=lambda part: -part.every):
            if all((part.phase - number * sweeps) % part.every >= sweeps for number in numbers):
                numbers.append(part.phase // sweeps)
        return numbers


def run_chains(
    draw: Function, state: Tensor, table: Tensor, count: int, engine: Engine
) -> tuple[Tensor, Tensor]:
    """Make `count` draws with fixed step sizes. Returns the states and log ratios, `[draw, chain, ...]`."""
    arguments = [state, counted(draw, 0), table]
    if isinstance(draw, Native) and (program := draw.native(arguments)):
        states, _, _, log_ratios = program.steps(arguments, new_seed(), 0, count, 2, engine.threads)
        return states, log_ratios
    rows = []
    for _ in range(count):
        arguments[0], arguments[1], _, log_ratio = draw(*arguments)
        rows.append((arguments[0], log_ratio))
    return torch.stack([state for state, _ in rows]), torch.stack([log_ratio for _, log_ratio in rows])
