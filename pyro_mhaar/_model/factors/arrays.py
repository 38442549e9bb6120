"""Helpers for ragged integer arrays, and for laying them out as the steps of a loop."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

# Work that padding may add to a loop before a new loop begins. A further loop costs tracing and compilation.
_FREE_PADDING = 400


class Growing:
    """An array that is appended to, in amortised constant time. `all` is a view of what it holds."""

    def __init__(self, dtype: type, *shape: int) -> None:
        self._array: np.ndarray = np.zeros((256, *shape), dtype)
        self.all = self._array[:0]

    def append(self, values: np.ndarray) -> int:
        """Returns the position of the first of the `values`."""
        start, end = len(self.all), len(self.all) + len(values)
        if end > len(self._array):
            self._array = np.zeros((2 * end, *self._array.shape[1:]), self._array.dtype)
            self._array[:start] = self.all
        self._array[start:end] = values
        self.all = self._array[:end]
        return start


def spans(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For lists of these lengths, put end to end: each item's list, and its position in that list."""
    owner = np.repeat(np.arange(len(lengths)), lengths)
    return owner, np.arange(len(owner)) - (np.cumsum(lengths) - lengths)[owner]


def rank_within(keys: np.ndarray) -> np.ndarray:
    """For each element, the number of earlier ones with the same key."""
    order = np.argsort(keys, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return ranks


def merge(parent: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Union-find on arrays: each entry ends as the least member of its set."""
    while (apart := parent[first] != parent[second]).any():
        ends = np.stack([parent[first[apart]], parent[second[apart]]])
        np.minimum.at(parent, ends.max(0), ends.min(0))
        while (parent[parent] != parent).any():
            parent = parent[parent]
    return parent


def components(
    reach: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], count: int, rounds: int | None = None
) -> tuple[np.ndarray, np.ndarray] | None:
    """The connected components of `count` coordinates, which are linked if one element reads both.

    `reach` maps a label for each coordinate to the least and the greatest that each element reads. Returns
    the component of each coordinate and of each element, or None if so many `rounds` of merging are too few.
    """
    parent = np.arange(count)
    for _ in itertools.islice(itertools.count(), rounds):
        low, high = reach(parent)
        if (low == high).all():
            return parent, high
        parent = merge(parent, low[low != high], high[low != high])
    return None


def distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of equal rows, in order, and each row's position among those."""
    key, span = np.zeros(len(table), np.int64), 1
    if len(table) < 2:
        return key, key
    if table.shape[1] > len(table):
        key = np.ascontiguousarray(table).view(f"V{table.shape[1] * table.itemsize}").ravel()
    else:
        for column, low, high in zip(table.T, table.min(0).tolist(), table.max(0).tolist()):
            if high > low:
                if span * (high - low + 1) >= 2**62:
                    key, span = np.unique(key, return_inverse=True)[1], len(table)
                key, span = key * (high - low + 1) + (column - low), span * (high - low + 1)
        if (np.diff(key) > 0).all():
            return np.arange(len(table)), np.arange(len(table))
    _, first, inverse = np.unique(key, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[inverse]


def by_step(step: np.ndarray, steps: int, values: np.ndarray, filler: Any = -1) -> np.ndarray:
    """A table `[step, slot, ...]` with each value in the row of its step, in order, padded with `filler`."""
    slot = rank_within(step)
    table = np.full((steps, slot.max(initial=0) + 1, *values.shape[1:]), filler, values.dtype)
    table[step, slot] = values
    return table


def runs(sizes: np.ndarray) -> Sequence[range]:
    """Cuts steps into runs, each to be one loop in which little of the work is padding.

    `sizes` is `[step, dimension]`. A step's work is the product of its sizes, and a loop pads each dimension.
    """
    starts, largest, work = [0], sizes[0], 0.0
    for step, size in enumerate(sizes):
        largest, work = np.maximum(largest, size), work + size.prod()
        if largest.prod() * (step + 1 - starts[-1]) > 1.25 * work + _FREE_PADDING:
            starts.append(step)
            largest, work = size, size.prod()
    return [range(start, end) for start, end in zip(starts, [*starts[1:], len(sizes)])]
