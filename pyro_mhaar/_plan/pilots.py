"""Compares whole plans by short pilot runs from warm-up states.

A plan's score is its estimated work per effective sample of the slowest monitored quantity. Every plan gets
part of a run, and only those that might win get the rest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._engine.native.functions import Function as Native
from pyro_mhaar._engine.native.functions import new_seed
from pyro_mhaar._fitting.autocorrelation import squared_jumps
from pyro_mhaar._fitting.step_size import StepSizes
from pyro_mhaar._problem.costs import HANDING_OVER
from pyro_mhaar._samplers.base import Evidence, Move, Situation, plan_cost

from .binding import Binder, counted
from .sweeps import Sweeps

# Budget for one pilot run. It trades warm-up time for a more reliable comparison.
_MICROSECONDS = 6e4
# Fewest sweeps in a run, summed over its chains, so that even a costly plan gets a usable estimate.
_FEWEST_STEPS = 96
# Most sweeps of each chain, so that a cheap plan does not spend the whole budget.
_MOST_SWEEPS = 1024
# Most numbers in the states of a run. It bounds their memory.
_MOST_NUMBERS = 1 << 21
# Chains in a run in native code, where cost is proportional to their number.
_NATIVE_CHAINS = 4
# Chains in a run in eager torch, where a batch shares the overhead of each operation.
_EAGER_CHAINS = 16
# Power to which an estimated autocorrelation time is raised. A short run misses the places where a chain
# sticks, and the more so the slower it mixes.
_CAUTION = 1.4
# The share of a run that every plan gets, which is enough to rule most of them out.
_GLANCE = 0.3
# A plan within this factor of the best gets the rest of its run, since a partial run's score is noisy.
_DOUBT = 1.4


class _Run(NamedTuple):
    """A pilot run so far: its last state, monitored values, and their mean squared jumps by lag.

    `steps` counts the sweeps of all chains, and `whole` says whether the run is complete.
    """

    state: Tensor
    values: Tensor
    jumps: Tensor
    steps: int
    whole: bool


class Pilots:
    """Makes and caches the pilot runs of one warm-up window."""

    def __init__(self, situation: Situation, evidence: Evidence) -> None:
        self._situation, self._evidence = situation, evidence
        self._binder = Binder(situation.problem, situation.tuning)
        #: The largest variance that any run has shown, since a slowly mixing chain underestimates it.
        self._variance = evidence.variance
        self._runs: dict[tuple[Move, ...], _Run] = {}

    def _table(self, plan: Sequence[Move]) -> StepSizes:
        """The plan's step sizes. A new move borrows those of an earlier move of the same block."""
        problem, tuning, _, before = self._situation
        known = {move.block: tuning.steps[move.key] for move in reversed(before) if move.block >= 0}
        steps = {
            move.key: tuning.steps.get(move.key) or known.get(move.block) or move.first_steps(problem)
            for move in plan
            if move.adapts
        }
        return StepSizes(steps, {}, {}, problem.first_state)

    def glance(self, plan: Sequence[Move]) -> None:
        """Make the first part of the plan's run, unless it has begun."""
        if tuple(plan) not in self._runs:
            self._advance(plan, _GLANCE)

    def _advance(self, plan: Sequence[Move], share: float) -> None:
        """Continue the plan's run until `share` of it is done."""
        problem, monitored, sizes = self._situation.problem, self._evidence.monitored, self._table(plan)
        chains = _NATIVE_CHAINS if problem.engine.native else _EAGER_CHAINS
        chains = min(chains, max(2, min(move.batch(problem) for move in plan)))
        if (before := self._runs.get(tuple(plan))) is None:
            state = self._evidence.spread(chains)
            seen = [monitored.read(state)[None]]
        else:
            state, seen = before.state, [before.values]
        least, made = _FEWEST_STEPS // chains, len(seen[0]) - 1
        whole = min(_MICROSECONDS / plan_cost(problem, plan, chains), _MOST_NUMBERS / state.numel())
        whole = min(max(int(whole), least), _MOST_SWEEPS)
        count = min(max(int(share * whole), 2 * least // 3), whole) - made
        draw = Sweeps(self._binder, plan, sizes.rows).draw()
        arguments = [state, counted(draw, made), sizes.table]
        if isinstance(draw, Native) and (program := draw.native(arguments)):
            states = program.steps(arguments, new_seed(), 0, count, 2, problem.engine.threads)[0]
            arguments[0] = states[-1].clone()
            seen.append(monitored.read(states))
        else:
            for _ in range(count):
                arguments[:2] = draw(*arguments)[:2]
                seen.append(monitored.read(arguments[0])[None])
        values, steps = torch.cat(seen), (made + count) * chains
        self._variance = self._variance.maximum(values[1:].var((0, 1)) * (1 - steps**-0.5))
        self._runs[tuple(plan)] = _Run(
            arguments[0], values, squared_jumps(values), steps, made + count == whole
        )

    def score(self, plan: Sequence[Move]) -> float:
        """Microseconds per effective sample. Compare scores only after all runs: they share a variance."""
        if tuple(plan) not in self._runs:
            self._advance(plan, 1.0)
        (problem, _, chains, _), run = self._situation, self._runs[tuple(plan)]
        cost = plan_cost(problem, plan, chains)
        time = self._evidence.monitored.slowest(run.jumps, run.steps, self._variance) ** _CAUTION
        # If a draw can span many sweeps, Pyro's overhead is paid only once per effective sample.
        return cost * time + HANDING_OVER * (1 if problem.chooses_sweeps else time)

    def best(self, plans: Sequence[list[Move]], margin: float) -> list[Move]:
        """Return the first plan, unless another is better by the factor `margin`."""
        if len(plans) == 1:
            return plans[0]
        for plan in plans:
            self.glance(plan)

        def rank(plan: list[Move]) -> float:
            doubt = 1 if self._runs[tuple(plan)].whole else _DOUBT
            return self.score(plan) * (1 if plan is plans[0] else margin) / doubt

        while not self._runs[tuple(winner := min(plans, key=rank))].whole:
            self._advance(winner, 1.0)
        return winner
