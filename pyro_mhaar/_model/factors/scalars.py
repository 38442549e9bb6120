"""A computation graph with a node for each number. Scalars are numbered, and held as arrays of those numbers.

Indexing, reshaping and broadcasting act on the arrays, so only arithmetic is left in the graph. Equal results
of one operation are made once (value numbering), and those of constants are computed at once.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.graph import Cast, Core, Graph, Node, Pointwise, Shape, wide

from .arrays import Growing, by_step, distinct_rows

DOUBLE = torch.float64
# The most scalars, and the most arguments of one operation. It bounds the memory at a few gigabytes.
_MOST_SCALARS = 40_000_000
# Constants are shared between operations if an operation has at most this many distinct ones.
_FEW_CONSTANTS = 256
#: Functions of finite numbers that are finite, but for overflow.
KEEPS_FINITE = {"add", "sub", "mul", "neg", "abs", "round", "floor", "ceil", "where", "minimum", "maximum"}
KEEPS_FINITE |= {"clamp", "clamp_min", "clamp_max", "exp", "expm1", "sigmoid", "tanh", "sin", "cos", "square"}
KEEPS_FINITE |= {"rounded_to_single", "total", "sum", "cumsum", "prod", "cumprod", "matmul", "lookup"}


class TooLarge(Exception):
    """The factor graph would take too much memory or work, or has numbers that are not real."""


def total(addends: Tensor) -> Tensor:
    return addends.sum(-1)


#: The sum along the last dimension.
SUM = Core(total, (1,), 0)


class Lookup(NamedTuple):
    """The entry of a table at the position that the argument gives. No cell depends on a variable."""

    cells: np.ndarray


class Operation(NamedTuple):
    """One function on many rows of arguments. Its results `[row, *shape]` are the scalars from `start` on.

    `op` is a `Pointwise`, a `Core` or a `Lookup`. For inputs it is the `Node` that has their values, and for
    constants None. `args` are `[row, *core dimensions]`, and are passed as the `types`.
    """

    op: Any
    args: Sequence[np.ndarray]
    types: Sequence[torch.dtype]
    dtype: torch.dtype
    shape: Shape
    start: int
    rows: int

    @property
    def width(self) -> int:
        """The number of results in a row."""
        return math.prod(self.shape)

    def results(self, rows: np.ndarray) -> np.ndarray:
        """The scalars `[*rows.shape, width]` that these rows compute."""
        return self.start + rows[..., None] * self.width + np.arange(self.width)

    def arguments(self, rows: np.ndarray) -> np.ndarray:
        """All the scalars that each row reads, `[row, argument]`."""
        return np.concatenate([arg[rows].reshape(len(rows), -1) for arg in self.args], 1)

    def __call__(self, *tensors: Tensor) -> Tensor:
        """A `Pointwise` or a `Core` on tensors of any type, as a tape computes it."""
        tensors = tuple(tensor.to(dtype) for tensor, dtype in zip(tensors, self.types))
        run = ops.lgamma if self.op.run is torch.lgamma else self.op.run
        return (tensors[0] if isinstance(run, Cast) else run(*tensors)).to(self.dtype)


class Scalars:
    """The graph. Its first operation has the `count` variables, whose values are those of `variables`."""

    def __init__(self, variables: Node) -> None:
        self.operations: list[Operation] = []
        self.count = variables.size
        self._starts, self._values = Growing(np.int64), Growing(np.float64)
        self._known, self._varies, self._finite = Growing(bool), Growing(bool), Growing(bool)
        self._constants: dict[int, int] = {}
        self._add(Operation(variables, (), (), DOUBLE, (), 0, self.count), varies=True, finite=True)

    def __len__(self) -> int:
        return len(self._known.all)

    @property
    def known(self) -> np.ndarray:
        """For each scalar, whether it is a constant."""
        return self._known.all

    @property
    def values(self) -> np.ndarray:
        """For each scalar, its value if it is a constant, and else NaN."""
        return self._values.all

    @property
    def varies(self) -> np.ndarray:
        """For each scalar, whether it depends on a variable."""
        return self._varies.all

    @property
    def finite(self) -> np.ndarray:
        """For each scalar, whether only an overflow can make it infinite or NaN."""
        return self._finite.all

    def owner(self, scalars: np.ndarray) -> np.ndarray:
        """The number of the operation that computes each."""
        return np.searchsorted(self._starts.all, scalars, side="right") - 1

    def _add(self, operation: Operation, varies: Any, finite: Any, values: Any = None) -> np.ndarray:
        """Appends an operation, and returns its results. The other arguments have an entry for each row."""
        size = operation.rows * operation.width
        if len(self) + size > _MOST_SCALARS or operation.dtype.is_complex:
            raise TooLarge
        operation = operation._replace(start=len(self))
        self.operations.append(operation)
        self._starts.append(np.array([operation.start]))
        self._known.append(np.full(size, values is not None))
        self._values.append(np.full(size, np.nan) if values is None else values)
        for flags, new in (self._varies, varies), (self._finite, finite):
            flags.append(np.repeat(np.broadcast_to(new, operation.rows), operation.width))
        return np.arange(operation.start, len(self)).reshape(operation.rows, *operation.shape)

    def fixed(self, node: Node, finite: bool | np.ndarray) -> np.ndarray:
        """The elements of a node that depends on no variable."""
        return self._add(Operation(node, (), (), wide(node.dtype), (), 0, node.size), False, finite)

    def constant(self, values: np.ndarray | float) -> np.ndarray:
        bits, inverse = np.unique(np.asarray(values, np.float64).ravel().view(np.int64), return_inverse=True)
        few = len(bits) <= _FEW_CONSTANTS
        found = np.array([self._constants.get(each, -1) for each in bits.tolist()] if few else -1, np.int64)
        found = np.broadcast_to(found, bits.shape).copy()
        if (new := found < 0).any():
            numbers = bits[new].view(np.float64)
            operation = Operation(None, (), (), DOUBLE, (), 0, len(numbers))
            found[new] = self._add(operation, False, np.isfinite(numbers), numbers)
            if few:
                self._constants |= zip(bits.tolist(), found.tolist())
        return found[inverse].reshape(np.shape(values))

    def apply(self, operation: Operation) -> np.ndarray:
        """The results `[row, *shape]` of an operation, whose `start` and `rows` are ignored."""
        rows = np.arange(len(operation.args[0]))
        require_room(sum(arg.size for arg in operation.args))
        if not len(rows):
            return np.zeros((0, *operation.shape), np.int64)
        table = operation.arguments(rows)
        first, inverse = distinct_rows(table)
        table, results = table[first], np.full((len(first), *operation.shape), -1)
        shortcut = self._shortcut(operation, table)
        if shortcut is not None:
            results = shortcut
        open_rows = (results < 0).reshape(len(first), -1).any(1)
        known = open_rows & self.known[table].all(1)
        if known.any():
            args = [torch.from_numpy(self.values[arg[first[known]]]) for arg in operation.args]
            found = operation(*args).to(DOUBLE).expand(int(known.sum()), *operation.shape)
            results[known] = self.constant(found.numpy())
        if (new := open_rows & ~known).any():
            kept = operation._replace(args=[arg[first[new]] for arg in operation.args], rows=int(new.sum()))
            if isinstance(kept.op, Lookup):
                finite = self.finite[kept.op.cells].all()
            else:
                keeps = isinstance(kept.op.run, Cast) or ops.function_name(kept.op.run) in KEEPS_FINITE
                finite = self.finite[table[new]].all(1) & keeps
            varies = self.varies[table[new]].any(1)
            results[new] = self._add(kept, varies, finite | (not kept.dtype.is_floating_point))
        return results[inverse]

    def _shortcut(self, operation: Operation, table: np.ndarray) -> np.ndarray | None:
        """The results that a constant argument decides, and -1 for the others."""
        values = self.values[table]
        if isinstance(operation.op, Lookup):
            cells, place = operation.op.cells, values[:, 0]
            inside = (place >= 0) & (place < len(cells))
            found = np.where(inside, cells[np.where(inside, place, 0).astype(int)], self.constant(np.nan))
            return np.where(self.known[table[:, 0]], found, -1)
        run = operation.op.run
        if run is torch.where:
            chosen = np.where(values[:, 0] != 0, table[:, 1], table[:, 2])
            return np.where(self.known[table[:, 0]] | (table[:, 1] == table[:, 2]), chosen, -1)
        if run is torch.mul or run is torch.add:
            neutral = values == (run is torch.mul)
            found = np.where(neutral[:, 0], table[:, 1], np.where(neutral[:, 1], table[:, 0], -1))
            zero = (values == 0).any(1) & self.finite[table].all(1) & (run is torch.mul)
            return np.where(zero, self.constant(0.0), found)
        return None

    def pointwise(self, run: Any, *args: np.ndarray, dtype: torch.dtype = DOUBLE) -> np.ndarray:
        """A function of real arguments, which broadcast."""
        full = np.broadcast_arrays(*args)
        flat = [arg.ravel() for arg in full]
        return self.apply(Operation(Pointwise(run), flat, [DOUBLE] * len(flat), dtype, (), 0, 0)).reshape(
            full[0].shape
        )

    def sum(self, addends: np.ndarray, dtype: torch.dtype = DOUBLE) -> np.ndarray:
        """The sum along the last dimension, which is exact if `dtype` is an integer. Zeros are left out."""
        rows, zero = addends.reshape(-1, addends.shape[-1]), self.constant(0.0)
        used = self.values[rows] != 0
        if not used.all():
            order = np.argsort(~used, axis=1, kind="stable")[:, : max(used.sum(1).max(), 1)]
            rows = np.take_along_axis(np.where(used, rows, zero), order, 1)
        if rows.shape[1] > 1:
            rows = self.apply(Operation(SUM, [rows], [DOUBLE], dtype, (), 0, 0))
        return rows.reshape(addends.shape[:-1])

    def sum_by(self, bins: np.ndarray, addends: np.ndarray, count: int) -> np.ndarray:
        """The sum of the addends in each of `count` bins."""
        used = self.values[addends] != 0
        bins, addends, zero = bins[used], addends[used], self.constant(0.0)
        # Bins of about equal size share an operation, so that little is padding.
        classes, sums = np.frexp(np.bincount(bins, minlength=count))[1], np.full(count, zero)
        for each in np.unique(classes[bins]):
            own, mine = classes == each, classes[bins] == each
            sums[own] = self.sum(by_step((np.cumsum(own) - 1)[bins[mine]], own.sum(), addends[mine], zero))
        return sums

    def look_up(self, table: Lookup, places: np.ndarray, dtype: torch.dtype = DOUBLE) -> np.ndarray:
        operation = Operation(table, [places.ravel()], [torch.long], dtype, (), 0, 0)
        return self.apply(operation).reshape(places.shape)

    def needed(self, wanted: np.ndarray) -> dict[int, np.ndarray]:
        """For each operation in order, the rows that are needed to compute the `wanted` scalars, if any."""
        marked, found = np.zeros(len(self), bool), {}
        marked[wanted] = True
        for number in range(self.owner(wanted).max(initial=-1), -1, -1):
            operation = self.operations[number]
            own = marked[operation.start : operation.start + operation.rows * operation.width]
            if own.any():
                found[number] = rows = np.flatnonzero(own.reshape(operation.rows, -1).any(1))
                for arg in operation.args:
                    marked[arg[rows]] = True
                if isinstance(operation.op, Lookup):
                    marked[operation.op.cells] = True
        return dict(reversed(found.items()))

    def nodes(self, wanted: Sequence[np.ndarray]) -> list[Node]:
        """Nodes of the record's kind, for a tape to compute these arrays of scalars as real numbers."""
        graph, made, places = Graph(), dict[int, Node](), np.zeros(len(self), np.int64)

        def gathered(scalars: np.ndarray, dtype: torch.dtype) -> Node:
            flat, parts = scalars.ravel(), []
            owners = np.where(self.known[flat], -1, self.owner(flat))
            order = np.argsort(owners, kind="stable")
            for own in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
                if not len(own) or owners[own[0]] < 0:
                    parts.append(graph.const(torch.from_numpy(self.values[flat[own]]).to(dtype)))
                else:
                    part = graph.take(made[owners[own[0]]], places[flat[own]])
                    parts.append(graph.cast(graph.cast(part, wide(part.dtype)), dtype))
            return graph.take(graph.join(parts), np.argsort(order).reshape(scalars.shape))

        for number, rows in self.needed(np.concatenate([each.ravel() for each in wanted])).items():
            op, args, types, dtype, shape, *_ = operation = self.operations[number]
            if isinstance(op, Node):
                made[number], places[operation.results(rows)[:, 0]] = op, rows
            elif op is not None:
                inputs = [gathered(arg[rows], kind) for arg, kind in zip(args, types)]
                if isinstance(op, Lookup):
                    inputs, shape = [gathered(op.cells[:, None], dtype), *inputs], (1,)
                    op = Core(ops.lookup, (2, 1), 2)
                made[number] = graph.add(op, inputs, (len(rows), *shape), dtype)
                places[operation.results(rows).ravel()] = np.arange(made[number].size)
        return [gathered(each, DOUBLE) for each in wanted]


def require_room(size: int) -> None:
    """Raises `TooLarge` if an array of this size is beyond what the factor graph may hold."""
    if size > _MOST_SCALARS:
        raise TooLarge
