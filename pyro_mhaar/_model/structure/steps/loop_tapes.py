"""Compiles a small graph for each step of a loop into one tape for each kind of step.

Steps are of one kind if they differ only in their context: the data and parameters that they read, such as
`y[t]`. Nothing here depends on what a step is for.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.density.fast import RecordedModel, cost_of
from pyro_mhaar._model.program.assembly import Bindings, Flat, Sum, build_tape
from pyro_mhaar._model.program.graph import Node, ancestors
from pyro_mhaar._model.program.loops.steps import TimeStep, kinds_of
from pyro_mhaar._model.program.tape import Tape

from .timeline import Unsupported


class StepGraph(NamedTuple):
    """What one step computes. Its inputs are numbered from 1, after the context."""

    outputs: list[Flat | Sum]
    bindings: Bindings
    sizes: tuple[int, ...]

    def outline(self) -> TimeStep:
        """The step as `kinds_of` compares it."""
        layout = []
        for output in self.outputs:
            bins = [part.tobytes() for part in output.bins or ()] if isinstance(output, Sum) else []
            layout.append((len(output.nodes), *bins))
        return TimeStep(
            [node for output in self.outputs for node in output.nodes],
            {node: (slot, places.tobytes()) for node, (slot, places) in self.bindings.items()},
            (self.sizes, *layout),
        )


class Contexts:
    """A tensor for each step. They lie end to end along the last dimension of `flat`, with these `widths`."""

    def __init__(self, flat: Tensor, widths: np.ndarray, starts: np.ndarray | None = None) -> None:
        self._flat, self._widths = flat, widths
        self._starts = np.cumsum(widths) - widths if starts is None else starts

    def __iter__(self) -> Iterator[Tensor]:
        ends = [0, *(np.flatnonzero(np.diff(self._widths)) + 1).tolist(), len(self._widths)]
        return itertools.chain.from_iterable(self[slice(*run)] for run in itertools.pairwise(ends))

    def __getitem__(self, steps: slice | np.ndarray) -> Tensor:
        """The tensors of these steps, stacked along a new first dimension. They must have one width."""
        starts, width = self._starts[steps], int(self._widths[steps][0])
        if not isinstance(steps, slice):
            index = torch.from_numpy(np.add.outer(starts, np.arange(width)))
            return self._flat[..., index].movedim(-2, 0)
        run = self._flat.narrow(-1, int(starts.min()), len(starts) * width)
        run = run.unflatten(-1, (len(starts), width)).movedim(-2, 0)
        return run.flip(0) if starts[0] > starts[-1] else run

    def flip(self) -> "Contexts":
        return Contexts(self._flat, self._widths[::-1], self._starts[::-1])


class LoopTapes:
    """The tape of each step. What does not depend on a step's inputs is computed for all steps at once."""

    def __init__(
        self, model: RecordedModel, steps: Sequence[StepGraph], static: "Static", soft: bool = False
    ) -> None:
        contexts: list[list[Node]] = [[] for _ in steps]
        tapes: dict[int, Tape] = {}
        for times, columns in kinds_of(map(StepGraph.outline, steps), static):
            if any(column[0].dtype.is_complex for column in columns):
                raise Unsupported("its steps read complex data")
            for time, row in zip(times, zip(*columns)):
                contexts[time] = list(row)
            step, context = steps[times[0]], contexts[times[0]]
            ends = np.cumsum([0] + [node.size for node in context])
            bindings = {node: (0, np.arange(start, start + node.size)) for node, start in zip(context, ends)}
            sizes = (int(ends[-1]), *step.sizes)
            tape = build_tape(step.outputs, {**bindings, **step.bindings}, sizes, model.layout.device, soft)
            tapes |= dict.fromkeys(times, tape)
        self.tapes = [tapes[time] for time in range(len(steps))]
        self._widths = np.array([sum(node.size for node in context) for context in contexts])
        self._context = model.tape([Flat([node for context in contexts for node in context])])
        #: Rough microseconds for a pass over all steps, and for each particle in it.
        self.cost = cost_of(*self.tapes)

    def contexts(self, states: Tensor) -> "Contexts":
        return Contexts(self._context(states)[0], self._widths)


class Static:
    """The nodes that read none of `inputs`, as a container: those of constants and sites outside a group."""

    def __init__(self, inputs: Sequence[Node]) -> None:
        self._known = dict.fromkeys(inputs, False)

    def __contains__(self, node: object) -> bool:
        assert isinstance(node, Node)
        known = self._known
        if node not in known:
            for inner in ancestors([node], known):
                if inner not in known:
                    known[inner] = all(known[arg] for arg in inner.args)
        return known[node]
