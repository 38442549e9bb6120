"""Loop rerolling: finds the model's recursions, which a tape holds unrolled, and makes them loops again.

The longest path through the tape repeats with some period. Values one period apart along it mark the ends of
the iterations: an iteration has the values that its end needs and the earlier ends do not. Iterations with
the same operations, which read earlier iterations in the same way, form one loop. A wrong guess of the period
can only miss a loop, and cannot change a result.
"""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .instructions import Instructions
from .loop_step import LoopStep
from .staging import EAGER
from .tape import DRAW, Moving, Step, Tape, Value

# Fewest dependent operations in a recursion. A shorter one is cheap enough unrolled.
_SHORTEST_PATH = 48
# Fewest iterations that are worth a loop.
_FEWEST_STEPS = 4
# Longest period to try, in operations along the path. It bounds the time of the search.
_LONGEST_PERIOD = 4000
# Most iterations that a loop may look back. Every lag adds to the values that it carries.
_LONGEST_LAG = 400
# Most loops to find in one tape, since each costs another search of the whole tape.
_MOST_LOOPS = 24
# Multiples of the path's period to try, since what an iteration reads beside the path may repeat more slowly.
_MULTIPLES = (1, 2, 3, 4, 7, 12)


def finished(
    inputs: Sequence[Value], values: Sequence[Value], outputs: Sequence[Value], device: torch.device
) -> Tape:
    """The tape of these values. If it is deep and draws nothing, `looped` builds its form with loops."""
    tape = Tape(inputs, values, outputs)
    if (
        len(tape) >= _SHORTEST_PATH
        and max(_depths(values := _needed(values, outputs)).values()) >= _SHORTEST_PATH
    ):
        if not any(value.step and value.step.form is DRAW for value in values):
            tape.looped = functools.cache(functools.partial(_with_loops, inputs, values, outputs, device))
    return tape


def _with_loops(
    inputs: Sequence[Value], values: Sequence[Value], outputs: Sequence[Value], device: torch.device
) -> Tape:
    with EAGER.set():
        for _ in range(_MOST_LOOPS):
            if not (found := _find(values)):
                break
            values, outputs = _Rewriter(device, found).rewritten(values, outputs)
            values = _needed(values, outputs)
        return Tape(inputs, values, outputs)


def _step(value: Value) -> Step:
    assert value.step is not None
    return value.step


def _moves(value: Value) -> bool:
    return value.step is not None and isinstance(value.step.form, Moving)


def _needed(values: Sequence[Value], outputs: Sequence[Value]) -> list[Value]:
    needed = set(outputs)
    for value in reversed(values):
        if value in needed:
            needed.update(_step(value).args)
    return [value for value in values if value in needed]


def _depths(values: Sequence[Value]) -> dict[Value, int]:
    """For each value, the most steps on a path to it, not counting those that only move data."""
    depths: dict[Value, int] = {}
    for value in values:
        depths[value] = max([depths.get(arg, 0) for arg in _step(value).args]) + (not _moves(value))
    return depths


def _kind(value: Value) -> Hashable:
    return value.example.shape, value.example.dtype, value.varies


def _longest_run(flags: np.ndarray) -> tuple[int, int]:
    """The start and length of the longest run of true flags."""
    ends = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    start, end = ends[np.diff(ends).argmax()] if len(ends) else (0, 0)
    return int(start), int(end - start)


class _Found(NamedTuple):
    """A loop: the iterations `steps[first : first + count]` have the same operations.

    For each argument of each of their values, `reads` has how many iterations back it is and its position
    there, or None if it is outside the loop.
    """

    steps: list[list[Value]]
    first: int
    count: int  # type: ignore[assignment]
    reads: list[list[tuple[int, int] | None]]


