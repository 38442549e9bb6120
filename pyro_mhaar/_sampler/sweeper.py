"""A model's plan at work. It moves any batch of states, and keeps none."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._engine.native.functions import Function as Native
from pyro_mhaar._errors import ModelError
from pyro_mhaar._model.program.staging import repeat, when
from pyro_mhaar._moves.common import Info, staying

from .binding import Binder, Function
from .fitting.step_size import tally
from .kinds.base import Move
from .plan.choosing import Recipe
from .problem import Problem
from .warmup.schedule import Schedule
from .warmup.tuner import Tuner

_PRIME = 1009


class _Bound(NamedTuple):
    move: Move
    proposal: Function | None
    transition: Function
    #: Its row in the table of step sizes, if it has one.
    row: int | None
    #: Whether its `Info` is the draw's.
    reports: bool


class _Part(NamedTuple):
    """The moves that are made together, `times` over, in the draws numbered `phase` modulo `every`."""

    moves: tuple[_Bound, ...]
    times: int
    every: int
    phase: int


# These pass on a carry: the state, an `Info`'s parts, and in warm-up the tallies `[chain, row, 3, 2]`.


def _once(bound: _Bound, table: Tensor, counting: Function | None, carry: Sequence[Tensor]) -> list[Tensor]:
    state, accepted, log_ratio, *tallies = carry
    steps = [] if bound.row is None else [table[:, bound.row, :3]]
    proposed, ratio, *details = bound.proposal(state, *steps) if bound.proposal else staying(state)
    state, *info = bound.transition(state, proposed, ratio)
    if counting and details and bound.row is not None:
        (own,) = counting(info[1], table[:, bound.row, 3], *details)
        mine = torch.arange(table.shape[1], device=table.device) == bound.row
        tallies = [tallies[0] + torch.where(mine[:, None, None], own[:, None], 0.0)]
    return [state, *(info if bound.reports else (accepted, log_ratio)), *tallies]


def _make(part: _Part, table: Tensor, counting: Function | None, carry: Sequence[Tensor]) -> Sequence[Tensor]:
    def in_turn(carry: Sequence[Tensor]) -> Sequence[Tensor]:
        for bound in part.moves:
            carry = repeat(functools.partial(_once, bound, table, counting), carry, bound.move.repeats)
        return carry

    return repeat(in_turn, carry, part.times)


def _first_carry(state: Tensor) -> list[Tensor]:
    return [state, state.new_zeros(len(state), dtype=torch.bool), state.new_zeros(len(state))]


def _sweep(
    parts: Sequence[_Part], table: Tensor, counting: Function | None, counted: Sequence[Any]
) -> list[Any]:
    """`counted` is the sweep's number, as an integer or a tensor on the host, and then the carry."""
    number, carry = counted[0], counted[1:]
    for part in parts:
        make = functools.partial(_make, part, table, counting)
        carry = make(carry) if part.every == 1 else when(number % part.every == part.phase, make, carry)
    return [number + 1, *carry]


def _draw(
    parts: Sequence[_Part], sweeps: int, counting: Function | None, state: Tensor, number: Any, table: Tensor
) -> Sequence[Tensor]:
    """The number of the next draw follows the state."""
    tallies = [state.new_zeros(len(state), table.shape[1], 3, 2)] if counting else []
    sweep = functools.partial(_sweep, parts, table, counting)
    _, state, *rest = repeat(sweep, [number * sweeps, *_first_carry(state), *tallies], sweeps)
    return state, number + 1, *rest


