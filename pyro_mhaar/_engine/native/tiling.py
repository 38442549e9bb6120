"""Loop tiling: groups the tasks on long arrays, so that all of them run on one stretch before the next.

A density and its gradient then read each datum from memory once, and what lies between stays in the cache.
"""

from collections import defaultdict
from collections.abc import Collection, Container
from dataclasses import dataclass

from .fusion import Task, TaskSchedule
from .nodes import Array
from .views import strides_along

#: The elements in a tile. A few dozen arrays of this length fit in the second-level cache.
TILE = 512
#: The least length that is tiled. Shorter arrays stay in the cache as they are.
LONG = 16 * TILE
#: The routines that take a matrix with long rows.
OF_MATRICES = ("add_rows", "dot_rows")


@dataclass(eq=False)
class Tiled(Task):
    """Tasks whose inner loops have the length `sizes[0]`. Of the `transient` nodes, one tile is kept."""

    parts: list[Task]
    transient: set[Array]


def _length(task: Task) -> int:
    """The length of the task's inner loop if it can be tiled, and otherwise 0."""
    node, length = task.nodes[0], 0
    if task.is_kernel and 0 < len(task.sizes) < 3:
        length = task.sizes[-1]
    elif node.op == "routine" and (node.detail[0].startswith("all_") or node.detail[0] in OF_MATRICES):
        length = node.detail[1][-1]
    return length if length >= LONG else 0


def sums_tiles(node: Array) -> bool:
    """Whether the node reduces along the inner loop, and so is complete only after the last tile."""
    return (
        node.op == "reduce"
        and not node.detail[1][-1]
        or node.op == "routine"
        and node.detail[0] == "dot_rows"
    )


def _reads_own_tile(task: Task, made: Container[Array], length: int) -> bool:
    """Whether each tile of the task reads only that tile of the nodes that are `made` along with it."""
    for node in task.nodes:
        for place, (source, offset, strides) in enumerate(node.operands):
            if source not in made:
                continue
            if node.op == "routine":
                # Of a matrix and a vector, only the vector of `dot_rows` goes by tiles.
                aligned = node.detail[0] not in OF_MATRICES or (node.detail[0], place) == ("dot_rows", 1)
            else:
                *outer, inner = strides_along(tuple(zip(node.sizes, strides)), task.sizes)
                aligned = inner == 1 and not sum(outer) % length and (node.op, place) != ("gather", 1)
            if not aligned or offset % length or sums_tiles(source):
                return False
    return True


def tiled(schedule: TaskSchedule, wanted: Collection[Array]) -> list[Task]:
    """The schedule's tasks in another valid order, with those that can share tiles as one."""
    readers = defaultdict(set)
    pending, done = schedule.tasks, list[Task]()
    for task in pending if any(map(_length, pending)) else ():
        for node in task.nodes:
            for operand in node.operands:
                readers[operand.node].add(task)
    while length := next(filter(None, map(_length, pending)), 0):
        parts, later, made, waiting = list[Task](), list[Task](), set[Array](), set[Array]()
        for task in pending:
            read = {operand.node for node in task.nodes for operand in node.operands}
            if read.isdisjoint(waiting) and _length(task) == length and _reads_own_tile(task, made, length):
                parts.append(task)
                made.update(task.nodes)
            elif read.isdisjoint(waiting) and read.isdisjoint(made) and not _length(task):
                done.append(task)
            else:
                later.append(task)
                waiting.update(task.nodes)
        transient = {
            node
            for node in made
            if node.size == length
            and not sums_tiles(node)
            and node not in wanted
            and readers[node] <= set(parts)
        }
        nodes = [node for task in parts for node in task.nodes]
        done.append(Tiled(nodes, (length,), 0, parts, transient) if parts[1:] else parts[0])
        pending = later
    return done + pending
