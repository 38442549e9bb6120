"""A model's plan at work. It moves any batch of states, and keeps none."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from pyro_mhaar._engine.compiled import Sweep, compile_sweeps, stay_eager
from pyro_mhaar._moves.common import Info
from pyro_mhaar._moves.looping import loop

from .kinds.base import Move, Transition
from .plan.choosing import Recipe
from .problem import Problem
from .warmup.schedule import Schedule
from .warmup.tuner import Tuner


class Sweeper:
    """Call `tuner.begin` or `load_state_dict` before the first sweep."""

    def __init__(self, problem: Problem, schedule: Schedule, recipe: Recipe | None = None) -> None:
        self.problem, self.tuner = problem, Tuner(problem, schedule, recipe)
        #: The moves of every draw as one function, then each rarer move. Empty until they are bound.
        self._sweeps: list[Sweep] = []
        self._periods: list[tuple[int, int]] = []
        self._compiled = False

    def _bind(self) -> None:
        plan = [(move, move.bind(self.problem, self.tuner.tuning)) for move in self.tuner.plan]
        steady = [(move, transition) for move, transition in plan if move.every == 1]
        rare = [(move, transition) for move, transition in plan if move.every > 1]
        sweep = _repeated(functools.partial(self._make, steady), self.problem.options.moves_per_draw)
        self._sweeps = [sweep] * bool(steady) + [functools.partial(self._make, [pair]) for pair in rare]
        self._periods = [(1, 0)] * bool(steady) + [(move.every, move.phase) for move, _ in rare]
        self._compiled = False

    def _make(self, moves: Sequence[tuple[Move, Transition]], state: Tensor) -> tuple[Tensor, Info]:
        """Make the moves in turn. The result is that of the first to propose parameters."""
        results = []
        for move, transition in moves:
            state, info = _repeated(functools.partial(self._once, move, transition), move.repeats)(state)
            results.append((move.block < 0, info))
        return state, min(results, key=lambda result: result[0])[1]

    def _once(self, move: Move, transition: Transition, state: Tensor) -> tuple[Tensor, Info]:
        proposal, details = move.propose(self.problem, self.tuner.tuning, state)
        state, info = transition(state, proposal)
        if self.tuner.adapting:
            self.tuner.observe(move, info, details)
        return state, info

    def sweep(self, state: Tensor, number: int) -> tuple[Tensor, Info]:
        """Make the moves that the plan has for draw `number`."""
        if not self._sweeps:
            self._bind()
        results = []
        for sweep, (every, phase) in zip(self._sweeps, self._periods):
            if number % every == phase:
                state, info = sweep(state)
                results.append(info)
        return state, results[0]

    def learn(self, state: Tensor) -> Tensor:
        """Show warm-up the result of a sweep. Returns the state to go on from."""
        moved = self.tuner.learn(state)
        if moved is None:
            return state
        self._bind()
        return moved

    def settle(self, state: Tensor) -> None:
        if self.tuner.settle(state):
            self._bind()

    def compile_when_tuned(self, state: Tensor) -> None:
        if self._compiled or not self.problem.options.jit_compile or self.tuner.adapting:
            return
        if not self._sweeps:
            self._bind()
        self._compiled = True
        if self.problem.slow_reason or self.problem.simulator:
            stay_eager("the model's own Python code runs at every step.")
        else:
            self._sweeps = compile_sweeps(self._sweeps, state)

    def step_size(self) -> float:
        """The main move's random-walk step along the first parameter, in unconstrained units."""
        tuning = self.tuner.tuning
        steps = next(iter(tuning.steps.values()), None)
        return float(steps.walk * tuning.fit.root.reshape(-1)[0]) if steps else 0.0

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        self.tuner.load_state_dict(saved)
        self._bind()


def _repeated(sweep: Sweep, times: int) -> Sweep:
    def body(_: int, carry: Sequence[Tensor], inputs: Sequence[Tensor]) -> tuple[list, Info]:
        state, info = sweep(carry[0])
        return [state], info

    def run(state: Tensor) -> tuple[Tensor, Info]:
        (state,), (accepted, log_ratio) = loop(body, [state], [state.new_zeros(times)], [0] * times)
        return state, Info(accepted[-1], log_ratio[-1])

    return run if times > 1 else sweep
