"""Evaluates, for one colour after another, only the scalars that a change to its variables affects.

All else is read from a cache, which is filled at the start of a sweep and updated in place. Each colour is
one step of a loop whose body is the same for all: which scalars it computes, and where their arguments lie,
are tables with a row for each step. A long sum is updated by the change in its addends.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.density.fast import cost_of
from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.assembly import Flat
from pyro_mhaar._model.program.operations import pick
from pyro_mhaar._model.program.staging import Looped, loop

from .arrays import Growing, by_step, rank_within, runs
from .colouring import colours
from .graph import FactorGraph
from .scalars import DOUBLE, SUM, Lookup, Operation, TooLarge, require_room
from .scopes import Scopes

# A sum is updated, and not computed again, if it has this many times as many addends as a change affects.
_LONG_SUM = 4
# A running sum is taken as zero below this share of all that has been added to it. Rounding leaves less, and
# would otherwise make a rate slightly negative once its last addend has gone.
_ROUNDING = 1e-14
# Functions that raise on an integer zero. Their padding repeats a real row, where others may get any value.
_DIVISIONS = {"div", "floor_divide", "remainder", "fmod"}
# The most operations in the body of a loop. A recursion has some for each of its steps.
_MOST_OPERATIONS = 1500
# Microseconds of eager torch for a step's choice and writes, and for each operation with its arguments.
_EACH_STEP, _EACH_OPERATION = 100.0, 30.0

#: Maps the log weights `[chain, candidate, unit]`, and a random number for each, to a candidate for each.
Choice = Callable[[Tensor, Tensor], Tensor]


class _Affected(NamedTuple):
    """The rows of an operation that each step affects, `[step, slot]`, padded with -1.

    `unit` is the place, among the step's units, of the one that affects it. `keys` and `slots` have the
    step * rows + row of each in ascending order, and its slot.
    """

    rows: np.ndarray
    unit: np.ndarray
    keys: np.ndarray
    slots: np.ndarray


class _Context(NamedTuple):
    """What a step has at hand. `local` gains each operation's results, `[chain, candidate, slot * width]`."""

    cache: Tensor
    tables: Sequence[Tensor]
    cells: dict[int, Tensor]
    local: dict[int, Tensor]


_Getter = Callable[[_Context], Tensor]


