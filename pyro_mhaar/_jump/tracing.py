"""Batches a function of one flat vector: by recording it once, or else by calling it for each row."""

from collections.abc import Callable

import numpy as np
import pyro
import torch
from torch import Tensor

from pyro_mhaar._errors import ModelError
from pyro_mhaar._model.isolation import forked_generator
from pyro_mhaar._model.program.assembly import Flat, build_tape
from pyro_mhaar._model.program.graph import Core, Graph, Input, Node, Noise, ancestors
from pyro_mhaar._model.program.tape import Tape
from pyro_mhaar._model.record.memory import Escape
from pyro_mhaar._model.record.tracer import Tracer

#: Errors that mean an invalid input: Python raises these where a tensor would hold NaN.
FAILURES = (ArithmeticError, IndexError, RuntimeError, ValueError)
# The examples at which a record is checked against the function. They are few, as each is a call in Python.
_COMPARED = 4


def _least(guard: Tensor) -> Tensor:
    return guard.amin(-1)


def _unless_guarded(result: Tensor, guard: Tensor) -> Tensor:
    return torch.where(guard == 0, result, torch.nan)


class Batched:
    """`function` applied to each row of `[row, size]`. A row at which it fails gives NaN.

    `function` maps a float64 vector to another, and must work on the first of `examples` `[row, size]`. With
    `random` it may draw random numbers. `slow_reason` says why it could not be recorded, or is None.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], examples: Tensor, random: bool = False) -> None:
        self._function = function
        self._tape: Tape | None = None
        self.slow_reason: str | None = None
        with forked_generator(), pyro.validation_enabled(False):
            self._failed = torch.full_like(function(examples[0].clone()), torch.nan)
            try:
                self._tape = self._record(examples[0].clone(), random)
                self._compare(examples[:_COMPARED], random)
            except Escape as reason:
                self._tape, self.slow_reason = None, str(reason)

    def _record(self, example: Tensor, random: bool) -> Tape:
        leaf, batch = (
            Node(Input(), (), tuple(example.shape), example.dtype),
            Node(Input(), (), (), example.dtype),
        )
        tracer = Tracer(Graph(), batch=batch if random else None)
        tracer.memory.bind(example, leaf)
        with tracer.tracing():
            result = self._function(example)
        output, graph = tracer.memory.node(result), tracer.memory.graph
        for guard, _ in tracer.memory.guards if not random else ():
            # Where the function would raise, all its results are NaN.
            least = graph.add(Core(_least, (1,), 0), [graph.reshape(guard, (guard.size,))], (), guard.dtype)
            output = graph.pointwise(_unless_guarded, [output, least], output.dtype)
        if any(isinstance(node.op, Noise) for node in ancestors([output])):
            raise Escape("it draws random numbers outside `pyro.sample`")
        bindings = {leaf: (0, np.arange(len(example))), batch: (1, np.arange(1))}
        return build_tape([Flat([output])], bindings, [len(example), 1], example.device)

    def _compare(self, examples: Tensor, random: bool) -> None:
        """Raise `Escape` unless the record agrees with the function at `examples`.

        With `random`, the test is that the function repeats its draws from the same seed.
        """
        with forked_generator():
            exact = self._each(self._function, examples, self._failed)
        with forked_generator():
            # A sampler with a generator of its own would have been recorded as a constant.
            ours = self._each(self._function, examples, self._failed) if random else self(examples)
        if exact.numel() and not exact.isfinite().any():
            raise Escape("it fails at every value at which its record could be checked")
        if not (torch.isclose(ours, exact, rtol=1e-3, atol=1e-4) | ~exact.isfinite()).all():
            raise Escape("it computes something outside torch")

    @staticmethod
    def _each(function: Callable[[Tensor], Tensor], rows: Tensor, failed: Tensor) -> Tensor:
        def attempt(row: Tensor) -> Tensor:
            try:
                return function(row.clone()) if row.isfinite().all() else failed
            except ModelError:
                raise
            except FAILURES:
                return failed

        with pyro.validation_enabled(False):
            return torch.stack([attempt(row) for row in rows])

    def unrecord(self) -> None:
        """Call the function itself from now on: for draws whose density failed to be recorded."""
        self._tape = None

    def __call__(self, rows: Tensor) -> Tensor:
        if self._tape is None:
            return self._each(self._function, rows, self._failed)
        return self._tape(rows, rows.new_empty(*rows.shape[:-1], 1))[0].expand(*rows.shape[:-1], -1)

    def log_jacobian(self, rows: Tensor, inputs: Tensor, outputs: Tensor) -> Tensor:
        """The log |det| `[row]` of the Jacobian of the elements `outputs` by the elements `inputs`."""
        size = len(inputs)
        if not size:
            return rows.new_zeros(len(rows))

        def one(row: Tensor) -> Tensor:
            return torch.autograd.functional.jacobian(lambda x: self._function(x.clone())[outputs], row)

        with torch.inference_mode(False), torch.enable_grad():
            if self._tape is None:
                matrices = self._each(one, rows, rows.new_full((size, rows.shape[1]), torch.nan))
            else:
                # A copy of the row for each output gives the whole matrix in one backward pass.
                copies = rows[:, None].repeat(1, size, 1).requires_grad_()
                total = self(copies).gather(2, outputs[:, None].expand(len(rows), -1, 1)).sum()
                matrices = (
                    torch.autograd.grad(total, copies)[0] if total.requires_grad else 0 * copies.detach()
                )
        return torch.linalg.slogdet(matrices.index_select(2, inputs))[1]
