"""Loops that must stay sequential: Python loops when run, and `scan` when traced for the compiler."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule
from torch.fx.experimental.proxy_tensor import disable_proxy_modes_tracing, get_proxy_mode, make_fx

from .common import uniform

aten = torch.ops.aten
#: `(step, carry, inputs)` to the next carry and the step's outputs.
Body = Callable[[int, Sequence[Tensor], Sequence[Tensor]], tuple[Sequence[Tensor], Sequence[Tensor]]]


def trace(function: Callable, *arguments: Tensor) -> tuple[GraphModule, int, list[Tensor]]:
    """A graph of `function`, the count of uniform numbers that it uses, and the tensors that it closed over.

    The graph takes those numbers, and then those tensors, as further arguments. So it sees the random numbers
    that eager code would, and holds no data or tuning, which lets the compiler's cache serve the next run.
    """
    module = make_fx(function, tracing_mode="fake", _allow_non_fake_inputs=True)(*arguments)
    graph, count = module.graph, 0
    lifted: dict[int, tuple[torch.fx.Node, Tensor]] = {}
    with graph.inserting_after(graph.find_nodes(op="placeholder")[-1]):
        noise = last = graph.placeholder("noise")
    for node in list(graph.nodes):
        if node.target is aten.rand.default and node.kwargs.get("dtype") == torch.float64:
            start, count = count, count + math.prod(node.args[0])
            with graph.inserting_before(node):
                part = graph.call_function(aten.slice.Tensor, (noise, 0, start, count))
                replacement = graph.call_function(aten.view.default, (part, node.args[0]))
        elif node.op == "get_attr" and isinstance(value := getattr(module, node.target), Tensor):
            if id(value) not in lifted:
                with graph.inserting_after(last):
                    last = graph.placeholder(f"constant_{len(lifted)}")
                lifted[id(value)] = last, value
            replacement = lifted[id(value)][0]
        else:
            continue
        node.replace_all_uses_with(replacement)
        graph.erase_node(node)
    graph.set_codegen(torch.fx.graph.CodeGen())
    module.recompile()
    return module, count, [value for _, value in lifted.values()]


def _scan(body: Body, step: int, carry: Sequence[Tensor], inputs: list[Tensor]) -> tuple[list, list]:
    from torch._higher_order_ops.scan import scan_op

    def fresh(tensors: Sequence[Tensor]) -> list[Tensor]:
        # `scan` allows no aliases, and wants the same strides at every step.
        return [tensor.clone(memory_format=torch.contiguous_format) for tensor in tensors]

    def flat(*tensors: Tensor) -> list[Tensor]:
        new, outputs = body(step, tensors[: len(carry)], tensors[len(carry) :])
        return fresh([*new, *outputs])

    with disable_proxy_modes_tracing():
        module, count, constants = trace(flat, *fresh([*carry, *[column[0] for column in inputs]]))
    inputs = [*inputs, uniform(carry[0], len(inputs[0]), count)]
    results = scan_op(module, fresh(carry), fresh(inputs), tuple(map(torch.clone, constants)))
    return results[: len(carry)], results[len(carry) :]


def loop(
    body: Body, carry: Sequence[Tensor], inputs: Sequence[Any], kinds: Sequence[object]
) -> tuple[Sequence[Tensor], list[Tensor]]:
    """The last carry, and each output stacked over the steps.

    `inputs` iterate and slice like tensors with a row a step. Any other tensor that `body` reads must be a
    constant. Neighbouring steps of equal `kinds` must do the same operations.
    """
    if get_proxy_mode() is None:
        rows = []
        for step, now in enumerate(zip(*inputs)):
            carry, outputs = body(step, carry, now)
            rows.append(outputs)
        return carry, [torch.stack(column) for column in zip(*rows)]
    parts = []
    for _, run in itertools.groupby(range(len(kinds)), kinds.__getitem__):
        steps = list(run)
        sliced = [column[steps[0] : steps[-1] + 1] for column in inputs]
        if len(steps) > 1:
            carry, outputs = _scan(body, steps[0], carry, sliced)
        else:
            carry, outputs = body(steps[0], carry, [part[0] for part in sliced])
            outputs = [output.unsqueeze(0) for output in outputs]
        parts.append(outputs)
    return carry, [torch.cat(column) for column in zip(*parts)]
