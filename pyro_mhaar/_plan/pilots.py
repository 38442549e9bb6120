"""Compares whole plans by short runs: the work for an effective draw of the slowest parameter."""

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

# Microseconds for one run; its least steps in all chains, its most sweeps, and the most numbers in them; its
# chains on each engine.
_MICROSECONDS, _FEWEST_STEPS, _MOST_SWEEPS, _MOST_NUMBERS = 6e4, 96, 1024, 1 << 21
_NATIVE_CHAINS, _EAGER_CHAINS = 4, 16
# A short run misses the places where a chain sticks, and the more so the slower it mixes.
_CAUTION = 1.4
# The share of a run that every plan gets. Those that are then within this factor of the best get the rest.
_GLANCE, _DOUBT = 0.3, 1.4


class _Run(NamedTuple):
    """Where the chains are, their judged values so far, and those values' squared jumps in so many steps."""

    state: Tensor
    values: Tensor
    jumps: Tensor
    steps: int
    whole: bool


class Pilots:
    def __init__(self, situation: Situation, evidence: Evidence) -> None:
        self._situation, self._evidence = situation, evidence
        self._binder = Binder(situation.problem, situation.tuning)
        #: A chain that mixes slowly understates it, so it is the largest that any run has shown.
        self._variance = evidence.variance
        self._runs: dict[tuple[Move, ...], _Run] = {}

    def _table(self, plan: Sequence[Move]) -> StepSizes:
        """A move that is new takes the steps of another with its block."""
        problem, tuning, _, before = self._situation
        known = {move.block: tuning.steps[move.key] for move in reversed(before) if move.block >= 0}
        steps = {
            move.key: tuning.steps.get(move.key) or known.get(move.block) or move.first_steps(problem)
            for move in plan
            if move.adapts
        }
        return StepSizes(steps, {}, {}, problem.first_state)

    def glance(self, plan: Sequence[Move]) -> None:
        """A part of the run, which is enough to rule most plans out."""
        if tuple(plan) not in self._runs:
            self._advance(plan, _GLANCE)

    def _advance(self, plan: Sequence[Move], share: float) -> None:
        """Go on until so much of the plan's run is made."""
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
        """Microseconds for an effective draw. Scores can be compared once all their runs are made."""
        if tuple(plan) not in self._runs:
            self._advance(plan, 1.0)
        (problem, _, chains, _), run = self._situation, self._runs[tuple(plan)]
        cost = plan_cost(problem, plan, chains)
        time = self._evidence.monitored.slowest(run.jumps, run.steps, self._variance) ** _CAUTION
        # Where a draw may have many sweeps, an effective one is handed over only once.
        return cost * time + HANDING_OVER * (1 if problem.chooses_sweeps else time)

    def best(self, plans: Sequence[list[Move]], margin: float) -> list[Move]:
        """The first, unless another is better by that factor."""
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
