"""Tables of each factor's values, with an entry for each combination of the categories in its scope.

An entry is a scalar that depends on no variable. Equal tables, and equal entries, are made only once.

A value that a loop carries depends on ever more variables. If it takes few distinct values, it becomes a
derived variable, and what reads it has that one variable in its scope in place of all those before.
"""

from typing import NamedTuple

import numpy as np
import torch

from .arrays import Growing, distinct_rows, spans
from .scalars import Lookup, Operation, Scalars
from .scopes import Scopes

# The most variables in a table.
_WIDEST = 12
#: The most entries in a table.
LARGEST = 4096
# The most entries that are computed in all, as a multiple of the scalars that the factors need themselves.
_MOST_GROWTH = 32
# A number of entries that is affordable however few those are.
_AFFORDABLE = 200_000
# A carried value becomes a derived variable if at most this share of its table's entries are distinct.
_DISTINCT_SHARE = 0.75
# No derived variable is made for factors with at most this many variables, whose tables are small anyway.
_SMALL_SCOPE = 3


class Derived(NamedTuple):
    """A variable that its `parents` decide. It has the category `outcomes[*parents' categories]`."""

    parents: tuple[int, ...]
    outcomes: np.ndarray


class Tables:
    """The tables of some factors. Variable v has `sizes[v]` categories, whose values begin at `low[v]`.

    Each table lies in `entries` from its factor's `start`, in row-major order, or has the start -1 if it
    would be too large. `scope` `[factor, place]` has its variables in ascending order, after a padding of -1.
    """

    def __init__(
        self, scalars: Scalars, scopes: Scopes, factors: np.ndarray, low: np.ndarray, sizes: np.ndarray
    ) -> None:
        self._scalars, count = scalars, scalars.count
        #: The derived variables, which are numbered after the others.
        self.derived: list[Derived] = []
        self._entries, self._sizes, self._scopes = (
            Growing(np.int64),
            Growing(np.int64),
            Growing(np.int32, _WIDEST),
        )
        self._interned: dict[bytes, int] = {}
        # What depends on no variable is its own table, and has scope 0, which is empty.
        self._start = self._entries.append(np.arange(len(scalars))) + np.arange(len(scalars))
        self._scope = np.zeros(len(scalars), np.int64)
        self._new_scopes(np.full((1, 1), -1))
        self._scope[:count] = self._new_variables(sizes)
        first, inverse = distinct_rows(np.stack([low.astype(np.int64), sizes], 1))
        ranges = [self._intern(scalars.constant(low[i] + np.arange(sizes[i]))) for i in first]
        self._start[:count] = np.array(ranges, np.int64)[inverse]

        needed = scalars.needed(factors)
        self._room = _AFFORDABLE + _MOST_GROWTH * sum(map(len, needed.values()))
        carried = _carried(scalars, scopes, factors, needed)
        for number, rows in needed.items():
            operation = scalars.operations[number]
            if operation.args and len(rows := rows[scalars.varies[operation.results(rows)[:, 0]]]):
                self._tabulate(operation, rows)
                results = operation.results(rows).ravel()
                self._derive(results[carried[results] & (self._start[results] >= 0)])
        self.start, self.scope = self._start[factors], self._variables(self._scope[factors])
        self.entries, self.sizes = self._entries.all, self._sizes.all

    def _intern(self, entries: np.ndarray) -> int:
        if (key := entries.tobytes()) not in self._interned:
            self._interned[key] = self._entries.append(entries)
        return self._interned[key]

    def _new_scopes(self, variables: np.ndarray) -> np.ndarray:
        padded = np.pad(variables, [(0, 0), (_WIDEST - variables.shape[1], 0)], constant_values=-1)
        return self._scopes.append(padded) + np.arange(len(padded))

    def _new_variables(self, sizes: np.ndarray) -> np.ndarray:
        """Adds variables, and returns the scope that holds each alone."""
        return self._new_scopes((self._sizes.append(sizes) + np.arange(len(sizes)))[:, None])

    def _variables(self, scopes: np.ndarray) -> np.ndarray:
        """The variables `[*scopes.shape, place]`, with no more padding than is needed."""
        width = 1
        while width < _WIDEST and (self._scopes.all[scopes, -width - 1] >= 0).any():
            width += 1
        return self._scopes.all[:, -width:][scopes].astype(np.int64)

    def sizes_of(self, variables: np.ndarray) -> np.ndarray:
        """The number of categories of each variable, and 1 for padding."""
        return np.where(variables < 0, 1, self._sizes.all[variables])

    def _aligned(self, scopes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How the tables of some arguments, with `scopes` `[row, argument]`, line up with their result's.

        Returns the result's scope, or -1 if it is too large; its shape `[row, axis]`; and the stride along
        each axis in each argument's table, `[row, argument, axis]`.
        """
        joint = scopes.max(1)
        if ((scopes == joint[:, None]) | (scopes == 0)).all():
            return joint, self.sizes_of(self._variables(joint)).prod(1)[:, None], (scopes > 0)[..., None] * 1
        own = self._variables(scopes)
        union = np.sort(own.reshape(len(own), -1), 1)
        union[:, 1:][union[:, 1:] == union[:, :-1]] = -1
        union.sort(1)
        fits = ((union >= 0).sum(1) <= _WIDEST) & (
            np.log(self.sizes_of(union)).sum(1) < np.log(LARGEST + 0.5)
        )
        if not fits.any():
            return np.full(len(own), -1), union[:, :0], own[..., :0]
        union = union[:, -max((union[fits] >= 0).sum(1).max(), 1) :]
        steps = strides(self.sizes_of(own)) * (own >= 0)
        along = [((own == column[:, None, None]) * steps).sum(2) for column in union.T]
        # An argument that has all the variables lends its scope, so that later operations see them as equal.
        widths = (own >= 0).sum(2)
        joint = np.take_along_axis(scopes, widths.argmax(1)[:, None], 1)[:, 0]
        grew = fits & ((union >= 0).sum(1) > widths.max(1))
        joint[grew] = self._new_scopes(union[grew])
        return np.where(fits, joint, -1), self.sizes_of(union), np.stack(along, 2)

    def _tabulate(self, operation: Operation, rows: np.ndarray) -> None:
        self._start[operation.results(rows)] = -1
        if not len(rows := rows[(self._start[operation.arguments(rows)] >= 0).all(1)]):
            return
        args = operation.arguments(rows)
        joint, shape, along = self._aligned(self._scope[args])
        rows, joint, shape, along, starts = (
            x[joint >= 0] for x in (rows, joint, shape, along, self._start[args])
        )
        if not len(rows):
            return
        first, inverse = distinct_rows(np.concatenate([starts, shape, along.reshape(len(rows), -1)], 1))
        shape, along, starts, lengths = shape[first], along[first], starts[first], shape[first].prod(1)
        if (work := lengths.sum() * max(operation.width, (args.shape[1] + 2) // 3)) > self._room:
            return
        self._room -= work
        row, place = spans(lengths)
        at = starts[row]
        for axis, (stride, size) in enumerate(zip(strides(shape).T, shape.T)):
            at += (place // stride[row] % size[row])[:, None] * along[row, :, axis]
        ends = np.cumsum([arg[0].size for arg in operation.args])[:-1]
        columns = np.split(self._entries.all[at], ends, 1)
        given = [column.reshape(len(row), *arg.shape[1:]) for column, arg in zip(columns, operation.args)]
        found = self._scalars.apply(operation._replace(args=given)).reshape(len(row), -1)
        begins, results = np.cumsum(lengths) - lengths, operation.results(rows)
        constant = np.minimum.reduceat(found, begins) == np.maximum.reduceat(found, begins)
        start = self._entries.append(found.T.ravel())
        self._start[results] = start + begins[inverse, None] + len(row) * np.arange(operation.width)
        self._scope[results] = np.where(constant[inverse], 0, joint[:, None])

    def _derive(self, carried: np.ndarray) -> None:
        """Makes a derived variable of each of these scalars that takes few values."""
        if not len(carried):
            return
        variables = self._variables(self._scope[carried])
        several = (variables >= 0).sum(1) > 1
        carried, variables = carried[several], variables[several]
        shapes = self.sizes_of(variables)
        first, inverse = distinct_rows(np.c_[self._start[carried], shapes * (variables >= 0)])
        for each, own in zip(
            first, np.split(np.argsort(inverse, kind="stable"), np.cumsum(np.bincount(inverse)))
        ):
            used = variables[each] >= 0
            table = self._entries.all[self._start[carried[each]] :][: shapes[each].prod()]
            values, outcomes = np.unique(table, return_inverse=True)
            if len(values) <= _DISTINCT_SHARE * len(table):
                outcomes = outcomes.reshape(shapes[each, used])
                self.derived += [Derived(tuple(row), outcomes) for row in variables[own][:, used].tolist()]
                self._start[carried[own]] = self._intern(values)
                self._scope[carried[own]] = self._new_variables(np.full(len(own), len(values)))

    def as_lookups(self, factors: np.ndarray, low: np.ndarray) -> np.ndarray:
        """The `factors`, with each that has a table over the original variables read from that table.

        Tables that are large, and that few factors share, would cost more to fill than they save.
        """
        scalars, lengths = self._scalars, self.sizes_of(self.scope).prod(1)
        _, inverse, sharing = np.unique(self.start, return_inverse=True, return_counts=True)
        direct = (self.sizes_of(self.scope) * (self.scope >= 0)).sum(1) * sharing[inverse]
        usable = (self.start >= 0) & (self.scope < scalars.count).all(1) & (lengths <= direct + 1)
        found, widths = np.where(usable, self.entries[self.start], factors), (self.scope >= 0).sum(1)
        values = scalars.pointwise(torch.round, np.arange(scalars.count))
        for own in (widths == 1, widths == 2, widths > 2):
            if not len(own := np.flatnonzero(own & usable)):
                continue
            variables, (first, inverse) = (
                self.scope[own, -widths[own].max() :],
                distinct_rows(self.start[own, None]),
            )
            table, place = spans(size := lengths[own][first])
            steps = strides(self.sizes_of(variables)) * (variables >= 0)
            places = scalars.constant((np.cumsum(size) - size)[inverse] - (steps * low[variables]).sum(1))
            offsets = scalars.pointwise(torch.mul, values[variables], scalars.constant(steps))
            # The position in a table of many variables is a running sum.
            for offset in offsets.T if offsets.shape[1] <= 2 else [scalars.sum(offsets, torch.long)]:
                places = scalars.pointwise(torch.add, places, offset)
            cells = self.entries[self.start[own][first][table] + place]
            found[own] = scalars.look_up(Lookup(cells), places)
        return found


def strides(shapes: np.ndarray) -> np.ndarray:
    """The row-major strides of the shapes along the last dimension."""
    return np.flip(np.cumprod(np.flip(shapes, -1), -1), -1) // shapes


def _carried(
    scalars: Scalars, scopes: Scopes, factors: np.ndarray, needed: dict[int, np.ndarray]
) -> np.ndarray:
    """For each scalar, whether it has several variables, and feeds a large factor that has more."""
    widest = np.zeros(len(scalars), np.int64)
    widest[factors] = scopes.sizes(factors)
    if widest.max() <= _SMALL_SCOPE:
        return widest < 0
    for number, rows in reversed(needed.items()):
        if (operation := scalars.operations[number]).args:
            np.maximum.at(widest, operation.arguments(rows), widest[operation.results(rows)].max(1)[:, None])
    own, used = np.zeros_like(widest), np.flatnonzero(widest)
    own[used] = scopes.sizes(used)
    return (own > 1) & (widest > np.maximum(own, _SMALL_SCOPE))
