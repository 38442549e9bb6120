"""The tape: a straight-line program of batched tensor operations.

Called on tensors, it computes its outputs. `reach` runs it on integer labels instead, as a dependency
analysis: it finds the smallest and the largest label among the inputs that each output element reads. That is
the proof behind every claim of conditional independence.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .staging import stage

# The label of an element that reads no labelled input. It exceeds every real label, so that a minimum ignores
# it, and it fits in int32.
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
    """One operation of a tape: `run` computes values, and `reach` propagates dependency labels.

    Steps of equal `form` do the same to arguments of the same shapes. A random draw has the form `DRAW`.
    """

    run: Callable[..., Any]
    reach: Callable[..., Any]
    args: Sequence[Value]
    form: Hashable = None
    #: The work for each element of its result.
    effort: float = 1.0


class Moving(NamedTuple):
    """The form of a step that only moves elements, and so treats dependency labels as it treats values."""

    how: Hashable


# The form of a step that draws random numbers, which keeps its tape from being rerolled into loops.
DRAW = "draw"


@dataclass
class Specimen:
    """A representative of a tape's `count` steps of one kind. Varying arguments keep only shape and type."""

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
        self._steps, self._reaches, free_slots = [], [], []
        #: The number of elements computed for one batch element.
        self.work = 0
        kinds: dict[Hashable, Specimen] = {}
        for value in values:
            if value in needed and value.step:
                args = [slots[arg] for arg in value.step.args]
                # Reusing slots frees memory as soon as it is dead, which keeps the work in cache.
                free_slots += [
                    slots[arg]
                    for arg in dict.fromkeys(value.step.args)
                    if arg.step and last_use[arg] is value
                ]
                if not free_slots:
                    free_slots.append(len(inputs) + len(self._initial))
                    self._initial.append(None)
                slots[value] = free_slots.pop()
                self._steps.append((value.step.run, args, slots[value]))
                self._reaches.append((value.step.reach, value.example.shape))
                self.work += int(value.example.numel() * value.step.effort)
                if value.step.form is not DRAW and not isinstance(value.step.form, Moving):
                    if (kind := (value.step.run, value.step.args[0].example.dtype)) not in kinds:
                        kinds[kind] = Specimen.of(value.step)
                    kinds[kind].count += 1
        #: One for each kind of step that computes something, so that an engine can estimate the cost.
        self.specimens = list(kinds.values())
        self._outputs = [slots[value] for value in outputs]
        self._constant = [not value.varies for value in outputs]
        #: Builds the same tape with its recursions as loops, for an engine. None if it can have none.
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
