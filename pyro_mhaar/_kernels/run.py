"""A kernel's state between `setup` and `cleanup`. Draws are made in blocks, and handed to Pyro singly."""

import time
from collections import OrderedDict
from collections.abc import Mapping

import torch
from torch import Tensor

from pyro_mhaar._chains.protocol import Chains
from pyro_mhaar._core.integrator import DIVERGENT
from pyro_mhaar._model.progress import ADAPTING, announced
from pyro_mhaar._model.sites.intake import naming_sites

from .draws import Block, Divergences, LazyDraw, PackedNames, SiteReader

# The most draws that are split into sites at once. Thousands of live objects would set off full garbage
# collections.
_READY = 128
# Seconds between updates of the progress bar's statistics, so that short blocks do not each pay for one.
_LOOK_EVERY = 0.02
# The same on a GPU. It is longer, because each update waits for the device.
_LOOK_AT_GPU = 0.5


class KernelRun:
    """One chain's buffer of draws, with its acceptance rate and divergences.

    `total` is the number of draws that will be asked for, warm-up included, if that is known. `direct` says
    that they go straight to Pyro's own loop, which can then be given their sites already joined.
    """

    def __init__(
        self,
        chains: Chains,
        warmup_steps: int,
        total: int | None,
        saved: list[str] | None,
        talks: bool,
        direct: bool,
    ) -> None:
        self.chains, self._warmup_steps, self._total, self._talks = chains, warmup_steps, total, talks
        self._direct = direct
        self.packed = PackedNames(sorted(chains.outputs) if saved is None else saved)
        if saved is not None:
            chains.keep(saved)
        self._reader = SiteReader(chains, list(self.packed))
        (self.first,) = self._reader.blocks(1)[0].draws()
        self.last = self.first
        #: Draws not yet handed out, the next one last. `waiting` has those already split into sites, and
        #: `_parts` the rest.
        self.waiting: list[LazyDraw] = []
        self._parts: list[Block] = []
        #: The number of draws made, and the index of the first that counts in the acceptance rate.
        self.made = self._since = 0
        #: The acceptances of the latest block, and the sum of the earlier ones.
        self._accepted: Tensor | None = None
        self._earlier: Tensor | int = 0
        #: Block by block since warm-up: the acceptances, the log ratios, and whether those can diverge.
        self._history: list[tuple[Tensor, Tensor, bool]] = []
        self.step_size, self._looked = 0.0, -_LOOK_AT_GPU
        self._stage = chains.stage()
        self.logging = self._logging()

    @property
    def _unused(self) -> int:
        return len(self.waiting) + sum(part.count for part in self._parts)

    def refill(self) -> None:
        if not self._parts:
            self._make_block()
        self.waiting = [*reversed(self._parts.pop().draws())]

    def _make_block(self) -> None:
        self.packed.sampling = self._direct
        if self.made == self._warmup_steps:
            self._earlier, self._accepted, self._since = 0, None, self.made
        if self._accepted is not None:
            self._earlier = self._earlier + self._accepted.sum()
        most = self._total - self.made if self._total and self._total > self.made else 1 << 30
        # The first draw includes the rest of the set-up, and one that ends a window includes its fits.
        busy = not self.made or self._stage not in (ADAPTING, None)
        with announced(self._talks and busy, "warming up" if self.made else "setting up"), naming_sites():
            info = self.chains.step(most)
        self._accepted = info.accepted[:, 0]
        if self.made >= self._warmup_steps:
            copies = self._accepted.clone(), info.log_ratio[:, 0].clone()
            self._history.append((*copies, self.chains.can_diverge()))
        self.made += len(self._accepted)
        pause = _LOOK_EVERY if self._accepted.is_cpu else _LOOK_AT_GPU
        before, self._stage = self._stage, self.chains.stage()
        if (
            self._stage != before
            or self.made in (self._warmup_steps, self._total)
            or time.monotonic() > self._looked + pause
        ):
            if self.made <= self._warmup_steps or not self.step_size:
                self.step_size = self.chains.step_size()
            self.logging, self._looked = self._logging(), time.monotonic()
        self._parts = self._reader.blocks(_READY)[::-1]

    def restart(self, values: Mapping[str, Tensor]) -> None:
        """Discard the draws not yet handed out, and continue the chain from `values`."""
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
        """The indices of the divergent draws, counted from the end of warm-up."""
        handed = self.made - self._unused - self._warmup_steps
        if not self._history:
            return []
        blocks = [(accepted, ratio, (ratio < DIVERGENT) & can) for accepted, ratio, can in self._history]
        accepted, ratio, diverged = (torch.cat(column)[:handed].cpu().numpy() for column in zip(*blocks))
        found = Divergences(diverged.nonzero()[0].tolist())
        found.statistics = {"accepted": accepted, "log_ratio": ratio}
        return found

    def _logging(self) -> Mapping[str, str]:
        shown = OrderedDict(
            [("step size", f"{self.step_size:.2e}"), ("acc. rate", f"{self.acceptance_rate:.3f}")]
        )
        return shown | {"stage": self._stage} if self._stage else shown
