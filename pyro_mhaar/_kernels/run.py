"""What a kernel holds between `setup` and `cleanup`. It takes draws in blocks, and hands them out singly."""

import time
from collections import OrderedDict
from collections.abc import Mapping

import torch
from torch import Tensor

from pyro_mhaar._chains.protocol import Chains
from pyro_mhaar._core.integrator import DIVERGENT
from pyro_mhaar._model.progress import announced
from pyro_mhaar._model.sites.intake import naming_sites

from .draws import Divergences, PackedNames, SiteReader

_MANY_SITES = 20
# The draws that are split into sites at once. Thousands of live objects would set off full garbage
# collections.
_READY = 128
# Seconds between two looks at the chain for the progress bar. On a GPU each of them waits for it.
_LOOK_EVERY, _LOOK_AT_GPU = 0.02, 0.5


class KernelRun:
    """`total` is the number of draws that will be asked for, warm-up included, if that is known."""

    def __init__(
        self, chains: Chains, warmup_steps: int, total: int | None, saved: list[str] | None, talks: bool
    ) -> None:
        self.chains, self._warmup_steps, self._total, self._talks = chains, warmup_steps, total, talks
        self.packed: PackedNames | None = None
        if len(chains.outputs) > _MANY_SITES:
            self.packed = PackedNames(sorted(chains.outputs) if saved is None else saved)
        self._reader = SiteReader(chains, self.packed)
        (self.first,) = (self.last,) = self._reader.draws(self._reader.rows())
        #: The draws that have been made but not handed out: a few that are ready, the next one last; the
        #: rest.
        self.waiting: list[Mapping[str, Tensor]] = []
        self._parts: list[Tensor] = []
        #: The draws that have been made, and the first that counts in the acceptance rate.
        self.made = self._since = 0
        #: The acceptances of the latest block, and the sum of the earlier ones.
        self._accepted: Tensor | None = None
        self._earlier: Tensor | int = 0
        #: Block by block since warm-up: the acceptances, the log ratios, and whether those can diverge.
        self._history: list[tuple[Tensor, Tensor, bool]] = []
        self.step_size, self._looked = 0.0, -_LOOK_AT_GPU
        self.logging = self._logging()

    @property
    def _unused(self) -> int:
        return len(self.waiting) + sum(map(len, self._parts))

    def refill(self) -> None:
        if not self._parts:
            self._make_block()
        self.waiting = self._reader.draws(self._parts.pop())[::-1]

    def _make_block(self) -> None:
        if self.packed is not None:
            self.packed.sampling = True
        if self.made == self._warmup_steps:
            self._earlier, self._accepted, self._since = 0, None, self.made
        if self._accepted is not None:
            self._earlier = self._earlier + self._accepted.sum()
        most = self._total - self.made if self._total and self._total > self.made else 1 << 30
        # The first draw has the rest of the set-up in it.
        with announced(self._talks and not self.made), naming_sites():
            info = self.chains.step(most)
        self._accepted = info.accepted[:, 0]
        if self.made >= self._warmup_steps:
            copies = self._accepted.clone(), info.log_ratio[:, 0].clone()
            self._history.append((*copies, self.chains.can_diverge()))
        self.made += len(self._accepted)
        pause = _LOOK_EVERY if self._accepted.is_cpu else _LOOK_AT_GPU
        if self.made in (self._warmup_steps, self._total) or time.monotonic() > self._looked + pause:
            if self.made <= self._warmup_steps or not self.step_size:
                self.step_size = self.chains.step_size()
            self.logging, self._looked = self._logging(), time.monotonic()
        self._parts = list(self._reader.rows().split(_READY))[::-1]

    def restart(self, values: Mapping[str, Tensor]) -> None:
        unused, self.waiting, self._parts = self._unused, [], []
        if unused and self._accepted is not None:
            self.made, self._accepted = self.made - unused, self._accepted[:-unused]
            self._history[-1:] = [(a[:-unused], r[:-unused], can) for a, r, can in self._history[-1:]]
        self.chains.restart({**self.last, **values}, unused)

    @property
    def acceptance_rate(self) -> float:
        if self._accepted is None:
            return 0.0
        used = self._accepted[: len(self._accepted) - self._unused]
        return float(self._earlier + used.sum()) / max(self.made - self._unused - self._since, 1)

    @property
    def divergences(self) -> list[int]:
        """The numbers of those draws, counted from the end of warm-up."""
        handed = self.made - self._unused - self._warmup_steps
        if not self._history:
            return []
        blocks = [(accepted, ratio, (ratio < DIVERGENT) & can) for accepted, ratio, can in self._history]
        accepted, ratio, diverged = (torch.cat(column)[:handed].cpu().numpy() for column in zip(*blocks))
        found = Divergences(diverged.nonzero()[0].tolist())
        found.statistics = {"accepted": accepted, "log_ratio": ratio}
        return found

    def _logging(self) -> Mapping[str, str]:
        return OrderedDict(
            [("step size", f"{self.step_size:.2e}"), ("acc. rate", f"{self.acceptance_rate:.3f}")]
        )
