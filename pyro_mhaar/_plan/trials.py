"""Measures how far a move takes the parameters and the latents, on copies of warm-up states."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, staying
from pyro_mhaar._core.proposals import Steps, propose
from pyro_mhaar._core.transforms.latents import LOG_SCALE
from pyro_mhaar._fitting.step_size import Record, acceptance, new_record
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning
from pyro_mhaar._samplers.base import GroupMove, Move, Situation
from pyro_mhaar._samplers.metropolis import Metropolis

from .binding import Binder, Function

# A trial's work, that of one batch in it, and the numbers that its states may take.
_MICROSECONDS, _BATCH_MICROSECONDS, _NUMBERS = 1e5, 5e3, 4_000_000
# Microseconds to compile one more move.
_COMPILING = 2.5e5
# The least and most states in a trial, and in the measure of a noisy ratio.
_LEAST, _MOST, _LEAST_NOISY, _MOST_NOISY = 32, 256, 16, 64
# The steps towards a fresh draw from the fit at which each move is tried.
_PCN_STEPS = (1.0, 0.4, 0.15, 0.05)
# The squared jump of independent draws from a standard normal.
_INDEPENDENT = 2.0


class Result(NamedTuple):
    """Expected squared jumps: of a whitened parameter at the best step, and of each latent coordinate."""

    move: Move
    cost: float
    parameters: float
    latents: Tensor | None


def _batches(problem: Problem, move: Move, least: int, most: int) -> list[slice]:
    each = move.cost(problem, 2, eager=True) - move.cost(problem, 1, eager=True)
    count = min(max(int(_MICROSECONDS / each), least), most) // len(_PCN_STEPS) * len(_PCN_STEPS)
    size = max(1, int(_BATCH_MICROSECONDS / each))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def _bound(problem: Problem, tuning: Tuning, move: Move, batches: list[slice], planned: bool) -> Function:
    """A move that is `planned` is compiled in any case. Another is if that takes less time than its trial."""
    work = sum(move.cost(problem, batch.stop - batch.start, eager=True) for batch in batches)
    return Binder(problem, tuning, planned or bool(problem.engine.choice) or work > _COMPILING).transition(
        move
    )


class Trials:
    """All moves meet the same states and the same proposals, which keeps chance out of the comparison."""

    def __init__(self, situation: Situation, states: Tensor) -> None:
        self.situation, (problem, tuning, *_) = situation, situation
        count = min(max(_NUMBERS // states.shape[1], _LEAST), _MOST) // len(_PCN_STEPS) * len(_PCN_STEPS)
        # Each state meets every step size.
        self._states = states = states[
            torch.arange(count, device=states.device) // len(_PCN_STEPS) % len(states)
        ]
        pcn_step = states.new_tensor(_PCN_STEPS).repeat(count // len(_PCN_STEPS))[:, None]
        self._block = 0 if problem.blocks else -1
        if problem.blocks and not callable(problem.options.proposal):
            steps = Steps(pcn_step, pcn_step, torch.ones_like(pcn_step))
            self._proposal, _, jump = propose(states, tuning.fit, problem.blocks[0], steps)
            # Half the drawn length and half the expected one: the first is noisy, the second flatters.
            self._lengths = 1 - (1 - pcn_step[:, 0].square()).sqrt() + jump.square().mean(-1).clamp(max=6) / 2
        else:
            self._proposal = Metropolis(block=self._block).propose(problem, tuning, states, None)[0]
            self._lengths = torch.ones_like(pcn_step[:, 0])

    def run(self, move: Move) -> Result:
        problem, tuning, chains, before = self.situation
        latents = move.latents(problem) if isinstance(move, GroupMove) else None
        batches = _batches(problem, move, _LEAST, len(self._states))
        form = move.but(block=self._block).form
        transition = _bound(problem, tuning, form, batches, any(other.form == form for other in before))
        jumps, moved = [], []
        for batch in batches:
            new, _, log_ratio = transition(self._states[batch], *[part[batch] for part in self._proposal])
            jumps.append(acceptance(log_ratio) * self._lengths[batch])
            if latents:
                old, after = latents.read(self._states[batch]), latents.read(new)
                relabelled = (old.round() != after.round()).to(old)
                moved.append(torch.where(latents.categorical, relabelled, (after - old).square()).sum(0))
        best = (
            float(torch.cat(jumps).reshape(-1, len(_PCN_STEPS)).mean(0).max())
            if problem.blocks
            else _INDEPENDENT
        )
        spread = torch.stack(moved).sum(0) / batches[-1].stop if moved else None
        return Result(move, move.cost(problem, chains), best, spread)


def latent_times(situation: Situation, group: int, results: list[Result]) -> list[float]:
    """Rough autocorrelation times of one group's latents under each move."""
    latents, affine_fit = situation.problem.groups[group], situation.tuning.affine_fits[group]
    jumps = torch.stack([result.latents for result in results if result.latents is not None])
    # A move that jumps further than the fit allows has found a mode.
    independent = jumps.amax(0)
    if affine_fit is not None:
        independent = independent.maximum(
            _INDEPENDENT * (2 * affine_fit.base[LOG_SCALE]).exp() * ~latents.categorical
        )
    counted = latents.present & (independent > 0)
    if not counted.any():
        return [1.0] * len(results)
    return (2 / (jumps[:, counted] / independent[counted]).mean(1).clamp(min=1e-4) - 1).tolist()


def first_record(problem: Problem, tuning: Tuning, move: Move, states: Tensor) -> Record:
    """Measures a noisy ratio at a step of zero."""
    if not move.noisy:
        return new_record(torch.ones_like(states[0, 0]))
    copies = torch.arange(_MOST_NOISY, device=states.device) % len(states)
    parts = _batches(problem, move, _LEAST_NOISY, len(copies))
    transition, batches = _bound(problem, tuning, move, parts, True), [states[copies[part]] for part in parts]
    info = Info(*map(torch.cat, zip(*[transition(batch, *staying(batch))[1:] for batch in batches])))
    finite = info.log_ratio.nan_to_num(torch.nan, torch.nan, torch.nan)
    offset = finite.nanmedian().nan_to_num(0.0).clamp(max=0)
    return new_record(acceptance(info.log_ratio, offset).mean().clamp(min=0.02), offset)
