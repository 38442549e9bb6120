"""Measures how far a move takes the parameters and the latents, on copies of warm-up states."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._moves.common import Info, Proposal, staying
from .._moves.frames import LOG_SCALE
from .._moves.proposals import Steps, propose
from .._plan import Entry, Tuning, bind, proposal_for
from .._problem import Problem
from .menu import cost
from .step_size import Record, acceptance, new_record

_MICROSECONDS, _NUMBERS, _LEAST, _MOST = 1e5, 4_000_000, 32, 256
_PULLS = (1.0, 0.4, 0.15, 0.05)


class Result(NamedTuple):
    """Expected squared jumps: of a whitened parameter at the best step, and of each latent coordinate."""

    entry: Entry
    cost: float
    parameters: float
    latents: Tensor | None


def _batches(problem: Problem, entry: Entry, least: int, most: int) -> list[slice]:
    each = cost(problem, entry, 2) - cost(problem, entry, 1)
    count = min(max(int(_MICROSECONDS / each), least), most) // len(_PULLS) * len(_PULLS)
    size = max(1, int(5e3 / each))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


class Trials:
    """All moves meet the same states and the same proposals, which keeps chance out of the comparison."""

    def __init__(self, problem: Problem, tuning: Tuning, states: Tensor, chains: int) -> None:
        self.problem, self.tuning, self.chains = problem, tuning, chains
        count = min(max(_NUMBERS // states.shape[1], _LEAST), _MOST) // len(_PULLS) * len(_PULLS)
        # Each state meets every step size.
        self._states = states = states[torch.arange(count, device=states.device) // len(_PULLS) % len(states)]
        pull = states.new_tensor(_PULLS).repeat(count // len(_PULLS))[:, None]
        self._block = 0 if problem.blocks else -1
        if problem.blocks and not callable(problem.options.proposal):
            steps = Steps(pull, pull, torch.ones_like(pull))
            self._proposal, _, jump = propose(states, tuning.fit, problem.blocks[0], steps)
            # Half the drawn length and half the expected one: the first is noisy, the second flatters.
            self._lengths = 1 - (1 - pull[:, 0].square()).sqrt() + jump.square().mean(-1).clamp(max=6) / 2
        else:
            self._proposal = proposal_for(problem, tuning, Entry("", block=self._block), states)[0]
            self._lengths = torch.ones_like(pull[:, 0])

    def run(self, entry: Entry) -> Result:
        problem = self.problem
        move = bind(problem, self.tuning, entry._replace(block=self._block))
        latents = problem.groups[entry.group] if entry.group >= 0 else None
        batches = _batches(problem, entry, _LEAST, len(self._states))
        jumps, moved = [], []
        for batch in batches:
            new, info = move(self._states[batch], Proposal(*[part[batch] for part in self._proposal]))
            jumps.append(acceptance(info) * self._lengths[batch])
            if latents:
                before, after = latents.read(self._states[batch]), latents.read(new)
                relabelled = (before.round() != after.round()).to(before)
                moved.append(torch.where(latents.finite, relabelled, (after - before).square()).sum(0))
        best = float(torch.cat(jumps).reshape(-1, len(_PULLS)).mean(0).max()) if problem.blocks else 2.0
        spread = torch.stack(moved).sum(0) / batches[-1].stop if moved else None
        return Result(entry, cost(problem, entry, self.chains), best, spread)


def latent_times(problem: Problem, tuning: Tuning, results: list[Result]) -> list[float]:
    """Rough autocorrelation times of one group's latents under each move."""
    group = results[0].entry.group
    latents, frame = problem.groups[group], tuning.frames[group]
    jumps = torch.stack([result.latents for result in results if result.latents is not None])
    # Independent draws jump by twice the variance. A move that jumps further than the fit has found a mode.
    independent = jumps.amax(0)
    if frame is not None:
        independent = independent.maximum(2 * (2 * frame.base[LOG_SCALE]).exp() * ~latents.finite)
    counted = latents.present & (independent > 0)
    if not counted.any():
        return [1.0] * len(results)
    return (2 / (jumps[:, counted] / independent[counted]).mean(1).clamp(min=1e-4) - 1).tolist()


def first_record(problem: Problem, tuning: Tuning, entry: Entry, states: Tensor) -> Record:
    """Measures a noisy ratio at a step of zero."""
    if not entry.noisy:
        return new_record(torch.ones_like(states[0, 0]))
    move = bind(problem, tuning, entry)
    copies = torch.arange(64, device=states.device) % len(states)
    batches = [states[copies[batch]] for batch in _batches(problem, entry, 16, len(copies))]
    info = Info(*map(torch.cat, zip(*[move(batch, staying(batch))[1] for batch in batches])))
    offset = (
        info.log_ratio.nan_to_num(torch.nan, torch.nan, torch.nan).nanmedian().nan_to_num(0.0).clamp(max=0)
    )
    return new_record(acceptance(info, offset).mean().clamp(min=0.02), offset)
