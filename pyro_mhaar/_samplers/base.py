"""The form in which a kind of move is declared: a frozen dataclass, whose instances make up a plan."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, Proposal, staying
from pyro_mhaar._core.proposals import Steps, propose
from pyro_mhaar._fitting.autocorrelation import Monitored
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._problem.costs import Work
from pyro_mhaar._problem.own_proposal import custom_proposal
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

#: A move that is bound to a model: from states and proposed parameters to the next states.
Transition = Callable[[Tensor, Proposal], tuple[Tensor, Info]]
#: Every kind by its name, in the order of declaration.
KINDS: dict[str, type["Move"]] = {}

# Near the best random-walk step for a standard normal, times the root of its dimension.
_FIRST_WALK = 2.0
# The first autoregression goes most of the way to a fresh draw, in half of all proposals.
_FIRST_PCN_STEP, _FIRST_SHARE = 0.7, 0.5
_BATCH_ELEMENTS = 4e7


class Situation(NamedTuple):
    """What a kind knows when it makes an offer. `before` is the plan that is being replaced."""

    problem: Problem
    tuning: Tuning
    chains: int
    before: Sequence["Move"] = ()


class Evidence(NamedTuple):
    """The `states` that the chains visited in a window, and the variance there of what is `monitored`."""

    states: Tensor
    monitored: Monitored
    variance: Tensor
    #: Makes a steered move into a function of states and `Steps` `[1, 3]`, on the engine in use.
    bound: Callable[["Move"], Callable[..., Sequence[Tensor]]]
    #: Microseconds for an effective draw by the usual moves. A move that costs more need not be tried.
    to_beat: float = math.inf

    def spread(self, count: int) -> Tensor:
        """So many states, from all over the window."""
        return self.states[
            (torch.arange(count, device=self.states.device) * 2 + 1) * len(self.states) // (2 * count)
        ]


@dataclass(frozen=True, kw_only=True)
class Move(ABC):
    """It is made `repeats` times in the sweeps numbered `phase` modulo `every`.

    Checkpoints store its `name` and its fields, so those are plain values.
    """

    name: ClassVar[str]
    #: Whether its ratio stays random as the step goes to zero. Warm-up then aims for a lower acceptance rate.
    noisy: ClassVar[bool] = False
    #: Whether `bind` gives a function of tensors alone. One that does not compiles its own parts.
    pure: ClassVar[bool] = True
    #: Whether it makes its own proposal. It is then bound to a function of the state, `Steps` and its
    #: `leapfrog_steps`.
    is_hamiltonian: ClassVar[bool] = False

    #: The block of parameters that it is handed a proposal for, or -1 for none.
    block: int = -1
    repeats: int = 1
    every: int = 1
    phase: int = 0

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            KINDS[cls.name] = cls

    @abstractmethod
    def bind(self, problem: Problem, tuning: Tuning) -> Callable[..., tuple[Tensor, Info]]:
        """A `Transition`, unless the kind is `is_hamiltonian`."""

    @abstractmethod
    def describe(self, problem: Problem) -> str:
        """Its row in `explain()`."""

    def work(self, problem: Problem) -> Work:
        return Work.of_densities(problem, 1)

    def cost(self, problem: Problem, chains: int, eager: bool = False) -> float:
        """Rough microseconds for making it once, on the engine in use or in `eager` torch."""
        return self.work(problem).microseconds(problem, chains, eager)

    def batch(self, problem: Problem) -> int:
        """How many chains a trial may move at once, for the memory that eager torch takes."""
        return max(1, int(_BATCH_ELEMENTS * self.leapfrog_steps / max(self.work(problem).elements, 1)))

    @property
    def form(self) -> "Move":
        """Moves of one form are bound alike, so `bind` may ask only whether there is a block, not which."""
        return self.but(block=min(self.block, 0), repeats=1, every=1, phase=0)

    @property
    def abridged(self) -> Self:
        """The same code, with its loops cut short for the audit."""
        return self.but(repeats=min(self.repeats, 2))

    @property
    def leapfrog_steps(self) -> int:
        return 1

    @property
    def adapts(self) -> bool:
        """Whether it learns step sizes."""
        return self.block >= 0 or self.is_hamiltonian

    @property
    def key(self) -> str:
        """Moves with one key share their step sizes."""
        return f"{self.name} {self.block}"

    def acceptance_target(self, problem: Problem) -> float:
        """For its random walk, or its own proposal."""
        block = problem.blocks[self.block]
        return 0.234 + 0.2 / (block.stop - block.start)

    def first_steps(self, problem: Problem) -> Steps:
        options, block = problem.options, problem.blocks[self.block]
        fixed = options.step_size or not options.adapt
        walk = 1.0 if fixed else _FIRST_WALK / math.sqrt(block.stop - block.start)
        share = _FIRST_SHARE if options.adapt and options.proposal == "auto" else 0.0
        return Steps(*problem.first_state.new_tensor([walk, _FIRST_PCN_STEP, share]))

    def propose(
        self, problem: Problem, tuning: Tuning, state: Tensor, steps: Steps | None
    ) -> tuple[Proposal, tuple]:
        """The proposal, and what adaptation needs to know of it. It may read no field but `block`."""
        if self.block < 0:
            return staying(state), ()
        if callable(problem.options.proposal):
            return custom_proposal(problem, problem.options.proposal, state), ()
        assert steps is not None
        proposal, used_pcn, jump = propose(state, tuning.fit, problem.blocks[self.block], steps)
        return proposal, (used_pcn, jump.square().sum(-1))

    def but(self, **changes: Any) -> Self:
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
    """Redraws one group of latents from `count` candidates a unit. These compete to be its main move."""

    group: int
    count: int

    @classmethod
    def offers(cls, situation: Situation, group: int) -> Sequence["GroupMove"]:
        """The moves to try first, led by the one to use before any trial."""
        return ()

    @classmethod
    def reserves(cls, situation: Situation, group: int, poor: Callable[[], bool]) -> Iterator["GroupMove"]:
        """Moves to try after all offers. `poor()` says whether the best so far mixes poorly."""
        yield from ()

    @property
    def key(self) -> str:
        return f"{super().key} {self.group}"

    def latents(self, problem: Problem) -> Latents:
        return problem.groups[self.group]

    @property
    def from_prior(self) -> bool:
        """Whether its candidates follow the prior, and so do not rest on a fit."""
        return False

    @property
    def gains_from_non_centring(self) -> bool:
        """Whether carrying the group along with the parameters can add anything."""
        return False

    def enumerates(self, problem: Problem) -> bool:
        """Whether it weighs every value that the group can take."""
        return False

    def takes_proposals(self, problem: Problem) -> bool:
        """Whether it should move the parameters too."""
        return True


@dataclass(frozen=True, kw_only=True)
class Addition(Move):
    """Joins the plan after the main moves, wherever it applies."""

    @classmethod
    @abstractmethod
    def offers(cls, situation: Situation, plan: Sequence[Move]) -> Sequence[Move]:
        """The moves to add to `plan`."""


@dataclass(frozen=True, kw_only=True)
class Learner(Move):
    """Is fitted to whole states. A plan is built around it, which then competes with the usual one."""

    @classmethod
    @abstractmethod
    def learn(cls, situation: Situation, evidence: Evidence) -> Sequence["Learner"]:
        """Puts its fit in `tuning.learned`, and returns the moves that it offers."""

    @abstractmethod
    def moves(self, problem: Problem) -> Sequence[str]:
        """The sites that need no other move."""


def plan_cost(problem: Problem, plan: Sequence[Move], chains: int, eager: bool = False) -> float:
    """Rough microseconds for one sweep."""
    return sum(move.cost(problem, chains, eager) * move.repeats / move.every for move in plan)
