"""Loop rerolling: replaces each recursion that a tape holds unrolled by one step that is a loop."""

import dataclasses
import functools
import operator
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..instructions import Instructions
from ..staging import EAGER
from ..tape import DRAW, Step, Tape, Value
from .loop_step import LoopStep
from .recursions import SHORTEST_PATH, Recursion, depths_of, find_recursion, only_moves, step_of

# Most loops to find in one tape, since each costs another search of the whole tape.
_MOST_LOOPS = 24


def finished(
    inputs: Sequence[Value], values: Sequence[Value], outputs: Sequence[Value], device: torch.device
) -> Tape:
    """The tape of these values. If it is deep and draws nothing, `looped` builds its form with loops."""
    tape = Tape(inputs, values, outputs)
    if (
        len(tape) >= SHORTEST_PATH
        and max(depths_of(values := _needed(values, outputs)).values()) >= SHORTEST_PATH
    ):
        if not any(value.step and value.step.form is DRAW for value in values):
            tape.looped = functools.cache(functools.partial(_with_loops, inputs, values, outputs, device))
    return tape


def _with_loops(
    inputs: Sequence[Value], values: Sequence[Value], outputs: Sequence[Value], device: torch.device
) -> Tape:
    with EAGER.set():
        for _ in range(_MOST_LOOPS):
            if not (found := find_recursion(values)):
                break
            values, outputs = _Rewriter(device, found).rewritten(values, outputs)
            values = _needed(values, outputs)
        return Tape(inputs, values, outputs)


def _needed(values: Sequence[Value], outputs: Sequence[Value]) -> list[Value]:
    needed = set(outputs)
    for value in reversed(values):
        if value in needed:
            needed.update(step_of(value).args)
    return [value for value in values if value in needed]


class _Rewriter(Instructions):
    """Replaces the iterations of one loop by a `LoopStep`.

    Elements are numbered and tracked through data movement, so that many selections become a single one.
    """

    def __init__(self, device: torch.device, found: Recursion) -> None:
        super().__init__(device)
        self._found, self._steps = found, [found.iterations.members[time] for time in found.times]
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
            elif not only_moves(top):
                self._elements[top] = self._number(self._new.get(top, top))
            elif waiting := [arg for arg in step_of(top).args if arg not in self._elements]:
                pending += waiting
            else:
                self._elements[top] = step_of(top).reach(*map(self._elements.get, step_of(top).args))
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
            if any(arg in later for arg in step_of(value).args):
                later.add(value)
        self.values = [value for value in values if value not in later]
        after = [value for value in values if value in later and value not in places]
        read = [*outputs, *[arg for value in after for arg in step_of(value).args]]
        wanted = sorted({places[value][1] for value in read if value in places})
        for place, stack in zip(wanted, self._loop(wanted)):
            self._elements.update(zip([step[place] for step in self._steps], self._number(stack)))

        def new(value: Value) -> Value:
            if value in later and value not in self._new:
                self._new[value] = self._gathered(self._traced(value))
            return self._new.get(value, value)

        for value in after:
            if not only_moves(value):
                step = dataclasses.replace(step_of(value), args=list(map(new, step_of(value).args)))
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
        firsts = [found.iterations.members[found.times[0] - lag][place] for lag, place in lags]
        given = {key: Value(first.example, True) for key, first in zip(lags, firsts)}
        changing: dict[tuple[Value, ...], Value] = {}
        fixed: dict[Value, Value] = {}
        body = []
        for place, (alike, reads) in enumerate(zip(found.iterations.columns(found.times), found.reads)):
            value, args = alike[0], []
            for slot, (arg, read) in enumerate(zip(step_of(value).args, reads)):
                column = () if read else tuple([step_of(each).args[slot] for each in alike])
                if read:
                    args.append(given[read])
                elif len(set(column)) > 1:
                    args.append(changing.setdefault(column, Value(arg.example, True)))
                else:
                    args.append(fixed.setdefault(arg, Value(arg.example, True)) if arg.varies else arg)
            given[0, place] = Value(value.example, True, dataclasses.replace(step_of(value), args=args))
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
