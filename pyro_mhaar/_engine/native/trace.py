"""A traced function of one chain's tensors, scheduled into tasks. Each target makes its code from this."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .fusion import TaskSchedule
from .interception import forms
from .nodes import Array
from .rules.lowering import Untraceable
from .tracer import NativeTracer
from .views import View
from .work import count as count_work

# The types that the runtimes can copy in and out as a program's inputs and outputs, its ports.
_PORT_TYPES = (torch.float64, torch.int64, torch.bool)


class Schedules(NamedTuple):
    """A function's tasks and its ports.

    `prepared` computes what depends only on constants and held tensors, and `main` the rest.
    """

    prepared: TaskSchedule
    main: TaskSchedule
    inputs: list[Array]
    outputs: list[View]


class Trace:
    """What is known of a function whatever the target. Each traced input and output is `[1, ...]`."""

    def __init__(
        self, tracer: NativeTracer, inputs: Sequence[tuple[Tensor, View]], outputs: Sequence[Tensor]
    ) -> None:
        self.operations, self.in_torch, self.random = tracer.operations, tracer.in_torch, tracer.random
        self.looped, graph = tracer.looped, tracer.graph
        tensors = [*[tensor for tensor, _ in inputs], *outputs]
        if not all(
            tensor.dtype in _PORT_TYPES and tensor.shape[:1] == (1,) and tensor.numel() for tensor in tensors
        ):
            raise Untraceable("an argument or result is not one row for each chain")
        #: The forms and the sizes of the inputs and then of the outputs.
        self.forms, self.sizes = forms(tensors), [tensor.numel() for tensor in tensors]
        self.results = self.forms[len(inputs) :]
        #: Whether any of them is on another device than the CPU.
        self.on_device = not all(tensor.is_cpu for tensor in tensors)
        # An input may be overwritten before a later output is read.
        views = [
            graph.copy(view) if view.node.op == "given" else graph.dense(view)
            for view in map(tracer.view, outputs)
        ]
        main = TaskSchedule(tracer.scope, [view.node for view in views])
        self.work = count_work(main)
        #: None once no more code will be made, which frees the graph.
        self.schedules: Schedules | None = Schedules(
            TaskSchedule(graph.prepared, main.outer), main, [view.node for _, view in inputs], views
        )
        #: How often the held tensors have changed.
        self.updates = 0
        self._examples = [tensor.clone() for tensor in outputs]

    def prepare(self) -> None:
        """Take note that the held tensors have new values."""
        self.updates += 1

    def examples(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        """Valid results for a caller that is being traced, though not always those of its `inputs`."""
        return [tensor.clone() for tensor in self._examples]
