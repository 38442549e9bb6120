"""Runs a model's plan of moves on any batch of states, in torch or in native code. It stores no states."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info
from pyro_mhaar._engine import declined
from pyro_mhaar._engine.native.functions import Function as Native
from pyro_mhaar._errors import ModelError
from pyro_mhaar._plan.binding import Binder, Function, counted
from pyro_mhaar._plan.rules import Recipe
from pyro_mhaar._plan.sweeps import Sweeps, leader
from pyro_mhaar._problem.costs import microseconds, of_tape
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._samplers.base import Move
from pyro_mhaar._warmup.schedule import Schedule
from pyro_mhaar._warmup.tuner import Tuner

# An audit's draw number is its seed modulo this. Being prime, it lets every rare move have its turn.
_PRIME = 1009
# Microseconds that an eager draw takes besides its moves, to adapt, monitor and read it. They count towards
# the work that justifies compiling.
_AROUND_A_DRAW = 250


class Sweeper:
    """Makes draws by the plan of its `tuner`. Call `begin` or `load_state_dict` before the first."""

    def __init__(self, problem: Problem, schedule: Schedule, recipe: Recipe | None = None) -> None:
        self.problem, self.tuner = problem, Tuner(problem, schedule, recipe)
        #: The microseconds that its sweeps have cost in eager torch.
        self._worked = 0.0
        self._draw: Function | None = None
        #: The number of sweeps in each draw.
        self.sweeps = 1

    def begin(self, state: Tensor, scale_tril: Tensor | None = None) -> Tensor:
        """As `Tuner.begin`. First it compiles, if even the cheapest sweeps would repay that."""
        problem, schedule = self.problem, self.tuner.schedule
        least = microseconds(of_tape(problem.model.cost, 2), problem.engine, len(state), eager=True)
        problem.engine.consider(
            2 * schedule.length * schedule.starts_at_map * (2 * least + 2 * _AROUND_A_DRAW)
        )
        return self.tuner.begin(state, scale_tril)

    def _sweeps(self, plan: Sequence[Move]) -> Sweeps:
        problem, tuner = self.problem, self.tuner
        binder = Binder(problem, tuner.tuning)
        tallied = self._adapts_each_draw and not binder.own_proposal
        return Sweeps(binder, plan, tuner.step_sizes.rows, problem.options.moves_per_draw, tallied)

    @property
    def _adapts_each_draw(self) -> bool:
        return self.tuner.adapting and any(
            move.adapts and not move.is_hamiltonian for move in self.tuner.plan
        )

    def _bind(self, state: Tensor) -> Function:
        tuner, sweeps = self.tuner, self._sweeps(self.tuner.plan)
        self._cost = functools.cache(functools.partial(tuner.sweep_cost, eager=True))
        if sweeps.pure and self.problem.engine.uses_torch_compile and not tuner.adapting:
            return sweeps.by_torch_compile(state, tuner.step_sizes.table)
        self.sweeps = tuner.sweeps
        return sweeps.draw(self.sweeps)

    def _ready(self, state: Tensor, number: int) -> tuple[Function, list[Any]]:
        """The function that makes a draw, and its arguments. It compiles once the work would repay that."""
        engine, tuner, coming = self.problem.engine, self.tuner, 0.0
        if self._draw is None and engine.undecided and tuner.adapting and tuner.schedule.starts_at_map:
            # As many draws again are likely to be kept. Their true number must not count, since a run can be
            # resumed with a larger one.
            coming = (
                2 * (tuner.schedule.length - tuner.seen) * (tuner.sweep_cost(len(state)) + _AROUND_A_DRAW)
            )
        if engine.consider(self._worked + coming) or self._draw is None:
            self._draw = self._bind(state)
        return self._draw, [state, counted(self._draw, number), self.tuner.step_sizes.table]

    def sweep(self, state: Tensor, number: int) -> tuple[Tensor, Info]:
        """Make the moves that the plan has for draw `number`."""
        draw, arguments = self._ready(state, number)
        state, _, accepted, log_ratio, *tallies = draw(*arguments)
        if tallies:
            self.tuner.step_sizes.adapt(tallies[0].sum(0))
        if self.problem.engine.undecided:
            self._worked += self._cost(len(state)) + _AROUND_A_DRAW
        elif self.problem.engine.declined:
            declined.count(self._cost(len(state)) + _AROUND_A_DRAW)
        return state, Info(accepted, log_ratio)

    def in_blocks(self, state: Tensor) -> bool:
        """Whether `block` can be used."""
        if self._adapts_each_draw:
            return False
        draw, arguments = self._ready(state, 0)
        return isinstance(draw, Native) and draw.native(arguments) is not None

    def block(self, state: Tensor, first: int, count: int, seed: int) -> tuple[Tensor, Info]:
        """Many draws in one call, `[draw, chain, ...]`. The seed and a draw's number fix its randomness."""
        draw, arguments = self._ready(state, first)
        program = draw.native(arguments) if isinstance(draw, Native) else None
        assert program is not None
        states, _, *info = program.steps(arguments, seed, first, count, 2, self.problem.engine.threads)
        return states, Info(*info)

    def audit_native_code(self, state: Tensor, seed: int, sampling: bool) -> None:
        """Check that a sweep in native code equals the one that torch makes from the same random numbers.

        If not, it raises when `sampling`, and otherwise goes back to torch.
        """
        if not isinstance(self._draw, Native):
            return
        # Torch would take too long over a whole draw. The seed also picks the rare moves that are due.
        short = self._sweeps([move.abridged for move in self.tuner.plan]).draw()
        assert isinstance(short, Native)
        if short.agrees([state[None], counted(short, seed % _PRIME), self.tuner.step_sizes.table], seed):
            return
        fault = "native code and torch made different draws from the same random numbers"
        if sampling:
            raise ModelError(
                f"After warm-up, {fault}, so the draws cannot be trusted. Pass `jit_compile=False`."
            )
        self.problem.engine.stop(fault)
        self._draw = None

    def learn(self, state: Tensor) -> Tensor:
        """Adapt to the result of a sweep. Returns the state to go on from."""
        moved = self.tuner.learn(state)
        if moved is not None:
            self._draw = None
        return state if moved is None else moved

    def settle(self, state: Tensor) -> None:
        if self.tuner.adapting:
            self.tuner.settle(state)
            self._draw = None

    def step_size(self) -> float:
        """The main move's random-walk step along the first parameter, in unconstrained units.

        For a Hamiltonian move it is the leapfrog step, in standard deviations.
        """
        tuning, main = self.tuner.tuning, leader(self.tuner.plan)
        if main.is_hamiltonian:
            return float(tuning.steps[main.key].random_walk_step)
        steps = next(iter(tuning.steps.values()), None)
        return (
            float(steps.random_walk_step * tuning.fit.scale_tril[(0,) * tuning.fit.scale_tril.dim()])
            if steps
            else 0.0
        )

    def state_dict(self) -> dict[str, Any]:
        return self.tuner.state_dict() | {"worked": self._worked, "native": self.problem.engine.native}

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        self.tuner.load_state_dict(saved)
        self._worked, self._draw = saved["worked"], None
        if saved["native"]:
            self.problem.engine.consider(torch.inf)