class _Loop:
    """The body and the tables for a run of steps. `step` has each unit's, or -1 outside the run."""

    def __init__(self, owner: "Neighbourhoods", step: np.ndarray) -> None:
        self._owner, self._scalars, self._step = owner, owner.scalars, step
        self._steps, self._unit = int(step.max()) + 1, rank_within(step)
        self._tensor = owner.model.layout.tensor
        self._tables: list[Tensor] = []
        self._numbers: dict[tuple, int] = {}
        self._affected: dict[int, _Affected] = {}
        self._body: list[tuple[int, _Getter]] = []
        #: The magnitudes of running sums, each under a negative number in `local`, and where they are cached.
        self._magnitudes: dict[int, np.ndarray] = {}
        for number, rows in owner.needed.items():
            self._add(number, rows)
        #: The units of each step, `[step, place]`, padded with -1.
        self._units = by_step(step[step >= 0], self._steps, np.flatnonzero(step >= 0))
        self._shares = self._factor_sums()

    def _pairs(self, scalars: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each position in `scalars` with each unit of its scope that is in this run."""
        place, variable = self._owner.scopes.pairs(scalars)
        return place[self._step[variable] >= 0], variable[self._step[variable] >= 0]

    def _table(self, values: np.ndarray) -> _Getter:
        """The present step's row of a table."""
        values = values.reshape(self._steps, -1)
        if (values == values[:1]).all():
            row = self._tensor(values[0])
            return lambda _: row
        key = values.dtype, values.shape, values.tobytes()
        if key not in self._numbers:
            self._numbers[key] = len(self._tables)
            self._tables.append(self._tensor(values))
        number = self._numbers[key]
        return lambda context: context.tables[number]

    def _add(self, number: int, rows: np.ndarray) -> None:
        operation = self._scalars.operations[number]
        place, variable = self._pairs(operation.results(rows)[:, 0])
        if not len(place):
            return
        keys = self._step[variable] * operation.rows + rows[place]
        order = np.argsort(keys, kind="stable")
        step, row = np.divmod(keys[order], operation.rows)
        require_room(self._steps * np.bincount(step).max())
        table, unit = (
            by_step(step, self._steps, row),
            by_step(step, self._steps, self._unit[variable[order]], 0),
        )
        self._affected[number] = _Affected(table, unit, keys[order], rank_within(step))
        if number:
            self._body.append(
                (number, self._running(number, rows) or self._computed(number, operation, table))
            )

    def _computed(self, number: int, operation: Operation, rows: np.ndarray) -> _Getter:
        require_room(rows.size * sum(arg[0].size for arg in operation.args))
        name = ops.function_name(getattr(operation.op, "run", None))
        if name in _DIVISIONS and not operation.dtype.is_floating_point:
            rows = np.where(rows < 0, rows.max(), rows)
        valid, shapes = rows >= 0, [arg.shape[1:] for arg in operation.args]
        readers = [
            self._reader(np.where(valid[..., None], arg[rows].reshape(*rows.shape, -1), -1))
            for arg in operation.args
        ]

        def compute(context: _Context) -> Tensor:
            args = [read(context).unflatten(2, (-1, *shape)) for read, shape in zip(readers, shapes)]
            if isinstance(operation.op, Lookup):
                found = ops.lookup(
                    context.cells[number][:, None, :, None].to(operation.dtype), args[0].long()
                )
            else:
                found = operation(*args)
            return found.flatten(2).expand(-1, -1, rows.shape[1] * operation.width)

        return compute

    def _running(self, number: int, rows: np.ndarray) -> _Getter | None:
        """A sum as its cached value plus the change in its affected addends, or None if that gains little."""
        operation, own = self._scalars.operations[number], self._affected[number]
        if operation.op is not SUM or (length := operation.args[0].shape[1]) < _LONG_SUM:
            return None
        addends = operation.args[0][rows].ravel()
        place, variable = self._pairs(addends)
        # An infinite addend could not be taken out again.
        if _LONG_SUM * len(place) > length * len(own.keys) or not self._scalars.finite[addends].all():
            return None
        step, width = self._step[variable], own.rows.shape[1]
        slots = own.slots[np.searchsorted(own.keys, step * operation.rows + rows[place // length])]
        read = self._reader(by_step(step, self._steps, addends[place]))
        add_up = self._adder(by_step(step, self._steps, slots), width)
        sums = np.where(own.rows >= 0, operation.start + own.rows, -1)
        before, magnitude = self._table(self._owner.cached(sums)), None
        if operation.dtype == DOUBLE:
            self._magnitudes[number] = self._owner.cached(sums, magnitudes=True)
            magnitude = self._table(self._magnitudes[number])

        def update(context: _Context) -> Tensor:
            values = read(context).to(DOUBLE)
            change = add_up(context, values - values[:, :1])
            total = pick(context.cache, before(context))[:, None] + change
            if magnitude is None:
                return total
            bound = context.local[-number] = (
                pick(context.cache, magnitude(context)).abs()[:, None] + change.abs()
            )
            return torch.where(total.abs() < _ROUNDING * bound, 0.0, total)

        return update

    def _adder(self, bins: np.ndarray, count: int) -> Callable[[_Context, Tensor], Tensor]:
        """A function that adds each slot of its argument to one of `count` bins, or to none for -1."""
        valid, width = self._table(bins >= 0), bins.shape[1]

        def masked(context: _Context, values: Tensor) -> Tensor:
            return torch.where(valid(context), values, 0.0)

        mask = masked if (bins < 0).any() else lambda _, values: values
        if count == 1:
            return lambda context, values: mask(context, values).sum(2, keepdim=True)
        if width == count and ((bins == np.arange(count)) | (bins < 0)).all():
            return mask
        index = self._table(np.where(bins < 0, count, bins))
        return lambda context, values: values.new_zeros(*values.shape[:2], count + 1).scatter_add(
            2, index(context).expand(values.shape), values
        )[..., :count]

    def _slots(self, scalars: np.ndarray) -> tuple[list[int], np.ndarray, int]:
        """Where the step of each of `scalars` `[step, slot]` computes it, or -1 if it does not.

        Returns the operations that compute any, the positions in their results end to end, and the size of
        those.
        """
        varies = (scalars >= 0) & self._scalars.varies[scalars]
        owners = np.where(varies, self._scalars.owner(scalars), -1)
        sources, places, size = [], np.full(scalars.shape, -1), 0
        for number in np.flatnonzero(np.bincount(owners.ravel() + 1)[1:]).tolist():
            if (own := self._affected.get(number)) is not None:
                operation, at = self._scalars.operations[number], np.nonzero(owners == number)
                row, within = np.divmod(scalars[at] - operation.start, operation.width)
                keys = at[0] * operation.rows + row
                found = np.minimum(np.searchsorted(own.keys, keys), len(own.keys) - 1)
                if (hit := own.keys[found] == keys).any():
                    places[at] = np.where(hit, size + own.slots[found] * operation.width + within, -1)
                    sources.append(number)
                    size += own.rows.shape[1] * operation.width
        return sources, places, size

    def _reader(self, scalars: np.ndarray) -> _Getter:
        """A function for the values `[chain, candidate, slot]` of the step's row of `scalars`.

        A dimension along which they are all equal may have the size 1. Padding, -1, may get any value.
        """
        scalars = scalars.reshape(self._steps, -1)
        (sources, places, size), valid = self._slots(scalars), scalars >= 0
        here, outside = places >= 0, valid & (places < 0)
        if self._scalars.known[scalars[valid]].all():
            values = self._scalars.values[np.where(valid, scalars, scalars.max())]
            constant = self._table(values)
            return lambda context: constant(context)[None, None]
        positions = self._table(self._owner.cached(np.where(outside, scalars, -1))) if outside.any() else None
        in_order = size == scalars.shape[1] and ((places == np.arange(size)) | ~here).all()
        index = None if in_order or size <= 1 else self._table(np.maximum(places, 0))
        mask = self._table(here) if positions and sources else None

        def read(context: _Context) -> Tensor:
            cached = pick(context.cache, positions(context))[:, None] if positions else None
            if not sources:
                assert cached is not None
                return cached
            parts = [context.local[number] for number in sources]
            local = torch.cat([part.to(DOUBLE) for part in parts], 2) if parts[1:] else parts[0]
            local = pick(local, index(context)) if index else local.expand(-1, -1, scalars.shape[1])
            return local if cached is None or mask is None else torch.where(mask(context), local, cached)

        return read

    def _factor_sums(self) -> list[tuple[_Getter, Callable[[_Context, Tensor], Tensor]]]:
        """For each operation that computes factors, how to read them, and how to add them up by unit."""
        factors, shares = self._owner.factors, []
        place, variable = self._pairs(factors)
        owners = self._scalars.owner(factors[place])
        for number in np.unique(owners):
            own, theirs = factors[place[owners == number]], variable[owners == number]
            read = self._reader(by_step(self._step[theirs], self._steps, own))
            units = by_step(self._step[theirs], self._steps, self._unit[theirs])
            shares.append((read, self._adder(units, self._units.shape[1])))
        return shares

    def plan_writes(self) -> None:
        """Finds what each step must store in the cache. Call it once all loops have been made."""
        self._writes: list[tuple[int, _Getter | None, _Getter | None]] = []
        targets = []
        for number, own in self._affected.items():
            operation = self._scalars.operations[number]
            results = np.where(own.rows[..., None] >= 0, operation.results(own.rows), -1).reshape(
                self._steps, -1
            )
            places = {number: self._owner.place_of(results)}
            places |= {-number: self._magnitudes[number]} if number in self._magnitudes else {}
            for key, place in places.items():
                if place.any():
                    step, slot = np.nonzero(place)
                    whole = 2 * np.bincount(step).max() > place.shape[1]
                    slots = np.broadcast_to(np.arange(place.shape[1]), place.shape)
                    slots = slots if whole else by_step(step, self._steps, slot)
                    unit = np.take_along_axis(own.unit, np.maximum(slots, 0) // operation.width, 1)
                    targets.append(np.where(slots < 0, 0, np.take_along_axis(place, slots, 1)))
                    self._writes.append(
                        (
                            key,
                            None if whole else self._table(np.maximum(slots, 0)),
                            self._table(unit) if self._units.shape[1] > 1 else None,
                        )
                    )
        self._targets = self._table(np.concatenate(targets, 1))
        variables, units = (
            self._tensor(np.maximum(each, 0)) for each in (self._affected[0].rows, self._units)
        )
        self._indices, self._present = (variables, units, units), self._table(self._units >= 0)

    def __call__(
        self, cache: Tensor, cells: dict[int, Tensor], given: Sequence[Tensor], choose: Choice
    ) -> tuple[Tensor, Tensor]:
        """The cache after these steps, and the change in the log-density."""

        def step(_: int, carry: Sequence[Tensor], inputs: Sequence[Tensor]) -> Looped:
            values, weights, levels, *tables = inputs
            context = _Context(carry[0], tables, cells, {0: values})
            for number, compute in self._body:
                context.local[number] = compute(context)
            for read, add_up in self._shares:
                weights = weights + add_up(context, read(context).to(DOUBLE))
            choice, stored = choose(weights, levels), []
            for key, slots, unit in self._writes:
                local = pick(context.local[key], slots(context)) if slots else context.local[key]
                chosen = pick(choice, unit(context)) if unit else choice.expand(-1, -1, local.shape[2])
                stored.append(local.gather(1, chosen)[:, 0].to(DOUBLE))
            cache = carry[0].scatter(1, self._targets(context).expand(len(choice), -1), torch.cat(stored, 1))
            change = torch.where(self._present(context), weights.gather(1, choice) - weights[:, :1], 0.0)
            return [cache, carry[1] + change.sum((1, 2))], []

        rows = [
            pick(each, index.flatten()).unflatten(2, index.shape).movedim(2, 0)
            for each, index in zip(given, self._indices)
        ]
        carry = [cache, cache.new_zeros(len(cache))]
        (cache, change), _ = loop(step, carry, [*rows, *self._tables], [0] * self._steps)
        return cache, change


class Neighbourhoods:
    """Sweeps over the variables of a factor graph, a colour at a time. It may raise `TooLarge`.

    A unit is a set of variables that change `together`: one from each of so many equal parts of their list.
    """

    def __init__(self, graph: FactorGraph, together: int = 1) -> None:
        self.units = graph.scalars.count // together
        self.model, self.names, self.scalars, layout = (
            graph.model,
            graph.names,
            graph.scalars,
            graph.model.layout,
        )
        scalars, factors = graph.scalars, graph.factors
        if layout.categorical[graph.coordinates].all():
            factors = graph.tables.as_lookups(factors, layout.low[graph.coordinates])
        self.factors = np.sort(factors[scalars.varies[factors]])
        needed = scalars.needed(np.append(self.factors, np.arange(scalars.count)))
        self.scopes = Scopes(scalars, needed, self.units)
        self.needed = {
            number: varying
            for number, rows in needed.items()
            if len(varying := rows[scalars.varies[scalars.operations[number].results(rows)[:, 0]]])
        }
        if len(self.needed) > _MOST_OPERATIONS:
            raise TooLarge
        # Place 0 of the cache takes what padding writes. Then come the variables.
        self._held = Growing(np.int64)
        self._held.append(np.zeros(1, np.int64))
        self._places = np.zeros((2, len(scalars) + 1), np.int64)
        self.cached(np.arange(scalars.count))

        factor, variable = self.scopes.pairs(self.factors)
        colour = colours(factor, variable, self.units)
        work = np.bincount(colour) + np.bincount(colour[variable], minlength=colour.max() + 1)
        #: The number of steps in a sweep.
        self.colours = len(work)
        step, self._loops = np.argsort(order := np.argsort(-work, kind="stable"))[colour], []
        for run in runs(work[order, None]):
            self._loops.append(
                _Loop(self, np.where((step >= run.start) & (step < run.stop), step - run.start, -1))
            )
        for each in self._loops:
            each.plan_writes()
        operations: dict[int, Any] = {number: scalars.operations[number].op for number in self.needed}
        lookups = {number: op.cells for number, op in operations.items() if isinstance(op, Lookup)}
        self._lookups, self.index = list(lookups), layout.tensor(graph.coordinates)
        self._tape = self.model.tape(
            [Flat([node]) for node in scalars.nodes([self._held.all, *lookups.values()])]
        )

    @property
    def cost(self) -> float:
        """Rough microseconds for a sweep of one chain in eager torch."""
        return cost_of(self._tape)[0] + self.colours * (_EACH_STEP + _EACH_OPERATION * len(self.needed))

    def cached(self, scalars: np.ndarray, magnitudes: bool = False) -> np.ndarray:
        """The scalars' places in the cache, which gains those that it lacks. Padding has place 0.

        A running sum has a second place, for the `magnitudes` of what has been added to it.
        """
        places = self._places[int(magnitudes)]
        new = np.unique(scalars[(scalars >= 0) & (places[scalars] == 0)])
        places[new] = self._held.append(new) + np.arange(len(new))
        return places[scalars]

    def place_of(self, scalars: np.ndarray) -> np.ndarray:
        """The scalars' places in the cache, or 0 for those that are not in it."""
        return self._places[0, scalars]

    def sweep(
        self, state: Tensor, values: Tensor, log_weights: Tensor, levels: Tensor, choose: Choice
    ) -> tuple[Tensor, Tensor]:
        """Sets each unit in turn to one of the candidate `values` `[chain, candidate, variable]`.

        Candidate 0 must be as in `state`. `choose` gets `log_weights` `[chain, candidate, unit]` plus the
        log-density at each candidate, up to a constant, and the unit's entry of `levels` `[chain, 1, unit]`.
        Returns the new state, and the sum of the chosen candidates' log weights less that of the first ones.
        """
        cache, *cells = (each.expand(len(state), -1) for each in self._tape(state))
        total = state.new_zeros(len(state))
        for each in self._loops:
            cache, change = each(
                cache, dict(zip(self._lookups, cells)), [values, log_weights, levels], choose
            )
            total = total + change
        return state.scatter(1, self.index.expand(len(state), -1), cache[:, 1 : 1 + len(self.index)]), total
