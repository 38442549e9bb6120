"""The base classes with which a sampler is declared.

A move is one MCMC update, described by a frozen dataclass. A plan is a list of moves, and a sweep is one pass
through it. There are three families. A `GroupMove` updates one group of latent variables, an `Addition`
supplements the main moves, and a `Learner` is fitted to whole warm-up states.
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, Proposal, staying
from pyro_mhaar._core.proposals import Steps, propose
from pyro_mhaar._fitting.autocorrelation import Monitored
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._problem.own_proposal import custom_proposal
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

#: A move bound to a model: maps states `[chain, coordinate]` and a proposal to the next states and an `Info`.
Transition = Callable[[Tensor, Proposal], tuple[Tensor, Info]]
#: Every class of move by its name, in the order of declaration, for the planner and for checkpoints.
KINDS: dict[str, type["Move"]] = {}

# Initial random-walk step times the square root of the dimension. Near the optimum for a standard normal.
_FIRST_WALK = 2.0
# Initial preconditioned Crank-Nicolson (pCN) step: most of the way to an independent draw, which is 1.
_FIRST_PCN_STEP = 0.7
# Initial probability of pCN rather than the random walk. Even, as neither is known to be better yet.
_FIRST_SHARE = 0.5


class Bindings(Protocol):
    """Moves as functions on the engine in use, and their work, which is read off those functions."""

    def cost(self, move: "Move", chains: int, eager: bool = False) -> float:
        """Rough microseconds for making the move once, on the engine in use or in `eager` torch."""

    def sweep_cost(self, plan: Sequence["Move"], chains: int, eager: bool = False) -> float: ...

    def batch(self, move: "Move") -> int:
        """The most chains that a trial may move at once, given the memory that eager torch needs."""

    def with_leapfrogs(self, move: "Move") -> Callable[..., Sequence[Tensor]]:
        """A Hamiltonian move as a function of states and `Steps` `[1, 3]`."""


class Situation(NamedTuple):
    """What a class of move is told when asked for offers. `before` is the plan being replaced."""

    problem: Problem
    tuning: Tuning
    chains: int
    bindings: Bindings
    before: Sequence["Move"] = ()
    #: Brings the affine fits of these groups up to date. Only the groups that a plan moves need one.
    fit_latents: Callable[[Iterable[int]], None] = lambda groups: None


class Evidence(NamedTuple):
    """The states `[draw, coordinate]` of a warm-up window, and the variance of the monitored values."""

    states: Tensor
    monitored: Monitored
    variance: Tensor
    #: Whether no window follows, so that what is fitted now serves all the kept draws.
    last: bool = False

    @classmethod
    def of(cls, problem: Problem, states: Tensor, last: bool = False) -> "Evidence":
        monitored = Monitored(problem, states)
        return cls(states, monitored, monitored.read(states).var(0), last)

    def spread(self, count: int) -> Tensor:
        """Return `count` states, evenly spaced through the window."""
        return self.states[
            (torch.arange(count, device=self.states.device) * 2 + 1) * len(self.states) // (2 * count)
        ]


@dataclass(frozen=True, kw_only=True)
class Move(ABC):
    """One MCMC update, made `repeats` times in the sweeps numbered `phase` modulo `every`.

    `explain()` prints its `name`, by which users force or forbid it. Checkpoints store its fields, so those
    must be plain values.
    """

    name: ClassVar[str]
    #: Whether its acceptance ratio stays random as the step goes to zero. Warm-up then aims for a lower
    #: acceptance rate.
    noisy: ClassVar[bool] = False
    #: Whether `bind` gives a function of tensors alone. One that does not compiles its own parts.
    pure: ClassVar[bool] = True
    #: Whether it makes its own proposal. `bind` then gives a function of the state, `Steps` and the number of
    #: leapfrog steps.
    is_hamiltonian: ClassVar[bool] = False

    #: The block of parameters for which it receives a proposal, or -1 for none.
    block: int = -1
    repeats: int = 1
    every: int = 1
    phase: int = 0

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            KINDS[cls.name] = cls

    @abstractmethod
    def bind(self, problem: Problem, tuning: Tuning) -> Callable[..., tuple[Tensor, Info]]:
        """Return the move as a function for this model: a `Transition`, unless it `is_hamiltonian`."""

    @abstractmethod
    def describe(self, problem: Problem) -> str:
        """Its row in `explain()`."""

    def fitted_groups(self, problem: Problem) -> Sequence[int]:
        """The groups whose affine fits `bind` reads."""
        return ()

    def moves(self, problem: Problem) -> Sequence[str]:
        """The sites that it can update by itself. By default, the parameters that a proposal changes."""
        sites, own = problem.layout.sites, callable(problem.options.proposal)
        return [
            name
            for name in problem.structure.params
            if self.block >= 0 and (own or not sites[name].categorical)
        ]

    @property
    def form(self) -> "Move":
        """The move without its schedule and its block's number: the key for sharing compiled code.

        So `bind` may ask whether there is a block, but not which.
        """
        return self.but(block=min(self.block, 0), repeats=1, every=1, phase=0)

    @property
    def abridged(self) -> Self:
        """The same move with its loops cut short, for the audit."""
        return self.but(repeats=min(self.repeats, 2))

    @property
    def leapfrog_steps(self) -> int:
        return 1

    def passes(self, problem: Problem) -> int:
        """The passes of its loop over leapfrog steps, of which the first is for the gradient at the start."""
        return self.leapfrog_steps + 1

    def accelerated(self, problem: Problem, states: Tensor) -> Self:
        """The same transition in a form that takes longer to build, and is faster near these `states`."""
        return self

    def sequel(self, problem: Problem) -> "Move | None":
        """The move that must follow this one before another reads the state, if it leaves latents stale.

        The move itself must not read those latents, so that repeats of it need only one sequel.
        """
        return None

    @property
    def adapts(self) -> bool:
        """Whether warm-up adapts step sizes for it."""
        return self.block >= 0 or self.is_hamiltonian

    @property
    def key(self) -> str:
        """The name of its step sizes. Moves with the same key share them."""
        return f"{self.name} {self.block}"

    def acceptance_target(self, problem: Problem) -> float:
        """The acceptance rate to aim for with its random walk, or with its own proposal."""
        block = problem.blocks[self.block]
        return 0.234 + 0.2 / (block.stop - block.start)

    def first_steps(self, problem: Problem) -> Steps:
        """The step sizes from which adaptation starts."""
        options, block = problem.options, problem.blocks[self.block]
        fixed = options.step_size or not options.adapt
        walk = 1.0 if fixed else _FIRST_WALK / math.sqrt(block.stop - block.start)
        share = _FIRST_SHARE if options.adapt and options.proposal == "auto" else 0.0
        return Steps(*problem.first_state.new_tensor([walk, _FIRST_PCN_STEP, share]))

    def propose(
        self, problem: Problem, tuning: Tuning, state: Tensor, steps: Steps | None
    ) -> tuple[Proposal, tuple]:
        """Return a proposal and, for adaptation, which chains used pCN and their squared jumps.

        It may read no field but `block`, since moves share the compiled proposal.
        """
        if self.block < 0:
            return staying(state), ()
        if callable(problem.options.proposal):
            return custom_proposal(problem, problem.options.proposal, state), ()
        assert steps is not None
        proposal, used_pcn, jump = propose(state, tuning.fit, problem.blocks[self.block], steps)
        return proposal, (used_pcn, jump.square().sum(-1))

    def but(self, **changes: Any) -> Self:
        """Return a copy with these fields changed."""
        return dataclasses.replace(self, **changes)

    def for_each_block(self, problem: Problem) -> list[Self]:
        return [self.but(block=block) for block in range(len(problem.blocks))]

    def state_dict(self) -> dict[str, Any]:
        return {"kind": self.name, **vars(self)}

    @staticmethod
    def from_state_dict(saved: Mapping[str, Any]) -> "Move":
        return KINDS[saved["kind"]](**{name: value for name, value in saved.items() if name != "kind"})


@dataclass(frozen=True, kw_only=True)
class GroupMove(Move):
    """A move that redraws one group of latents, from `count` candidates for each unit.

    A unit is one independent latent, or one time step of a series. The rules rank what the subclasses
    offer.
    """

    group: int
    count: int

    @classmethod
    def offers(cls, situation: Situation, group: int) -> Sequence["GroupMove"]:
        """The moves that apply to the group, the most promising first."""
        return ()

    @property
    def key(self) -> str:
        return f"{super().key} {self.group}"

    def fitted_groups(self, problem: Problem) -> Sequence[int]:
        return [self.group]

    def moves(self, problem: Problem) -> Sequence[str]:
        return [*super().moves(problem), *self.latents(problem).names]

    def latents(self, problem: Problem) -> Latents:
        return problem.groups[self.group]

    @property
    def from_prior(self) -> bool:
        """Whether its candidates follow the prior, and so do not depend on a warm-up fit."""
        return False

    @property
    def gains_from_non_centring(self) -> bool:
        """Whether a non-centred move of the parameters and this group can add anything to this move."""
        return False

    def enumerates(self, problem: Problem) -> bool:
        """Whether its candidates are all the values that the group can take."""
        return False

    def takes_proposals(self, problem: Problem) -> bool:
        """Whether it should update the parameters too."""
        return True


@dataclass(frozen=True, kw_only=True)
class Addition(Move):
    """A move that is added to the plan after the main moves, wherever it applies."""

    @classmethod
    @abstractmethod
    def offers(cls, situation: Situation, plan: Sequence[Move]) -> Sequence[Move]:
        """The moves to add to `plan`."""


@dataclass(frozen=True, kw_only=True)
class Learner(Move):
    """A move fitted to whole warm-up states. A rule builds a plan around it."""

    @classmethod
    @abstractmethod
    def learn(cls, situation: Situation, evidence: Evidence) -> Sequence["Learner"]:
        """Fit the move, store the fit in `tuning.learned`, and return the moves to offer."""

    @abstractmethod
    def moves(self, problem: Problem) -> Sequence[str]:
        """The sites that it updates, which therefore need no other move."""
