"""Measures how far a move takes the parameters and the latents, on copies of warm-up states."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._moves.common import staying
from .._moves.frames import LOG_SCALE
from .._moves.proposals import Steps, propose
from .._plan import Entry, Tuning, bind, proposal_for
from .._problem import Problem
from .menu import cost
from .step_size import acceptance

_MICROSECONDS = 1.2e5
_PULLS = (1.0, 0.4, 0.15, 0.05)


class Result(NamedTuple):
    """Expected squared jumps: of a whitened parameter at the best step, and of each latent coordinate."""

    entry: Entry
    cost: float
    parameters: float
    latents: Tensor | None


def _batches(problem: Problem, entry: Entry, states: Tensor, least: int, most: int) -> list[Tensor]:
    each = cost(problem, entry, 2) - cost(problem, entry, 1)
    count = min(max(int(_MICROSECONDS / each), least), most) // len(_PULLS) * len(_PULLS)
    # Each state meets every step size.
    index = torch.arange(count, device=states.device) // len(_PULLS) % len(states)
    return list(states[index].split(max(1, int(1e4 / each))))


def run_trial(problem: Problem, tuning: Tuning, entry: Entry, states: Tensor, chains: int) -> Result:
    entry_with_block = entry._replace(block=0 if problem.blocks else -1)
    move, latents = (
        bind(problem, tuning, entry_with_block),
        problem.groups[entry.group] if entry.group >= 0 else None,
    )
    batches = _batches(problem, entry, states, 16, 384)
    count = sum(map(len, batches))
    pulls = (
        states.new_tensor(_PULLS)
        .repeat(count // len(_PULLS))[:, None]
        .split([len(batch) for batch in batches])
    )
    jumps, moved = [], []
    for batch, pull in zip(batches, pulls):
        if problem.blocks and not callable(problem.options.proposal):
            proposal, _, jump = propose(
                batch, tuning.fit, problem.blocks[0], Steps(pull, pull, torch.ones_like(pull))
            )
        else:
            proposal, jump = proposal_for(problem, tuning, entry_with_block, batch)[0], pull
        new, info = move(batch, proposal)
        # The expected length, not the drawn one, keeps chance out of the comparison.
        length = 2 - 2 * (1 - pull[:, 0].square()).sqrt()
        jumps.append(acceptance(info) * (length + jump.square().mean(-1).clamp(max=6)) / 2)
        if latents:
            before, after = latents.read(batch), latents.read(new)
            relabelled = (before.round() != after.round()).to(before)
            moved.append(torch.where(latents.finite, relabelled, (after - before).square()).sum(0))
    best = float(torch.cat(jumps).reshape(-1, len(_PULLS)).mean(0).max()) if problem.blocks else 2.0
    return Result(
        entry, cost(problem, entry, chains), best, torch.stack(moved).sum(0) / count if moved else None
    )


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


def ceiling(problem: Problem, tuning: Tuning, entry: Entry, states: Tensor) -> Tensor:
    """The acceptance rate of a step of zero."""
    if not entry.noisy:
        return torch.ones_like(states[0, 0])
    move = bind(problem, tuning, entry)
    rates = [acceptance(move(batch, staying(batch))[1]) for batch in _batches(problem, entry, states, 8, 64)]
    return torch.cat(rates).mean().clamp(min=0.02)
