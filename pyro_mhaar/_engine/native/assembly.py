"""Turns a schedule of tasks into the list of instructions that the interpreter in `c/routines.c` runs.

An instruction is a function's address, its own length in words, and the arguments.
"""

import contextlib
import copy
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from . import scatters
from .blocks import Loop, ProgramCall
from .callbacks import callback
from .fusion import Task, TaskSchedule
from .kernels import FusedKernel, Pointer
from .library import Library
from .nodes import FLOAT, INTEGER, LANES, Array, Piece
from .placement import Placement, rounded_up
from .tiling import OF_MATRICES, TILE, Tiled, sums_tiles, tiled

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


class Assembler(Placement):
    """Emits instructions. `placed` has the addresses of precomputed nodes."""

    def __init__(self, library: Library, placed: Mapping[Array, int]) -> None:
        super().__init__()
        self._library, self._placed = library, placed
        #: What the addresses in the code point to.
        self.kept: list[Any] = []
        self._words: list[Any] = []
        self._beyond = 0
        self._transient: set[Array] = set()
        #: The words in which a thread memoises the results of calls.
        self.memory_size = 0

    def _pool(self, node: Array) -> tuple[bool, int]:
        # Spare lanes hold what was there before. Integers would read as subnormal doubles, which can be slow.
        size = TILE + LANES if node in self._transient else node.size
        return node.kind == INTEGER, rounded_up(-(-size // LANES) * LANES + LANES, LANES)

    def add(self, schedule: TaskSchedule, wanted: Collection[Array]) -> list[Array]:
        schedule = copy.copy(schedule)
        schedule.tasks = tiled(schedule, wanted)
        self._transient.update(*[task.transient for task in schedule.tasks if isinstance(task, Tiled)])
        return super().add(schedule, wanted)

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

    def _emit_tasks(self, tasks: Iterator[Task], schedule: TaskSchedule) -> None:
        start, elements = self._emit("interruptible", 0), 0
        for task in tasks:
            if elements > _UNINTERRUPTED:
                self._close(start)
                start, elements = self._emit("interruptible", 0), 0
            elements += _elements(task)
            self._words[start + 2] = elements
            self._task(task, schedule)
        self._close(start)

    def _task(self, task: Task, schedule: TaskSchedule) -> None:
        node = task.nodes[0]
        operands = () if task.is_kernel else node.operands
        if isinstance(task, Tiled):
            self._tiles(task, schedule)
        elif task.is_kernel:
            self._kernel(FusedKernel(task, schedule.stored))
        elif node.op == "assemble":
            for piece in node.detail:
                self._copy(piece, node)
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

    def _tiles(self, task: Tiled, schedule: TaskSchedule) -> None:
        (length,), calls = task.sizes, list[list[Any]]()
        for part in task.parts:
            calls += self._on_a_tile(part, schedule)

        def emit(first: int, size: int) -> list[int]:
            """Emit the calls for one tile. Returns the position and the stride of each pointer that moves."""
            moving = []
            for routine, *arguments in calls:
                self._words += [routine, 2 + len(arguments)]
                for each in arguments:
                    if isinstance(each, Pointer):
                        step = each.step * (each.node not in self._transient)
                        moving += [len(self._words), WORD * TILE * step] if step else []
                        each = self.address(each.node, each.offset + first * step)
                    self._words.append(size if each is None else each)
            return moving

        # The odd tile at the end comes first, since it may write past a row into the start of the next.
        count = (length - LANES) // TILE
        emit(count * TILE, length - count * TILE)
        start = self._emit("tiles", count, 0, 0)
        moving = np.array(emit(0, TILE), np.int64).reshape(-1, 2) - [start + 2, 0]
        self._words[start + 3 : start + 5] = moving.ctypes.data, len(moving)
        self.kept.append(moving)
        self._close(start)

    def _on_a_tile(self, task: Task, schedule: TaskSchedule) -> list[list[Any]]:
        """The task's calls for one tile, with None for its length. What comes before all tiles is emitted."""
        if task.is_kernel:
            kernel = FusedKernel(task, schedule.stored, partial=True)
            fills, call = kernel.fills, [kernel.source, None, *kernel.arguments[1:]]
        else:
            (node,), (name, numbers) = task.nodes, task.nodes[0].detail
            steps = {"add_rows": (1, 1, 0), "dot_rows": (0, 1, 1)}.get(name, (1, 1))
            arrays = [(node, 0), *[each[:2] for each in node.operands]]
            call = [
                name,
                *[Pointer(*each, (), step) for each, step in zip(arrays, steps)],
                *numbers[:-1],
                None,
            ]
            call = [f"{name}_of_tile", *call[1:], numbers[-1]] if name in OF_MATRICES else call
            fills = [(node, 0)] * sums_tiles(node)
        for node, word in fills:
            if sums_tiles(node):
                self._emit("fill", self.address(node), node.size, word)
        return [
            *[["fill", Pointer(node, 0, (), 1), None, word] for node, word in fills if not sums_tiles(node)],
            call,
        ]

    def _copy(self, piece: Piece, to: Array, moves: tuple[int, int] = (0, 0)) -> None:
        self._piece(piece, self.address(to, piece.offset), to.size, to.kind, moves)

    def _piece(
        self, piece: Piece, to: Address | int, room: int, kind: str = FLOAT, moves: tuple[int, int] = (0, 0)
    ) -> None:
        """As `_copy`, into an array of `room` words at an address."""
        source = self.address(*piece.source[:2])
        if kind == FLOAT and (vectors := scatters.runs(piece)):
            self.kept.append(vectors)
            for offset, runs in vectors:
                source = self.address(piece.source.node, piece.source.offset + offset)
                self._emit("add_runs", to, source, runs.ctypes.data, len(runs))
            return
        if (kind == FLOAT or not piece.scatter[2]) and (pairs := scatters.listed(piece)) is not None:
            self.kept.append(pairs)
            self._emit("scatter_listed", to, source, pairs.ctypes.data, len(pairs), int(piece.scatter[2]))
            return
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

    @contextlib.contextmanager
    def _repeating(self, loop: Loop) -> Iterator[None]:
        limit = self.address(*loop.limit[:2]) if loop.limit else 0
        start = self._emit("loop", loop.serial, loop.steps, limit)
        yield
        self._close(start)

    def _call(self, call: ProgramCall) -> None:
        program: Any = call.program  # a `NativeProgram`, like the caller
        self.kept.append(program)
        self._beyond = max(self._beyond, program.scratch_size)
        ports = [
            Address(place.offset, True) if isinstance(place, Address) else place for place in program.places
        ]
        for piece, port, size in zip(call.inputs, ports, program.sizes):
            self._piece(piece, port, size)
        self.memory_size = max(self.memory_size, program.memory_size)
        if call.serial is None:
            self.memory_size = max(self.memory_size, call.memory_size)
            arrays = [word for port in zip(ports, program.sizes) for word in port]
            start = self._emit("recall", id(program), *arrays, int(call.keeps_latest))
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
        return self.size + self._beyond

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
                word.offset + word.beyond * WORD * self.size
                if kind
                else addresses[word]
                if type(word) is str
                else word
            )
        return Code(np.array(values, np.int64), np.array(relative, bool))
