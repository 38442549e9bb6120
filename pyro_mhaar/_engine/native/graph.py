"""Builds the computation graph, and chooses each node's layout in memory.

Equal nodes are made once (common subexpression elimination). A node that reads only an outer scope's nodes is
put in that scope (loop-invariant code motion). So what depends only on the tuning is computed once, and what
a loop does not change is computed before it.
"""

import functools
import hashlib
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .formulas import Formula, X, Y, read
from .layout import arrange
from .nodes import FLOAT, INTEGER, LANES, MASK, Array, Operand, Piece, Scope
from .simplification import added_pieces, unchanged
from .views import Axes, View, by_dimension, merged, offsets, packed, refinement, strides_along, whole

# The functions that also have a routine for whole arrays.
_OF_ARRAYS = ("exp", "exp2", "log", "log1p")
# The array size from which such a call gets a loop of its own. Below it, staying fused is cheaper.
_FEWEST_APART = 48
# The sum of two operands.
_SUM = X + Y


@functools.cache
def _last_call(formula: Formula, operands: int) -> tuple[Formula, Formula] | None:
    """A formula's last call of a function in `_OF_ARRAYS`, and the formula with an operand in its place."""
    calls = [part for part in formula.parts if part.op in _OF_ARRAYS]
    return (calls[-1], formula.replaced({calls[-1]: read(operands)})) if calls else None


@functools.cache
def _renumbered(formula: Formula) -> Formula:
    """The formula with its operands numbered from 0, in the order of their first use."""
    return formula.replaced({read(old): read(new) for new, old in enumerate(formula.inputs)})


def padded(values: np.ndarray) -> np.ndarray:
    """A flat copy in 64-bit words, with `LANES` spare ones so that a vector may run past the end."""
    words = np.zeros(values.size + LANES, np.float64 if values.dtype.kind == "f" else np.int64)
    fill_words(words, values)
    return words


def fill_words(words: np.ndarray, values: np.ndarray) -> None:
    """Copy `values` to the start of `words`. True is stored as -1, a mask with all bits set."""
    words[: values.size].reshape(values.shape)[...] = (
        -values.astype(np.int64) if values.dtype == bool else values
    )


def reading(view: View) -> Operand:
    """An operand for a reader that needs only a view's starting address."""
    return Operand(view.node, view.offset, ())


