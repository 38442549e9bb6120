"""Turns moves into functions of tensors on the model's engine. Moves of one `form` share compiled code."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Proposal, staying
from pyro_mhaar._core.proposals import Gaussian, Steps
from pyro_mhaar._engine.counting import count_in_torch
from pyro_mhaar._engine.native.functions import Function as Native
from pyro_mhaar._engine.native.work import Counted, Work
from pyro_mhaar._model.isolation import forked_generator
from pyro_mhaar._problem.costs import batch_size, microseconds, of_tape
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning
from pyro_mhaar._samplers.base import Learner, Move

#: A function of tensors. Each one that it takes or returns has a row for each chain, or one row for all.
Function = Callable[..., Sequence[Tensor]]
# The work of drawing a proposal for a block of parameters, which is small beside most transitions.
_PROPOSING = Work(operations=60)
# Its microseconds in native code.
_PROPOSED = 0.5
# The step, in standard deviations, with which a move is traced and counted.
_EXAMPLE_STEP = 0.2


def counted(function: Function, count: int) -> Any:
    """Return `count` as `function` takes it: a tensor for native code, so that one build serves any count."""
    return torch.tensor([count], device="cpu") if isinstance(function, Native) else count


class Binder:
    """Binds moves to a model and its tuning as that now is, and reads off what they cost."""

    def __init__(self, problem: Problem, tuning: Tuning) -> None:
        self._problem, self._tuning, self.engine = problem, tuning, problem.engine
        self._known: dict[Move, Counted] = {}
        #: The work of each `propose` method other than the usual one.
        self._proposals: dict[Callable, Work] = {}

    @property
    def _fit(self) -> Any:
        return self.engine.hold("fit", self._tuning.fit)

    def _affine_fits(self, move: Move) -> Any:
        """The fits that the move reads. Leaving out the others spares it a new trace when those are made."""
        read = move.fitted_groups(self._problem)
        fits = [fit if group in read else None for group, fit in enumerate(self._tuning.affine_fits)]
        return self.engine.hold("affine fits", fits)

    @property
    def own_proposal(self) -> bool:
        """Whether the user supplied the proposal."""
        return callable(self._problem.options.proposal)

    def transition(self, move: Move) -> Function:
        """The move as a function from a state and a `Proposal`'s fields to the next state and an `Info`'s.

        A Hamiltonian move takes `Steps` `[chain, 3]` and its number of leapfrog steps in place of the
        proposal.
        """

        def build(fit: Gaussian, affine_fits: list, learned: dict | None = None) -> Function:
            transition = move.bind(
                self._problem, Tuning(fit, affine_fits, learned={move.name: learned} if learned else {})
            )

            def flat(state: Tensor, first: Tensor, second: Any) -> Sequence[Tensor]:
                rest = (
                    (Steps(*first.split(1, 1)), second) if move.is_hamiltonian else (Proposal(first, second),)
                )
                state, info = transition(state, *rest)
                return state, *info

            return flat

        if not move.pure:
            return build(self._tuning.fit, self._tuning.affine_fits)
        learned = (
            [self.engine.hold(move.name, self._tuning.learned[move.name])]
            if isinstance(move, Learner)
            else []
        )
        return self.engine.function(move.form, build, self._fit, self._affine_fits(move), *learned)

    def with_leapfrogs(self, move: Move) -> Function:
        """A Hamiltonian move's `transition`, with its number of leapfrog steps filled in."""
        transition = self.transition(move)
        return lambda state, steps: transition(state, steps, counted(transition, move.leapfrog_steps))

    def _counted(self, move: Move) -> Counted:
        """The work of the move's transition: read off its program, or else counted in eager torch."""
        problem, state = self._problem, self._problem.example[None]
        if problem.slow_reason or not move.pure:  # the user's own Python code, which cannot be counted
            return Counted(of_tape(problem.model.cost, 1 + getattr(move, "count", 1)).plus(_PROPOSING))
        transition = self.transition(move)

        def arguments(passes: int) -> list:
            if move.is_hamiltonian:
                return [state, state.new_full((1, 3), _EXAMPLE_STEP), counted(transition, passes)]
            # A proposal that stayed put would hide any fault from the check against torch.
            fit = self._tuning.fit
            theta = fit.read(state) + fit.colour(torch.full_like(fit.centre, _EXAMPLE_STEP))
            return [state, *staying(fit.write(state, theta) if move.form.block >= 0 else state)]

        if isinstance(transition, Native) and (program := transition.program(arguments(1))):
            return program.work
        key = move.form, *[fit and fit.coefficients.shape for fit in self._tuning.affine_fits]
        if key not in problem.counted:
            with forked_generator():
                transition(*arguments(1))  # the first call may build tapes, which must not be counted
            once = count_in_torch(lambda: transition(*arguments(1)))
            twice = count_in_torch(lambda: transition(*arguments(2))) if move.is_hamiltonian else once
            each_pass = twice.plus(once, -1)
            problem.counted[key] = Counted(once.plus(each_pass, -2), each_pass)
        return problem.counted[key]

    def _work(self, move: Move) -> Work:
        if move.form not in self._known:
            self._known[move.form] = self._counted(move)
        work = self._known[move.form].with_passes(max(move.passes(self._problem), 0))
        if (kind := type(move).propose) is not Move.propose and (proposal := self.proposal(move)):
            if kind not in self._proposals:
                self._proposals[kind] = self.engine.work(proposal, [self._problem.example[None]])
            return work.plus(self._proposals[kind])
        return (
            work if move.block < 0 else work.plus(_PROPOSING._replace(native=_PROPOSED * bool(work.native)))
        )

    def cost(self, move: Move, chains: int, eager: bool = False) -> float:
        """Rough microseconds for making the move once, on the engine in use or in `eager` torch."""
        return microseconds(self._work(move), self.engine, chains, eager)

    def sweep_cost(self, plan: Sequence[Move], chains: int, eager: bool = False) -> float:
        return sum(self.cost(move, chains, eager) * move.repeats / move.every for move in self.in_full(plan))

    def in_full(self, plan: Sequence[Move]) -> list[Move]:
        """The plan with each move's `sequel` after it."""
        moves = []
        for move in plan:
            sequel = move.sequel(self._problem)
            moves += [move, sequel.but(every=move.every, phase=move.phase)] if sequel else [move]
        return moves

    def deferred(self, plan: Sequence[Move]) -> Move | None:
        """The sequel that can wait for the end of a draw, since its move is the only one in every sweep."""
        steady = [move for move in plan if move.every == 1]
        return steady[0].sequel(self._problem) if len(steady) == 1 else None

    def sweep_work(self, plan: Sequence[Move]) -> Work:
        """The work of a sweep for one chain, on average."""
        total = Work()
        for move in self.in_full(plan):
            total = total.plus(self._work(move), move.repeats / move.every)
        return total

    def batch(self, move: Move) -> int:
        """The most chains that a trial may move at once, given the memory that eager torch needs."""
        work = self._work(move)
        if work.native and not (work.callbacks or self.engine.gpu):
            return sys.maxsize
        return batch_size(work._replace(elements=work.elements / max(move.passes(self._problem) - 1, 1)))

    def proposal(self, move: Move) -> Function | None:
        """The move's proposal as a function, or None if it needs none.

        The function maps the state and any `Steps` `[chain, 3]` to a `Proposal`'s fields, followed by what
        adaptation needs.
        """

        def build(fit: Gaussian, mixtures: tuple = (None, None)) -> Function:
            tuning = Tuning(fit, [], {}, *mixtures)

            def flat(state: Tensor, *steps: Tensor) -> Sequence[Tensor]:
                own = Steps(*steps[0].split(1, 1)) if steps else None
                proposal, details = move.propose(self._problem, tuning, state, own)
                return *proposal, *details

            return flat

        key = type(move).propose, move.block
        if key[0] is not Move.propose:
            mixtures = self.engine.hold("mixtures", (self._tuning.modes, self._tuning.mixture))
            return self.engine.function(key, build, self._fit, mixtures)
        if move.block < 0:
            return None
        if self.own_proposal:
            return build(self._tuning.fit)
        return self.engine.function(key, build, self._fit)
