"""A compiled function of one chain's tensors, and the driver that runs it on many chains in a thread pool."""

import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .assembly import WORD, Address, Assembler, aligned_zeros
from .blocks import Form
from .fusion import TaskSchedule
from .library import Library
from .rules.lowering import Untraceable
from .tracer import NativeTracer
from .views import View
from .work import count as count_work

# Seconds of work for each thread, below which waking it does not pay.
_WORTH_A_THREAD = 1.5e-4
# The types that the runtime can copy in and out as a program's inputs and outputs, its ports.
_PORT_TYPES = (torch.float64, torch.int64, torch.bool)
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


class NativeProgram:
    """A runnable program, built from a finished trace.

    Each traced input and output is `[1, ...]`, for one chain.
    """

    def __init__(
        self,
        library: Library,
        tracer: NativeTracer,
        inputs: Sequence[tuple[Tensor, View]],
        outputs: Sequence[Tensor],
    ) -> None:
        self.operations, self.in_torch, self.random = tracer.operations, tracer.in_torch, tracer.random
        self.looped = tracer.looped
        self._run, graph = library.run, tracer.graph
        tensors = [*[tensor for tensor, _ in inputs], *outputs]
        if not all(
            tensor.dtype in _PORT_TYPES and tensor.shape[:1] == (1,) and tensor.numel() for tensor in tensors
        ):
            raise Untraceable("an argument or result is not one row for each chain")
        self._forms = [Form(tensor.shape[1:], tensor.dtype) for tensor in outputs]
        # An input may be overwritten before a later output is read.
        views = [
            graph.copy(view) if view.node.op == "given" else graph.dense(view)
            for view in map(tracer.view, outputs)
        ]
        wanted = [view.node for view in views]
        main = TaskSchedule(tracer.scope, wanted)
        self.work = count_work(main)

        early = Assembler(library, {})
        made = early.add(TaskSchedule(graph.prepared, main.outer), main.outer)
        prepared = aligned_zeros(early.scratch_size)
        assembler = Assembler(
            library, {node: prepared.ctypes.data + WORD * early.offsets[node] for node in made}
        )
        for _, view in inputs:
            assembler.allocate(view.node)
        assembler.add(main, wanted)
        library.load(early.sources + assembler.sources)

        #: Where the inputs and then the outputs are, and their sizes.
        self.places: list[Address | int] = [assembler.address(view.node) for _, view in inputs]
        self.places += [assembler.address(view.node, view.offset) for view in views]
        self.sizes = [tensor.numel() for tensor in tensors]
        self.code, self.scratch_size = assembler.encode(), assembler.scratch_size
        self.memory_size = assembler.memory_size
        ports = zip(self.places, self.sizes, [tensor.dtype == torch.bool for tensor in tensors])
        self._ports = assembler.encode([word for port in ports for word in port])
        self._row_bytes = [tensor.numel() * tensor.element_size() for tensor in tensors]
        self._preparation, self._kept = early.encode().at(prepared), [prepared, early.kept, assembler.kept]
        self._spaces: list[_Space] = []
        self._seconds = 0.0
        self.prepare()

    def prepare(self) -> None:
        """Recompute the nodes that depend only on constants and held tensors."""
        code, memory = self._preparation, aligned_zeros(_WATCH)[_WATCH:]
        self._run(code.ctypes.data, len(code), 0, 0, 0, memory.ctypes.data, 0, 0, 1, 0, 1, 0, 0)

    def _space(self, thread: int) -> _Space:
        while len(self._spaces) <= thread:
            scratch, words = aligned_zeros(self.scratch_size), aligned_zeros(_WATCH + self.memory_size)
            watch, memory = words[:_WATCH], words[_WATCH:]
            code, ports, outputs = self.code.at(scratch), self._ports.at(scratch), len(self._forms)
            head = code.ctypes.data, len(code), ports.ctypes.data, len(self.sizes) - outputs, outputs
            self._spaces.append(_Space((*head, memory.ctypes.data), watch, (scratch, code, ports)))
        return self._spaces[thread]

    def __call__(self, inputs: Sequence[Tensor], seed: int, threads: int = 1) -> list[Tensor]:
        return self._rows(inputs, (), seed, 0, 0, threads)

    def steps(
        self, inputs: Sequence[Tensor], seed: int, first: int, count: int, carried: int, threads: int
    ) -> list[Tensor]:
        """Run `count` steps, numbered from `first`, and return results `[step, chain, ...]`.

        The first `carried` results of a step are the next step's first inputs.
        """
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
        inputs, count = [tensor.contiguous() for tensor in inputs], steps[0] if steps else 1
        rows = max(lengths := [tensor.shape[0] for tensor in inputs])
        assert all(length in (1, rows) for length in lengths)
        outputs = [
            torch.empty((*steps, rows, *shape), dtype=dtype, device="cpu") for shape, dtype in self._forms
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
