"""Strided views: how a tensor's elements map to a node's memory.

Reshaping, slicing and broadcasting change only the view, and copy nothing.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .nodes import Array

#: Pairs of size and stride, the slowest first.
Axes = tuple[tuple[int, int], ...]


class View(NamedTuple):
    """A tensor in a node's memory. Nested loops over the `axes` visit its elements in row-major order.

    They need not match the `shape`. So a reshape costs nothing, whatever the layout in memory.
    """

    node: Array
    offset: int
    shape: tuple[int, ...]
    axes: Axes

    @property
    def dense(self) -> bool:
        return not self.axes or (len(self.axes) == 1 and self.axes[0][1] == 1)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def reshaped(self, shape: Sequence[int]) -> "View":
        return View(self.node, self.offset, tuple(shape), self.axes)

    def rebuilt(self, dims: Sequence[Axes], shift: int = 0) -> "View":
        """A view of the same node with these axes for each dimension, and its offset moved by `shift`."""
        shape = tuple([math.prod([size for size, _ in dim]) for dim in dims])
        return View(self.node, self.offset + shift, shape, merged([axis for dim in dims for axis in dim]))


def whole(node: Array, shape: Sequence[int]) -> View:
    """A contiguous, row-major view from the start of a node."""
    size = math.prod(shape)
    return View(node, 0, tuple(shape), ((size, 1),) if size > 1 else ())


def merged(axes: Iterable[tuple[int, int]]) -> Axes:
    """The fewest axes that visit the same positions in the same order."""
    result: list[tuple[int, int]] = []
    for size, stride in axes:
        if size == 1:
            continue
        if result and result[-1][1] == size * stride:
            size *= result.pop()[0]
        result.append((size, stride))
    return tuple(result)


def packed(sizes: Sequence[int]) -> tuple[int, ...]:
    """The strides of a row-major array."""
    strides, stride = [], 1
    for size in reversed(sizes):
        strides.append(stride)
        stride *= size
    return tuple(strides[::-1])


def compacted(axes: Axes) -> Axes:
    """Axes with the same order in memory, but with no gaps and nothing broadcast."""
    order = sorted(range(len(axes)), key=lambda i: -abs(axes[i][1]) or -math.inf)
    strides = dict(zip(order, packed([axes[i][0] for i in order])))
    return merged([(size, strides[i]) for i, (size, _) in enumerate(axes)])


def refinement(factorings: Iterable[Iterable[int]]) -> list[int] | None:
    """The coarsest common refinement of several ordered factorisations of one number, or None.

    For example, (2, 6) and (4, 3) give [2, 2, 3].
    """
    cuts = set()
    for sizes in factorings:
        cut = 1
        for size in reversed(list(sizes)):
            cut *= size
            cuts.add(cut)
    result, last = [], 1
    for cut in sorted(cuts):
        if cut % last:
            return None
        if cut > last:
            result.append(cut // last)
        last = cut
    return result[::-1]


def strides_along(axes: Axes, sizes: Sequence[int]) -> list[int]:
    """The stride of each loop, for loop `sizes` that refine the axes."""
    strides, remaining, left, stride = [], list(axes), 1, 0
    for size in reversed(sizes):
        while left == 1:
            left, stride = remaining.pop()
        strides.append(stride)
        stride, left = stride * size, left // size
    return strides[::-1]


def by_dimension(view: View) -> list[Axes] | None:
    """The axes of each dimension. None if an axis straddles two."""
    dims: list[Axes] = []
    remaining, left, stride = list(view.axes), 1, 0
    for size in reversed(view.shape):
        own: Axes = ()
        while size > 1:
            if left == 1:
                left, stride = remaining.pop()
            part = min(size, left)
            if max(size, left) % part:
                return None
            own = ((part, stride), *own)
            stride, left, size = stride * part, left // part, size // part
        dims.append(own)
    return dims[::-1]


def offsets(axes: Axes, index: np.ndarray) -> np.ndarray:
    """The memory offsets, from the first element, of the elements with these row-major indices."""
    total = index * 0
    for size, stride in reversed(axes):
        index, digit = divmod(index, size)
        total = total + digit * stride
    return total


def regular_part(places: np.ndarray) -> tuple[np.ndarray, Axes]:
    """Factor a list of offsets into irregular starts and a strided pattern that repeats from each.

    For example, [0, 1, 5, 6] gives the starts [0, 5] and the axes ((2, 1),).
    """
    axes: Axes = ()
    while len(places) > 1:
        stride = int(places[1] - places[0])
        breaks = np.flatnonzero(np.diff(places) != stride) + 1
        size = int(np.gcd.reduce(breaks, initial=len(places)))
        if size == 1:
            break
        places, axes = places[::size], ((size, stride), *axes)
    return places, axes
