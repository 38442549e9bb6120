"""The lowering rule for operations that only rearrange data, in a way that no sampled value affects."""

from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._compat import tree_leaves
from pyro_mhaar._model.program.graph import Node

from .call import AtenCall, Rule

# Each such operation, with the names of the arguments that hold the data, as opposed to indices or options.
_MOVES: dict[str, tuple[str, ...]] = {"cat": ("tensors",), "stack": ("tensors",), "embedding": ("weight",)}
_MOVES |= dict.fromkeys(["flip", "roll", "repeat", "tril", "triu", "diag_embed", "take"], ("self",))
_MOVES |= dict.fromkeys(["index", "index_select", "gather", "masked_select", "constant_pad_nd"], ("self",))
_MOVES |= {"diagonal_copy": ("self",)}
_MOVES |= {"index_put": ("self", "values"), "index_copy": ("self", "source"), "scatter": ("self", "src")}


def _moved(call: AtenCall) -> Node | None:
    """Run the operation on element numbers to see where each element goes. Number 0 is the padding."""
    named, dtype = call.named, call.result.dtype
    data = _MOVES[call.name]
    others = tree_leaves([value for name, value in named.items() if name not in data])
    if any(isinstance(value, Tensor) and call.memory.varies(value) for value in others):
        return None
    if named.get("accumulate") or named.get("reduce") or not all(name in named for name in data):
        return None
    sources = [call.graph.scalar(named.get("value", 0), dtype)]
    count = 1

    def numbered(name: str, value: Any) -> Any:
        nonlocal count
        if isinstance(value, list | tuple):
            return [numbered(name, item) for item in value]
        if not isinstance(value, Tensor):
            return 0 if name == "value" else value
        if name not in data:
            return value.cpu()
        sources.append(call.operand(value, dtype))
        count += value.numel()
        return torch.arange(count - value.numel(), count, device="cpu").reshape(value.shape)

    values = [numbered(name, value) for name, value in named.items()]
    index = call.function(*values[: len(call.args)], **dict(zip(call.kwargs, values[len(call.args) :])))
    return call.graph.take(call.graph.join(sources), index.numpy())


#: The rule for each ATen operation, by name.
RULES: dict[str, Rule] = dict.fromkeys(_MOVES, _moved)
