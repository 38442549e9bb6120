"""One call of `BatchedMCMC.run`: resumes from the checkpoint, advances the groups, and saves at intervals."""

import signal
import time
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing
from typing import Any, NamedTuple

import torch
from pyro.infer.mcmc.logger import ProgressBar
from torch import Tensor

from pyro_mhaar._compat import tree_map_only
from pyro_mhaar._errors import warn_at_users_line
from pyro_mhaar._model.progress import announced
from pyro_mhaar._problem.memory import check_room_for_draws

from .checkpoint import Checkpoint, CheckpointError
from .executors import LocalExecutor, RemoteExecutor, State
from .group import ChainGroup, Goal, Job, Stretch
from .identity import differences, identify
from .ledger import Ledger, split_sites
from .signals import HeldSignals
from .stopping import StoppingRule
from .upgrade import upgraded_draws, upgraded_state

# The most differences from a checkpoint's run that an error lists, to keep it short.
_DIFFERENCES_NAMED = 4
# The warning for a run that resumes from a checkpoint whose tuning cannot be used.
_WARMED_UP_AGAIN = (
    "This release cannot use the tuning in the checkpoint, so it warmed up again on a copy of the chains. "
    "All stored draws are kept, and the chains go on from where they were."
)
# The share of a run's time that may go to snapshots, which are what is saved if a later step is interrupted.
_COPYING_SHARE = 0.01


class _Snapshot(NamedTuple):
    """A copy of all groups' states between two steps, which is what a save writes."""

    done: list[int]
    states: list[State]
    mark: list[int]


def header_of(job: Job) -> dict[str, Any]:
    """What a resumed run takes from the checkpoint: the seed, and the defaults that it must not change."""
    return {"seed": job.seed, "warmup_steps": job.warmup_steps, "num_groups": len(job.given)}


