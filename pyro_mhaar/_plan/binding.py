"""Turns moves into functions of tensors on the model's engine. Moves of one `form` share compiled code."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Proposal
from pyro_mhaar._core.proposals import Gaussian, Steps
from pyro_mhaar._engine.engine import Engine
from pyro_mhaar._engine.native.functions import Function as Native
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning
from pyro_mhaar._samplers.base import Learner, Move

#: A function of tensors. Each one that it takes or returns has a row for each chain, or one row for all.
Function = Callable[..., Sequence[Tensor]]


def counted(function: Function, count: int) -> Any:
    """Return `count` as `function` takes it: a tensor for native code, so that one build serves any count."""
    return torch.tensor([count], device="cpu") if isinstance(function, Native) else count


class Binder:
    """Binds moves to a model and its tuning. With `compiled` false, everything runs in eager torch."""

    def __init__(self, problem: Problem, tuning: Tuning, compiled: bool = True) -> None:
        self._problem, self._tuning = problem, tuning
        self.engine = engine = problem.engine if compiled else Engine(False, problem.layout.device)
        self._fit, self._affine_fits = (
            engine.hold("fit", tuning.fit),
            engine.hold("frames", tuning.affine_fits),
        )
        self._mixtures = engine.hold("mixtures", (tuning.modes, tuning.mixture))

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
                self._problem, Tuning(fit, affine_fits, learned={move.name: learned or {}})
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
        return self.engine.function(move.form, build, self._fit, self._affine_fits, *learned)

    def with_leapfrogs(self, move: Move) -> Function:
        """A Hamiltonian move's `transition`, with its number of leapfrog steps filled in."""
        transition = self.transition(move)
        return lambda state, steps: transition(state, steps, counted(transition, move.leapfrog_steps))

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
            return self.engine.function(key, build, self._fit, self._mixtures)
        if move.block < 0:
            return None
        if self.own_proposal:
            return build(self._tuning.fit)
        return self.engine.function(key, build, self._fit)
