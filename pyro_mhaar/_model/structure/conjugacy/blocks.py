"""Proves that a quadratic form is block diagonal: that no product in it reads two blocks of coordinates.

It propagates the least and the greatest block that each element reads, as `Tape.reach` does. But a look-up at
a sampled index reads just one row, whichever that may be, so `mean[label]` leaves the means independent.
"""

from collections.abc import Container, Hashable, Mapping, Sequence

import numpy as np
import torch

from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.graph import Core, Join, Node, Reshape, Take, Where, ancestors
from pyro_mhaar._model.program.instructions import core_reach
from pyro_mhaar._model.program.tape import UNREAD


class _Labels:
    """Gives the same new label to look-ups that are certain to find the same block."""

    def __init__(self, first: int) -> None:
        self._next = first
        self._known: dict[Hashable, int] = {}

    def looked_up(self, table: np.ndarray, index: Node) -> np.ndarray:
        """The pairs `[2, ..., pick, column]` for a look-up in a table of pairs `[2, ..., row, column]`."""
        whole = table.min(-2, keepdims=True)
        columns = np.moveaxis(table[0], -2, -1)
        kinds, kind = np.unique(columns.reshape(-1, columns.shape[-1]), axis=0, return_inverse=True)
        for key in [(index, row.tobytes()) for row in kinds]:
            if key not in self._known:
                self._known[key], self._next = self._next, self._next + index.size
        firsts = np.array([self._known[index, row.tobytes()] for row in kinds])[kind.ravel()]
        picks = np.arange(index.size).reshape(*index.shape, 1)
        labels = firsts.reshape(whole.shape[1:]) + picks
        varied = _single(table).all(-2, keepdims=True) & ~_single(whole) & (self._next < UNREAD)
        return np.where(varied, np.stack([labels, -labels]), whole)


def _single(pairs: np.ndarray) -> np.ndarray:
    return (pairs[0] == -pairs[1]) | (pairs[0] == UNREAD)


def is_block_diagonal(
    products: Sequence[Node], blocks: Mapping[Node, np.ndarray], reading: Container[Node]
) -> bool:
    """Whether each element of the `products` reads at most one block.

    `blocks` numbers the elements of the sites' nodes. The nodes in `reading` are those that depend on them.
    """
    pairs = {leaf: np.stack([numbers, -numbers]) for leaf, numbers in blocks.items()}
    labels = _Labels(1 + max(int(numbers.max()) for numbers in blocks.values()))
    for node in ancestors(products, Where(lambda node: node not in reading)):
        if node in pairs:
            continue
        op, parts = node.op, [pairs.get(arg) for arg in node.args] if node in reading else []
        given = [part for part in parts if part is not None]
        if not given:
            found = np.array(UNREAD)
        elif isinstance(op, Reshape | Join):
            found = np.concatenate([part.reshape(2, -1) for part in given], 1).reshape(2, *node.shape)
        elif isinstance(op, Take):
            found = given[0].reshape(2, -1)[:, op.index].reshape(2, *node.shape)
        elif isinstance(op, Core) and op.run is ops.lookup and node.args[1] not in reading:
            found = labels.looked_up(given[0], node.args[1])
        elif isinstance(op, Core):
            found = core_reach(op)(*[torch.tensor(part, device="cpu") for part in given]).numpy()
        else:
            found = np.minimum.reduce(np.broadcast_arrays(*given))
        pairs[node] = np.broadcast_to(found, (2, *node.shape))
    return all(_single(pairs[node]).all() for node in products)
