"""Walks a schedule of tasks, and gives each array a fixed place in a scratch space.

A place is reused after its last reader has run (liveness analysis). Each target's code generator extends
this.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator
from contextlib import AbstractContextManager

from .blocks import InTorch, Loop, ProgramCall
from .fusion import Task, TaskSchedule
from .nodes import Array, Piece


def rounded_up(size: int, least_step: int) -> int:
    """`size` rounded up by a quarter at most, so that arrays of nearly equal sizes can share places."""
    step = max(least_step, 1 << max(size.bit_length() - 3, 0))
    return -(-size // step) * step


class Placement:
    """Allocates memory, in words, for the code that a subclass emits."""

    def __init__(self) -> None:
        self.offsets: dict[Array, int] = {}
        #: The words that its own arrays take.
        self.size = 0
        self._free: dict[tuple[Hashable, int], list[int]] = defaultdict(list)

    def _pool(self, node: Array) -> tuple[Hashable, int]:
        """A label and the words that a node needs. Nodes with the same answer may share a place."""
        raise NotImplementedError

    def _emit_tasks(self, tasks: Iterator[Task], schedule: TaskSchedule) -> None:
        """Emit the code of each task. A task's arrays have their places until the next task is asked for."""
        raise NotImplementedError

    def _copy(self, piece: Piece, to: Array, moves: tuple[int, int] = (0, 0)) -> None:
        """Emit a copy or scatter into a node.

        `moves` has the strides by which the target and the source advance at each step of a loop.
        """
        raise NotImplementedError

    def _repeating(self, loop: Loop) -> AbstractContextManager:
        """A context whose code is the body of the loop."""
        raise NotImplementedError

    def allocate(self, node: Array) -> None:
        pool = self._pool(node)
        if self._free[pool]:
            self.offsets[node] = self._free[pool].pop()
        else:
            self.offsets[node], self.size = self.size, self.size + pool[1]

    def _release(self, node: Array) -> None:
        self._free[self._pool(node)].append(self.offsets[node])

    def add(self, schedule: TaskSchedule, wanted: Collection[Array]) -> list[Array]:
        """Emit a schedule's tasks. Returns the `wanted` nodes that it allocated, which stay allocated."""
        self._emit_tasks(self._placed_tasks(schedule, wanted), schedule)
        return [node for node in dict.fromkeys(wanted) if node in schedule.stored]

    def _placed_tasks(self, schedule: TaskSchedule, wanted: Collection[Array]) -> Iterator[Task]:
        last: dict[Array, Task] = {}
        for task in schedule.tasks:
            last |= {operand.node: task for node in task.nodes for operand in node.operands}
        freed_after = defaultdict(list)
        for node, task in last.items():
            if node in schedule.stored and node not in wanted and node.size:
                freed_after[task].append(node)
        for task in schedule.tasks:
            node = task.nodes[0]
            results = node.detail.results if isinstance(node.detail, Loop | ProgramCall | InTorch) else ()
            own = [] if node.op == "result" else [each for each in task.nodes if each in schedule.stored]
            for each in results or own:
                self.allocate(each)
            yield task
            for each in (*freed_after[task], *[each for each in results if each not in schedule.stored]):
                self._release(each)

    def _loop(self, loop: Loop) -> None:
        for result, given, first, _ in loop.carried:
            self.offsets[given] = self.offsets[result]
            self._copy(first, result)
        with self._repeating(loop):
            for node, piece, stride in loop.inputs:
                self.allocate(node)
                self._copy(piece, node, (0, stride))
            pieces = [each.piece for each in loop.outputs]
            pieces += [each.following for each in loop.carried if each.following]
            made = self.add(loop.body, [node for piece in pieces for node in piece.reads])
            for node, piece, stride in loop.outputs:
                self._copy(piece, node, (stride, 0))
            for result, _, _, following in loop.carried:
                if following:
                    self._copy(following, result)
        for node in (*made, *[each.node for each in loop.inputs]):
            self._release(node)
