"""Judges plans by short runs from warm-up states.

A plan's score is its counted work per effective sample of the slowest monitored quantity, in microseconds, so
lower is better.

A plan can mix well in the bulk and stick in a tail, which a short run from typical states would seldom visit.
So half of the chains start from the two ends of the slowest parameter's range. That overstates the time of a
plan that sticks there, which is the safer error.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._core.integrator import DIVERGENT
from pyro_mhaar._fitting.autocorrelation import squared_jumps, summed_time
from pyro_mhaar._fitting.step_size import StepSizes, new_record
from pyro_mhaar._problem.costs import HANDING_OVER
from pyro_mhaar._samplers.base import Evidence, Move, Situation

from .binding import Binder, counted
from .sweeps import Sweeps, leader, run_chains

# The work of one plan's run, if the budget allows. It trades warm-up time for a more reliable comparison.
_MICROSECONDS = 4e4
# Sweeps in a run, summed over its chains, that even a costly plan gets if the budget allows.
_ENOUGH_STEPS = 96
# Fewest sweeps of each chain. A plan that cannot afford so many gets no score.
_FEWEST_SWEEPS = 6
# Most sweeps of each chain, so that a cheap plan does not spend the whole budget.
_MOST_SWEEPS = 128
# Most sweeps in which a new move's step sizes adapt before its run.
_ADAPTING_SWEEPS = 24
# Microseconds of eager torch to adapt them after one sweep.
_AROUND_A_SWEEP = 200.0
# Most numbers in the states of a run. It bounds their memory.
_MOST_NUMBERS = 1 << 21
# Chains in a run in native code, where cost is proportional to their number.
_NATIVE_CHAINS = 4
# Chains in a run in eager torch, where a batch shares the overhead of each operation.
_EAGER_CHAINS = 16
# A run with fewer effective draws than `_ENOUGH_STEPS` may miss the places where a chain sticks. Its time is
# raised by this power of the shortfall. That must not depend on the time alone, or cheap sweeps would lose.
_CAUTION = 0.4
# A share of divergent trajectories that doubles a score. They mark a region that the plan cannot enter.
_DIVERGING = 0.005
# The longest autocorrelation time that a run can show, as a multiple of its own length.
_RESOLVED = 4


class _Run(NamedTuple):
    """Mean squared jumps by lag, the sweeps of all chains, and the share of those that diverged."""

    jumps: Tensor
    steps: int
    diverged: float
    #: The real parameters' autocorrelation time, with its slow components.
    summed: float


class Race:
    """The runs of one comparison."""

    def __init__(self, situation: Situation, evidence: Evidence) -> None:
        self._situation, self._evidence = situation, evidence
        #: The largest variance that any run has shown, since a slowly mixing chain underestimates it.
        self._variance = evidence.variance
        self._runs: dict[tuple[Move, ...], _Run] = {}
        #: Autocorrelation times that longer runs have shown, below which no estimate may fall.
        self._floors: dict[tuple[Move, ...], float] = {}
        #: The states with the least and the greatest value of the slowest parameter so far, if there is one.
        self._ends = evidence.states[:0]
        self._slowest = evidence.monitored.slowest_parameter(evidence.states)
        self._extend_range(evidence.states)

    def _extend_range(self, states: Tensor) -> None:
        if self._slowest is not None:
            states = torch.cat([self._ends, states])
            values = states[:, self._slowest]
            self._ends = states[torch.stack([values.argmin(), values.argmax()])]

    def _starts(self, chains: int) -> Tensor:
        """Typical states, and the two ends if there are chains enough."""
        ends = self._ends.repeat(chains // 4, 1)
        return torch.cat([self._evidence.spread(chains - len(ends)), ends])

    def _table(self, plan: Sequence[Move], binder: Binder, state: Tensor) -> StepSizes:
        """The plan's step sizes. Those of a new move are first adapted for a few sweeps from `state`."""
        problem, tuning, before = self._situation.problem, self._situation.tuning, self._situation.before
        known = {move.block: tuning.steps[move.key] for move in reversed(before) if move.block >= 0}
        moves = {move.key: move for move in plan if move.adapts}
        new = [key for key, move in moves.items() if key not in tuning.steps and not move.noisy]
        steps = {
            key: tuning.steps.get(key) or known.get(move.block) or move.first_steps(problem)
            for key, move in moves.items()
        }
        targets = {key: move.acceptance_target(problem) for key, move in moves.items()}
        sizes = StepSizes(steps, dict.fromkeys(new, new_record(state.new_ones(()))), targets, state)
        cost = binder.sweep_cost(plan, len(state)) + _AROUND_A_SWEEP
        count = int(min(problem.budget.room / 3 / cost, _ADAPTING_SWEEPS))
        # A noisy ratio's step must not adapt without its own record, so such a plan borrows its steps.
        if new and not binder.own_proposal and not any(move.noisy for move in plan):
            problem.budget.charge(count * cost)
            draw = Sweeps(binder, plan, sizes.rows, tallied=True).draw()
            for number in range(count):
                state, *_, tallies = draw(state, counted(draw, number), sizes.table)
                sizes.adapt(tallies.sum(0))
            sizes.adapt_shares()
            tuning.steps |= {key: sizes.steps[key] for key in new}
        return sizes

    def enter(self, plan: Sequence[Move]) -> bool:
        """Make the plan's run. Returns False if the budget is too short for one."""
        problem, monitored = self._situation.problem, self._evidence.monitored
        binder = Binder(problem, self._situation.tuning)
        chains = _NATIVE_CHAINS if problem.engine.native else _EAGER_CHAINS
        chains = min(chains, max(2, min(map(binder.batch, plan))))
        cost, state = binder.sweep_cost(plan, chains), self._starts(chains)
        sizes = self._table(plan, binder, self._evidence.spread(chains))
        count = min(max(_MICROSECONDS / cost, _ENOUGH_STEPS / chains), _MOST_SWEEPS)
        count = int(
            min(count, problem.budget.room / cost, max(_MOST_NUMBERS / state.numel(), _FEWEST_SWEEPS))
        )
        if count < _FEWEST_SWEEPS:
            return False
        problem.budget.charge(count * cost)
        states, log_ratios = run_chains(
            Sweeps(binder, plan, sizes.rows).draw(), state, sizes.table, count, problem.engine
        )
        self._extend_range(states.flatten(0, 1))
        values, steps = monitored.read(torch.cat([state[None], states])), count * chains
        self._variance = self._variance.maximum(values[1:].var((0, 1)) * (1 - steps**-0.5))
        # One divergence in a short run may be chance.
        diverged = max(int((log_ratios < DIVERGENT).sum()) - 1, 0) * leader(plan).is_hamiltonian / steps
        summed = summed_time(values[..., monitored.real])
        self._runs[tuple(plan)] = _Run(squared_jumps(values), steps, diverged, summed)
        return True

    def was_cut_short(self, plan: Sequence[Move]) -> bool:
        """Whether the budget gave the plan's run under half its sweeps, so that its score is mostly noise."""
        return 2 * self._runs[tuple(plan)].steps < _ENOUGH_STEPS

    def no_faster_than(self, plan: Sequence[Move], time: float) -> None:
        """Note an autocorrelation time, in sweeps, that the plan has shown outside the race."""
        self._floors[tuple(plan)] = time

    def time(self, plan: Sequence[Move]) -> float:
        """The plan's autocorrelation time in sweeps, with penalties for a short run and for divergences."""
        run = self._runs[tuple(plan)]
        first, every = (
            self._evidence.monitored.slowest(jumps, run.steps, self._variance)
            for jumps in (run.jumps[:1], run.jumps)
        )
        # Far beyond the run's length a time is noise, as when labels switch. The size of one step still
        # counts.
        time = max(min(max(every, run.summed), _RESOLVED * run.steps), first)
        time *= max(_ENOUGH_STEPS * time / run.steps, 1.0) ** _CAUTION
        return max(time, self._floors.get(tuple(plan), 1.0)) * (1 + run.diverged / _DIVERGING)

    def error(self, plan: Sequence[Move]) -> float:
        """The rough relative error of the plan's score."""
        return min(3 * (self.time(plan) / self._runs[tuple(plan)].steps) ** 0.5, 1.0)

    def score(self, plan: Sequence[Move]) -> float:
        """Microseconds per effective sample. Compare scores only after all runs: they share a variance."""
        problem, _, chains, bindings, *_ = self._situation
        time = self.time(plan)
        # If a draw can span many sweeps, Pyro's overhead is paid only once per effective sample.
        return bindings.sweep_cost(plan, chains) * time + HANDING_OVER * (
            1 if problem.chooses_sweeps else time
        )
