"""A sampler is a short list of moves. This file names them, and binds each to the model and its tuning."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ._custom_proposal import custom_proposal
from ._moves import frames
from ._moves.candidates import Grid, Local, Source, Stratified
from ._moves.common import Info, Proposal, staying
from ._moves.conditional_smc import ConditionalSMC
from ._moves.exchange import exchange
from ._moves.filtering import filtered
from ._moves.frames import Frame, PriorFrame
from ._moves.line import along_line
from ._moves.mhaar import metropolis, mhaar
from ._moves.proposals import Gaussian, Steps, propose
from ._moves.rao_blackwell import rao_blackwell, refresh_only
from ._moves.subsampled import subsampled
from ._moves.transport import Carry, transport
from ._problem import Problem

Move = Callable[[Tensor, Proposal], tuple[Tensor, Info]]


class Entry(NamedTuple):
    """One move of the plan. It is made `repeats` times in the draws numbered `phase` modulo `every`."""

    kind: str
    group: int = -1
    candidates: str = ""
    count: int = 1  # type: ignore[assignment]
    #: The window's width in each coordinate, for candidates on a grid.
    widths: tuple[int, ...] = ()
    #: The groups that a transport carries along.
    carried: tuple[int, ...] = ()
    #: The block of parameters that it proposes, or -1 for none.
    block: int = -1
    repeats: int = 1
    every: int = 1
    phase: int = 0

    @property
    def key(self) -> str:
        """Moves with one key share their step sizes."""
        return f"{self.kind} {self.group} {self.candidates} {self.carried} {self.block}"

    @property
    def noisy(self) -> bool:
        """Whether the ratio stays random as the step goes to zero."""
        return self.kind in ("filter", "auxiliary")


@dataclass
class Tuning:
    """All that warm-up learns."""

    fit: Gaussian
    frames: list[Frame | None]
    plan: list[Entry] = field(default_factory=list)
    steps: dict[str, Steps] = field(default_factory=dict)


class Recipe(Protocol):
    """A fixed list of moves, in place of those that warm-up would choose."""

    def plan(self, problem: Problem) -> list[Entry]: ...

    def bind(self, problem: Problem, tuning: Tuning, entry: Entry) -> Move:
        """It may hand the kinds that it does not know to `standard_move`."""

    def describe(self, problem: Problem, entry: Entry) -> str: ...


def first_steps(problem: Problem, entry: Entry) -> Steps:
    options, block = problem.options, problem.blocks[entry.block]
    walk = 1.0 if options.step_size or not options.adapt else 2.0 / math.sqrt(block.stop - block.start)
    share = 0.5 if options.adapt and options.proposal == "auto" else 0.0
    return Steps(*problem.first_state.new_tensor([walk, 0.7, share]))


def proposal_for(problem: Problem, tuning: Tuning, entry: Entry, state: Tensor) -> tuple[Proposal, tuple]:
    """The proposal, and what step-size adaptation needs to know of it."""
    if entry.block < 0:
        return staying(state), ()
    if callable(problem.options.proposal):
        return custom_proposal(problem, problem.options.proposal, state), ()
    proposal, *details = propose(state, tuning.fit, problem.blocks[entry.block], tuning.steps[entry.key])
    return proposal, tuple(details)


def source_for(problem: Problem, tuning: Tuning, entry: Entry) -> Source:
    latents, frame, kind = problem.groups[entry.group], tuning.frames[entry.group], entry.candidates
    if kind in ("prior", "guide"):
        linear = kind == "prior" and latents.covered and latents.steps > 1
        return ConditionalSMC(latents, latents.markov(guided=kind == "guide"), entry.count, linear)
    assert frame is not None
    if kind == "grid":
        return Grid.around(latents, frame, list(entry.widths))
    if kind == "local":
        radius = torch.full_like(frame.base[0], 1 / math.sqrt(latents.width))
        if latents.steps > 1:
            radius = radius * (frame.base[frames.LOG_INNOVATION] - frame.base[frames.LOG_SCALE]).exp()
        return Local(latents, frame, entry.count, radius)
    if kind == "non-centred":
        return Stratified(latents, PriorFrame(latents, frame), entry.count)
    return Stratified(latents, frame.widened(latents) if kind == "wide" else frame, entry.count)


def bind(problem: Problem, tuning: Tuning, entry: Entry) -> Move:
    return (problem.recipe.bind if problem.recipe else standard_move)(problem, tuning, entry)


def _exchange_move(problem: Problem, entry: Entry, carry: Carry) -> Move:
    def move(state: Tensor, proposal: Proposal) -> tuple[Tensor, Info]:
        assert problem.simulator is not None
        if entry.block < 0 and problem.neighbours:
            proposal = staying(problem.neighbours(state, state, 1)[0][:, 0])
        return exchange(
            state, carry.along(state, proposal), problem.model.log_density, problem.simulator, entry.count
        )

    return move


def standard_move(problem: Problem, tuning: Tuning, entry: Entry) -> Move:
    options, density, kind = problem.options, problem.model.log_density, entry.kind
    carried = [(problem.groups[i], frame) for i in entry.carried if (frame := tuning.frames[i])]
    if kind == "exchange":
        return _exchange_move(problem, entry, Carry(carried))
    if kind == "neighbours":
        assert problem.neighbours is not None
        return functools.partial(mhaar, log_density=density, auxiliary=problem.neighbours, count=entry.count)
    if kind == "line":
        fit = tuning.fit
        scale = fit.root.norm(dim=1) if fit.root.dim() == 2 else fit.root
        return lambda state, _: along_line(state, density, fit.index, scale, entry.count)
    if kind == "auxiliary":
        size = sum(latents.group.size for latents, _ in carried)
        auxiliary = Carry(carried, 0.5 / math.sqrt(size))
        return functools.partial(mhaar, log_density=density, auxiliary=auxiliary, count=entry.count)
    if kind == "transport":
        if not carried:
            return functools.partial(metropolis, log_density=density)
        return functools.partial(transport, log_density=density, carry=Carry(carried))
    latents = problem.groups[entry.group]
    if kind == "filter":
        return functools.partial(filtered, latents=latents, count=entry.count)
    source = source_for(problem, tuning, entry)
    if entry.block < 0:
        return lambda state, _: refresh_only(state, latents, source)
    shared: dict = {"source": source, "midpoint": options.bridge == "midpoint", "refresh": options.refresh}
    if kind == "some paths":
        return functools.partial(
            subsampled, log_density=density, latents=latents, number=options.paths, **shared
        )
    return functools.partial(rao_blackwell, latents=latents, **shared)
