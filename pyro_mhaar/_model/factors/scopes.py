"""The scope of each scalar: the variables that it depends on."""

from collections.abc import Mapping

import numpy as np

from .arrays import Growing, distinct_rows, spans
from .scalars import Scalars, require_room


class Scopes:
    """The scopes of the `needed` rows of each operation. Scalars often share one, which is stored once.

    With fewer `units` than variables, variable v counts as v modulo `units`, so several count as one.
    """

    def __init__(self, scalars: Scalars, needed: Mapping[int, np.ndarray], units: int | None = None) -> None:
        count = self._count = units or scalars.count
        self._members, self._first, self._length = Growing(np.int64), Growing(np.int64), Growing(np.int64)
        # Scope 0 is empty, and scope v + 1 has variable v alone.
        self._add(np.arange(count), np.arange(count + 1) > 0)
        self._of = np.zeros(len(scalars), np.int64)
        self._of[: scalars.count] = 1 + np.arange(scalars.count) % count
        for number, rows in needed.items():
            operation = scalars.operations[number]
            if operation.args and len(rows := rows[scalars.varies[operation.results(rows)[:, 0]]]):
                self._of[operation.results(rows)] = self._unions(self._of[operation.arguments(rows)])[:, None]

    def _add(self, members: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        require_room(len(self._members.all) + len(members))
        self._first.append(self._members.append(members) + np.cumsum(lengths) - lengths)
        return self._length.append(lengths) + np.arange(len(lengths))

    def _unions(self, scopes: np.ndarray) -> np.ndarray:
        """The union of the scopes in each row."""
        lengths = self._length.all[scopes]
        largest = np.take_along_axis(scopes, lengths.argmax(1)[:, None], 1)[:, 0]
        mixed = np.flatnonzero(((scopes != largest[:, None]) & (scopes > 0)).any(1))
        if len(mixed):
            first, inverse = distinct_rows(scopes[mixed])
            rows = mixed[first]
            owner, member = self._pairs(scopes[rows].ravel())
            row, member = np.divmod(np.unique(owner // scopes.shape[1] * self._count + member), self._count)
            sizes, found = np.bincount(row), largest[rows]
            grew = sizes > self._length.all[found]
            found[grew] = self._add(member[grew[row]], sizes[grew])
            largest[mixed] = found[inverse]
        return largest

    def _pairs(self, scopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lengths = self._length.all[scopes]
        require_room(lengths.sum())
        owner, place = spans(lengths)
        return owner, self._members.all[self._first.all[scopes][owner] + place]

    def pairs(self, scalars: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each position in `scalars` with each variable of its scope, in ascending order."""
        return self._pairs(self._of[scalars])

    def sizes(self, scalars: np.ndarray) -> np.ndarray:
        """The number of variables in the scope of each."""
        return self._length.all[self._of[scalars]]
