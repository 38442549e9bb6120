"""Emits a graph's operations as steps of a tape, with constant folding.

All floats become float64. In float32 a density is wrong near a bound, and for counts in the millions.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.isolation import borrowed_generators

from . import graph
from . import operations as ops
from .graph import Cast, Node, Shape, ancestors, positions, wide
from .tape import DRAW, UNREAD, Moving, Step, Value

# Each operation's identity element and the argument positions where it is one, so that `x + 0` is skipped.
_NEUTRAL = {torch.add: (0, (0, 1)), torch.sub: (0, (1,)), torch.mul: (1, (0, 1)), torch.div: (1, (1,))}
# Relative work of a matrix operation, per element of the result and column of the matrix, for cost estimates.
_PRODUCTS: dict[Callable, float] = {ops.matmul: 0.5, ops.solve_lower: 1.0, ops.cholesky: 1.0}


def _least(*labels: Tensor) -> Tensor:
    return functools.reduce(torch.minimum, labels)


def core_reach(op: graph.Core) -> Callable[..., Tensor]:
    """The rule by which a `Core` operation propagates dependency labels. See `Tape.reach`."""
    if op.run is ops.matmul:
        return lambda left, right: _least(left.amin(-1, True), right.amin(-2, True))
    if op.run is ops.solve_lower:
        return lambda matrix, columns: _least(matrix.amin((-1, -2), True), columns.amin(-2, True))
    if op.run is ops.lookup:
        return lambda table, index: _least(table.amin(-2, True), index.unsqueeze(-1))

    def reach(*labels: Tensor) -> Tensor:
        flat = [x.flatten(-rank) if rank else x.unsqueeze(-1) for x, rank in zip(labels, op.ranks)]
        reduced = [torch.constant_pad_nd(x, (0, 1), UNREAD).amin(-1) for x in flat]  # some may be empty
        return _least(*reduced)[(...,) + (None,) * op.rank]

    return reach


class Instructions:
    """Collects the values of a tape. Each method emits steps, unless its result is constant or known."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.values: list[Value] = []
        self._done: dict[Hashable, Value] = {}
        #: Unless None, a product with a constant zero is taken to be zero, and this collects the other
        #: factors.
        self.annulled: dict[Value, None] | None = None

    def emit(
        self, run: Callable, args: Sequence[Value], reach: Callable | None = None, form: Hashable = None
    ) -> Value:
        """The value of `run(*args)`.

        `reach` propagates dependency labels through the operation. One that only moves data needs none.
        """
        key = (run, *args)
        if key not in self._done:
            value = Value(run(*[arg.example for arg in args]), any(arg.varies for arg in args))
            if value.varies:
                value.step = Step(run, reach or run, args, form or run)
                self.values.append(value)
            self._done[key] = value
        return self._done[key]

    def constant(self, nodes: Sequence[Node]) -> Value:
        key = tuple(nodes) if len(set(nodes)) > 1 else nodes[0]
        if key not in self._done:
            rows = [node.op.value.to(self.device) for node in (nodes if isinstance(key, tuple) else [key])]
            self._done[key] = Value(torch.stack(rows).to(wide(nodes[0].dtype)), False)
        return self._done[key]

    def reshape(self, value: Value, shape: Shape) -> Value:
        rank = value.example.dim()
        if value.example.shape == shape:
            return value
        return self.emit(lambda x: x.reshape(x.shape[:-rank] + shape), [value], form=Moving("reshape"))

    def expand(self, value: Value, shape: Shape) -> Value:
        """`value` with its last dimensions explicitly broadcast to `shape`."""
        rank = len(shape)
        if rank == 0 or value.example.shape[-rank:] == shape:
            return value
        return self.emit(lambda x: x.expand(x.shape[:-rank] + shape), [value], form=Moving("expand"))

    def flatten(self, value: Value, shape: Shape) -> Value:
        """`value` with its last dimensions, which broadcast to `shape`, flattened into one."""
        kept = value.example.shape[: value.example.dim() - len(shape)]
        return self.reshape(self.expand(value, shape), (*kept, math.prod(shape)))

    def pick(self, value: Value, index: np.ndarray, dim: int = -1) -> Value:
        """Select along a dimension, counted from the end, by a slice if one will do."""
        steps = np.diff(index)
        if len(index) and (len(index) == 1 or (steps[0] > 0 and (steps == steps[0]).all())):
            if len(index) == value.example.shape[dim]:
                return value
            span = slice(int(index[0]), int(index[-1]) + 1, int(steps[0]) if len(steps) else 1)
            where = (..., span) + (slice(None),) * (-dim - 1)
            return self.emit(lambda x: x[where], [value], form=Moving((dim, span.start, span.step)))

        def by(index: Tensor) -> Callable[[Tensor], Tensor]:
            if dim == -1:  # `index_select` is slow on the last dimension
                return lambda x: x.gather(-1, index.expand(x.shape[:-1] + index.shape))
            return lambda x: x.index_select(dim, index)

        on_host = torch.tensor(index, device="cpu")
        return self.emit(by(on_host.to(self.device)), [value], by(on_host), Moving((dim, index.tobytes())))

    def concatenate(self, values: Sequence[Value], dim: int = -1) -> Value:
        if len(values) == 1:
            return values[0]
        ranks = [-dim] * len(values)
        return self.emit(
            lambda *parts: torch.cat(ops.broadcast_leading(parts, ranks), dim), values, form=Moving(dim)
        )

    def pointwise(self, run: Callable, args: Sequence[Value]) -> Value:
        if run is torch.where and not args[0].varies:
            mask = args[0].example.cpu()
            if mask.all() or not mask.any():
                return args[1] if mask.all() else args[2]
            return self.emit(run, args, lambda _, chosen, other: torch.where(mask, chosen, other))
        neutral, sides = _NEUTRAL.get(run, (0, ()))
        if run is torch.bitwise_and and all(arg.example.dtype == torch.bool for arg in args):
            neutral, sides = True, (0, 1)
        for side in sides:
            if not args[side].varies and args[1 - side].varies and args[side].example.eq(neutral).all():
                return args[1 - side]
        for zero, other in (args, args[::-1]) if run is torch.mul and self.annulled is not None else ():
            if other.varies and not zero.varies and not zero.example.any() and self.annulled is not None:
                self.annulled[other] = None
                return zero
        return self.emit(ops.lgamma if run is torch.lgamma else run, args, _least)

    def cast(self, value: Value, dtype: torch.dtype) -> Value:
        return value if value.example.dtype == wide(dtype) else self.pointwise(Cast(wide(dtype)), [value])

    def apply(self, nodes: Sequence[Node], args: Sequence[Value], rows: int) -> Value:
        """One value with a row for each of `nodes`, which share an operation. One node may stand for all."""
        node = nodes[0]
        op = node.op
        if isinstance(op, graph.Const):
            return self.constant(nodes)
        if isinstance(op, graph.Pointwise):
            return self.cast(
                args[0] if isinstance(op.run, Cast) else self.pointwise(op.run, args), node.dtype
            )
        if isinstance(op, graph.Expand):
            return args[0]
        if isinstance(op, graph.Reshape):
            return self._reshaped(args[0], node.args[0].shape, node.shape)
        if isinstance(op, graph.Take):
            same = all(other.op == op for other in nodes)
            index = np.stack([other.op.index.reshape(node.shape) for other in nodes[: 1 if same else None]])
            return self._take(args[0], node.args[0].shape, index)
        if isinstance(op, graph.Join):
            return self.concatenate([self.flatten(value, arg.shape) for value, arg in zip(args, node.args)])
        if isinstance(op, graph.Core):
            cores = [arg.shape[len(arg.shape) - rank :] for arg, rank in zip(node.args, op.ranks)]
            result = self.emit(op.run, list(map(self.expand, args, cores)), core_reach(op))
            if result.step and op.run in _PRODUCTS:
                result.step.effort = max(1.0, _PRODUCTS[op.run] * cores[0][-1])
            return self.cast(result, node.dtype)
        if isinstance(op, graph.Draw):
            return self._draw(node, args, rows)
        known = dict(zip(op.inputs, args))
        for inner in ancestors([op.output], known):
            if inner not in known:
                known[inner] = self.apply([inner], [known[arg] for arg in inner.args], rows)
        return known[op.output]

    def _reshaped(self, value: Value, old: Shape, new: Shape) -> Value:
        rows, *actual = value.example.shape
        if [size for size in old if size != 1] == [size for size in new if size != 1]:
            sizes = iter([have for have, size in zip(actual, old) if size != 1])
            return self.reshape(value, (rows, *[1 if size == 1 else next(sizes) for size in new]))
        return self.reshape(self.expand(value, old), (rows, *new))

    def _take(self, value: Value, shape: Shape, index: np.ndarray) -> Value:
        rows, *actual = value.example.shape
        size = math.prod(actual)
        index = np.broadcast_to(positions(tuple(actual)), shape).reshape(-1)[index]
        for axis in range(index.ndim):
            if index.size and (index == index.take([0], axis)).all():
                index = index.take([0], axis)
        if len(index) == 1:
            picked = self.pick(self.reshape(value, (rows, size)), index.ravel())
            return self.reshape(picked, (rows, *index.shape[1:]))
        flat = index.reshape(len(index), -1) + size * np.arange(rows)[:, None]
        return self.reshape(self.pick(self.reshape(value, (rows * size,)), flat.ravel()), index.shape)

    def _draw(self, node: Node, args: Sequence[Value], rows: int) -> Value:
        run, shape = node.op.run, (rows, *node.args[1].shape)

        def draw(batch: Tensor, *parameters: Tensor) -> Tensor:
            full = batch.shape[:-1] + shape
            return run(*[parameter.expand(full) for parameter in parameters])

        with borrowed_generators():
            return self.cast(self.emit(draw, args, form=DRAW), node.dtype)