def _find(values: Sequence[Value]) -> _Found | None:
    """A loop along the tape's longest path, or None."""
    depths, path = _depths(values), []
    value = max(values, key=depths.__getitem__)
    while value.step:
        path += [value] * (not _moves(value))
        value = max(value.step.args, key=lambda arg: depths.get(arg, 0))
    path.reverse()
    numbers: dict[Hashable, int] = {}
    forms = np.array([numbers.setdefault((_step(value).form, _kind(value)), len(numbers)) for value in path])
    span, period, start = 0, 0, 0
    for shift in range(1, min(len(path) // _FEWEST_STEPS, _LONGEST_PERIOD) + 1):
        begin, length = _longest_run(forms[shift:] == forms[:-shift])
        if length >= (_FEWEST_STEPS - 1) * shift and length + shift > 1.2 * span:
            span, period, start = length + shift, shift, begin
        if 1.2 * span > len(path):
            break
    best = None
    for multiple in _MULTIPLES if 2 * span >= _SHORTEST_PATH else ():
        ends = path[start : start + span : period * multiple]
        found = _alike(ends, depths) if len(ends) > _FEWEST_STEPS else None
        if found and (not best or found.count * multiple > best[0]):
            best = found.count * multiple, found
        if best and 2 * best[0] * period >= span:
            break
    return best and best[1]


def _alike(ends: Sequence[Value], depths: dict[Value, int]) -> _Found | None:
    """The longest run of matching iterations, when they end at `ends`. None if it is unfit for a loop."""
    places: dict[Value, tuple[int, int]] = {}
    steps, descriptions, readings, shallow = [], [], [], depths[ends[0]]
    for number, end in enumerate(ends[1:]):
        step: list[Value] = []
        pending = [end]
        while pending:
            waiting = [
                arg for arg in _step(pending[-1]).args if arg not in places and depths.get(arg, 0) > shallow
            ]
            if waiting:
                pending.append(waiting[0])
            else:
                places[pending[-1]] = number, len(step)
                step.append(pending.pop())
        reads = [
            [
                (number - places[arg][0], places[arg][1]) if arg in places else None
                for arg in _step(value).args
            ]
            for value in step
        ]
        kinds = [(_step(value).form, _kind(value), *map(_kind, _step(value).args)) for value in step]
        steps.append(step)
        readings.append(reads)
        descriptions.append((kinds, reads))
    first, length = _longest_run(np.array([one == other for one, other in itertools.pairwise(descriptions)]))
    lag = max([read[0] for reads in readings[first] for read in reads if read], default=0)
    if length + 1 < max(_FEWEST_STEPS, lag + 1) or lag > _LONGEST_LAG:
        return None
    return _Found(steps, first, length + 1, readings[first])


class _Rewriter(Instructions):
    """Replaces the iterations of one loop by a `LoopStep`.

    Elements are numbered and tracked through data movement, so that many selections become a single one.
    """

    def __init__(self, device: torch.device, found: _Found) -> None:
        super().__init__(device)
        self._found, self._steps = found, found.steps[found.first : found.first + found.count]
        self._roots: list[Value] = []
        self._starts, self._sorted = [0], np.arange(0)
        self._elements: dict[Value, Tensor] = {}
        self._new: dict[Value, Value] = {}

    def _number(self, root: Value) -> Tensor:
        self._roots.append(root)
        self._starts.append(self._starts[-1] + root.example.numel())
        return torch.arange(*self._starts[-2:], device="cpu").view(root.example.shape)

    def _traced(self, value: Value) -> Tensor:
        """The identifying number of each element of `value`."""
        pending = [value]
        while pending:
            if (top := pending[-1]) in self._elements:
                pending.pop()
            elif not _moves(top):
                self._elements[top] = self._number(self._new.get(top, top))
            elif waiting := [arg for arg in _step(top).args if arg not in self._elements]:
                pending += waiting
            else:
                self._elements[top] = _step(top).reach(*map(self._elements.get, _step(top).args))
        return self._elements[value]

    def _gathered(self, elements: Tensor) -> Value:
        """A value made of the elements with these numbers."""
        numbers = elements.reshape(-1).numpy()
        if len(self._sorted) < len(self._starts):
            self._sorted = np.array(self._starts)
        owners = np.searchsorted(self._sorted, numbers, "right") - 1
        used, back = np.unique(owners, return_inverse=True)
        # Constants come first, so that they are joined once and for all.
        order = np.argsort([self._roots[owner].varies for owner in used], kind="stable")
        roots = [self._roots[owner] for owner in used[order]]
        flat = [self.reshape(root, (root.example.numel(),)) for root in roots]
        shifts = np.empty_like(used)
        shifts[order] = np.cumsum([0] + [len(part.example) for part in flat[:-1]]) - self._sorted[used[order]]
        if fixed := [part for part in flat if not part.varies]:
            flat[: len(fixed)] = [self.concatenate(fixed)]
        return self.reshape(self.pick(self.concatenate(flat), numbers + shifts[back]), elements.shape)

    def rewritten(self, values: Sequence[Value], outputs: Sequence[Value]) -> tuple[list[Value], list[Value]]:
        places = {
            value: (number, place)
            for number, step in enumerate(self._steps)
            for place, value in enumerate(step)
        }
        later = set(places)
        for value in values:
            if any(arg in later for arg in _step(value).args):
                later.add(value)
        self.values = [value for value in values if value not in later]
        after = [value for value in values if value in later and value not in places]
        read = [*outputs, *[arg for value in after for arg in _step(value).args]]
        wanted = sorted({places[value][1] for value in read if value in places})
        for place, stack in zip(wanted, self._loop(wanted)):
            self._elements.update(zip([step[place] for step in self._steps], self._number(stack)))

        def new(value: Value) -> Value:
            if value in later and value not in self._new:
                self._new[value] = self._gathered(self._traced(value))
            return self._new.get(value, value)

        for value in after:
            if not _moves(value):
                step = dataclasses.replace(_step(value), args=list(map(new, _step(value).args)))
                self._new[value] = Value(value.example, True, step)
                self.values.append(self._new[value])
        outputs = list(map(new, outputs))
        return self.values, outputs

    def _loop(self, wanted: Sequence[int]) -> list[Value]:
        """The values at the `wanted` places, stacked over the steps."""
        found, steps = self._found, self._steps
        lags = sorted(
            {
                (lag, read[1])
                for reads in found.reads
                for read in reads
                if read
                for lag in range(1, read[0] + 1)
            }
        )
        firsts = [found.steps[found.first - lag][place] for lag, place in lags]
        given = {key: Value(first.example, True) for key, first in zip(lags, firsts)}
        changing: dict[tuple[Value, ...], Value] = {}
        fixed: dict[Value, Value] = {}
        body = []
        for place, (value, reads) in enumerate(zip(steps[0], found.reads)):
            args = []
            for slot, (arg, read) in enumerate(zip(_step(value).args, reads)):
                column = () if read else tuple([_step(step[place]).args[slot] for step in steps])
                if read:
                    args.append(given[read])
                elif len(set(column)) > 1:
                    args.append(changing.setdefault(column, Value(arg.example, True)))
                else:
                    args.append(fixed.setdefault(arg, Value(arg.example, True)) if arg.varies else arg)
            given[0, place] = Value(value.example, True, dataclasses.replace(_step(value), args=args))
            body.append(given[0, place])
        inputs = [*[given[key] for key in lags], *changing.values(), *fixed.values()]
        results = [given[lag - 1, place] for lag, place in lags] + [given[0, place] for place in wanted]
        outside = [
            *firsts,
            *[self._gathered(torch.stack(list(map(self._traced, column)))) for column in changing],
            *fixed,
        ]
        forms = [arg.example.shape if arg.varies else arg.example for arg in outside]
        tape = finished(inputs, body, results, self.device)
        run = LoopStep(tape, len(steps), forms, len(lags), len(lags) + len(changing))
        whole = Value(torch.empty(0), True, Step(run, run, outside, object()))
        examples = [steps[0][place].example for place in wanted]
        stacks = [
            Value(
                example.expand(len(steps), *example.shape),
                True,
                Step(operator.itemgetter(i), run, [whole], object()),
            )
            for i, example in enumerate(examples)
        ]
        self.values += [whole, *stacks]
        return stacks
