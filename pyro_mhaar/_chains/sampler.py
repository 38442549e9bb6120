"""The sampler for a model of fixed size: runs a batch of chains through warm-up and sampling.

It also schedules the audits, which check the recorded model against Pyro, and native code against torch. If
the record fails one during warm-up, the chains go on by the slow path, which runs the model in Pyro.
"""

import functools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._audit.auditor import EXPENSIVE_AUDIT, Auditor, Mismatch
from pyro_mhaar._core.acceptance import Info
from pyro_mhaar._core.mixture import Mixture
from pyro_mhaar._diagnostics.run_diagnostics import RunDiagnostics
from pyro_mhaar._engine.native.cuda.gpu import Outlook
from pyro_mhaar._engine.native.functions import Function as Native
from pyro_mhaar._engine.native.functions import new_seed
from pyro_mhaar._fitting.shortcuts import REPAYS
from pyro_mhaar._model import progress
from pyro_mhaar._model.density.loading import Model
from pyro_mhaar._model.density.slow import SlowModel
from pyro_mhaar._model.isolation import forked_generator, without_collecting
from pyro_mhaar._model.sites.layout import Output
from pyro_mhaar._model.sites.lint import given_values
from pyro_mhaar._model.sites.survey import Survey
from pyro_mhaar._plan.binding import Binder
from pyro_mhaar._plan.rules import Recipe
from pyro_mhaar._plan.sweeps import leader
from pyro_mhaar._problem.costs import HANDING_OVER
from pyro_mhaar._problem.memory import check_memory
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.stored_tuning import stamped, try_to_load
from pyro_mhaar._warmup import schedule

from .explain import explain
from .start import find_starts, repair
from .sweeper import Sweeper

# The share of the work for audits at visited states. It trades speed against catching a fault early.
_VISITED_SHARE = 0.02
# The share of warm-up's work for an audit at hard (extreme) points, at its start and again half-way.
_HARD_SHARE = 0.01
#: Microseconds for hard points at set-up, so that even a short run is checked. A third is the least later on.
LEAST_HARD = 3e4
# Audits fall on multiples of this many draws, so that they seldom interrupt the chains.
_LEAST_INTERVAL = 64
# The factor by which the gaps between the first audits of native draws grow, until they reach the usual gap.
_EARLY = 8
# After this many audits at the usual gap, the gap is this many times as long. Each finds less that is new.
_LATE = 4
# The cost of replaying a native sweep in torch, in eager sweeps. It enters the spacing of the audits.
_REPLAY = 6
# A cap on an eager sweep's microseconds in the audit's budgets, or a costly model would be audited too much.
_EXPENSIVE_SWEEP = 3000.0
# The seconds that a block of draws aims to take, which keeps Ctrl-C and the progress bar prompt.
_BLOCK_SECONDS = 0.05
# The most draws in a block. Longer blocks would save little more of the overhead of a call.
_BLOCK_DRAWS = 2048
#: The most numbers in a block's draws, which bounds its memory.
BLOCK_NUMBERS = 1 << 21
# The same on a GPU, where a batch is larger and so is the cost of handling a block.
_GPU_BLOCK_NUMBERS = 1 << 24
#: An odd number of 63 bits, whose multiples spread the seeds of successive calls.
SEED_STEP = 0x4F1B_BCDC_BFA5_3E0B


