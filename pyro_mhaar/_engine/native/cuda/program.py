"""A trace as a CUDA module on one device, with its constants and its scratch space there."""

import time
import weakref
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._engine.native.background import Background
from pyro_mhaar._engine.native.replay import Key
from pyro_mhaar._engine.native.trace import Trace
from pyro_mhaar._model.limits import available_memory

from . import nvrtc
from .driver import CudaFailure, LoadedModule
from .source import DISTRIBUTIONS, RESIDENT, Module

# Bytes in a word.
_WORD = 8
# The generated code has 32-bit offsets, so no chain's scratch space or constants may have more words.
_MOST_WORDS = 2**31 - 1
# The share of the device's free memory that scratch space may take. The draws need the rest.
_MEMORY_SHARE = 0.5
# The numbers of warps on each multiprocessor that are tried. Fewer are faster if their memory then fits the
# cache.
_RESIDENTS = (RESIDENT, RESIDENT // 2, RESIDENT // 4)
# The launches that are timed with each. The first may include other set-up.
_TIMED = 2
# The one program on each device that keeps its scratch space between launches. Warm-up leaves others behind.
_holders: "weakref.WeakValueDictionary[torch.device, WarpProgram]" = weakref.WeakValueDictionary()


class WarpProgram:
    """Runs a trace with a warp for each chain. It implements `Runnable`.

    If there are more chains than the device or its memory can hold at once, each warp runs several in turn.
    """

    def __init__(self, trace: Trace, device: torch.device) -> None:
        self._trace, self._device, self.random = trace, device, trace.random
        self._hold_scratch(0)
        self.module = module = Module(trace)
        constants, properties = (
            module.given_size + module.prepared_size,
            torch.cuda.get_device_properties(device),
        )
        room = _MEMORY_SHARE * available_memory(device) / _WORD - constants
        fitting = int(room / module.scratch_size)
        self._grids = [min(count * properties.multi_processor_count, fitting) for count in _RESIDENTS]
        #: The seconds that a chain's step has taken, by the number of warps.
        self._seconds: dict[int, list[float]] = {warps: [] for warps in self._grids}
        if fitting < 1 or max(module.scratch_size, constants) > _MOST_WORDS:
            need = _WORD * (module.scratch_size + constants) / 2**30
            raise CudaFailure(f"one chain needs {need:,.1f} GB of the device's memory")
        architecture = 10 * properties.major + properties.minor
        # In a thread, since NVRTC cannot be interrupted. After Ctrl-C it finishes unheeded.
        building = Background(lambda: nvrtc.image(module.source, architecture))
        building.wait()
        self._code = LoadedModule(device, building.result(), ["run", "prepare", "variates"])
        self._constants = self._zeros(constants)
        self._updates: int | None = None

    def _zeros(self, words: int) -> Tensor:
        with torch.inference_mode(False):
            return torch.zeros(max(words, 1), dtype=torch.long, device=self._device)

    def _hold_scratch(self, words: int) -> None:
        """Free the scratch space of the last program on this device, and allocate this one's."""
        if holder := _holders.get(self._device):
            holder._scratch = self._zeros(0)
        self._scratch: Tensor = self._zeros(words)
        _holders[self._device] = self

    def _prepare(self) -> None:
        """Copy the constants to the device and compute what follows from them, if any has changed."""
        if (updates := sum(trace.updates for trace in self.module.units)) == self._updates:
            return
        words = np.zeros(self.module.given_size, np.int64)
        for node, offset in self.module.constants.items():
            words[offset : offset + node.size] = node.detail[: node.size].view(np.int64)
        self._constants[: len(words)].copy_(torch.from_numpy(words))
        self._code.launch("prepare", 1, [self._constants.data_ptr()])
        self._updates = updates

    def _fastest_grid(self) -> int:
        """How many warps to run at once. A clock may choose that, since it has no effect on the results."""
        untried = [warps for warps, seconds in self._seconds.items() if len(seconds) < _TIMED]
        return untried[0] if untried else min(self._seconds, key=lambda warps: min(self._seconds[warps]))

    def _run(
        self,
        inputs: Sequence[Tensor],
        seed: int,
        first: int,
        count: int,
        carried: int,
        notebook: Tensor | None = None,
    ) -> list[Tensor]:
        self._prepare()
        trace, device = self._trace, self._device
        inputs, rows = [tensor.to(device).contiguous() for tensor in inputs], max(map(len, inputs))
        assert all(len(tensor) in (1, rows) for tensor in inputs)
        warps = min(rows, grid := self._fastest_grid())
        if len(self._scratch) < warps * self.module.scratch_size:
            self._hold_scratch(warps * self.module.scratch_size)
        outputs = [
            torch.empty((count, rows, *shape[1:]), dtype=dtype, device=device)
            for shape, dtype, _ in trace.results
        ]
        # The fields of `Job` in `c/warp_routines.cu`.
        words = [self._scratch.data_ptr(), self._constants.data_ptr()]
        words += [0, 0] if notebook is None else [notebook.data_ptr(), len(notebook)]
        words += [rows, first, count, carried, seed]
        for tensor, size in zip([*inputs, *outputs], trace.sizes):
            words += [tensor.data_ptr(), size * (len(tensor) > 1)]
        began = time.perf_counter()
        self._code.launch("run", warps, words)
        if rows > self._grids[-1] and len(self._seconds[grid]) < _TIMED:
            self._seconds[grid].append((time.perf_counter() - began) / (rows * count))
        return [
            tensor.cpu() if form.device.type == "cpu" else tensor
            for tensor, form in zip(outputs, trace.results)
        ]

    def __call__(self, inputs: Sequence[Tensor], seed: int, threads: int = 1) -> list[Tensor]:
        return [result[0] for result in self._run(inputs, seed, 0, 1, 0)]

    def steps(
        self, inputs: Sequence[Tensor], seed: int, first: int, count: int, carried: int, threads: int
    ) -> list[Tensor]:
        return self._run(inputs, seed, first, count, carried)

    def noting(self, inputs: Sequence[Tensor], seed: int, words: int) -> tuple[list[Tensor], np.ndarray]:
        notebook = self._zeros(words)
        results = self._run(inputs, seed, 0, 1, 0, notebook)
        return [result[0] for result in results], notebook.numpy(force=True)

    def variates(
        self, distribution: str, key: Key, serial: int, size: int, parameters: Sequence[Tensor]
    ) -> Tensor:
        # The module lacks a distribution whose draws nothing reads, and then zeros serve as well.
        arrays = [torch.zeros(size, dtype=torch.float64, device=self._device)]
        arrays += [each.to(self._device).contiguous() for each in parameters]
        addresses = [array.data_ptr() for array in arrays] + [0] * (3 - len(arrays))
        self._code.launch("variates", 1, [DISTRIBUTIONS.index(distribution), serial, size, *key, *addresses])
        return arrays[0]