class Sweeper:
    """Call `tuner.begin` or `load_state_dict` before the first sweep."""

    def __init__(self, problem: Problem, schedule: Schedule, recipe: Recipe | None = None) -> None:
        self.problem, self.tuner = problem, Tuner(problem, schedule, recipe)
        #: The microseconds that its sweeps have cost in eager torch.
        self._worked = 0.0
        self._draw: Function | None = None
        #: In each draw.
        self.sweeps = 1

    def _parts(self, binder: Binder) -> list[_Part]:
        plan, rows = self.tuner.plan, self.tuner.step_sizes.rows
        steady = [move for move in plan if move.every == 1]
        # With no move in every draw, the blocks take turns, and the first of each turn reports.
        first = min(steady, key=lambda move: move.block < 0) if steady else plan[0]
        leaders = {move.phase: move for move in reversed(plan) if move.every == first.every}
        leaders[first.phase] = first

        def bound(move: Move) -> _Bound:
            return _Bound(
                move,
                binder.proposal(move),
                binder.transition(move),
                rows.get(move.key) if move.block >= 0 else None,
                leaders.get(move.phase) is move,
            )

        parts = [_Part(tuple(map(bound, steady)), self.problem.options.moves_per_draw, 1, 0)] * bool(steady)
        return parts + [_Part((bound(move),), 1, move.every, move.phase) for move in plan if move.every > 1]

    def _bind(self, state: Tensor) -> Function:
        problem, tuner = self.problem, self.tuner
        # The leap follows the first sweep, and changes what the moves hold.
        binder = Binder(
            problem, tuner.tuning, compiled=not (tuner.adapting and tuner.schedule.leaps and not tuner.seen)
        )
        parts, counting = self._parts(binder), None
        self.sweeps = tuner.sweeps if binder.engine.native else 1
        if tuner.adapting and tuner.step_sizes.rows and not callable(problem.options.proposal):
            counting = binder.engine.function(tally, lambda: tally)
        self._cost = functools.cache(functools.partial(tuner.sweep_cost, eager=True))
        pure = all(move.pure for move in tuner.plan) and not callable(problem.options.proposal)
        if pure and problem.engine.uses_torch_compile and not tuner.adapting:
            return self._by_torch_compile(parts, state)
        if not (pure and binder.engine.native):
            return functools.partial(_draw, parts, 1, counting)

        def compiled(sweeps: int) -> Any:
            return binder.engine.function(
                (*parts, sweeps, counting), lambda: functools.partial(_draw, parts, sweeps, counting)
            )

        # Torch would take too long over all the sweeps of a draw.
        self._audited = functools.partial(compiled, 1)
        return compiled(self.sweeps)

    def _by_torch_compile(self, parts: Sequence[_Part], state: Tensor) -> Function:
        from pyro_mhaar._engine.torch_compile import compile_sweeps  # its imports take a while

        table = self.tuner.step_sizes.table
        sweeps = compile_sweeps(
            [functools.partial(_make, part, table, None) for part in parts], _first_carry(state)
        )

        def draw(state: Tensor, number: Any, _: Tensor) -> Sequence[Tensor]:
            carry: Sequence[Tensor] = _first_carry(state)
            for part, sweep in zip(parts, sweeps):
                carry = sweep(carry) if number % part.every == part.phase else carry
            return carry[0], number + 1, *carry[1:]

        return draw

    def _ready(self, state: Tensor, number: int) -> tuple[Function, list[Any]]:
        """The function of a draw, and its arguments."""
        engine, tuner, coming = self.problem.engine, self.tuner, 0.0
        if self._draw is None and engine.undecided and tuner.adapting and tuner.schedule.leaps:
            # As many draws again are likely to be kept. Their true number must not count, since a run can be
            # resumed with a larger one.
            coming = 2 * (tuner.schedule.length - tuner.seen) * tuner.sweep_cost(len(state))
        if engine.consider(self._worked + coming) or self._draw is None:
            self._draw = self._bind(state)
        native = isinstance(self._draw, Native)
        return self._draw, [
            state,
            torch.tensor([number], device="cpu") if native else number,
            self.tuner.step_sizes.table,
        ]

    def sweep(self, state: Tensor, number: int) -> tuple[Tensor, Info]:
        """Make the moves that the plan has for draw `number`."""
        draw, arguments = self._ready(state, number)
        state, _, accepted, log_ratio, *tallies = draw(*arguments)
        if tallies:
            self.tuner.step_sizes.adapt(tallies[0].sum(0))
        if self.problem.engine.undecided:
            self._worked += self._cost(len(state))
        return state, Info(accepted, log_ratio)

    def in_blocks(self, state: Tensor) -> bool:
        """Whether `block` can be used."""
        draw, arguments = self._ready(state, 0)
        return isinstance(draw, Native) and not self.tuner.adapting and draw.native(arguments) is not None

    def block(self, state: Tensor, first: int, count: int, seed: int) -> tuple[Tensor, Info]:
        """Many draws in one call, `[draw, chain, ...]`. The seed and a draw's number fix its randomness."""
        draw, arguments = self._ready(state, first)
        assert isinstance(draw, Native) and (program := draw.native(arguments))
        states, _, *info = program.steps(arguments, seed, first, count, 2, self.problem.engine.threads)
        return states, Info(*info)

    def audit_native_code(self, state: Tensor, seed: int, sampling: bool) -> None:
        """A sweep in native code must be the one that torch makes from the same random numbers."""
        # The seed also picks the rare moves that are due.
        arguments = [state[None], torch.tensor([seed % _PRIME], device="cpu"), self.tuner.step_sizes.table]
        if not isinstance(self._draw, Native) or self._audited().agrees(arguments, seed):
            return
        fault = "native code and torch made different draws from the same random numbers"
        if sampling:
            raise ModelError(
                f"After warm-up, {fault}, so the draws cannot be trusted. Pass `jit_compile=False`."
            )
        self.problem.engine.stop(fault)
        self._draw = None

    def learn(self, state: Tensor) -> Tensor:
        """Show warm-up the result of a sweep. Returns the state to go on from."""
        moved = self.tuner.learn(state)
        if moved is not None or self.tuner.seen == 1:
            self._draw = None
        return state if moved is None else moved

    def settle(self, state: Tensor) -> None:
        if self.tuner.adapting:
            self.tuner.settle(state)
            self._draw = None

    def step_size(self) -> float:
        """The main move's random-walk step along the first parameter, in unconstrained units."""
        tuning = self.tuner.tuning
        steps = next(iter(tuning.steps.values()), None)
        return float(steps.walk * tuning.fit.root[(0,) * tuning.fit.root.dim()]) if steps else 0.0

    def state_dict(self) -> dict[str, Any]:
        return self.tuner.state_dict() | {"worked": self._worked, "native": self.problem.engine.native}

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        self.tuner.load_state_dict(saved)
        self._worked, self._draw = saved.get("worked", 0.0), None
        if saved.get("native"):
            self.problem.engine.consider(torch.inf)
