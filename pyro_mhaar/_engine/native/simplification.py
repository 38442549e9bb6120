"""Algebraic simplifications of the graph, which change at most the order of a sum or the sign of a zero.

Most serve gradients. Autograd pads the gradient of each slice with zeros, adds those arrays up, and slices
the result again. Here the padding is never made.
"""

import math
from collections.abc import Sequence

import numpy as np

from .formulas import Formula, X, Y, Z, where
from .nodes import Array, Operand, Piece
from .views import View, packed, whole

# For each formula: an operand, the value with which it has no effect, and the operand that is then the
# result.
_NEUTRAL: dict[Formula, list[tuple[int, float, int]]] = {
    X + Y: [(0, 0, 1), (1, 0, 0)],
    X - Y: [(1, 0, 0)],
    X * Y: [(0, 1, 1), (1, 1, 0)],
    X / Y: [(1, 1, 0)],
    X & Y: [(0, -1, 1), (1, -1, 0)],
    X | Y: [(0, 0, 1), (1, 0, 0)],
    where(X, Y, Z): [(0, -1, 1), (0, 0, 2)],
}
# The most pieces that are joined, or searched for a slice. It keeps tracing linear in a model's sites.
_MOST_PIECES = 32


def is_constant(node: Array, value: float) -> bool:
    return node.op == "constant" and node.size == 1 and node.detail[0] == value


def unchanged(formula: Formula, views: Sequence[View]) -> View | None:
    """The operand that the formula's result equals, if a constant makes it so."""
    for place, value, result in _NEUTRAL.get(formula, ()):
        if is_constant(views[place].node, value):
            return views[result]
    return None


def _extent(offset: int, sizes: Sequence[int], strides: Sequence[int]) -> tuple[int, int]:
    """The least and the greatest position that some loops visit."""
    spans = [(size - 1) * stride for size, stride in zip(sizes, strides)]
    return offset + sum(min(span, 0) for span in spans), offset + sum(max(span, 0) for span in spans)


def _written(piece: Piece) -> tuple[int, int]:
    low, high = _extent(piece.offset, piece.sizes, piece.strides)
    return low, high + piece.scatter[0] * piece.scatter[1]


def forwarded(view: View) -> View:
    """The view in the array that it was copied from, if it lies within one contiguous piece of a join."""
    while view.node.op == "assemble" and len(view.node.detail) <= _MOST_PIECES:
        low, high = _extent(view.offset, [size for size, _ in view.axes], [stride for _, stride in view.axes])
        met = (
            each for each in view.node.detail[::-1] if _written(each)[0] <= high and low <= _written(each)[1]
        )
        piece = next(met, None)
        if not piece or piece.places or piece.strides != packed(piece.sizes):
            break
        source = piece.source
        if low < piece.offset or high >= piece.offset + math.prod(piece.sizes):
            break
        if source.strides == piece.strides:
            view = view._replace(node=source.node, offset=source.offset + view.offset - piece.offset)
        elif not any(source.strides):
            view = View(source.node, source.offset, view.shape, ((view.size, 0),) if view.size > 1 else ())
        else:
            break
    return view


def cropped_pieces(view: View) -> list[Piece] | None:
    """The pieces of a short contiguous slice of a join, if all that it meets are vectors too."""
    node, end, pieces = view.node, view.offset + view.size, []
    if (
        node.op != "assemble"
        or not view.dense
        or 2 * view.size > node.size
        or len(node.detail) > _MOST_PIECES
    ):
        return None
    for piece in node.detail:
        low, high = max(_written(piece)[0], view.offset), min(_written(piece)[1] + 1, end)
        if low >= high:
            continue
        if piece.places or piece.strides not in ((), (1,)):
            return None
        stride = sum(piece.source.strides)
        source = Operand(piece.source.node, piece.source.offset + stride * (low - piece.offset), (stride,))
        pieces.append(Piece(source, (high - low,), low - view.offset, (1,)))
    return pieces


def _among_zeros(view: View) -> Sequence[Piece]:
    """The pieces of a whole array that is zero elsewhere, the zeros first. Empty for any other view."""
    node = view.node
    if node.op != "assemble" or view != whole(node, view.shape) or view.size != node.size:
        return ()
    base = node.detail[0]
    return (
        node.detail
        if is_constant(base.source.node, 0) and base.sizes == (node.size,) and not base.places
        else ()
    )


def added_pieces(first: View, second: View) -> list[Piece] | None:
    """The pieces of the sum of two arrays, if one is zero but for pieces that can join the other's."""
    for base, other in (first, second), (second, first):
        own, pieces = _among_zeros(base), _among_zeros(other)[1:]
        if not pieces or base.shape != other.shape or len(own) + len(pieces) > _MOST_PIECES:
            continue
        if own and all(piece.scatter[2] or all(_apart(piece, each) for each in own[1:]) for piece in pieces):
            return [*own, *pieces]
        if base.dense and all(piece.scatter[2] for piece in pieces):
            return [Piece(Operand(base.node, base.offset, (1,)), (base.size,), 0, (1,)), *pieces]
    return None


def _apart(first: Piece, second: Piece) -> bool:
    return _written(first)[1] < _written(second)[0] or _written(second)[1] < _written(first)[0]


def is_one_to_one(places: np.ndarray) -> bool:
    return bool(np.bincount(places).max() == 1) if places.min() >= 0 else False
