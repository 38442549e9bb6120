"""A batch of chains on one model: the state, the tuning, and one draw at a time."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._audit.auditor import DEAR, Auditor, Mismatch
from pyro_mhaar._model import progress
from pyro_mhaar._model.aside import aside
from pyro_mhaar._model.density.slow import SlowModel
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._model.sites.slips import given_values
from pyro_mhaar._model.sites.survey import Survey
from pyro_mhaar._moves.common import Info
from pyro_mhaar._moves.proposals import Gaussian

from .checks.signs import Signs
from .explain import explain
from .memory import check_memory
from .options import Options
from .plan.choosing import Recipe
from .problem import Problem
from .protocol import Output
from .start import find_starts, repair
from .sweeper import Sweeper
from .warmup import schedule

# The audit's share of the work: at the states visited, and at hard points at the start and in mid warm-up.
_VISITED_SHARE, _HARD_SHARE = 0.02, 0.01
# The least microseconds for hard points, and the fewest draws between two audits.
_LEAST_HARD, _LEAST_INTERVAL = 3e4, 64


class Sampler:
    """`given` has an entry for each chain: unconstrained starting values for some sites, or for none."""

    def __init__(
        self,
        program: Program,
        options: Options,
        warmup_steps: int,
        given: Sequence[Mapping[str, Tensor]],
        recipe: Recipe | None = None,
    ) -> None:
        self.warmup_steps, self.done, self.recipe = warmup_steps, 0, recipe
        self._pinned = bool(given[0] or given_values(options.init_strategy))
        problem = Problem.analyse(program, options, given[0], exchange=recipe is None)
        check_memory(problem, len(given))
        self.outputs: Mapping[str, Output] = {
            name: Output(site.shape, site.dtype) for name, site in problem.layout.sites.items()
        }
        self.state = find_starts(problem, given)
        if problem.simulator:
            problem.simulator.check(self.state[0])
        self._take_up(problem, self.state[0])
        progress.doing("checking the record against Pyro")
        if problem.auditor.cost < DEAR and not self.slow_reason:
            self._audit(lambda auditor: auditor.hard(self.state[0], problem.layout.prior[1], _LEAST_HARD))

    def _take_up(self, problem: Problem, start: Tensor) -> None:
        """Sample this form of the problem from now on, with what is left of warm-up."""
        with problem.exploring():
            problem.find_ties(start)
        self.problem, self.slow_reason = problem, problem.slow_reason
        #: The draw at which that began, and a state of positive density then.
        self._since, self._start = self.done, start
        left = max(self.warmup_steps - self.done, 0) * problem.options.adapt
        self._sweeper = Sweeper(problem, schedule.of_length(left), self.recipe)
        self.tuner = self._sweeper.tuner
        self.tuner.pinned = self._pinned
        self._signs = Signs(problem, self.state)
        self.watch, self._interval = self._signs.watch, 0

    @property
    def sweeper(self) -> Sweeper:
        # Tuned on first use: Pyro also sets a kernel up just to ask for its transforms.
        if not self.tuner.plan:
            progress.doing("beginning warm-up")
            self.tuner.begin(self.state)
        return self._sweeper

    def _audit(self, check: Callable[[Auditor], None]) -> None:
        try:
            check(self.problem.auditor)
        except Mismatch as mismatch:
            if self.done > self.warmup_steps:
                raise mismatch.after_warm_up() from None
            with torch.inference_mode(False), torch.no_grad():
                scales = self.tuner.tuning.scales(self.problem) if self.tuner.plan else None
                problem = self.problem.slowed(mismatch)
                self.state = torch.stack([repair(problem, state.clone(), {}) for state in self.state])
                self._take_up(problem, self.state[0])
                if scales is not None:
                    self.tuner.begin(self.state, torch.where(scales > 0, scales, 1.0)[problem.index])

    def _audit_when_due(self, before: Tensor) -> None:
        done, tuner, chains = self.done, self.tuner, len(self.state)
        state = self.state[done % chains]
        # The slow path has no record to be wrong, and a simulator may take for ever at a hard point.
        if done in (1, self.warmup_steps // 2) and not self.slow_reason:
            # The plan now has the views that it will use, and by mid warm-up the chains are in the bulk.
            work = max(_HARD_SHARE * self.warmup_steps * tuner.sweep_cost(chains), _LEAST_HARD / 3)
            spread = self.problem.layout.prior[1] if done == 1 else 2 * tuner.tuning.scales(self.problem)
            if done > 1 or any(group.built_carried or group.built_markov for group in self.problem.groups):
                self._audit(lambda auditor: auditor.hard(state, spread, work, seed=done))
        if not self._interval or tuner.adapting and done % _LEAST_INTERVAL == 0:
            self._interval = math.ceil(
                self.problem.auditor.cost / (_VISITED_SHARE * tuner.sweep_cost(chains) * _LEAST_INTERVAL)
            )
        if tuner is self.tuner and (
            done == self.warmup_steps or done % (self._interval * _LEAST_INTERVAL) == 0
        ):
            self._audit(lambda auditor: auditor.visited(state, before[(done + 1) % chains], seed=done))

    @torch.inference_mode()
    def step(self) -> Info:
        sweeper, before = self.sweeper, self.state
        sweeper.compile_when_tuned(before)
        self.state, info = sweeper.sweep(before, self.done)
        self.done += 1
        if self.tuner.adapting:
            self.state = sweeper.learn(self.state)
        self._audit_when_due(before)
        if self.done == self.warmup_steps:
            self.sweeper.settle(self.state)
            self.sweeper.compile_when_tuned(self.state)
            self._signs.begin(self.state)
        elif self.done > self.warmup_steps:
            self._signs.add(self.state, self.tuner.tuning.modes if self.tuner.plan else None)
        return info

    def reader(self, names: list[str]) -> Callable[[], Tensor]:
        # The audit may replace the model.
        reader_of = functools.lru_cache(1)(lambda model: model.reader(names))
        reader_of(self.problem.model)
        return lambda: reader_of(self.problem.model)(self.state).clone()

    def restart(self, values: Mapping[str, Tensor]) -> None:
        layout = self.problem.layout
        state = Survey(layout, lambda site: values.get(site["name"])).run(self.problem.program)[1]
        self.state = (state + layout.tensor(layout.discrete) * (torch.rand_like(state) - 0.5))[None]

    def step_size(self) -> float:
        return self.sweeper.step_size()

    def concerns(self) -> list[str]:
        modes = self.tuner.tuning.modes if self.tuner.plan else None
        return self.tuner.findings + self._signs.concerns(self.done - self.warmup_steps, modes)

    def explain(self) -> str:
        return explain(self.problem, self.tuner.plan)

    def state_dict(self) -> dict[str, Any]:
        own = {"done": self.done, "state": self.state, "since": self._since, "start": self._start}
        own |= {"slow": self.slow_reason, "interval": self._interval}
        return own | self._signs.state_dict() | self.sweeper.tuner.state_dict()

    @torch.inference_mode()
    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        problem, self.state = self.problem, saved["state"]
        with torch.inference_mode(False), torch.no_grad():
            if saved["slow"] and not self.slow_reason:
                slow = SlowModel(problem.program, problem.layout, saved["slow"])
                problem = Problem(problem.program, problem.options, slow, problem.first_state)
            if problem is not self.problem or saved["since"] != self._since:
                self.done = saved["since"]
                self._take_up(problem, saved["start"].clone())
        self.done, self._interval = saved["done"], saved["interval"]
        if self.tuner.fits(saved):
            self._signs.load_state_dict(saved)
            self._sweeper.load_state_dict(saved)
            return
        # Another release, or the model as it was then written, had another structure. The moves begin anew.
        with aside():
            self._take_up(problem, self._start)
            old, scales = Gaussian(**saved["fit"]), problem.layout.prior[1].clamp(max=1)
            self.tuner.begin(self.state.clone(), scales.index_copy(0, old.index, old.scale)[problem.index])
