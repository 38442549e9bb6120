"""Lowering rules for elementwise operations: each output element reads the same element of each input."""

import math
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._compat import VariableFunctions
from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.graph import Node
from pyro_mhaar._model.record.memory import Escape

from .call import AtenCall, Rule
from .guards import forbid

# Binary operations whose Python numbers become constant nodes, so that loop steps which differ only in those
# numbers can still be batched together.
_BINARY = {"add", "sub", "mul", "div", "pow", "eq", "ne", "lt", "le", "gt", "ge"}
# Operations that raise on an integer divisor of zero, and so need a guard.
_DIVISIONS = {"floor_divide", "remainder", "fmod", "div"}
# Operations with jumps, or with poles at integers. Their arguments are rounded to the model's own precision,
# since float64 could fall on the other side of a jump.
_STEPS = {
    "eq",
    "ne",
    "lt",
    "le",
    "gt",
    "ge",
    "floor",
    "ceil",
    "round",
    "trunc",
    "frac",
    "digamma",
    "polygamma",
}
_STEPS |= _DIVISIONS - {"div"}
# Exponents that stay Python numbers, since torch has faster special cases for them.
_FAST_POWERS = (2, 3, 0.5, -0.5, -1, -2)
# Elementwise operations listed by name, since torch's `pointwise` tag cannot be relied on for them.
_UNTAGGED = {"softplus", "floor_divide", "isnan", "isinf", "elu", "gelu", "hardtanh", "leaky_relu"}


def elementwise(call: AtenCall) -> Node | None:
    """The general rule for an elementwise operation with one output."""
    if len(call.outputs) > 1:
        return None
    args, dtype = call.args, call.result.dtype
    fast_power = call.name == "pow" and not isinstance(args[1], Tensor) and args[1] in _FAST_POWERS
    seen = call.graph.as_seen if call.name in _STEPS or "rounding_mode" in call.kwargs else lambda node: node
    if call.name in _BINARY and len(args) == 2 and not call.kwargs and not fast_power:
        common = dtype if dtype.is_floating_point else torch.result_type(*args)
        operands = [seen(call.operand(arg, common)) for arg in args]
        return call.graph.pointwise(getattr(torch, call.name), operands, dtype)
    # The public function has less overhead than the ATen overload.
    run = getattr(VariableFunctions, call.name, call.function)
    nodes, layout, kwargs = call.bound()
    if dtype.is_floating_point and not any(
        node.dtype.is_floating_point or node.dtype.is_complex for node in nodes
    ):
        nodes = [call.graph.cast(node, dtype) for node in nodes]  # or `lgamma` of a count would be float32
    if call.name in _DIVISIONS and not dtype.is_floating_point and isinstance(args[1], Tensor):
        nodes[-1] = _divisor(call, nodes[-1])
    if kwargs or layout != tuple(map(ops.Slot, range(len(nodes)))):
        run = ops.Bound(run, layout, kwargs)
    return call.graph.pointwise(run, list(map(seen, nodes)), dtype)


def _divisor(call: AtenCall, node: Node) -> Node:
    """The integer divisor with zeros replaced by 1, and a guard that gives those states zero density."""
    divisor = call.memory.ranges.of(node)
    if divisor.within(1, math.inf) or divisor.within(-math.inf, -1):
        return node
    graph = call.graph
    zero = graph.pointwise(torch.eq, [node, graph.scalar(0, node.dtype)], torch.bool)
    forbid(call.memory, zero, RuntimeError)
    return graph.pointwise(torch.where, [zero, graph.scalar(1, node.dtype), node], node.dtype)


def _clone(call: AtenCall) -> Node:
    return call.node(call.args[0])


def _copy(call: AtenCall) -> Node:
    return call.graph.expand(call.operand(call.args[1], call.result.dtype), call.result.shape)


def _rsub(call: AtenCall) -> Node | None:
    if len(call.args) > 2 or call.kwargs:
        return None
    operands = [call.operand(arg, call.result.dtype) for arg in reversed(call.args)]
    return call.graph.pointwise(torch.sub, operands, call.result.dtype)


def _choose(call: AtenCall, mask: Node, chosen: Any, other: Any) -> Node:
    dtype = call.result.dtype
    operands = [mask, call.operand(chosen, dtype), call.operand(other, dtype)]
    return call.graph.pointwise(torch.where, operands, dtype)


def _where(call: AtenCall) -> Node:
    return _choose(call, call.node(call.args[0]), *call.args[1:])


def _masked_fill(call: AtenCall) -> Node:
    return _choose(call, call.node(call.args[1]), call.args[2], call.args[0])


def _index_put(call: AtenCall) -> Node | None:
    """`target[mask] = scalar` for a sampled mask, as a `torch.where`."""
    target, indices, values = call.args[:3]
    if not any(i is not None and i.dtype == torch.bool and call.memory.varies(i) for i in indices):
        return None
    *whole, picked = indices
    if any(i is not None for i in whole) or values.numel() > 1 or call.named.get("accumulate"):
        raise Escape("a mask that depends on a sampled value picks the elements to assign")
    after = target.dim() - len(whole) - picked.dim()
    mask = call.graph.reshape(call.node(picked), (*picked.shape, *[1] * after))
    return _choose(call, mask, values, target)


def _log_sigmoid_forward(call: AtenCall) -> Node:
    return call.graph.pointwise(torch.nn.functional.logsigmoid, [call.node(call.args[0])], call.args[0].dtype)


def _binary_cross_entropy_with_logits(call: AtenCall) -> Node | None:
    named = call.named
    if named.get("reduction") != 0 or any(named.get(key) is not None for key in ("weight", "pos_weight")):
        return None
    operands = [call.node(arg) for arg in call.args[:2]]
    return call.graph.pointwise(ops.binary_cross_entropy, operands, call.result.dtype)


#: The rule for each ATen operation, by name. `table` also tries `elementwise` on any tagged `pointwise`.
RULES: dict[str, Rule] = {
    **dict.fromkeys(_UNTAGGED, elementwise),
    "clone": _clone,
    "_to_copy": _clone,
    "copy": _copy,
    "fill": _copy,
    "rsub": _rsub,
    "where": _where,
    "masked_fill": _masked_fill,
    "index_put": _index_put,
    "log_sigmoid_forward": _log_sigmoid_forward,
    "binary_cross_entropy_with_logits": _binary_cross_entropy_with_logits,
}
