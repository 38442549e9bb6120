"""Branch variables: the few quantities that determine everything that a model reads into Python.

A branch variable is an integer with a proved range, or a bounded real of which only step functions are read:
its floor, say, or whether it is below a constant. They are found by dependence analysis of the graph. Each
element of each is an axis of a grid, and all that the model reads is constant within a cell of that grid.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.assembly import Flat, build_tape
from pyro_mhaar._model.program.graph import (
    Cast,
    Const,
    Core,
    Expand,
    Graph,
    Node,
    Pointwise,
    Reshape,
    Take,
    Where,
    ancestors,
    rounded_to_single,
)
from pyro_mhaar._model.program.ranges import Range, Ranges

#: The least and greatest value.
Bounds = tuple[float, float]

#: Maximum number of cells in the grid. Every value that is read is tabulated on it, so this bounds time and
#: memory.
MOST_CELLS = 150_000
# Maximum number of axes of the grid. Each is an array dimension, and the number of cells is exponential in
# them.
_MOST_AXES = 16
# Maximum number of elements in one branch variable, since each element adds an axis.
_MOST_ELEMENTS = 6
# Comparisons. Against a constant, each is a step function that jumps at that constant.
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
# Rounding functions, each with the offset of its jumps from the integers.
_ROUNDINGS = {"floor": 0.0, "ceil": 0.0, "trunc": 0.0, "round": 0.5}


@dataclass
class BranchVariable:
    """The partition of one branch variable's range into cells."""

    #: An integer variable's values. For a real one, its bounds and the points where a step function jumps.
    edges: np.ndarray
    real: bool

    def points(self, dtype: torch.dtype) -> np.ndarray:
        """A representative value for each cell. A real's cells are its edges and the intervals between."""
        if not self.real:
            return self.edges
        twice = np.repeat(self.edges, 2)
        return _rounded((twice[:-1] + twice[1:]) / 2, dtype)


class TooMany(Exception):
    """The grid would have too many cells, or its cases would take too long."""

    def __str__(self) -> str:
        return "there are too many values to record the model at each"


