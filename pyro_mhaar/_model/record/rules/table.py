"""The table of lowering rules, and the fallback for an operation that has none.

The fallback records that every output element reads every input element. That is conservative: dependence
analysis may then miss an independence, but cannot invent one.
"""

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.graph import Const, Core, Node
from pyro_mhaar._model.record.memory import INTO_PYTHON, INTO_SHAPE, Escape

from . import algebra, complex_numbers, elementwise, lookups, movement, reductions, scatters
from .call import AtenCall, Rule
from .guards import forbid

# Operations whose results are treated as constants: they depend only on shapes and types, or, for
# `_is_all_true`, serve only torch's validation.
_SHAPE_ONLY = {"empty_like", "zeros_like", "ones_like", "full_like", "new_empty", "new_zeros", "new_ones"}
_SHAPE_ONLY |= {"new_full", "new_empty_strided", "zero", "_is_all_true"}
# The modules' tables of rules, in the order in which they are tried.
_FAMILIES = [
    family.RULES
    for family in (lookups, algebra, complex_numbers, elementwise, movement, scatters, reductions)
]
#: For each operation, the rules to try in turn.
RULES: dict[str, list[Rule]] = {
    name: [family[name] for family in _FAMILIES if name in family] for name in set[str]().union(*_FAMILIES)
}


def lower(call: AtenCall) -> list[Node | None]:
    """A node for each output, or None where the output does not depend on the inputs' values."""
    if call.name == "_linalg_check_errors":
        failed = call.graph.cast(call.node(call.args[0]), torch.bool)
        forbid(call.memory, failed, torch.linalg.LinAlgError)
        return []
    if call.name in _SHAPE_ONLY:
        return []
    if not all(isinstance(output, Tensor) for output in call.outputs):
        raise Escape(INTO_PYTHON)
    if call.outputs and not any(output.numel() for output in call.outputs):
        return []
    tagged: list[Rule] = [elementwise.elementwise] if torch.Tag.pointwise in call.function.tags else []
    rules = [*RULES.get(call.name, ()), *tagged, _opaque]
    found = next(made for rule in rules if (made := rule(call)) is not None)
    return [
        node and call.graph.reshape(call.graph.cast(node, output.dtype), output.shape)
        for node, output in zip([found] if isinstance(found, Node) else found, call.outputs)
    ]


def _opaque(call: AtenCall) -> list[Node]:
    """The fallback rule: each output depends on all elements of all inputs."""
    outputs = call.outputs
    if torch.Tag.dynamic_output_shape in call.function.tags:
        raise Escape(INTO_SHAPE)
    nodes, args, kwargs = call.bound()
    ranks = tuple(len(node.shape) for node in nodes)
    if any(node.dtype in (torch.long, torch.int) and not isinstance(node.op, Const) for node in nodes):
        # A sampled integer may be an index.
        bound = ops.Bound(call.function, args, kwargs, None if outputs[0] is call.result else 0)
        tried = ops.Mapped(ops.Tried(bound), ranks, (), torch.float64)
        outcome = call.graph.add(Core(tried, ranks, 0), nodes, (), torch.float64)
        forbid(call.memory, call.graph.pointwise(torch.isnan, [outcome], torch.bool), IndexError)
    if len(outputs) > 1 and len({output.dtype for output in outputs}) == 1:
        ends, dtype = np.cumsum([0] + [output.numel() for output in outputs]).tolist(), outputs[0].dtype
        whole = ops.Mapped(ops.Joined(ops.Bound(call.function, args, kwargs)), ranks, (ends[-1],), dtype)
        joined = call.graph.add(Core(whole, ranks, 1), nodes, whole.shape, dtype)
        return [call.graph.take(joined, np.arange(*span)) for span in zip(ends, ends[1:])]
    found = []
    for i, output in enumerate(outputs):
        bound = ops.Bound(call.function, args, kwargs, None if output is call.result else i)
        mapped = ops.Mapped(bound, ranks, tuple(output.shape), output.dtype)
        found.append(call.graph.add(Core(mapped, ranks, output.dim()), nodes, output.shape, output.dtype))
    return found
