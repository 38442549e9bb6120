"""Runs a model's plan of moves on any batch of states, in torch or in native code. It stores no states."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, staying
from pyro_mhaar._engine import declined
from pyro_mhaar._engine.counting import count_in_torch
from pyro_mhaar._engine.native.cuda.driver import CudaFailure
from pyro_mhaar._engine.native.cuda.gpu import Outlook
from pyro_mhaar._engine.native.cuda.program import WarpProgram
from pyro_mhaar._engine.native.functions import Function as Native
from pyro_mhaar._engine.native.replay import Runnable
from pyro_mhaar._engine.native.work import Work
from pyro_mhaar._errors import ModelError
from pyro_mhaar._model.isolation import forked_generator
from pyro_mhaar._plan.binding import Binder, Function, counted
from pyro_mhaar._plan.rules import THROUGH_COUNTS, Recipe, named_plans
from pyro_mhaar._plan.sweeps import Sweeps, leader
from pyro_mhaar._problem.costs import microseconds, of_tape
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._samplers.base import Move
from pyro_mhaar._warmup.schedule import Schedule
from pyro_mhaar._warmup.tuner import Tuner

from .relaxed_start import relaxed_start

# An audit's draw number is its seed modulo this. Being prime, it lets every rare move have its turn.
_PRIME = 1009
# Microseconds that an eager draw takes besides its moves, to adapt, monitor and read it. They count towards
# the work that justifies compiling.
_AROUND_A_DRAW = 250
# The share of warm-up for which a plan is expected to stay as it is, when CUDA code for it is considered.
_SHARE_OF_A_PLAN = 0.25
# The fewest draws that are expected after warm-up. Their true number must not count, as a run can be
# extended.
_FEWEST_KEPT = 2000


class Sweeper:
    """Makes draws by the plan of its `tuner`. Call `begin` or `load_state_dict` before the first."""

    def __init__(self, problem: Problem, schedule: Schedule, recipe: Recipe | None = None) -> None:
        self.problem, self.tuner = problem, Tuner(problem, schedule, recipe)
        self._recipe = recipe
        #: The microseconds that its sweeps have cost in eager torch.
        self._worked = 0.0
        self._draw: Function | None = None
        #: The number of sweeps in each draw.
        self.sweeps = 1
        #: What is expected of `_draw` on a GPU, but for the number of chains.
        self._outlook: Outlook | None = None
        #: Whether the draws after warm-up may leave the latents that HMC sums out stale. See `completed`.
        self.lazy = False

    def begin(self, state: Tensor, scale_tril: Tensor | None = None) -> Tensor:
        """As `Tuner.begin`. First it compiles, if even the cheapest sweeps would repay that."""
        problem, schedule = self.problem, self.tuner.schedule
        least = microseconds(of_tape(problem.model.cost, 2), problem.engine, len(state), eager=True)
        problem.engine.consider(
            2 * schedule.length * schedule.starts_at_map * (2 * least + 2 * _AROUND_A_DRAW)
        )
        problem.example = state[0]
        if schedule.thorough and not self._recipe and named_plans(problem)[:1] == [THROUGH_COUNTS]:
            state = relaxed_start(problem, state, schedule.length)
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

    @property
    def leaves_stale(self) -> bool:
        """Whether the draws have stale latents."""
        tuner = self.tuner
        return (
            self.lazy
            and self.problem.engine.compiles
            and not tuner.adapting
            and bool(Binder(self.problem, tuner.tuning).deferred(tuner.plan))
        )

    def completed(self, state: Tensor, seed: int) -> Tensor:
        """A draw that has stale latents, with new ones in their place."""
        binder = Binder(self.problem, self.tuner.tuning)
        sequel = binder.deferred(self.tuner.plan)
        assert sequel is not None
        with forked_generator(seed):
            return binder.transition(sequel)(state, *staying(state))[0]

    def _bind(self) -> Function:
        tuner, sweeps = self.tuner, self._sweeps(self.tuner.plan)
        self._cost = functools.cache(functools.partial(tuner.sweep_cost, eager=True))
        self._work = functools.cache(lambda: Binder(self.problem, tuner.tuning).sweep_work(tuner.plan))
        self.sweeps = tuner.sweeps
        draw, self._outlook = sweeps.draw(self.sweeps, complete=not self.leaves_stale), None
        if self.problem.engine.gpu:
            numbers, length = sweeps.covering(self.sweeps), tuner.schedule.length
            self._outlook = Outlook(
                Work().plus(self._work(), self.sweeps * self.problem.options.moves_per_draw),
                rows=1,
                calls=_SHARE_OF_A_PLAN * length if tuner.adapting else max(length, _FEWEST_KEPT),
                trials=lambda given: [[given[0], counted(draw, number), given[2]] for number in numbers],
            )
        return draw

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
            self._draw = self._bind()
        return self._draw, [state, counted(self._draw, number), self.tuner.step_sizes.table]

    def sweep(self, state: Tensor, number: int) -> tuple[Tensor, Info]:
        """Make the moves that the plan has for draw `number`."""
        draw, arguments = self._ready(state, number)
        results = draw.run(arguments, self._for(state)) if isinstance(draw, Native) else draw(*arguments)
        state, _, accepted, log_ratio, *tallies = results
        if tallies:
            self.tuner.step_sizes.adapt(tallies[0].sum(0))
        if self.problem.engine.undecided:
            self._worked += self._cost(len(state)) + _AROUND_A_DRAW
        elif not (engine := self.problem.engine).compiles:
            idle = not state.is_cpu and self._leaves_gpu_idle(state)
            if idle or engine.declined:
                declined.count(self._cost(len(state)) + _AROUND_A_DRAW, engine.declined, idle)
        return state, Info(accepted, log_ratio)

    def _leaves_gpu_idle(self, state: Tensor) -> bool:
        if self.problem.slow_reason:  # the chains take turns
            return declined.cpu_would_win(self._model_run, 1)
        return declined.cpu_would_win(self._work(), len(state))

    @functools.cached_property
    def _model_run(self) -> Work:
        """The work of one run of the model's own code."""
        return count_in_torch(lambda: self.problem.model.terms(self.problem.example))

    def _for(self, state: Tensor) -> Outlook | None:
        return self._outlook and self._outlook._replace(rows=len(state))

    def _code(self, state: Tensor) -> Runnable | None:
        """The native code that makes the draws of these chains, or None if eager torch does."""
        draw, arguments = self._ready(state, 0)
        return draw.native(arguments, self._for(state)) if isinstance(draw, Native) else None

    def target(self, state: Tensor) -> str | None:
        """Where the draws of these chains are made, as `Gpu.times` names it. None unless that is a choice."""
        if not (self.problem.engine.gpu and self.tuner.plan):
            return None
        code = self._code(state)
        return "CUDA" if isinstance(code, WarpProgram) else "C" if code else "torch"

    def draw_cost(self, state: Tensor) -> float:
        """Rough microseconds for a draw of these chains."""
        if self.target(state) == "CUDA" and (gpu := self.problem.engine.gpu) and self._outlook:
            return gpu.on_warps(self._outlook.work, len(state))
        return self.sweeps * self.tuner.sweep_cost(len(state))

    def in_blocks(self, state: Tensor) -> bool:
        """Whether `block` can be used."""
        return not self._adapts_each_draw and self._code(state) is not None

    def block(self, state: Tensor, first: int, count: int, seed: int) -> tuple[Tensor, Info]:
        """Up to `count` draws in one call, `[draw, chain, ...]`. The seed and its number fix each draw."""
        engine, (_, arguments) = self.problem.engine, self._ready(state, first)
        while code := self._code(state):
            try:
                states, _, *info = code.steps(arguments, seed, first, count, 2, engine.threads)
                return states, Info(*info)
            except CudaFailure as error:
                engine.give_up_cuda(error)
        state, single = self.sweep(state, first)
        return state[None], Info(*[part[None] for part in single])

    def audit_native_code(self, state: Tensor, seed: int, sampling: bool, chains: int = 1) -> None:
        """Check that a sweep in native code equals the one that torch makes from the same random numbers.

        The code is that for a batch of so many `chains`. If they differ, it raises when `sampling`, and
        otherwise goes back to torch.
        """
        if not (isinstance(self._draw, Native) and self.problem.engine.compiles):
            return
        if self.target(states := state.expand(chains, -1)) == "CUDA":
            draw, code = self._draw, self._code(states)
        else:  # torch would take too long over a whole draw, and C code for a shorter one is soon made
            short = self._sweeps([move.abridged for move in self.tuner.plan]).draw()
            assert isinstance(short, Native)
            draw, code = short, None
        # The seed also picks the rare moves that are due.
        arguments = [state[None], counted(draw, seed % _PRIME), self.tuner.step_sizes.table]
        try:
            if draw.agrees(arguments, seed, code):
                return
        except CudaFailure as error:
            self.problem.engine.give_up_cuda(error)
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

    def accelerate(self, state: Tensor) -> None:
        """Give the moves their faster forms, which must repay the work of building them."""
        with forked_generator():
            self.tuner.plan = [move.accelerated(self.problem, state.clone()) for move in self.tuner.plan]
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
        return self.tuner.state_dict() | {"worked": self._worked, "native": self.problem.engine.compiles}

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        self.tuner.load_state_dict(saved)
        self._worked, self._draw = saved["worked"], None
        if saved["native"]:
            self.problem.engine.consider(torch.inf)
