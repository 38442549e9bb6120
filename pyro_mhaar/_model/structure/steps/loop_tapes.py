"""Compiles a small graph for each step of a loop into one tape for each kind of step.

Steps are of one kind if they differ only in their context: the data and parameters that they read, such as
`y[t]`. Nothing here depends on what a step is for.
"""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.density.fast import RecordedModel, cost_of
from pyro_mhaar._model.program.assembly import Bindings, Flat, Sum, build_tape
from pyro_mhaar._model.program.graph import Const, Node, ancestors
from pyro_mhaar._model.program.tape import Tape

from .timeline import Unsupported


class StepGraph(NamedTuple):
    """What one step computes. Its inputs are numbered from 1, after the context."""

    outputs: list[Flat | Sum]
    bindings: Bindings
    sizes: tuple[int, ...]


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
        kinds, contexts = defaultdict(list), []
        for time, step in enumerate(steps):
            key, context = _describe(step, static)
            kinds[key].append(time)
            contexts.append(context)
        tapes: dict[int, Tape] = {}
        for times in kinds.values():
            columns = zip(*[contexts[time] for time in times])
            varying = [not isinstance(column[0].op, Const) or len(set(column)) > 1 for column in columns]
            if any(varies and node.dtype.is_complex for node, varies in zip(contexts[times[0]], varying)):
                raise Unsupported("its steps read complex data")
            for time in times:
                contexts[time] = [node for node, varies in zip(contexts[time], varying) if varies]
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

    def __contains__(self, node: Node) -> bool:
        known = self._known
        if node not in known:
            for inner in ancestors([node], known):
                if inner not in known:
                    known[inner] = all(known[arg] for arg in inner.args)
        return known[node]


def _describe(step: StepGraph, static: Static) -> tuple[Hashable, list[Node]]:
    """A key that is equal for steps with the same operations, and the step's context in a matching order."""
    numbers: dict[Node, int] = {}
    rows: list[Hashable] = []
    context: list[Node] = []
    pending = [node for output in step.outputs for node in output.nodes]
    for node in pending:
        numbers.setdefault(node, len(numbers))
    pending = list(numbers)
    for node in pending:  # grows as it is walked
        detail: Hashable = None
        if node in step.bindings:
            detail = step.bindings[node][0], step.bindings[node][1].tobytes()
        elif node in static and not (node.dtype.is_complex and node.args):
            context.append(node)
        else:
            for arg in node.args:
                if arg not in numbers:
                    numbers[arg] = len(numbers)
                    pending.append(arg)
            detail = node.op, *[numbers[arg] for arg in node.args]
        rows.append((detail, node.shape, node.dtype))
    for output in step.outputs:
        bins = [part.tobytes() for part in output.bins or ()] if isinstance(output, Sum) else []
        rows.append((*[numbers[node] for node in output.nodes], *bins))
    return (step.sizes, *rows), context
