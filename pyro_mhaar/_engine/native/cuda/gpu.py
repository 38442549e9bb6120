"""Chooses where a function of tensors on a GPU runs: on warps, as C on the CPU, or in batched torch.

Each has an estimate of its time, from the work that is read off the program. No clock is read.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._engine.native.trace import Trace
from pyro_mhaar._engine.native.work import CALLED_BACK, Work, in_eager_torch

from .source import RESIDENT

# Microseconds for one copy between the host and the device, however small, and for a launch with its wait.
_LATENCY = 15.0
# Microseconds for each word of such a copy.
_COPIED_WORD = 1e-3
# How many times as long a lone warp takes as a core of the CPU. This and the next two were fitted on an H100.
_SLOWER = 4.0
# Microseconds that it takes for each of torch's operations besides, mostly in waiting for memory.
_WARP_OPERATION = 0.02
# Microseconds for each element on a full multiprocessor, where the traffic to memory sets the pace.
_CROWDED_ELEMENT = 7e-4
# Microseconds to write, compile and check a typical module.
_BUILDING = 5e6
# The most microseconds for one step on warps. A launch cannot be interrupted, and a display's driver ends
# one that lasts two seconds.
_LONGEST_LAUNCH = 1e6


class Outlook(NamedTuple):
    """What a caller expects of its use of a function.

    It will make about so many `calls`, each on so many `rows` and with this `work` for a row. Without
    `trials`, which maps a call's inputs to those at which CUDA code must agree with torch, none is built.
    """

    work: Work
    rows: int
    calls: float = 1.0
    trials: Callable[[Sequence[Tensor]], Sequence[Sequence[Tensor]]] | None = None


class Gpu:
    """A device other than the CPU. `has_warps` says whether CUDA code may be built for it."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.has_warps = device, device.type == "cuda" and not torch.version.hip
        self._processors = (
            torch.cuda.get_device_properties(device).multi_processor_count if self.has_warps else 1
        )

    def on_warps(self, work: Work, rows: int) -> float:
        """The microseconds of one step."""
        alone, each = _SLOWER * work.native + _WARP_OPERATION * work.operations, rows / self._processors
        return max(alone * max(each / RESIDENT, 1), _CROWDED_ELEMENT * work.elements * each)

    def times(self, trace: Trace, outlook: Outlook, threads: int, at_once: bool) -> dict[str, float]:
        """The microseconds of a call on each target that can make it: "torch", "C" and "CUDA".

        Those of CUDA include a share of the building, unless the user asked to compile `at_once`.
        """
        work, rows = outlook.work, outlook.rows
        threads = 1 if trace.in_torch else min(threads, rows)
        copies = _LATENCY * len(trace.sizes) + _COPIED_WORD * rows * sum(trace.sizes)
        times = {
            "torch": in_eager_torch(work, rows, on_gpu=True),
            "C": rows * (work.native + CALLED_BACK * work.callbacks) / threads + copies,
        }
        step = self.on_warps(work, rows)
        if self.has_warps and outlook.trials and not trace.in_torch and step < _LONGEST_LAUNCH:
            times["CUDA"] = step + _LATENCY + (0 if at_once else _BUILDING / outlook.calls)
        return times
