"""Plans a scatter whose indices are constants, so that it needs no checks and seldom waits."""

import math

import numpy as np

from pyro_mhaar._model.factors.arrays import rank_within

from .nodes import Piece
from .views import offsets

# The mean length from which the runs of equal indices in a scatter are summed first.
_LONG_RUN = 6
# The most vectors of such a scatter. Each is an instruction.
_MOST_VECTORS = 16
# Elements among which additions are reordered. Their values stay in the fastest cache.
_REORDERED = 1024


def runs(piece: Piece) -> list[tuple[int, np.ndarray]]:
    """A scatter that adds at constant indices, as a few vectors that consist of long runs. Else nothing.

    For each vector it gives its offset in the source, and the place and the length of each run.
    """
    places, (step, last, adds) = piece.places, piece.scatter
    if not (places and adds and places.node.op == "constant" and 0 < len(piece.sizes) < 3):
        return []
    axes = sorted(zip(piece.sizes, piece.strides, piece.source.strides, places.strides))
    (count, *outer), (size, to, source, along) = [(1, 0, 0, 0), *axes][-2:]
    if to or source != 1 or count > _MOST_VECTORS:
        return []
    found = []
    for row in range(count):
        index = places.node.detail[places.offset + row * outer[2] + along * np.arange(size)]
        starts = np.flatnonzero(np.diff(index, prepend=-1))
        if size < _LONG_RUN * len(starts) or index.view(np.uint64).max() > last:
            return []
        found.append(
            (
                row * outer[1],
                np.stack([row * outer[0] + step * index[starts], np.diff(starts, append=size)], 1),
            )
        )
    return found


def listed(piece: Piece) -> np.ndarray | None:
    """`[element, 2]`: each element's offset in the target and in the source. None unless those are constants.

    An addition to the place of the one before must wait for it. So the first to each place come first, then
    the second, and so on, which keeps the order of every sum.
    """
    places, (step, last, _) = piece.places, piece.scatter
    if not places or places.node.op != "constant":
        return None
    elements = np.arange(math.prod(piece.sizes))
    to, source, along = (
        offsets(tuple(zip(piece.sizes, strides)), elements)
        for strides in (piece.strides, piece.source.strides, places.strides)
    )
    index = places.node.detail[places.offset + along]
    pairs = np.stack([to + step * np.where((index < 0) | (index > last), last, index), source], 1)
    if np.abs(pairs).max() >= 2**31:
        return None
    block = elements // _REORDERED
    ranks = rank_within(block * 2**32 + pairs[:, 0])
    return pairs[np.argsort(block * _REORDERED + ranks, kind="stable")].astype(np.int32)
