"""One-step trials that compare moves by expected squared jump distance (Pasarica and Gelman, 2010).

Each move is applied once to copies of warm-up states, to measure how far it takes the parameters and the
latents.
"""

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

# Budget for one trial. It trades warm-up time for precision.
_MICROSECONDS = 1e5
# Work in one batch of a trial. Splitting it into batches bounds its memory.
_BATCH_MICROSECONDS = 5e3
# Most numbers in a trial's states. It bounds their memory in a large model.
_NUMBERS = 4_000_000
# Microseconds to compile one more move. A trial that takes less runs in eager torch.
_COMPILING = 2.5e5
# Fewest states in a trial, so that even a costly move has several at each step size.
_LEAST = 32
# Most states in a trial, so that a cheap move does not spend the whole budget.
_MOST = 256
# Fewest states for measuring a noisy ratio. Fewer than in a trial, as it has only one step size.
_LEAST_NOISY = 16
# Most states for measuring a noisy ratio, to bound the cost.
_MOST_NOISY = 64
# The pCN steps at which each move is tried, since its best is not yet known. At 1 the proposal is
# independent.
_PCN_STEPS = (1.0, 0.4, 0.15, 0.05)
# The expected squared jump between independent standard normal draws: the benchmark for perfect mixing.
_INDEPENDENT = 2.0


class Result(NamedTuple):
    """A move's cost in microseconds, and its expected squared jumps.

    `parameters` is that of a whitened parameter at the best step size, and `latents` that of each latent
    coordinate.
    """

    move: Move
    cost: float
    parameters: float
    latents: Tensor | None


def _batches(problem: Problem, move: Move, least: int, most: int) -> list[slice]:
    """Split a trial into batches. It has as many states as the budget allows, from `least` to `most`."""
    each = move.cost(problem, 2, eager=True) - move.cost(problem, 1, eager=True)
    count = min(max(int(_MICROSECONDS / each), least), most) // len(_PCN_STEPS) * len(_PCN_STEPS)
    size = max(1, int(_BATCH_MICROSECONDS / each))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def _bound(problem: Problem, tuning: Tuning, move: Move, batches: list[slice], planned: bool) -> Function:
    """The move's transition, compiled if it is `planned` anyway or compiling takes less than its trial."""
    work = sum(move.cost(problem, batch.stop - batch.start, eager=True) for batch in batches)
    return Binder(problem, tuning, planned or bool(problem.engine.choice) or work > _COMPILING).transition(
        move
    )


class Trials:
    """Tries moves on the same states and proposals, which reduces the noise in comparing them."""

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
            # Average the drawn and expected squared lengths: the first is noisy, the second optimistic.
            self._lengths = 1 - (1 - pcn_step[:, 0].square()).sqrt() + jump.square().mean(-1).clamp(max=6) / 2
        else:
            self._proposal = Metropolis(block=self._block).propose(problem, tuning, states, None)[0]
            self._lengths = torch.ones_like(pcn_step[:, 0])

    def run(self, move: Move) -> Result:
        """Apply the move once to each trial state, and measure its jumps."""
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
    # Jumps larger than the fitted variance allows mean that a move has found another mode.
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
    """The move's initial adaptation record. For a noisy ratio, it has the acceptance rate at step zero."""
    if not move.noisy:
        return new_record(torch.ones_like(states[0, 0]))
    copies = torch.arange(_MOST_NOISY, device=states.device) % len(states)
    parts = _batches(problem, move, _LEAST_NOISY, len(copies))
    transition, batches = _bound(problem, tuning, move, parts, True), [states[copies[part]] for part in parts]
    info = Info(*map(torch.cat, zip(*[transition(batch, *staying(batch))[1:] for batch in batches])))
    finite = info.log_ratio.nan_to_num(torch.nan, torch.nan, torch.nan)
    offset = finite.nanmedian().nan_to_num(0.0).clamp(max=0)
    return new_record(acceptance(info.log_ratio, offset).mean().clamp(min=0.02), offset)
