"""Loops that must stay sequential: Python loops when run, and `scan` when traced for the compiler."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule
from torch.fx.experimental.proxy_tensor import disable_proxy_modes_tracing, get_proxy_mode, make_fx

#: `(step, carry, inputs)` to the next carry and the step's outputs.
Body = Callable[[int, Sequence[Tensor], Sequence[Tensor]], tuple[Sequence[Tensor], Sequence[Tensor]]]


def trace(function: Callable, *arguments: Tensor) -> tuple[GraphModule, list[Tensor]]:
    """A graph of `function`, and the tensors it closed over, which the graph takes as further arguments.

    The graph then holds no data or tuning, so the compiler's cache serves the next run too.
    """
    module = make_fx(function)(*arguments)
    graph, lifted = module.graph, {}
    last = graph.find_nodes(op="placeholder")[-1]
    for node in graph.find_nodes(op="get_attr"):
        value = getattr(module, node.target)
        if isinstance(value, Tensor):
            if id(value) not in lifted:
                with graph.inserting_after(last):
                    last = graph.placeholder(f"constant_{len(lifted)}")
                lifted[id(value)] = last, value
            node.replace_all_uses_with(lifted[id(value)][0])
            graph.erase_node(node)
    graph.set_codegen(torch.fx.graph.CodeGen())
    module.recompile()
    return module, [value.clone() for _, value in lifted.values()]


def _scan(body: Body, step: int, carry: Sequence[Tensor], inputs: list[Tensor]) -> tuple[list, list]:
    from torch._higher_order_ops.scan import scan_op

    def fresh(tensors: Sequence[Tensor]) -> list[Tensor]:
        # `scan` allows no aliases, and wants the same strides at every step.
        return [tensor.clone(memory_format=torch.contiguous_format) for tensor in tensors]

    def flat(*tensors: Tensor) -> list[Tensor]:
        new, outputs = body(step, tensors[: len(carry)], tensors[len(carry) :])
        return fresh([*new, *outputs])

    with disable_proxy_modes_tracing():
        module, constants = trace(flat, *fresh([*carry, *[column[0] for column in inputs]]))
    results = scan_op(module, fresh(carry), inputs, tuple(constants))
    return results[: len(carry)], results[len(carry) :]


def loop(
    body: Body, carry: Sequence[Tensor], inputs: Sequence[Any], kinds: Sequence[object]
) -> tuple[Sequence[Tensor], list[Tensor]]:
    """The last carry, and each output stacked over the steps.

    `inputs` iterate and slice like tensors with a row a step, and `body` may read no other tensor that is not a constant. Neighbouring
    steps of equal `kinds` must do the same operations.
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
        now = [column[steps[0] : steps[-1] + 1] for column in inputs]
        if len(steps) > 1:
            carry, outputs = _scan(body, steps[0], carry, now)
        else:
            carry, outputs = body(steps[0], carry, [part[0] for part in now])
            outputs = [output.unsqueeze(0) for output in outputs]
        parts.append(outputs)
    return carry, [torch.cat(column) for column in zip(*parts)]
