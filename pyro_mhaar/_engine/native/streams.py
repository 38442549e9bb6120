"""Numbers the random streams, in the same way for tracing and for replay.

The key of a draw is derived from its position among the program's draws, loops and calls. Both stages must
therefore split loops alike, and share the code for that here.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.program.staging import EAGER, Body, Looped, Scanning

from .interception import forms

# Up to this many runs of like steps per kind, each run is a loop of its own. Beyond it one loop branches on
# the kind, which costs more per step but keeps the trace short.
_RUNS_A_KIND = 3


class Streams(Scanning):
    """A stage that gives each draw, loop and call the next serial number.

    The numbers restart within a loop or call.
    """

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

    def draw(
        self, distribution: str, shape: Sequence[int], parameters: Sequence[Tensor], device: torch.device
    ) -> Tensor:
        """Random variates from the runtime's routine named `distribution`, in row-major order."""
        raise NotImplementedError

    def uniform(self, shape: Sequence[int], device: torch.device) -> Tensor:
        return self.draw("uniform", shape, [], device)

    def variates(self, distribution: str, *parameters: Tensor) -> Tensor:
        device = parameters[0].device
        if not parameters[0].dim():
            return self.draw(distribution, (), parameters, device)
        # The longest dimension is likely to be innermost in memory.
        longest = int(np.argmax(parameters[0].shape))
        moved = [each.movedim(longest, -1) for each in parameters]
        return self.draw(distribution, moved[0].shape, moved, device).movedim(-1, longest)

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
        """One loop that branches on each step's kind. `steps` lists the step numbers of each kind."""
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
                    taken = [
                        column.index_select(0, row.clamp(min=0).to(column.device))[0] for column in columns
                    ]
                    return list(itertools.chain(*body(first, both[:count], taken)))

                carry = self.repeat(one, carry, row >= 0, 1)
            return carry, carry[count:]

        carry, outputs = self.scan(step, 0, [*carry, *blank], [torch.from_numpy(rows)], len(rows))
        return carry[:count], outputs


def _outputs_of_all(
    body: Body, carry: Sequence[Tensor], inputs: Sequence[Any], steps: list[int]
) -> list[Tensor] | None:
    """Zeros shaped like the outputs of these steps.

    None unless all give the same shapes and types, and keep those of the carry.
    """
    with EAGER.set():
        try:
            results = [body(step, carry, [column[step : step + 1][0] for column in inputs]) for step in steps]
        except (RuntimeError, IndexError):
            return None
        if any(forms([*new, *outputs]) != forms([*carry, *results[0][1]]) for new, outputs in results):
            return None
        return [
            torch.zeros(output.shape, dtype=output.dtype, device=output.device) for output in results[0][1]
        ]