class Sampler:
    """A batch of chains on a model of fixed size. It implements the `Chains` protocol.

    `given` has an entry for each chain: unconstrained starting values for some sites, or for none.
    """

    #: The value of `_loop_views` when set-up ran its audit.
    _views_checked = 0

    def __init__(
        self,
        problem: Problem,
        warmup_steps: int,
        given: Sequence[Mapping[str, Tensor]],
        recipe: Recipe | None = None,
    ) -> None:
        self.warmup_steps, self.done, self.recipe = warmup_steps, 0, recipe
        self._pinned = bool(given[0] or given_values(problem.options.init_strategy))
        check_memory(problem, len(given))
        self.outputs: Mapping[str, Output] = {
            name: Output(site.shape, site.dtype) for name, site in problem.layout.sites.items()
        }
        self.derived: Mapping[str, Output] = problem.layout.derived
        self.state = find_starts(problem, given)
        #: The latest block of draws, if it had several; the draws in the next; and their seed in native code.
        self._block: Tensor | None = None
        self._length = 1
        self._seed: int | None = None
        #: The sites whose draws are kept, if not all; and whether the latest block has stale latents.
        self._kept: list[str] | None = None
        self._stale = False
        if problem.simulator:
            problem.simulator.check(self.state[0])
        self._take_up(problem, self.state[0])
        progress.doing("checking the record against Pyro")
        if problem.auditor.cost < EXPENSIVE_AUDIT and not self.slow_reason:
            self._audit(lambda auditor: auditor.hard(self.state[0], problem.layout.prior[1], LEAST_HARD))
            self._views_checked = self._loop_views()

    def _loop_views(self) -> int:
        """The number of step-by-step forms of the model's series built so far. Each needs an audit."""
        return sum(len(group.built_carried) + len(group.built_markov) for group in self.problem.groups)

    def _take_up(self, problem: Problem, start: Tensor) -> None:
        """Sample this form of the problem from now on, with what is left of warm-up."""
        with problem.exploring():
            problem.find_ties(start)
        self.problem, self.slow_reason = problem, problem.slow_reason
        #: The draw at which this problem was taken up, and a state of positive density then.
        self._since, self._start = self.done, start
        left = max(self.warmup_steps - self.done, 0) * problem.options.adapt
        self._sweeper = Sweeper(problem, schedule.of_length(left), self.recipe)
        self.tuner = self._sweeper.tuner
        self.tuner.pinned = self._pinned
        self._leave_out_unread()
        #: The native sweeps in a draw, and the draws to the first audit and between later ones.
        self._gaps: tuple[int, ...] | None = None
        self._repaid_at: int | None = None

    def keep(self, names: list[str]) -> None:
        self._kept = names
        self._leave_out_unread()

    def _leave_out_unread(self) -> None:
        """Spare the draws and the diagnostics the latents that HMC sums out, unless those are kept.

        Counts are summed out only by some plans, so call it again once the plan is settled.
        """
        problem, unread = self.problem, []
        if self._kept is not None and problem.learns_from_states and problem.marginal:
            unread = problem.marginal.unread_by(self._kept)
        self._sweeper.lazy = bool(unread)
        watched = not (self.tuner.plan and self._sweeper.leaves_stale)
        self.watch = RunDiagnostics(problem, self.state, [] if watched else unread)

    @property
    def sweeper(self) -> Sweeper:
        # Tuned on first use: Pyro also sets a kernel up just to ask for its transforms.
        if not self.tuner.plan:
            progress.doing("beginning warm-up")
            with torch.inference_mode(), self.problem.at_work(len(self.state)):
                self.state = self._sweeper.begin(self.state)
        return self._sweeper

    def _audit(self, check: Callable[[Auditor], object]) -> None:
        """Run `check`. On a mismatch, switch to the slow path during warm-up, and raise after it."""
        try:
            check(self.problem.auditor)
        except Mismatch as mismatch:
            if self.done > self.warmup_steps:
                raise mismatch.after_warm_up() from None
            with torch.inference_mode(False), torch.no_grad():
                scales = self.tuner.tuning.scales(self.problem) if self.tuner.plan else None
                problem = self.problem.slowed(mismatch)
                states = self.problem.model.outward(self.state.clone())
                if self._block is not None:  # it has yet to be read, and by the new model
                    self._block = self.problem.model.outward(self._block.clone())
                self.state = torch.stack([repair(problem, state.clone(), {}) for state in states])
                self._take_up(problem, self.state[0])
                if scales is not None:
                    self.state = self._sweeper.begin(
                        self.state, torch.where(scales > 0, scales, 1.0)[problem.index]
                    )

    def _audit_when_due(self, before: Tensor) -> None:
        """Run the audits that fall on this draw. `before` is the state before the latest step."""
        done, tuner, chains = self.done, self.tuner, len(self.state)
        state = self.state[done % chains]
        # The slow path has no record to be wrong, and a simulator may take for ever at a hard point.
        if done in (1, self.warmup_steps // 2) and not self.slow_reason:
            # The plan has now built the forms of the model that it uses. By mid warm-up the chains are in the
            # bulk.
            work = max(
                _HARD_SHARE
                * self.warmup_steps
                * min(tuner.sweep_cost(chains, eager=True), chains * _EXPENSIVE_SWEEP),
                LEAST_HARD / 3,
            )
            spread = self.problem.layout.prior[1] if done == 1 else 2 * tuner.tuning.scales(self.problem)
            if done > 1 or self._loop_views() > self._views_checked:
                self._audit(lambda auditor: auditor.hard(state, spread, work, seed=done))
        if tuner.adapting and done % _LEAST_INTERVAL == 0 or done == self.warmup_steps:
            self._gaps = None
        if tuner is self.tuner and (done == self.warmup_steps or self._next_audit(done - 1) == done):
            self._audit_at(state, before[(done + 1) % chains])

    def _audit_at(self, state: Tensor, other: Tensor) -> None:
        """Check the record at two states that the chains have visited, and native code at the first."""
        done, tuner = self.done, self.tuner
        self._audit(lambda auditor: auditor.visited(state, other, seed=done))
        if tuner is self.tuner:
            self._sweeper.audit_native_code(state, done, done > self.warmup_steps, len(self.state))

    def _next_audit(self, done: int) -> int:
        """The number of the first draw after `done` at which an audit is due.

        Native draws cost so little that a short run would have no audit, so the first audits are closer
        together.
        """
        sweeps = self._sweeper.sweeps * self.problem.engine.compiles
        if self._gaps is None or self._gaps[0] != sweeps:
            chains, audit = len(self.state), self.problem.auditor.cost
            eager = self.tuner.sweep_cost(chains, eager=True)
            first = usual = audit / min(eager, _EXPENSIVE_SWEEP if sweeps else eager)
            if sweeps:
                replay = _REPLAY * Binder(self.problem, self.tuner.tuning).sweep_cost(
                    [move.abridged for move in self.tuner.plan], 1, eager=True
                )
                if self._sweeper.target(self.state) == "CUDA":  # it is replayed whole
                    replay = _REPLAY * sweeps * self.tuner.sweep_cost(1, eager=True)
                usual = (audit + replay) / (self._sweeper.draw_cost(self.state) + HANDING_OVER)
            gaps = [
                _LEAST_INTERVAL * math.ceil(each / _VISITED_SHARE / _LEAST_INTERVAL)
                for each in (first, usual)
            ]
            self._gaps = sweeps, *gaps
        _, early, usual = self._gaps
        early = max(early, 2 * self.warmup_steps) if sweeps else early
        while early <= done:
            early *= _EARLY
        gap = usual * (_LATE if done >= _LATE * usual else 1)
        return early if early < usual else (done // gap + 1) * gap

    @torch.inference_mode()
    def step(self, most: int = 1) -> Info:
        with self.problem.at_work(len(self.state)), without_collecting():
            sweeper, before = self.sweeper, self.state
            info = self._advance(most)
            if self.tuner.adapting:
                for state in self._latest():
                    self.state = sweeper.learn(state)
                self._block = self._block if len(info.accepted) > 1 else None  # a fit may move the chains
            self._audit_when_due(before)
            if self.done == self.warmup_steps:
                self.sweeper.settle(self.state)
                self._leave_out_unread()
            elif self.done > self.warmup_steps:
                log_ratio = info.log_ratio if self.can_diverge() else None
                self.watch.add(self._latest(), self._modes, log_ratio)
                if self.done == self._acceleration:
                    sweeper.accelerate(self.state)
                    self._audit(lambda auditor: auditor.visited(self.state[0], before[0], self.done))
        return info

    @property
    def _acceleration(self) -> int:
        """The draw at which the work of the sweeps has repaid faster moves. 0 if that was in warm-up."""
        if self._repaid_at is None:
            left = REPAYS - self.problem.budget.sweeps
            draws = left / (self.tuner.sweeps * self.tuner.sweep_cost(len(self.state)))
            self._repaid_at = self.warmup_steps + math.ceil(draws) if left > 0 else 0
        return self._repaid_at

    def _advance(self, most: int) -> Info:
        """Make a block of draws, or a single one."""
        self._block, self._stale = None, False
        if self._sweeper.in_blocks(self.state):
            info = self._in_a_block(min(most, self._next_pause() - self.done))
        else:
            self.state, single = self._sweeper.sweep(self.state, self.done)
            self.done += 1
            info = Info(single.accepted[None], single.log_ratio[None])
        if self._sweeper.leaves_stale:
            # Audits and checkpoints read where the chains are.
            self.state, self._stale = self._completed(self.state, self.done), self._block is not None
        return info

    def _completed(self, state: Tensor, number: int) -> Tensor:
        """The draw of this `number`, with its stale latents drawn. The seed and the number fix those."""
        self._seed = new_seed() if self._seed is None else self._seed
        return self._sweeper.completed(state, (self._seed + SEED_STEP * number) % (2**63 - 1))

    def _next_pause(self) -> int:
        """The number of the last draw that the next block may have: that of the next audit or fit."""
        done, tuner = self.done, self.tuner
        pauses = [self._next_audit(done), 1, self.warmup_steps // 2, self.warmup_steps]
        if done >= self.warmup_steps:
            pauses.append(self._acceleration)
        if tuner.adapting:
            # The draw that ends a window is a block of its own, so that the bar can name its stage.
            pauses += [done - tuner.seen + end - early for end in tuner.schedule.windows for early in (0, 1)]
            pauses.append(done - done % _LEAST_INTERVAL + _LEAST_INTERVAL)
        return min(pause for pause in pauses if pause > done)

    def _in_a_block(self, most: int) -> Info:
        """Make up to `most` draws in one native call, and size the next block by the time that it took."""
        self._seed = new_seed() if self._seed is None else self._seed
        count = min(most, self._length)
        began = time.perf_counter()
        self._block, info = self._sweeper.block(self.state, self.done, count, self._seed)
        count, room = len(self._block), BLOCK_NUMBERS if self.state.is_cpu else _GPU_BLOCK_NUMBERS
        fitting = min(_BLOCK_SECONDS * count / (time.perf_counter() - began + 1e-6), room / self._numbers)
        self._length = max(1, min(4 * self._length, int(fitting), _BLOCK_DRAWS))
        self.state, self.done = self._block[-1].clone(), self.done + count
        return info

    @functools.cached_property
    def _numbers(self) -> int:
        """The numbers in one draw of all chains: their states, and the deterministic sites that are kept."""
        return self.state.numel() + len(self.state) * sum(
            each.shape.numel() for each in self.derived.values()
        )

    def _latest(self) -> Tensor:
        """The states of the latest block, `[draw, chain, coordinate]`."""
        return self.state[None] if self._block is None else self._block

    def _model_read(self, problem: Problem) -> Model:
        """The model whose sites are handed over."""
        return problem.model

    def _states_read(self) -> Tensor:
        """The latest block, as states of that model."""
        return self._latest()

    def reader(self, names: list[str]) -> Callable[[], Tensor]:
        later = self.lazy_reader(names, soon=True)
        return lambda: later()(slice(None))

    def lazy_reader(self, names: list[str], soon: bool = False) -> Callable[[], Callable[[slice], Tensor]]:
        # The audit may replace the problem.
        @functools.lru_cache(1)
        def bound(problem: Problem, native: bool) -> Callable[[Tensor], Sequence[Tensor]]:
            read = self._model_read(problem).reader(names)
            # In native code a draw's last digits do not depend on how many are read at once.
            return problem.engine.function(("values", *names), lambda: lambda states: [read(states).clone()])

        @torch.inference_mode()
        def completed(states: Tensor, numbers: range) -> Tensor:
            return torch.stack([self._completed(*each) for each in zip(states, numbers)])

        def read(problem: Problem, states: Tensor, stale: bool, last: int, draws: slice) -> Tensor:
            states, numbers = states[draws], range(last - len(states) + 1, last + 1)[draws]
            with problem.at_work(len(self.state)):
                states = completed(states, numbers) if stale else states
                function, rows = bound(problem, problem.engine.native), [states.flatten(0, 1)]
                if (
                    problem.engine.gpu
                    and isinstance(function, Native)
                    and (program := function.program(rows))
                ):
                    # For the same reason, the target must not depend on the length of the block.
                    outlook = Outlook(program.work.fixed, _LEAST_INTERVAL * len(self.state))
                    (values,) = function.run(rows, outlook)
                else:
                    (values,) = function(*rows)
            return values.unflatten(0, states.shape[:2])

        def now() -> Callable[[slice], Tensor]:
            stale = self._stale and not set(names) <= set(self._kept or ())
            return functools.partial(read, self.problem, self._states_read(), stale, self.done)

        if soon:
            bound(self.problem, self.problem.engine.native)
        return now

    def restart(self, values: Mapping[str, Tensor], unused: int = 0) -> None:
        self.done, self._block, self._length, self._stale = self.done - unused, None, 1, False
        layout = self.problem.model.written.layout
        state = Survey(layout, lambda site: values.get(site["name"])).run(self.problem.program)[1]
        state = self.problem.model.inward(state)
        state = state + layout.tensor(layout.discrete) * (torch.rand_like(state) - 0.5)
        self.state = repair(self.problem, state, {})[None]  # no move leaves a state of zero density

    def step_size(self) -> float:
        return self.sweeper.step_size()

    def can_diverge(self) -> bool:
        return leader(self.sweeper.tuner.plan).is_hamiltonian

    @property
    def _modes(self) -> Mixture | None:
        return self.tuner.tuning.modes.mixture if self.tuner.plan and self.tuner.tuning.modes else None

    def stage(self) -> str | None:
        return self.tuner.stage if self.done < self.warmup_steps else None

    def concerns(self) -> list[str]:
        standing = [
            each.text
            for each in self.tuner.findings
            if not self.watch.has_reached(each.coordinate, each.value)
        ]
        return standing[:1] + self.watch.concerns(self.state, self._modes)

    def explain(self) -> str:
        return self._explained(())

    def _explained(self, predicted: Sequence[str]) -> str:
        with torch.inference_mode():
            target = self._sweeper.target(self.state)
            return explain(self.tuner, self._sweeper.sweeps, len(self.state), target, predicted)

    def state_dict(self) -> dict[str, Any]:
        model, sweeper = self.problem.model, self.sweeper
        position = {"state": model.outward(self.state), "done": self.done, "seed": self._seed}
        # Converting back from the sites' coordinates would round, so the chains' own state is stored too.
        tuning = {
            "state": self.state,
            "start": self._start,
            "since": self._since,
            "repaid at": self._repaid_at,
            "watch": self.watch.state_dict(),
        }
        return {
            "position": position | {"slow": self.slow_reason},
            "tuning": stamped(tuning | sweeper.state_dict()),
        }

    @torch.inference_mode()
    def load_state_dict(self, saved: Mapping[str, Any]) -> bool:
        position, problem = saved["position"], self.problem
        if position["slow"] and not self.slow_reason:
            with torch.inference_mode(False), torch.no_grad():
                slow = SlowModel(problem.program, problem.model.written.layout, position["slow"])
                problem = problem.with_model(slow)

        def load(tuning: Mapping[str, Any]) -> None:
            if problem is not self.problem or tuning["since"] != self._since:
                self.done = tuning["since"]
                with torch.inference_mode(False), torch.no_grad():
                    self._take_up(problem, tuning["start"].clone())
            self._sweeper.load_state_dict(tuning)
            self._leave_out_unread()
            self.watch.load_state_dict(tuning["watch"])
            self.state, self._repaid_at = tuning["state"], tuning["repaid at"]
            self.problem.example = self.state[0]

        tuned = try_to_load(saved["tuning"], load)
        if not tuned:
            self._begin_untuned(problem, position)
        self.done, self._seed, self._block, self._gaps = position["done"], position["seed"], None, None
        self._stale = False
        return tuned

    def _stored_states(self, problem: Problem, position: Mapping[str, Any]) -> Tensor:
        """The stored states in the problem's coordinates, repaired where their density is zero.

        An earlier release may have wrongly found a positive density at one.
        """
        with forked_generator():
            states = problem.model.inward(position["state"].clone())
            return torch.stack([repair(problem, state, {}) for state in states])

    def _begin_untuned(self, problem: Problem, position: Mapping[str, Any]) -> None:
        # Warm-up must tune in the mode where the chains are, since they will go on from there.
        self.state, self.done, self._pinned = self._stored_states(problem, position), 0, True
        with forked_generator():
            self._take_up(problem, self.state[0])

    def warm_up_unseen(self, position: Mapping[str, Any], steps: int) -> None:
        self._begin_untuned(self.problem, position)
        for _ in range(steps):
            self.step()
        self.state, self.done = self._stored_states(self.problem, position), position["done"]
        with torch.inference_mode():
            self.watch.begin(self.state)