class NativeGraph:
    """The nodes of one traced function. `prepared` is the scope of constants and of what the tuning fixes."""

    def __init__(self) -> None:
        self.prepared = Scope(0)
        self._made: dict[Hashable, Any] = {}

    def constant(self, values: np.ndarray) -> View:
        """A view of constant values. A dimension along which they do not vary is stored only once."""
        kind = {"f": FLOAT, "b": MASK}.get(values.dtype.kind, INTEGER)
        compact = values[(*[slice(None if stride else 1) for stride in values.strides], ...)]
        words = padded(compact)
        bits: Any = words.view(np.int64)[: compact.size].reshape(compact.shape)
        for dim in [dim for dim, size in enumerate(bits.shape) if size > 1]:
            first = bits.take([0], dim)
            bits = first if (bits.take([-1], dim) == first).all() and (bits == first).all() else bits
        if bits.size < compact.size:
            words = padded(bits).view(words.dtype)
        strides = [stride * (size > 1) for size, stride in zip(bits.shape, packed(bits.shape))]
        return View(self._stored_once(kind, words), 0, values.shape, merged(zip(values.shape, strides)))

    def scalar(self, value: float, kind: str) -> View:
        key = kind, repr(value)
        if key not in self._made:
            self._made[key] = self.constant(
                np.array(value, {FLOAT: np.float64, MASK: bool}.get(kind, np.int64))
            )
        return self._made[key]

    def stored(self, kind: str, words: np.ndarray) -> Array:
        return Array("constant", kind, len(words) - LANES, self.prepared, detail=words)

    def _stored_once(self, kind: str, words: np.ndarray) -> Array:
        if (key := (kind, hashlib.sha256(words.data).digest())) not in self._made:
            self._made[key] = self.stored(kind, words)
        return self._made[key]

    def values(self, view: View) -> np.ndarray:
        """The values of a view of a constant node."""
        return view.node.detail[view.offset + offsets(view.axes, np.arange(view.size))].reshape(view.shape)

    def add(
        self, op: str, kind: str, size: int, operands: Sequence[Operand], sizes: tuple, detail: Any
    ) -> Array:
        """A node in the innermost scope of its operands. An equal node is reused if there is one."""
        key = op, kind, size, tuple(operands), sizes, detail
        node = self._made.get(key)
        if node is None:
            scope = self.prepared
            for operand in operands:
                scope = operand.node.scope if operand.node.scope.depth > scope.depth else scope
            node = self._made[key] = Array(op, kind, size, scope, operands, sizes, detail)
        return node

    def dimensions(self, view: View) -> tuple[View, list[Axes]]:
        """The view, or a copy if need be, and the axes of each of its dimensions."""
        if (dims := by_dimension(view)) is None:
            return self.dimensions(self.dense(view))
        return view, dims

    def expand(self, view: View, shape: tuple[int, ...]) -> View:
        size = math.prod(shape)
        if view.size == size:
            return view.reshaped(shape)
        if not view.axes:
            return View(view.node, view.offset, shape, ((size, 0),))
        view, dims = self.dimensions(view)
        dims = [()] * (len(shape) - len(dims)) + dims
        return view.rebuilt([dim or ((size, 0),) for dim, size in zip(dims, shape)])

    def aligned(self, views: Sequence[View], *cuts: Sequence[int]) -> tuple[list[int], list[Operand]]:
        """Common loop sizes for views with equally many elements, and each view as an operand of those loops.

        The sizes also refine each list in `cuts`.
        """
        first = views[0].axes
        if len(first) < 2 and not cuts and all(len(view.axes) < 2 for view in views):
            return [size for size, _ in first], [
                Operand(view.node, view.offset, (view.axes[0][1],) if first else ()) for view in views
            ]
        sizes = refinement([*cuts, *[[size for size, _ in view.axes] for view in views]])
        if sizes is None:
            worst = max(views, key=lambda view: (by_dimension(view) is None, len(view.axes)))
            return self.aligned([self.dense(view) if view is worst else view for view in views], *cuts)
        return sizes, [
            Operand(view.node, view.offset, tuple(strides_along(view.axes, sizes))) for view in views
        ]

    def map(self, formula: Formula, kind: str, shape: tuple[int, ...], *views: View) -> View:
        """Apply a `formula` elementwise to the views, broadcast to `shape`."""
        if (same := unchanged(formula, views)) and same.node.kind == kind:
            return self.expand(same, shape)
        if formula is _SUM and (pieces := added_pieces(*views)):
            return whole(self.assemble(kind, math.prod(shape), pieces), shape)
        view = self._pointwise("map", kind, shape, views, formula)
        if view.node.size < _FEWEST_APART or not (found := _last_call(formula, len(views))):
            return view
        # A call in a kernel waits for its result, and spills every register. A loop of its own does neither.
        call, rest = found
        result = self._of_all(call.op, self._part(call.arguments[0], FLOAT, views))
        return self.expand(self._part(rest, kind, [*views, result]), shape)

    def _part(self, formula: Formula, kind: str, views: Sequence[View]) -> View:
        """`map` for part of a formula, on only the views that it reads."""
        operands = [views[number] for number in formula.inputs]
        if formula.op == "input":
            return operands[0]
        shape = np.broadcast_shapes(*[view.shape for view in operands])
        return self.map(_renumbered(formula), kind, shape, *operands)

    def _of_all(self, name: str, view: View) -> View:
        """Apply the whole-array routine for `name` to a view's node, keeping the layout.

        The view is copied first if the node has other elements too.
        """
        if math.prod([size for size, stride in view.axes if stride]) != view.node.size:
            view = self._pointwise("map", FLOAT, view.shape, [view], X)
        size = view.node.size
        return view._replace(
            node=self.routine(f"all_{name}", FLOAT, (size,), [whole(view.node, (size,))], size).node
        )

    def gather(self, shape: tuple[int, ...], index: View, source: View, stride: int, last: int) -> View:
        """An indexed read: each element lies `stride * index` words past that of `source`.

        `last` is the largest index allowed.
        """
        return self._pointwise("gather", source.node.kind, shape, [index, source], (stride, last))

    def _pointwise(
        self, op: str, kind: str, shape: tuple[int, ...], views: Sequence[View], detail: Any
    ) -> View:
        sizes, operands = self.aligned([self.expand(view, shape) for view in views])
        nest = arrange(sizes, operands, movable=len(operands) - (op == "gather"))
        operands = [self._laid_out(nest.sizes, each) for each in nest.operands]
        node = self.add(op, kind, math.prod(nest.sizes), operands, nest.sizes, detail)
        return View(node, 0, shape, merged(zip(sizes, nest.result)))

    def reduce(self, name: str, views: Sequence[View], dims: Sequence[int], shape: tuple[int, ...]) -> View:
        """Reduce one view, or the product of two of equal shape, over `dims`."""
        first = views[0]
        if first.size == math.prod(shape):
            product = self.map(X * Y, first.node.kind, first.shape, *views) if views[1:] else first
            return product.reshaped(shape)
        runs = [
            (gone, math.prod([first.shape[dim] for dim in run]))
            for gone, run in itertools.groupby(
                [dim for dim, size in enumerate(first.shape) if size > 1], dims.__contains__
            )
        ]
        sizes, operands = self.aligned(views, [size for _, size in runs])
        reduced = [
            not stride for stride in strides_along(tuple([(size, 1 - gone) for gone, size in runs]), sizes)
        ]
        nest, kind = arrange(sizes, operands, reduced, len(views)), first.node.kind
        operands = [self._laid_out(nest.sizes, each) for each in nest.operands]
        if views[1:]:
            terms = self.add("map", kind, first.size, operands, nest.sizes, X * Y)
            operands = [Operand(terms, 0, packed(nest.sizes))]
        node = self.add("reduce", kind, math.prod(shape), operands, nest.sizes, (name, nest.strides))
        kept = [(size, stride) for size, stride, gone in zip(sizes, nest.result, reduced) if not gone]
        return View(node, 0, shape, merged(kept))

    def _laid_out(self, sizes: tuple[int, ...], each: Operand | tuple[Array, int, list[Axes]]) -> Operand:
        """The operand, copied into the order in which it is read if `arrange` has asked for that."""
        if isinstance(each, Operand):
            return each
        node, offset, dims = each
        key = node, offset, tuple(dims)
        if key not in self._made:
            varies = [any(stride for _, stride in dim) for dim in dims]
            axes = tuple([axis for dim, used in zip(dims, varies) if used for axis in dim])
            stored = [size if used else 1 for size, used in zip(sizes, varies)]
            copy = self.dense(View(node, offset, tuple(stored), merged(axes)))
            strides = tuple([stride * used for stride, used in zip(packed(stored), varies)])
            self._made[key] = Operand(copy.node, copy.offset, strides)
        return self._made[key]

    def piece(self, view: View, offset: int, axes: Axes) -> Piece:
        """A `Piece` that copies the view to the positions given by `offset` and `axes`."""
        sizes, (source,) = self.aligned([view], [size for size, _ in axes])
        return Piece(source, tuple(sizes), offset, tuple(strides_along(axes, sizes)))

    def assemble(self, kind: str, size: int, pieces: Sequence[Piece]) -> Array:
        operands = [each for piece in pieces for each in (piece.source, piece.places) if each]
        return self.add("assemble", kind, size, operands, (), tuple(pieces))

    def copy(self, view: View) -> View:
        sizes, strides = tuple([size for size, _ in view.axes]), tuple([stride for _, stride in view.axes])
        piece = Piece(Operand(view.node, view.offset, strides), sizes, 0, packed(sizes))
        return whole(self.assemble(view.node.kind, view.size, [piece]), view.shape)

    def dense(self, view: View) -> View:
        """The view if it is contiguous and row-major, or else a copy that is."""
        if view.dense:
            return view
        if view.node.op == "constant":
            return whole(self._stored_once(view.node.kind, padded(self.values(view))), view.shape)
        return self.copy(view)

    def routine(
        self, name: str, kind: str, shape: tuple[int, ...], views: Sequence[View], *numbers: int
    ) -> View:
        operands = [reading(self.dense(view)) for view in views]
        return whole(self.add("routine", kind, math.prod(shape), operands, (), (name, numbers)), shape)
