"""A straight-line program of batched tensor operations.

It runs in two ways. On values, it computes them. On labels, `reach` finds the smallest and the largest label
among the inputs that each output element reads: that is the proof behind every claim of independence.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .staging import stage

UNREAD = 2**30


@dataclass(eq=False)
class Value:
    """A tensor `[*batch, row, *shape]` of the program. Sizes that are only broadcast may be 1.

    `example` has no batch dimensions. For a constant, which has no `step` and is no input, it is the value.
    """

    example: Tensor
    varies: bool
    step: "Step | None" = None


@dataclass(eq=False)
class Step:
    """Steps of equal `form` do the same to like arguments. It is `DRAW` for one that draws random numbers."""

    run: Callable[..., Any]
    reach: Callable[..., Any]
    args: Sequence[Value]
    form: Hashable = None
    #: The work for each element of its result.
    effort: float = 1.0


class Moving(NamedTuple):
    """The form of a step that only moves elements, and so does to labels what it does to values."""

    how: Hashable


DRAW = "draw"


@dataclass
class Specimen:
    """Stands for a tape's `count` steps of one kind. Arguments that vary have only a shape and a type."""

    run: Callable[..., Any]
    args: Sequence[Tensor]
    count: int = 0

    @classmethod
    def of(cls, step: Step) -> "Specimen":
        return cls(step.run, [arg.example.to("meta") if arg.varies else arg.example for arg in step.args])


class Tape:
    """Maps inputs `[*batch, size]` to outputs `[*batch, size]`. All inputs have as many batch dimensions."""

    def __init__(self, inputs: Sequence[Value], values: Sequence[Value], outputs: Sequence[Value]) -> None:
        needed = set(outputs)
        last_use: dict[Value, Value | None] = dict.fromkeys(outputs)
        for value in reversed(values):
            if value in needed and value.step:
                needed.update(value.step.args)
                for arg in value.step.args:
                    last_use.setdefault(arg, value)
        constants = [value for value in last_use if not value.varies]
        slots = {value: slot for slot, value in enumerate([*inputs, *constants])}
        self._initial: list = [value.example for value in constants]
        self._steps, self._reaches, spare = [], [], []
        #: The number of elements computed for one batch element.
        self.work = 0
        kinds: dict[Hashable, Specimen] = {}
        for value in values:
            if value in needed and value.step:
                args = [slots[arg] for arg in value.step.args]
                # Reusing slots frees memory as soon as it is dead, which keeps the work in cache.
                spare += [
                    slots[arg]
                    for arg in dict.fromkeys(value.step.args)
                    if arg.step and last_use[arg] is value
                ]
                if not spare:
                    spare.append(len(inputs) + len(self._initial))
                    self._initial.append(None)
                slots[value] = spare.pop()
                self._steps.append((value.step.run, args, slots[value]))
                self._reaches.append((value.step.reach, value.example.shape))
                self.work += int(value.example.numel() * value.step.effort)
                if value.step.form is not DRAW and not isinstance(value.step.form, Moving):
                    if (kind := (value.step.run, value.step.args[0].example.dtype)) not in kinds:
                        kinds[kind] = Specimen.of(value.step)
                    kinds[kind].count += 1
        #: Of the steps that compute something, so that an engine can price them.
        self.specimens = list(kinds.values())
        self._outputs = [slots[value] for value in outputs]
        self._constant = [not value.varies for value in outputs]
        #: Gives an engine the same tape with its recursions as loops, if it may have any.
        self.looped: Callable[[], Tape] | None = None

    def __len__(self) -> int:
        return len(self._steps)

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        if self.looped and stage().wants_loops:
            return self.looped()(*inputs)
        slots = [*inputs, *self._initial]
        for run, args, out in self._steps:
            slots[out] = run(*[slots[arg] for arg in args])
        lift = (None,) * (inputs[0].dim() - 1)
        return [
            slots[out][lift] if fixed else slots[out] for out, fixed in zip(self._outputs, self._constant)
        ]

    def reach(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest label read by each element of the only output; -1 means no label."""
        pair = np.where(labels < 0, UNREAD, np.stack([labels, -labels]))
        unread = torch.tensor(UNREAD, dtype=torch.int32, device="cpu")
        slots: list = [torch.from_numpy(pair).int()]
        slots += [None if value is None else unread.expand(2, *value.shape) for value in self._initial]
        for (_, args, out), (reach, shape) in zip(self._steps, self._reaches):
            slots[out] = reach(*[slots[arg] for arg in args]).expand(2, *shape)
        low, high = slots[self._outputs[0]].numpy().astype(np.int64)
        return np.where(low == UNREAD, -1, low), np.where(low == UNREAD, -1, -high)
