"""A compiled function of one chain's tensors, and the driver that runs it on many chains in a thread pool."""

import ctypes
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .assembly import WORD, Address, Assembler, aligned_zeros
from .graph import padded
from .library import Library
from .replay import Key
from .trace import Trace
from .tracer import NativeTracer
from .views import View

# Seconds of work for each thread, below which waking it does not pay.
_WORTH_A_THREAD = 1.5e-4
# The C signature of a routine of the runtime: a pointer to its arguments, and one to its context.
_ROUTINE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)
# The words of `Watch` in `c/python.c`, which come before a thread's memory. The last one stops the thread.
_WATCH = 3
# The thread pool of each process, since threads do not survive a fork.
_pools: dict[int, ThreadPoolExecutor] = {}


class _Space(NamedTuple):
    """One thread's workspace.

    `head` has the first arguments of a call, `watch` has its stop flag, and `kept` keeps alive the memory
    that `head` points to.
    """

    head: tuple
    watch: np.ndarray
    kept: Any


class NativeProgram(Trace):
    """A trace with its C code. It runs on the CPU, and copies any tensors that are elsewhere."""

    def __init__(
        self,
        library: Library,
        tracer: NativeTracer,
        inputs: Sequence[tuple[Tensor, View]],
        outputs: Sequence[Tensor],
    ) -> None:
        super().__init__(tracer, inputs, outputs)
        assert self.schedules
        (fixed, main, given, views), self._library, self._run = self.schedules, library, library.run
        # CUDA code is made from the schedules only when a batch is large enough.
        self.schedules, self._examples = self.schedules if self.on_device else None, []

        early = Assembler(library, {})
        made = early.add(fixed, main.outer)
        prepared = aligned_zeros(early.scratch_size)
        assembler = Assembler(
            library, {node: prepared.ctypes.data + WORD * early.offsets[node] for node in made}
        )
        for node in given:
            assembler.allocate(node)
        assembler.add(main, [view.node for view in views])
        library.load(early.sources + assembler.sources)

        #: Where the inputs and then the outputs are.
        self.places: list[Address | int] = [assembler.address(node) for node in given]
        self.places += [assembler.address(view.node, view.offset) for view in views]
        self.code, self.scratch_size = assembler.encode(), assembler.scratch_size
        self.memory_size = assembler.memory_size
        ports = zip(self.places, self.sizes, [form.dtype == torch.bool for form in self.forms])
        self._ports = assembler.encode([word for port in ports for word in port])
        self._row_bytes = [size * form.dtype.itemsize for size, form in zip(self.sizes, self.forms)]
        self._preparation, self._kept = early.encode().at(prepared), [prepared, early.kept, assembler.kept]
        self._spaces: list[_Space] = []
        self._seconds = 0.0
        self.prepare()

    def prepare(self) -> None:
        """Recompute the nodes that depend only on constants and held tensors."""
        super().prepare()
        code, memory = self._preparation, aligned_zeros(_WATCH)[_WATCH:]
        self._run(code.ctypes.data, len(code), 0, 0, 0, memory.ctypes.data, 0, 0, 1, 0, 1, 0, 0)

    def examples(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        return self(inputs, 0)

    def variates(
        self, distribution: str, key: Key, serial: int, size: int, parameters: Sequence[Tensor]
    ) -> Tensor:
        arrays = [padded(np.empty(size)), *[padded(each.numpy(force=True)) for each in parameters]]
        words = [*[array.ctypes.data for array in arrays], size, serial]
        _ROUTINE(self._library.routine(distribution))(
            (ctypes.c_int64 * len(words))(*words), (ctypes.c_uint64 * 5)(*key)
        )
        return torch.from_numpy(arrays[0][:size])

    def noting(self, inputs: Sequence[Tensor], seed: int, words: int) -> tuple[list[Tensor], np.ndarray]:
        notebook = np.zeros(words, np.int64)
        note, start = _ROUTINE(self._library.routine("note")), notebook.ctypes.data
        try:
            note((ctypes.c_int64 * 2)(start, start + notebook.nbytes), None)
            return self(inputs, seed), notebook
        finally:
            note((ctypes.c_int64 * 2)(), None)

    def _space(self, thread: int) -> _Space:
        while len(self._spaces) <= thread:
            scratch, words = aligned_zeros(self.scratch_size), aligned_zeros(_WATCH + self.memory_size)
            watch, memory = words[:_WATCH], words[_WATCH:]
            code, ports, outputs = self.code.at(scratch), self._ports.at(scratch), len(self.results)
            head = code.ctypes.data, len(code), ports.ctypes.data, len(self.sizes) - outputs, outputs
            self._spaces.append(_Space((*head, memory.ctypes.data), watch, (scratch, code, ports)))
        return self._spaces[thread]

    def __call__(self, inputs: Sequence[Tensor], seed: int, threads: int = 1) -> list[Tensor]:
        return self._rows(inputs, (), seed, 0, 0, threads)

    def steps(
        self, inputs: Sequence[Tensor], seed: int, first: int, count: int, carried: int, threads: int
    ) -> list[Tensor]:
        return self._rows(inputs, (count,), seed, first, carried, threads)

    def _rows(
        self,
        inputs: Sequence[Tensor],
        steps: tuple[int, ...],
        seed: int,
        first: int,
        carried: int,
        threads: int,
    ) -> list[Tensor]:
        """Run every chain.

        The inputs have the traced shapes and types, and one with a single row is shared by all chains.
        """
        inputs = [tensor.cpu() for tensor in inputs] if self.on_device else inputs
        inputs, count = [tensor.contiguous() for tensor in inputs], steps[0] if steps else 1
        rows = max(lengths := [tensor.shape[0] for tensor in inputs])
        assert all(length in (1, rows) for length in lengths)
        outputs = [
            torch.empty((*steps, rows, *shape[1:]), dtype=dtype, device="cpu")
            for shape, dtype, _ in self.results
        ]
        words: list[int] = []
        for tensor, length, size in zip(
            [*inputs, *outputs], lengths + [rows] * len(outputs), self._row_bytes
        ):
            words += tensor.data_ptr(), size * (length > 1), size * rows
        arrays = np.array(words, np.int64)

        threads = max(1, min(threads, rows, int(self._seconds * rows * count / _WORTH_A_THREAD)))
        threads = 1 if self.in_torch else threads
        # Threads take their rows a few at a time, so that a slow core holds no other up.
        share = -(-rows // (4 * threads)) if threads > 1 else rows
        starts = iter(range(0, rows, share))

        def work(space: _Space) -> None:
            for start in starts:
                end = min(start + share, rows)
                if self._run(*space.head, arrays.ctypes.data, start, end, first, count, carried, seed):
                    return  # another thread has stopped it

        began = time.perf_counter()
        if threads == 1:
            work(self._space(0))
        else:
            try:
                _in_threads(work, list(map(self._space, range(threads))), (self, inputs, outputs))
            except BaseException:
                # The other threads stop soon. Until then they use their spaces, so later calls get new ones.
                stopped, self._spaces = self._spaces, []
                for space in stopped:
                    space.watch[-1] = 1
                raise
        self._seconds = (time.perf_counter() - began) * threads / (rows * count)
        if self.on_device:
            return [tensor.to(form.device) for tensor, form in zip(outputs, self.results)]
        return outputs


def _in_threads(work: Callable[[_Space], None], spaces: Sequence[_Space], used: object) -> None:
    """Run `work` on each space in its own thread.

    Each thread keeps a reference to the memory that is `used`, since Ctrl-C ends the wait while it still
    runs.
    """
    if os.getpid() not in _pools:
        _pools[os.getpid()] = ThreadPoolExecutor(os.cpu_count(), "pyro-mhaar")
    futures = [_pools[os.getpid()].submit(lambda space, _: work(space), space, used) for space in spaces[1:]]
    work(spaces[0])
    for future in futures:
        future.result()