class Session:
    """The main loop of one run. `header` is the content of the checkpoint's run file, if it has one."""

    def __init__(
        self,
        job: Job,
        checkpoint: Checkpoint | None,
        header: dict[str, Any] | None,
        interval: float,
        executor: Executor | None,
        hook: Callable | None,
    ) -> None:
        self.job, self._checkpoint, self._interval, self._hook = job, checkpoint, interval, hook
        # Set up here even if workers will sample, so that a fault in the model shows at once.
        first = ChainGroup(job, 0)
        self.sites, self.ledger = first.saved, Ledger(len(job.given))
        self.rule = (
            StoppingRule(job.target_ess, job.num_samples, first.chains, first.saved)
            if job.target_ess
            else None
        )
        #: The draws of each chain at which the run next waits or ends.
        self.draws = self.rule.next_check(0) if self.rule else job.num_samples
        self._check_room()
        #: Each group's latest report.
        self.latest: dict[int, Stretch] = {}
        states: list[State] = [None] * len(job.given)
        if checkpoint and header:
            states = self._resume(checkpoint, header, first)
        elif checkpoint:
            checkpoint.save(run=header_of(job) | identify(first), state=states)
        self._done = [state["done"] if state else 0 for state in states]
        self._saved, self._saved_at = list(self._done), time.monotonic()
        #: The latest snapshot that has not been saved, and the time at which the next is due.
        self._snapshot: _Snapshot | None = None
        self._snapshot_due = 0.0
        self._told = False
        #: The steps that the progress bar has counted.
        self._shown = 0
        longest = 0.0 if hook else interval
        self._workers = (
            RemoteExecutor(first, states, longest, executor)
            if executor
            else LocalExecutor(first, states, longest)
        )

    def _resume(self, checkpoint: Checkpoint, header: dict[str, Any], first: ChainGroup) -> list[State]:
        if found := differences(header, first):
            more = f"; and {len(found) - _DIFFERENCES_NAMED} more" if len(found) > _DIFFERENCES_NAMED else ""
            raise CheckpointError(
                f"The checkpoint {checkpoint.path} is from another run: "
                f"{'; '.join(found[:_DIFFERENCES_NAMED])}{more}. Undo the change, or give another path."
            )
        (stored,) = checkpoint.read("state")
        states = [state and upgraded_state(state, checkpoint.version) for state in stored]
        for chunks in checkpoint.read("draws"):
            for group, chunk in enumerate(chunks):
                self.ledger.add(group, upgraded_draws(chunk, states[group]), saved=True)
        if self.ledger.counts != [self.job.kept(state["done"] if state else 0) for state in states]:
            raise checkpoint.damaged("some of its draws are missing")
        return states

    def _check_room(self) -> None:
        numbers = sum(output.shape.numel() for output in self.sites.values())
        check_room_for_draws(self.draws * sum(map(len, self.job.given)), numbers + 2)

    def run(self, disable_progbar: bool) -> None:
        job, rule, self._talks = self.job, self.rule, not disable_progbar
        held = HeldSignals([signal.SIGINT, signal.SIGTERM] if self._checkpoint else [signal.SIGINT])
        bar = ProgressBar(job.warmup_steps, job.num_samples * job.thinning, disable=disable_progbar)
        with held, closing(self._workers), closing(bar):
            while rule:
                if min(self._done) < job.steps_for(self.draws):  # a checkpoint may have those draws
                    self._reach(Goal(job.steps_for(self.draws), final=False), held, bar)
                try:
                    if rule.ends_at(self.ledger, self.draws):
                        break
                    self.draws = rule.next_check(self.draws)
                    self._check_room()
                except BaseException:
                    self._save()
                    raise
            # After a rule's last check this makes no step, and only collects the groups' final reports.
            bar.progress_bars[0].total = job.steps_for(self.draws)
            self._reach(Goal(job.steps_for(self.draws), final=True), held, bar)

    def _reach(self, goal: Goal, held: HeldSignals, bar: ProgressBar) -> None:
        """Advance every group to the goal."""
        job, workers = self.job, self._workers
        workers.unfinished = list(range(len(self._done)))
        while workers.unfinished:
            done = min(self._done)
            local = isinstance(workers, LocalExecutor) and done < job.warmup_steps and not self._hook
            with announced(self._talks and (local or not done), "warming up" if done else "setting up"):
                stretches = self._advance(goal, held)
            for group, stretch in stretches:
                job.kernel._tell_if_slow(stretch.slow_reason or job.kernel._slow_reason)
                if stretch.warmed_up_again and not self._told:
                    self._told = True
                    warn_at_users_line(_WARMED_UP_AGAIN, UserWarning)
                moved, self._done[group] = stretch.done > self._done[group], stretch.done
                self.latest[group] = stretch._replace(draws={})
                self.ledger.add(group, stretch.draws)
                self._show(bar, goal, stretch)
                if self._hook and moved:
                    self._call_hook(self._hook, group)
            # Read once: a signal that comes between the two lines must wait for the next save.
            pending, ended = held.pending(), goal.final and not workers.unfinished
            if pending or ended or time.monotonic() - self._saved_at >= self._interval:
                self._save()
            elif time.monotonic() >= self._snapshot_due:
                self._take_snapshot()
            if pending:
                held.release()

    def _advance(self, goal: Goal, held: HeldSignals) -> list[tuple[int, Stretch]]:
        try:
            with held.stepping():
                return self._workers.advance(goal, held.pending)
        except BaseException as error:
            # States that workers have sent back are consistent. A local group may be in the middle of a step.
            if isinstance(self._workers, RemoteExecutor) and isinstance(error, Exception):
                self._save()
            elif not isinstance(error, Exception):
                self._write_snapshot()
            raise

    def _take_snapshot(self) -> None:
        if self._checkpoint and self._done != self._saved:
            began = time.monotonic()
            states = tree_map_only(Tensor, Tensor.clone, self._workers.states())
            self._snapshot = _Snapshot(list(self._done), states, self.ledger.mark())
            self._snapshot_due = began + (time.monotonic() - began) / _COPYING_SHARE

    def _write_snapshot(self) -> None:
        snapshot, self._snapshot = self._snapshot, None
        if self._checkpoint and snapshot:
            chunks = self.ledger.take_new(snapshot.mark)
            self._checkpoint.save(state=snapshot.states, **({"draws": chunks} if any(chunks) else {}))
            self._saved, self._saved_at = snapshot.done, time.monotonic()

    def _save(self) -> None:
        self._take_snapshot()
        self._write_snapshot()

    def _show(self, bar: ProgressBar, goal: Goal, stretch: Stretch) -> None:
        done = min(sum(self._done) // len(self._done), goal.steps)
        rate = torch.cat([latest.acceptance_rate for latest in self.latest.values()]).mean()
        bar.set_description("Warmup" if min(self._done) < self.job.warmup_steps else "Sample", refresh=False)
        shown_after = {"step size": f"{stretch.step_size:.2e}", "acc. rate": f"{rate:.3f}"}
        if stretch.stage:
            shown_after["stage"] = stretch.stage
        if self.rule and (verdict := self.rule.verdict):
            # They go first, since a narrow bar cuts off its end.
            so_far = {"ESS": f"{verdict.ess:.0f}/{self.rule.target:.0f}", "R-hat": f"{verdict.r_hat:.3f}"}
            shown_after = so_far | shown_after
        bar.set_postfix(shown_after, refresh=False)
        bar.update(done - self._shown)
        self._shown = done

    def _call_hook(self, hook: Callable, group: int) -> None:
        assert isinstance(self._workers, LocalExecutor)
        step, warmup = self._done[group] - 1, self.job.warmup_steps
        stage, step = ("Warmup", step) if step < warmup else ("Sample", step - warmup)
        values = split_sites(self._workers.groups[group].current(), self.sites)
        try:
            hook(self.job.kernel, values, stage if len(self._done) == 1 else f"{stage} [{group}]", step)
        except BaseException:
            self._save()  # raising is how a hook stops a run
            raise
