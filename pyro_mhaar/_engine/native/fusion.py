"""Loop fusion: groups a scope's nodes into kernels, each one loop nest, and sorts those topologically.

A node joins the kernel of its earliest reader if that reads it element for element. It is then written to
memory only if a reader outside the kernel needs it.
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from .nodes import LANES, Array, Scope
from .views import packed, refinement

# The kinds of node that are computed by a generated loop, and so can be part of a kernel.
_LOOPED = ("map", "gather", "reduce")
# The most nodes in a kernel. Longer kernels run out of registers, and can seldom be reused.
_MOST_NODES = 48


@dataclass(eq=False)
class Task:
    """A kernel, or one node of another sort. `level` is the length of the longest chain of tasks after it."""

    nodes: list[Array]
    sizes: Sequence[int]
    level: int

    @property
    def is_kernel(self) -> bool:
        return self.nodes[0].op in _LOOPED


def _fusible(node: Array, reader: Array, place: int) -> bool:
    """Whether `reader` reads `node`, its operand at `place`, element for element, so they can be fused."""
    if node.op not in ("map", "gather") or reader.op not in _LOOPED or (reader.op == "gather" and place):
        return False
    operand, strides = reader.operands[place], packed(reader.sizes)
    size = strides[0] * reader.sizes[0] if strides else 1
    return not operand.offset and size == node.size and operand.strides == strides


class TaskSchedule:
    """The tasks of a scope that the `outputs` need, in order.

    A loop's operands include whatever its body reads from outside.
    """

    def __init__(self, scope: Scope, outputs: Sequence[Array]) -> None:
        readers: dict[Array, list[tuple[Array, int]]] = defaultdict(list)
        pending = list(dict.fromkeys(outputs))
        for node in pending:
            readers[node] = []
        while pending:
            node = pending.pop()
            for place, operand in enumerate(node.operands if node.scope is scope else ()):
                if operand.node not in readers:
                    pending.append(operand.node)
                readers[operand.node].append((node, place))
        #: The nodes of outer scopes that it reads.
        self.outer = sorted([node for node in readers if node.scope is not scope], key=lambda node: node.id)
        own = [
            node for node in readers if node.scope is scope and node.op not in ("constant", "held", "given")
        ]
        self._tasks: dict[Array, Task] = {}
        self._small: dict[tuple, Task] = {}
        for node in sorted(own, key=lambda node: -node.id):
            self._place(node, readers[node])
        tasks, wanted = self._tasks, set(outputs)
        #: The nodes that need memory.
        self.stored = {
            node
            for node in own
            if node in wanted or any(tasks[reader] is not tasks[node] for reader, _ in readers[node])
        }
        self.tasks = self._ordered()

    def _place(self, node: Array, readers: list[tuple[Array, int]]) -> None:
        tasks = self._tasks
        level = max(
            [tasks[reader].level + (not _fusible(node, reader, i)) for reader, i in readers], default=0
        )
        task = Task([node], node.sizes, level)
        joined = list(dict.fromkeys([tasks[reader] for reader, _ in readers if tasks[reader].level == level]))
        tasks[node] = task
        if joined and not self._merge(task, joined):
            task.level += 1
        # Most of a tiny kernel's time is the call, so those of one level share it.
        task = tasks[node]
        if task.is_kernel and len(task.sizes) < 2 and sum(task.sizes) <= LANES:
            other = self._small.get(key := (task.level, *task.sizes))
            if other is not None and (other := tasks[other.nodes[0]]) is not task:
                self._merge(task, [other])
            self._small[key] = tasks[node]

    def _merge(self, task: Task, others: list[Task]) -> bool:
        both = [task, *others]
        sizes = task.sizes
        if any(other.sizes != sizes for other in others):
            sizes = refinement([each.sizes for each in both])  # type: ignore[assignment]
        if sizes is None or sum(len(each.nodes) for each in both) > _MOST_NODES:
            return False
        kept = max(both, key=lambda each: len(each.nodes))
        kept.sizes = tuple(sizes)
        for each in both:
            if each is not kept:
                kept.nodes += each.nodes
                self._tasks.update(dict.fromkeys(each.nodes, kept))
        return True

    def _ordered(self) -> list[Task]:
        """The tasks in topological order, close to that of tracing so that few results are alive at once."""
        tasks, after, waiting = self._tasks, defaultdict(list), {}
        for task in dict.fromkeys(tasks.values()):
            task.nodes.sort(key=lambda node: node.id)
            before = {tasks.get(operand.node, task) for node in task.nodes for operand in node.operands} - {
                task
            }
            waiting[task] = len(before)
            for other in before:
                after[other].append(task)
        ready = sorted((task.nodes[-1].id, task) for task, count in waiting.items() if not count)
        order = []
        while ready:
            order.append(task := heapq.heappop(ready)[1])
            for other in after[task]:
                waiting[other] -= 1
                if not waiting[other]:
                    heapq.heappush(ready, (other.nodes[-1].id, other))
        assert len(order) == len(waiting)
        return order