def _rounded(values: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    return torch.from_numpy(values).to(dtype).double().numpy()


def _is_copy(node: Node) -> bool:
    run = getattr(node.op, "run", None)
    recast = isinstance(run, Cast) and node.dtype.is_floating_point and node.args[0].dtype.is_floating_point
    return recast or run is rounded_to_single or isinstance(node.op, Reshape | Take | Expand)


def _outside(value: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return torch.zeros_like(value, dtype=torch.float64).masked_fill(
        ~((value >= low) & (value <= high)), -math.inf
    )


def _position(value: Tensor, low: Tensor, last: Tensor) -> Tensor:
    return torch.minimum((value - low).clamp(min=0), last)


class BranchVariables:
    """The branch variables found so far, shared by all the traced runs of one model."""

    def __init__(self, graph: Graph, device: torch.device) -> None:
        self.graph, self._device = graph, device
        self.found: dict[Node, BranchVariable] = {}
        #: Bounds of the sites' values. `whole` has those that are integers.
        self.bounds: dict[Node, Bounds] = {}
        self.whole: set[Node] = set()
        #: Whether a variable has been added or its range widened, which invalidates all earlier runs.
        self.grown = False
        self._ranges = Ranges()
        self._decided: set[Node] = set()
        self._steps: dict[Node, list[np.ndarray]] = {}
        self._tables: dict[Node, np.ndarray] = {}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(points) for points in self._axes())

    def _axes(self) -> list[np.ndarray]:
        return [
            branch_variable.points(node.dtype)
            for node, branch_variable in self.found.items()
            for _ in range(node.size)
        ]

    def values(self, cell: Sequence[int]) -> dict[Node, np.ndarray]:
        """Representative values of the branch variables in a cell."""
        places = iter(cell)
        return {
            node: branch_variable.points(node.dtype)[[next(places) for _ in range(node.size)]]
            for node, branch_variable in self.found.items()
        }

    def cell(self, values: dict[Node, np.ndarray]) -> tuple[int, ...]:
        """The cell that contains these values of the branch variables."""
        return tuple(int(i) for node, own in values.items() for i in self._places(node, own))

    def _places(self, node: Node, values: np.ndarray) -> np.ndarray:
        branch_variable = self.found[node]
        left, right = (np.searchsorted(branch_variable.edges, values, side) for side in ("left", "right"))
        return left + right - 1 if branch_variable.real else left

    def bound(self, node: Node, bounds: Bounds, whole: bool) -> None:
        """Note the range of a site's value, which may differ from run to run."""
        low, high = self.bounds.get(node, bounds)
        self.bounds[node] = hull = min(low, bounds[0]), max(high, bounds[1])
        if whole:
            self.whole.add(node)
        if hull != (low, high):
            self._ranges = Ranges({site: Range(*ends) for site, ends in self.bounds.items()})
            if node in ancestors(self.found):
                self.found, self._decided, self._steps, self._tables, self.grown = {}, set(), {}, {}, True
        self._ranges.assume(node, Range(*hull))

    def bounds_of(self, node: Node) -> Bounds:
        """Bounds on the node's elements, except those that came from NaN, which `guards` rules out."""
        found = self._ranges.of(node)
        return found.low, found.high

    def decide(self, node: Node, add: bool = True) -> bool:
        """Whether the node is a function of branch variables alone. With `add`, new ones may be added."""
        if node in self._decided:
            return True
        # For each node that branch variables could determine: the one it needs beyond its arguments'.
        needs: dict[Node, tuple[Node, np.ndarray | None] | None] = {}
        for inner in ancestors([node], Where(lambda each: each in self.bounds or each in self._decided)):
            known = inner.args and inner not in self.bounds
            if (
                inner in self._decided
                or isinstance(inner.op, Const)
                or (known and all(a in needs for a in inner.args))
            ):
                needs[inner] = None
            elif need := self._needed(inner):
                needs[inner] = need
        if node not in needs:
            return False
        used = ancestors([node], {inner for inner, need in needs.items() if need or inner in self._decided})
        wanted = [need for inner in used if (need := needs[inner])]
        if not add and any(
            steps is not None or branch_variable not in self.found for branch_variable, steps in wanted
        ):
            return False
        for branch_variable, steps in wanted:
            self._add(branch_variable, steps)
        self._decided.update(used)
        return True

    def _needed(self, node: Node) -> tuple[Node, np.ndarray | None] | None:
        """The branch variable that would determine the node, or None.

        That is `(node, None)` for a bounded integer, and `(real, jumps)` for a step function of a real.
        """
        if node not in self.bounds and (stepped := self._stepped(node)):
            return stepped
        whole = node in self.whole or (node.dtype in (torch.long, torch.int) and not _is_copy(node))
        return (node, None) if whole and self._fits(node) else None

    def _fits(self, node: Node) -> bool:
        return node.size <= _MOST_ELEMENTS and all(map(math.isfinite, self.bounds_of(node)))

    def _original(self, node: Node) -> Node:
        while _is_copy(node) and node not in self.bounds:
            node = node.args[0]
        return node

    def _stepped(self, node: Node) -> tuple[Node, np.ndarray] | None:
        """If the node is a step function of a bounded real, that real and the points where it jumps."""
        name, op = ops.name_of(node), node.op
        varying = [arg for arg in node.args if not isinstance(self._original(arg).op, Const)]
        if len(varying) != 1 or not isinstance(op, Pointwise) or isinstance(op.run, ops.Bound):
            return None
        real = self._original(varying[0])
        cast = isinstance(op.run, Cast) and node.dtype in (torch.long, torch.int)
        if not (cast or name in _ROUNDINGS or name in _COMPARISONS) or not real.dtype.is_floating_point:
            return None
        if not self._fits(real):
            return None
        low, high = self.bounds_of(real)
        if name in _COMPARISONS:
            (other,) = [self._original(arg) for arg in node.args if arg is not varying[0]]
            return real, other.op.value.double().cpu().numpy().ravel()
        if not high - low < MOST_CELLS:
            return None
        return real, np.arange(math.floor(low), math.ceil(high) + 1) + _ROUNDINGS.get(name, 0.0)

    def _add(self, node: Node, steps: np.ndarray | None) -> None:
        if node not in self.found:
            low, high = self.bounds_of(node)
            if steps is None and high - low > MOST_CELLS or node.size + len(self.shape) > _MOST_AXES:
                raise TooMany
            ends = _rounded(np.array([low, high], dtype=float), node.dtype)
            edges = np.arange(low, high + 1.0) if steps is None else np.unique(ends)
            self.found[node], self._tables, self.grown = BranchVariable(edges, steps is not None), {}, True
        if steps is not None:
            self._steps.setdefault(node, []).append(steps)

    def refine(self, cells: np.ndarray) -> np.ndarray:
        """Split the real variables' cells at newly found jumps. Returns `cells` `[*grid]` on the new grid."""
        axis = 0
        for node, branch_variable in self.found.items():
            steps = _rounded(np.concatenate([branch_variable.edges, *self._steps.pop(node, [])]), node.dtype)
            finer = BranchVariable(
                np.unique(steps[(steps >= branch_variable.edges[0]) & (steps <= branch_variable.edges[-1])]),
                branch_variable.real,
            )
            if branch_variable.real and len(finer.edges) > len(branch_variable.edges):
                places = self._places(node, finer.points(torch.float64))
                if cells.size * (len(places) / cells.shape[axis]) ** node.size > MOST_CELLS:
                    raise TooMany
                for own in range(axis, axis + node.size):
                    cells = cells.take(places, own)
                branch_variable.edges, self._tables = finer.edges, {}
            axis += node.size
        return cells

    def tables(self, nodes: Sequence[Node]) -> list[np.ndarray]:
        """The values `[*grid, element]` of nodes that are functions of the branch variables alone."""
        if new := [node for node in dict.fromkeys(nodes) if node not in self._tables]:
            starts = np.cumsum([0] + [node.size for node in self.found]).tolist()
            bindings = {node: (0, start + np.arange(node.size)) for node, start in zip(self.found, starts)}
            points = np.stack(np.meshgrid(*self._axes(), indexing="ij"), -1).reshape(-1, starts[-1])
            tape = build_tape([Flat(new)], bindings, starts[-1:], self._device)
            values = tape(torch.tensor(points, device=self._device))[0].expand(len(points), -1).cpu().numpy()
            parts = np.split(values.reshape(*self.shape, -1), np.cumsum([node.size for node in new])[:-1], -1)
            self._tables |= zip(new, parts)
        return [self._tables[node] for node in nodes]

    def on_a_bound(self) -> np.ndarray:
        """Mask `[*grid]` of cells with a continuous variable on a bound, which only rounding can reach."""
        cells, nodes = np.full(self.shape, False), [node for node in self.found if self._continuous(node)]
        for node, table in zip(nodes, self.tables(nodes)):
            cells |= np.isin(table, self.found[node].edges[[0, -1]]).any(-1)
        return cells

    def _continuous(self, node: Node) -> bool:
        while node not in self.bounds:
            varying = [arg for arg in node.args if not isinstance(arg.op, Const)]
            if len(varying) != 1 or not (
                _is_copy(node) or ops.name_of(node) in ("add", "sub", "mul", "div", "sigmoid")
            ):
                return False
            node = varying[0]
        return node not in self.whole

    def guards(self, nodes: Iterable[Node]) -> list[Node]:
        """Terms that are minus infinity where a branch variable read by `nodes` is, or came from, NaN."""
        graph, guards = self.graph, []
        for node in ancestors(nodes, self.found):
            if (branch_variable := self.found.get(node)) and node not in self.bounds:
                ends = (
                    (-math.inf, math.inf)
                    if branch_variable.real
                    else branch_variable.edges[[0, -1]].astype(int).tolist()
                )
                operands = [node, *[graph.scalar(end, node.dtype) for end in ends]]
                guards.append(graph.pointwise(_outside, operands, torch.float64))
        return guards

    def places(self) -> list[Node]:
        """For each axis, a node `[1]` with the cell's index along it. It is in range whatever the state."""
        graph, places = self.graph, []
        for node, branch_variable in self.found.items():
            value, low = graph.reshape(graph.as_seen(node), (node.size,)), int(branch_variable.edges[0])
            if branch_variable.real:
                edges = graph.const(torch.tensor(branch_variable.edges[None], device=self._device))
                operands = [edges, graph.cast(value, torch.float64)]
                sides = [
                    graph.add(Core(ops.Locate(right), (1, 0), 0), operands, value.shape, torch.long)
                    for right in (False, True)
                ]
                value, low = graph.pointwise(torch.add, sides, torch.long), 1
            limits = [
                graph.scalar(end, torch.long) for end in (low, len(branch_variable.points(node.dtype)) - 1)
            ]
            place = graph.pointwise(_position, [graph.cast(value, torch.long), *limits], torch.long)
            places += [graph.take(place, np.array([i])) for i in range(node.size)]
        return places
