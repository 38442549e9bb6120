"""Turns a schedule of tasks into the list of instructions that the interpreter in `c/routines.c` runs.

An instruction is a function's address, its own length in words, and the arguments. Arrays get fixed places in
a scratch space, and a place is reused after its last reader has run (liveness analysis).
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .blocks import InTorch, Loop, ProgramCall
from .callbacks import callback
from .fusion import Task, TaskSchedule
from .kernels import FusedKernel, Pointer
from .library import Library
from .nodes import FLOAT, INTEGER, LANES, Array, Piece

#: Bytes in a word. Doubles, integers, masks and addresses all take one, so they can share memory.
WORD = 8
# Elements computed between two points at which a program can be interrupted: about a millisecond of work.
_UNINTERRUPTED = 1_000_000


class Address(NamedTuple):
    """A byte offset into a thread's scratch space.

    With `beyond` it counts from the end of this program's part, where the programs that it calls have theirs.
    """

    offset: int
    beyond: bool = False


class Code(NamedTuple):
    """Encoded instructions. `relative` marks the `words` that are offsets into a thread's scratch space."""

    words: np.ndarray
    relative: np.ndarray

    def at(self, scratch: np.ndarray) -> np.ndarray:
        return self.words + self.relative * scratch.ctypes.data


def aligned_zeros(size: int) -> np.ndarray:
    """At least `size` zero words, starting at an address that is aligned for vectors."""
    words = np.zeros(size + 2 * LANES, np.int64)
    return words[-words.ctypes.data // WORD % LANES :]


def _elements(task: Task) -> int:
    """Roughly how many elements a task computes.

    A sum counts those of its operand, and every node at least one vector.
    """
    nodes = [*task.nodes, *[operand.node for node in task.nodes for operand in node.operands]]
    return len(task.nodes) * max(LANES, *[node.size for node in nodes])


class Assembler:
    """Allocates memory and emits instructions. `placed` has the addresses of precomputed nodes."""

    def __init__(self, library: Library, placed: Mapping[Array, int]) -> None:
        self._library, self._placed = library, placed
        self.offsets: dict[Array, int] = {}
        #: What the addresses in the code point to.
        self.kept: list[Any] = []
        self._words: list[Any] = []
        self._size = self._beyond = 0
        #: The words in which a thread memoises the results of calls.
        self.memory_size = 0
        self._free: dict[tuple[bool, int], list[int]] = defaultdict(list)

    @staticmethod
    def _pool(node: Array) -> tuple[bool, int]:
        # Spare lanes hold what was there before. Integers would read as subnormal doubles, which can be slow.
        size = -(-node.size // LANES) * LANES + LANES
        step = max(LANES, 1 << max(size.bit_length() - 3, 0))
        return node.kind == INTEGER, -(-size // step) * step

    def allocate(self, node: Array) -> None:
        pool = self._pool(node)
        if self._free[pool]:
            self.offsets[node] = self._free[pool].pop()
        else:
            self.offsets[node], self._size = self._size, self._size + pool[1]

    def _release(self, node: Array) -> None:
        self._free[self._pool(node)].append(self.offsets[node])

    def address(self, node: Array, offset: int = 0) -> Address | int:
        if node in self.offsets:
            return Address(WORD * (self.offsets[node] + offset))
        if node in self._placed:
            return self._placed[node] + WORD * offset
        self.kept.append(node.detail)
        return node.detail.ctypes.data + WORD * offset

    def _emit(self, routine: str, *arguments: Any) -> int:
        """Append a call of a routine. Returns the instruction's position, for `_close`."""
        self._words += [routine, 2 + len(arguments), *arguments]
        return len(self._words) - len(arguments) - 2

    def _close(self, start: int) -> None:
        """Extend the instruction at `start` to enclose all those emitted since, as its body."""
        self._words[start + 1] = len(self._words) - start

    def add(self, schedule: TaskSchedule, wanted: Collection[Array]) -> list[Array]:
        """Emit a schedule's tasks. Returns the `wanted` nodes that it allocated, which stay allocated."""
        last: dict[Array, Task] = {}
        for task in schedule.tasks:
            last |= {operand.node: task for node in task.nodes for operand in node.operands}
        freed_after = defaultdict(list)
        for node, task in last.items():
            if node in schedule.stored and node not in wanted and node.size:
                freed_after[task].append(node)
        start, elements = self._emit("interruptible", 0), 0
        for task in schedule.tasks:
            if elements > _UNINTERRUPTED:
                self._close(start)
                start, elements = self._emit("interruptible", 0), 0
            elements += _elements(task)
            self._words[start + 2] = elements
            node = task.nodes[0]
            results = node.detail.results if isinstance(node.detail, Loop | ProgramCall | InTorch) else ()
            for each in results or (
                [] if node.op == "result" else [each for each in task.nodes if each in schedule.stored]
            ):
                self.allocate(each)
            self._task(task, schedule)
            for each in (
                *freed_after[task],
                *[result for result in results if result not in schedule.stored],
            ):
                self._release(each)
        self._close(start)
        return [node for node in dict.fromkeys(wanted) if node in schedule.stored]

    def _task(self, task: Task, schedule: TaskSchedule) -> None:
        node = task.nodes[0]
        operands = () if task.is_kernel else node.operands
        if task.is_kernel:
            self._kernel(FusedKernel(task, schedule.stored))
        elif node.op == "assemble":
            for piece in node.detail:
                self._piece(piece, self.address(node, piece.offset), node.size, node.kind)
        elif node.op == "routine":
            name, numbers = node.detail
            self._emit(name, self.address(node), *[self.address(*each[:2]) for each in operands], *numbers)
        elif node.op == "torch":
            self.kept.append(function := callback(node.detail))
            arrays = [self.address(*each[:2]) for each in operands] + list(
                map(self.address, node.detail.results)
            )
            self._emit("call", self._library.routine("in_python"), id(function), *arrays)
        elif node.op == "loop":
            self._loop(node.detail)
        elif node.op == "call":
            self._call(node.detail)

    def _kernel(self, kernel: FusedKernel) -> None:
        for node, word in kernel.fills:
            self._emit("fill", self.address(node), node.size, word)
        pointers = {2 + i: each for i, each in enumerate(kernel.arguments) if isinstance(each, Pointer)}
        if kernel.outer:
            axes = [
                [size, *[WORD * each.strides[i] for each in pointers.values()]]
                for i, size in enumerate(kernel.outer)
            ]
            start = self._emit(
                "nest", len(axes), len(pointers), *pointers, *[word for axis in axes for word in axis]
            )
        self._words += [kernel.source, 2 + len(kernel.arguments)]
        self._words += [
            self.address(*each[:2]) if isinstance(each, Pointer) else each for each in kernel.arguments
        ]
        if kernel.outer:
            self._close(start)

    def _piece(
        self, piece: Piece, to: Address | int, room: int, kind: str = FLOAT, moves: tuple[int, int] = (0, 0)
    ) -> None:
        """Emit a copy or scatter into an array of `room` words.

        `moves` has the strides by which the target and the source advance at each step of a loop.
        """
        source = self.address(*piece.source[:2])
        if piece.places:
            step, last, adds = piece.scatter
            axes = list(zip(piece.sizes, piece.strides, piece.source.strides, piece.places.strides))
            # The longest goes innermost. Where elements are set, the last must win, as in torch.
            axes = (sorted(axes) if adds else axes) or [(1, 0, 0, 0)]
            how = adds * (1 if kind == FLOAT else 2)
            index = self.address(*piece.places[:2])
            self._emit(
                "scatter",
                to,
                source,
                index,
                step,
                last,
                how,
                len(axes),
                *[word for axis in axes for word in axis],
            )
            return
        # The longest contiguous axis goes innermost.
        rows = sorted(
            zip(piece.sizes, piece.strides, piece.source.strides),
            key=lambda axis: axis[0] * (1 + 4 * (axis[1] == axis[2] == 1) + (axis[1] == 1)),
        )
        rows = [*sorted(rows[:-1], key=lambda axis: -abs(axis[1])), *rows[-1:]] or [(1, 1, 1)]
        if rows == [(room, 1, 1)] and moves == (0, 0):
            self._emit("move", to, source, room)
        else:
            self._emit("copy", to, source, *moves, len(rows), *[word for axis in rows for word in axis])

    def _loop(self, loop: Loop) -> None:
        for result, given, first, _ in loop.carried:
            self.offsets[given] = self.offsets[result]
            self._piece(first, self.address(result), result.size)
        start = self._emit(
            "loop", loop.serial, loop.steps, self.address(*loop.limit[:2]) if loop.limit else 0
        )
        for node, piece, stride in loop.inputs:
            self.allocate(node)
            self._piece(piece, self.address(node), node.size, moves=(0, stride))
        pieces = [each.piece for each in loop.outputs] + [
            each.following for each in loop.carried if each.following
        ]
        made = self.add(loop.body, [piece.source.node for piece in pieces])
        for node, piece, stride in loop.outputs:
            self._piece(piece, self.address(node), node.size, moves=(stride, 0))
        for result, _, _, following in loop.carried:
            if following:
                self._piece(following, self.address(result), result.size)
        self._close(start)
        for node in (*made, *[each.node for each in loop.inputs]):
            self._release(node)

    def _call(self, call: ProgramCall) -> None:
        program = call.program
        self.kept.append(program)
        self._beyond = max(self._beyond, program.scratch_size)
        ports = [
            Address(place.offset, True) if isinstance(place, Address) else place for place in program.places
        ]
        for piece, port, size in zip(call.inputs, ports, program.sizes):
            self._piece(piece, port, size)
        self.memory_size = max(self.memory_size, program.memory_size)
        if call.serial is None:
            self.memory_size = max(self.memory_size, 2 * program.sizes[0] + 6)
            start = self._emit("recall", id(program), ports[0], program.sizes[0], ports[1])
        else:
            start = self._emit("loop", call.serial, 1, 0)
        self._words += [
            Address(word, True) if relative else word
            for word, relative in zip(*[part.tolist() for part in program.code])
        ]
        self._close(start)
        for node, port in zip(call.results, ports[len(call.inputs) :]):
            self._emit("move", self.address(node), port, node.size)

    @property
    def scratch_size(self) -> int:
        return self._size + self._beyond

    @property
    def sources(self) -> list[str]:
        """What the library must load: the kernels' sources and the routines' names."""
        return [word for word in self._words if isinstance(word, str)]

    def encode(self, words: Sequence[Any] | None = None) -> Code:
        """The instructions, or other `words`, as integers. The `sources` must be loaded first."""
        words = self._words if words is None else words
        values, relative, addresses = [], [], self._library.addresses
        for word in words:
            relative.append(kind := type(word) is Address)
            values.append(
                word.offset + word.beyond * WORD * self._size
                if kind
                else addresses[word]
                if type(word) is str
                else word
            )
        return Code(np.array(values, np.int64), np.array(relative, bool))
