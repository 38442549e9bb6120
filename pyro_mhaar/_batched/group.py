"""A group: chains that share one tensor batch, one warm-up and one stream of random numbers.

A group advances in stretches of consecutive steps. Where a stretch ends has no effect on the draws, so the
clock may decide it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyro
import torch
from torch import Tensor

from pyro_mhaar._compat import tree_map_only
from pyro_mhaar._core.integrator import DIVERGENT
from pyro_mhaar._kernels.contract import Kernel
from pyro_mhaar._model.sites.intake import naming_sites

from . import randomness
from .upgrade import COULD_DIVERGE

# A stretch ends once this many draws wait on the device, which bounds the memory that they take there.
_MOST_DRAWS = 4096
# The same limit on the elements of those draws, for large models or many chains.
_MOST_NUMBERS = 2**22
# The text of `explain` when all draws were loaded from a checkpoint whose tuning cannot be read.
_NOT_KNOWN = (
    "The draws come from a checkpoint whose tuning this release cannot read, so their moves are not known. "
    "Call `explain` with the model's arguments for each site's role."
)


class Job(NamedTuple):
    """Everything that determines the draws of a run."""

    kernel: Kernel
    args: tuple
    kwargs: dict
    num_samples: int
    warmup_steps: int
    thinning: int
    save_params: Sequence[str] | None
    #: For each group, each chain's `initial_params`.
    given: list[list[dict[str, Tensor]]]
    seed: int
    #: With it, `num_samples` is only a ceiling.
    target_ess: float | None = None

    def steps_for(self, draws: int) -> int:
        return self.warmup_steps + draws * self.thinning

    def kept(self, done: int) -> int:
        """The number of draws after `done` steps."""
        return max(0, done - self.warmup_steps) // self.thinning


class Goal(NamedTuple):
    """The number of steps at which the groups wait, and whether the run ends there."""

    steps: int
    final: bool


class Stretch(NamedTuple):
    """What a group reports when it pauses. The tensors are on the host."""

    done: int
    #: "values" `[draw, chain, element]`, "accepted", "log_ratio", "diverging" `[draw, chain]`; or none.
    draws: dict[str, Tensor]
    #: `[chain]`, over the steps so far of the present stage, warm-up or sampling.
    acceptance_rate: Tensor
    step_size: float
    slow_reason: str | None
    #: These come with the last stretch only.
    explanation: str | None
    concerns: list[str]
    mixing: dict[str, Any] | None
    #: Whether the stretch began by replacing a stored tuning that could not be used.
    warmed_up_again: bool
    #: What the next step of warm-up will be busy with.
    stage: str | None


@contextmanager
def isolated() -> Iterator[None]:
    """Shield the model from the caller's Pyro handlers, and the caller's generators from the model."""
    with randomness.borrowed(), pyro.poutine.block(), pyro.validation_enabled(False):
        yield


class ChainGroup:
    """Group number `index` of a job: its chains, its generator states, and the number of steps `done`."""

    def __init__(self, job: Job, index: int) -> None:
        self.job, self.done, self._index = job, 0, index
        #: The stored state, while its tuning has yet to be replaced.
        self._untuned: Mapping[str, Any] | None = None
        self._could_diverge = False
        with isolated():
            # A resumed run repeats this set-up exactly, since it has the same seed.
            randomness.reseed(job.seed, index)
            self.chains = chains = job.kernel._start(
                job.args, job.kwargs, job.warmup_steps, job.given[index], job.save_params
            )
            self.saved = job.kernel._saved_sites(chains, job.save_params or list(chains.outputs))
            names = list(self.saved)
            if job.save_params:
                chains.keep(names)
            self._read = chains.reader(names)
            first = self._read()[-1]
            self.device, self._random = first.device, randomness.capture(first.device)
        self._accepted = first.new_zeros(len(first))
        self._room = max(1, min(_MOST_DRAWS, _MOST_NUMBERS // max(1, first.numel())))

    def advance(self, goal: Goal, pause: Callable[[], bool], singly: bool = False) -> Stretch:
        """Make a block of steps, or one if `singly`, and go on until `pause()` or the `goal`."""
        job, chains, rows, kept = self.job, self.chains, [], 0
        with isolated(), naming_sites():
            again = self.done < goal.steps and self._warm_up_again()
            randomness.restore(self._random, self.device)
            while self.done < goal.steps:
                if self.done == job.warmup_steps:
                    self._accepted = torch.zeros_like(self._accepted)
                info = chains.step(1 if singly else goal.steps - self.done)
                self._accepted = self._accepted + info.accepted.sum(0)
                before, self.done = self.done, self.done + len(info.accepted)
                if new := job.kept(self.done) - job.kept(before):
                    thinned = slice((job.warmup_steps - before - 1) % job.thinning, None, job.thinning)
                    diverging = (info.log_ratio < DIVERGENT) & chains.can_diverge()
                    rows.append([part[thinned].contiguous() for part in (self._read(), *info, diverging)])
                if (kept := kept + new) >= self._room or pause():
                    break
            self._random = self._random | randomness.capture(self.device)
            columns = zip(("values", "accepted", "log_ratio", "diverging"), zip(*rows))
            counted = self.done - job.warmup_steps if self.done > job.warmup_steps else self.done
            finished = goal.final and self.done >= goal.steps
            return Stretch(
                self.done,
                {name: torch.cat(column).cpu() for name, column in columns},
                self._accepted.cpu() / counted,
                0.0 if self._untuned else chains.step_size(),
                chains.slow_reason,
                self._explain() if finished else None,
                chains.concerns() if finished else [],
                chains.watch.report() if finished else None,
                again,
                chains.stage(),
            )

    def _warm_up_again(self) -> bool:
        """Repeat warm-up in place of a stored tuning that could not be used.

        Returns False if there was no such tuning, or nothing to adapt.
        """
        if not self._untuned:
            return False
        job, position = self.job, self._untuned["chains"]["position"]
        steps = min(self.done, job.warmup_steps) if job.kernel._options.adapt else 0
        randomness.reseed(job.seed, len(job.given) + 1 + self._index)  # a stream that nothing else uses
        self.chains.warm_up_unseen(self._on_device(position), steps)
        self._untuned = None
        return steps > 0

    def _explain(self) -> str:
        return _NOT_KNOWN if self._untuned else self.chains.explain()

    def _on_device(self, saved: Any) -> Any:
        return tree_map_only(Tensor, lambda x: x.to(self.device), saved)

    def current(self) -> Tensor:
        """The current values of the saved sites, `[chain, element]`."""
        with isolated():
            return self._read()[-1]

    def state_dict(self) -> dict[str, Any] | None:
        """What the group needs to resume. None before the first step, since set-up reproduces that state."""
        if not self.done:
            return None
        if self._untuned:
            return dict(self._untuned)
        own = {"done": self.done, "accepted": self._accepted, "random": self._random}
        return own | {"chains": self.chains.state_dict(), COULD_DIVERGE: self._could_diverge}

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        with isolated():
            tuned = self.chains.load_state_dict(self._on_device(saved["chains"]))
        self.done, self._random, self._untuned = saved["done"], saved["random"], None if tuned else saved
        self._accepted, self._could_diverge = saved["accepted"].to(self.device), saved[COULD_DIVERGE]
