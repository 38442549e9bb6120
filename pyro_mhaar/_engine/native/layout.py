"""Loop interchange and collapsing: orders an operation's loops, which also fixes the layout of its result.

The innermost loop runs on vectors, so it should be long, and its operands contiguous or the same throughout.
Following the layout of the largest operand lets the two operations fuse.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from .nodes import LANES, Operand

# Rough processor cycles for one vector of a typical fused loop. These costs choose the inner loop.
_VECTOR = 8
# The extra cycles per vector for an operand that is not contiguous.
_STRIDED = 10
# The cycles to begin a row, that is, one run of the inner loop.
_ROW = 4
# The same for a row that is reduced, whose lanes must be combined at the end.
_REDUCED_ROW = 16
# A constant of up to this many elements may be broadcast in memory, to make an inner loop longer.
_SPREAD = 1 << 14
# A strided operand is copied first if each element is read this often.
_REREAD = 3


class Nest(NamedTuple):
    """A loop nest, with the strides of its operands and of its result."""

    #: Of the loops, the innermost last.
    sizes: tuple[int, ...]
    #: For an operand that must be stored anew: its node, its offset, and its axes within each loop.
    operands: list[Any]
    #: Of the result, along the loops and along the axes that were given.
    strides: tuple[int, ...]
    result: list[int]


def arrange(
    sizes: Sequence[int], operands: Sequence[Operand], reduced: Sequence[bool] = (), movable: int = 1
) -> Nest:
    """Choose the loop nest for an operation over axes of these `sizes`.

    An axis along which nothing varies gets no loop. The first `movable` operands may be copied to another
    layout.
    """
    if (
        len(sizes) < 2
        and not reduced
        and all(0 <= stride <= 1 for each in operands for stride in each.strides)
    ):
        if any(any(each.strides) for each in operands):
            return Nest(tuple(sizes), list(operands), (1,), [1])
        return Nest((), [each._replace(strides=()) for each in operands], (), [0] * len(sizes))
    reduced = reduced or [False] * len(sizes)
    free = [i < movable and each.node.op == "constant" for i, each in enumerate(operands)]
    fixed = [each for each, loose in zip(operands, free) if not loose] or list(operands)
    axes = [
        axis for axis in range(len(sizes)) if reduced[axis] or any(each.strides[axis] for each in operands)
    ]
    full = [each for each in fixed if all(each.strides[axis] for axis in axes)]
    if full:
        lead = max(full, key=lambda each: (each.node.op in ("map", "gather"), each.node.id))
        axes.sort(key=lambda axis: -abs(lead.strides[axis]))

    def joins(outer: int, inner: int, among: Sequence[Operand]) -> bool:
        return reduced[outer] == reduced[inner] and all(
            each.strides[outer] == each.strides[inner] * sizes[inner] for each in among
        )

    def length(loop: list[int]) -> int:
        return math.prod([sizes[axis] for axis in loop])

    loops: list[list[int]] = []
    for axis in axes:
        if loops and joins(loops[-1][-1], axis, operands):
            loops[-1].append(axis)
        else:
            loops.append([axis])
    while len(loops) > 1 and length(loops[-1]) < 2 * LANES and joins(loops[-2][-1], loops[-1][0], fixed):
        if any(free) and math.prod(map(length, loops)) > _SPREAD:
            break
        loops[-2:] = [loops[-2] + loops[-1]]

    def rereads(each: Operand) -> int:
        count = math.prod([sizes[axis] for axis in axes if not each.strides[axis]])
        return count if count >= _REREAD else 1

    def cost(loop: list[int]) -> float:
        strided = sum(1 / rereads(each) for each in fixed if not 0 <= each.strides[loop[-1]] <= 1)
        vectors = -(-length(loop) // LANES) * (_VECTOR + _STRIDED * strided)
        return (vectors + (_REDUCED_ROW if reduced[loop[-1]] else _ROW)) / length(loop) - 0.3 * (
            loop is loops[-1]
        )

    if len(loops) > 1:
        inner = min(loops, key=cost)
        loops = [loop for loop in loops if loop is not inner] + [inner]
    result, stride = [0] * len(sizes), 1
    for axis in reversed([axis for loop in loops for axis in loop if not reduced[axis]]):
        result[axis], stride = stride, stride * sizes[axis]
    placed: list[Any] = []
    for i, (each, loose) in enumerate(zip(operands, free)):
        strides = tuple([each.strides[loop[-1]] for loop in loops])
        strided = bool(loops) and not 0 <= strides[-1] <= 1
        if loose:
            anew = strided or not all(joins(a, b, [each]) for loop in loops for a, b in zip(loop, loop[1:]))
        else:
            anew = strided and i < movable and rereads(each) > 1
        dims = (
            [tuple([(sizes[axis], each.strides[axis]) for axis in loop]) for loop in loops] if anew else None
        )
        placed.append((each.node, each.offset, dims) if dims else each._replace(strides=strides))
    return Nest(tuple(map(length, loops)), placed, tuple([result[loop[-1]] for loop in loops]), result)
