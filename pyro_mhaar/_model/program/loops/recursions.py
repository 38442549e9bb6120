"""Finds the model's recursions, which a tape holds unrolled.

The longest path through the tape repeats with some period. Values one period apart along it mark the ends of
the iterations: an iteration has the values that its end needs and the earlier ends do not. Iterations with
the same operations, which read earlier iterations in the same way, form one loop. A wrong guess of the period
can only miss a loop, and cannot change a result.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..tape import Moving, Step, Value
from .matching import Iterations, Numbering, Reads

# Fewest dependent operations in a recursion. A shorter one is cheap enough unrolled.
SHORTEST_PATH = 48
# Fewest iterations that are worth a loop.
_FEWEST_STEPS = 4
# Longest period to try, in operations along the path. It bounds the time of the search.
_LONGEST_PERIOD = 4000
# Most iterations that a loop may look back. Every lag adds to the values that it carries.
_LONGEST_LAG = 400
# Multiples of the path's period to try, since what an iteration reads beside the path may repeat more slowly.
_MULTIPLES = (1, 2, 3, 4, 7, 12)


def step_of(value: Value) -> Step:
    assert value.step is not None
    return value.step


def only_moves(value: Value) -> bool:
    return value.step is not None and isinstance(value.step.form, Moving)


def depths_of(values: Sequence[Value]) -> dict[Value, int]:
    """For each value, the most steps on a path to it, not counting those that only move data."""
    depths: dict[Value, int] = {}
    for value in values:
        depths[value] = max([depths.get(arg, 0) for arg in step_of(value).args]) + (not only_moves(value))
    return depths


def _kind(value: Value) -> Hashable:
    return value.example.shape, value.example.dtype, value.varies


def _longest_run(flags: np.ndarray) -> tuple[int, int]:
    """The start and length of the longest run of true flags."""
    ends = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    start, end = ends[np.diff(ends).argmax()] if len(ends) else (0, 0)
    return int(start), int(end - start)


class Recursion(NamedTuple):
    """A loop: the `iterations` at these `times` are of one kind."""

    iterations: Iterations[Value]
    times: range

    @property
    def reads(self) -> Reads:
        return self.iterations.reads[self.iterations.kinds[self.times[0]]]


def find_recursion(values: Sequence[Value]) -> Recursion | None:
    """A loop along the tape's longest path, or None."""
    depths, path = depths_of(values), []
    value = max(values, key=depths.__getitem__)
    while value.step:
        path += [value] * (not only_moves(value))
        value = max(value.step.args, key=lambda arg: depths.get(arg, 0))
    path.reverse()
    numbers = Numbering()
    forms = np.array([numbers[step_of(value).form, _kind(value)] for value in path])
    span, period, start = 0, 0, 0
    for shift in range(1, min(len(path) // _FEWEST_STEPS, _LONGEST_PERIOD) + 1):
        begin, length = _longest_run(forms[shift:] == forms[:-shift])
        if length >= (_FEWEST_STEPS - 1) * shift and length + shift > 1.2 * span:
            span, period, start = length + shift, shift, begin
        if 1.2 * span > len(path):
            break
    best = None
    for multiple in _MULTIPLES if 2 * span >= SHORTEST_PATH else ():
        ends = path[start : start + span : period * multiple]
        found = _matching_iterations(ends, depths) if len(ends) > _FEWEST_STEPS else None
        if found and (not best or len(found.times) * multiple > best[0]):
            best = len(found.times) * multiple, found
        if best and 2 * best[0] * period >= span:
            break
    return best and best[1]


def _matching_iterations(ends: Sequence[Value], depths: dict[Value, int]) -> Recursion | None:
    """The longest run of matching iterations, when they end at `ends`. None if it is unfit for a loop."""
    iterations: Iterations[Value] = Iterations()
    seen: set[Value] = set()
    shallow = depths[ends[0]]
    for end in ends[1:]:
        arguments: dict[Value, Sequence[Value]] = {}
        pending = [end]
        while pending:
            args = step_of(pending[-1]).args
            if waiting := [arg for arg in args if arg not in seen and depths.get(arg, 0) > shallow]:
                pending.append(waiting[0])
            else:
                seen.add(pending[-1])
                arguments[pending.pop()] = args
        operations = [
            (step_of(value).form, _kind(value), *map(_kind, args)) for value, args in arguments.items()
        ]
        iterations.add(arguments, tuple(operations))
    first, length = _longest_run(np.diff(iterations.kinds) == 0)
    found = Recursion(iterations, range(first, first + length + 1))
    lag = max([read[0] for reads in found.reads for read in reads if read], default=0)
    return found if len(found.times) >= max(_FEWEST_STEPS, lag + 1) and lag <= _LONGEST_LAG else None
