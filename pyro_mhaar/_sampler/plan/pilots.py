"""Compares whole plans by short runs: the work for an effective draw of the slowest parameter."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_mhaar._engine.native.functions import Function as Native
from pyro_mhaar._engine.native.functions import new_seed
from pyro_mhaar._sampler.binding import Binder, counted
from pyro_mhaar._sampler.costs import HANDING_OVER
from pyro_mhaar._sampler.fitting.forgetting import squared_jumps
from pyro_mhaar._sampler.fitting.step_size import StepSizes
from pyro_mhaar._sampler.kinds.base import Evidence, Move, Situation, plan_cost
from pyro_mhaar._sampler.sweeps import Sweeps

# Microseconds for one run; its least steps in all chains, its most sweeps, and the most numbers in them; its
# chains on each engine.
_MICROSECONDS, _FEWEST_STEPS, _MOST_SWEEPS, _MOST_NUMBERS = 6e4, 96, 1024, 1 << 21
_NATIVE_CHAINS, _EAGER_CHAINS = 4, 16
# A short run misses the places where a chain sticks, and the more so the slower it mixes.
_CAUTION = 1.4


class Pilots:
    def __init__(self, situation: Situation, evidence: Evidence) -> None:
        self._situation, self._evidence = situation, evidence
        self._binder = Binder(situation.problem, situation.tuning)
        #: A chain that mixes slowly understates it, so it is the largest that any run has shown.
        self._variance = evidence.variance
        self._jumps: dict[tuple[Move, ...], tuple[Tensor, int]] = {}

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

    def run(self, plan: Sequence[Move]) -> None:
        if tuple(plan) in self._jumps:
            return
        problem, judged, sizes = self._situation.problem, self._evidence.judged, self._table(plan)
        chains = _NATIVE_CHAINS if problem.engine.native else _EAGER_CHAINS
        chains = min(chains, max(2, min(move.batch(problem) for move in plan)))
        count = max(int(_MICROSECONDS / plan_cost(problem, plan, chains)), _FEWEST_STEPS // chains)
        state, sweeps = self._evidence.spread(chains), Sweeps(self._binder, plan, sizes.rows)
        draw = sweeps.draw()
        arguments = [state, counted(draw, 0), sizes.table]
        count, seen = (
            min(count, _MOST_SWEEPS, max(_MOST_NUMBERS // state.numel(), _FEWEST_STEPS // chains)),
            [judged.read(state)[None]],
        )
        if isinstance(draw, Native) and (program := draw.native(arguments)):
            seen.append(
                judged.read(program.steps(arguments, new_seed(), 0, count, 2, problem.engine.threads)[0])
            )
        else:
            for _ in range(count):
                arguments[:2] = draw(*arguments)[:2]
                seen.append(judged.read(arguments[0])[None])
        values = torch.cat(seen)
        self._variance = self._variance.maximum(values[1:].var((0, 1)) * (1 - (count * chains) ** -0.5))
        self._jumps[tuple(plan)] = squared_jumps(values), count * chains

    def score(self, plan: Sequence[Move]) -> float:
        """Microseconds for an effective draw. Scores can be compared once all their runs are made."""
        self.run(plan)
        problem, _, chains, _ = self._situation
        cost, time = (
            plan_cost(problem, plan, chains),
            self._evidence.judged.slowest(*self._jumps[tuple(plan)], self._variance),
        )
        time **= _CAUTION
        # Where a draw may have many sweeps, an effective one is handed over only once.
        return cost * time + HANDING_OVER * (1 if problem.chooses_sweeps else time)

    def best(self, plans: Sequence[list[Move]], margin: float) -> list[Move]:
        """The first, unless another is better by that factor."""
        if len(plans) == 1:
            return plans[0]
        for plan in plans:
            self.run(plan)
        return min(plans, key=lambda plan: self.score(plan) * (1 if plan is plans[0] else margin))
