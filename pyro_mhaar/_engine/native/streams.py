"""What tracing and replaying must do alike, so that each random number has the same name in both."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.program.staging import EAGER, Body, Looped, Scanning

from .interception import forms

# With fewer runs of like steps for each kind, each run is a loop of its own.
_RUNS_A_KIND = 3


class Streams(Scanning):
    """Each draw, loop and call takes the next serial number. Within a loop or call they begin again."""

    cheap_steps = True
    serial = 0
    #: The choices so far, which are numbered in the same way.
    choices = 0

    def next_serial(self) -> int:
        self.serial += 1
        return self.serial - 1

    def next_choice(self) -> int:
        self.choices += 1
        return self.choices - 1

    def draw(self, distribution: str, shape: Sequence[int], parameters: Sequence[Tensor]) -> Tensor:
        """By the runtime's routine of that name, with the elements in row-major order."""
        raise NotImplementedError

    def uniform(self, shape: Sequence[int], device: torch.device) -> Tensor:
        return self.draw("uniform", shape, [])

    def variates(self, distribution: str, *parameters: Tensor) -> Tensor:
        if not parameters[0].dim():
            return self.draw(distribution, (), parameters)
        # The longest dimension is likely to be innermost in memory.
        longest = int(np.argmax(parameters[0].shape))
        moved = [each.movedim(longest, -1) for each in parameters]
        return self.draw(distribution, moved[0].shape, moved).movedim(-1, longest)

    def loop(
        self, body: Body, carry: Sequence[Tensor], inputs: Sequence[Any], kinds: Sequence[object]
    ) -> Looped:
        """Where kinds alternate, as in a series with gaps, one loop chooses among them at each step."""
        steps = defaultdict(list)
        for step, kind in enumerate(kinds[1:-1], 1):
            steps[kind].append(step)
        if len(list(itertools.groupby(kinds[1:-1]))) <= _RUNS_A_KIND * len(steps):
            return super().loop(body, carry, inputs, kinds)

        # The first and the last step may change the shape of the carry.
        carry, first = self.runs(body, carry, inputs, kinds[:1], 0)
        if (blank := _outputs_of_all(body, carry, inputs, [own[0] for own in steps.values()])) is None:
            carry, between = self.runs(body, carry, inputs, kinds[1:-1], 1)
        else:
            carry, between = self._choosing(body, carry, inputs, list(map(np.array, steps.values())), blank)
        carry, last = self.runs(body, carry, inputs, kinds[-1:], len(kinds) - 1)
        return carry, [torch.cat(column) for column in zip(first, between, last)]

    def _choosing(
        self,
        body: Body,
        carry: Sequence[Tensor],
        inputs: Sequence[Any],
        steps: list[np.ndarray],
        blank: list[Tensor],
    ) -> Looped:
        """`steps` has those of each kind."""
        stacks, count = [[column[own] for column in inputs] for own in steps], len(carry)
        # For each step and kind, its row in that kind's stacks, or -1.
        rows = np.full((sum(map(len, steps)), len(steps)), -1)
        for kind, own in enumerate(steps):
            rows[own - 1, kind] = np.arange(len(own))

        def step(_: int, carry: Sequence[Tensor], now: Sequence[Tensor]) -> Looped:
            for own, columns, row in zip(steps, stacks, now[0].split(1)):

                def one(
                    both: Sequence[Tensor],
                    first: int = int(own[0]),
                    columns: Any = columns,
                    row: Tensor = row,
                ) -> list[Tensor]:
                    taken = [column.index_select(0, row.clamp(min=0))[0] for column in columns]
                    return list(itertools.chain(*body(first, both[:count], taken)))

                carry = self.repeat(one, carry, row >= 0, 1)
            return carry, carry[count:]

        carry, outputs = self.scan(step, 0, [*carry, *blank], [torch.from_numpy(rows)], len(rows))
        return carry[:count], outputs


def _outputs_of_all(
    body: Body, carry: Sequence[Tensor], inputs: Sequence[Any], steps: list[int]
) -> list[Tensor] | None:
    """Zeros like the outputs of these steps, if they all have the same, and keep the shape of the carry."""
    with EAGER.set():
        try:
            results = [body(step, carry, [column[step : step + 1][0] for column in inputs]) for step in steps]
        except (RuntimeError, IndexError):
            return None
        if any(forms([*new, *outputs]) != forms([*carry, *results[0][1]]) for new, outputs in results):
            return None
        return [torch.zeros(output.shape, dtype=output.dtype, device="cpu") for output in results[0][1]]
