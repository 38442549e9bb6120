"""Translates torch's reductions and scans into graph nodes, in which each output reads one slice."""

import math
from typing import Any

import numpy as np
import torch

from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.graph import Core, Node

from .call import AtenCall, Rule

# Operations that reduce each row to one value.
_REDUCTIONS = {"sum", "nansum", "mean", "prod", "amax", "amin", "max", "min", "argmax", "argmin", "any"}
_REDUCTIONS |= {"all", "logsumexp", "var", "std", "median", "linalg_vector_norm"}
# For overloads that have no `dim` and reduce the whole tensor, an equivalent that takes `dim`.
_WHOLE: dict[str, Any] = {"max": torch.amax, "min": torch.amin, "prod": torch.prod, "sum": torch.sum}
_WHOLE |= {"mean": torch.mean, "any": torch.any, "all": torch.all}
# Operations that map each row to a row, and so keep their dimension.
_SCANS = {"cumsum", "cumprod", "logcumsumexp", "cummax", "cummin", "_softmax", "_log_softmax", "sort", "topk"}


def _along(call: AtenCall) -> list[Node] | None:
    """A reduction or scan, with the dimensions that it acts on moved last and flattened."""
    named, outputs = call.named, call.outputs
    source = call.node(named.pop("self"))
    schema = {arg.name: arg for arg in call.function._schema.arguments}
    rank = len(source.shape)
    if rank == 0 and call.name in ("sum", "mean"):
        return [source]
    if rank == 0 or source.size == 0 or ("dim" not in schema and call.name not in _WHOLE):
        return None
    asked = named.get("dim", schema["dim"].default_value) if "dim" in schema else None
    if asked is not None and not isinstance(asked, int) and not asked and call.name in ("any", "all"):
        return None  # for these two alone, an empty list of dimensions means none, and not all
    dims = sorted(dim % rank for dim in ([asked] if isinstance(asked, int) else asked or range(rank)))
    order = [dim for dim in range(rank) if dim not in dims] + dims
    kept = tuple(source.shape[dim] for dim in order[: -len(dims)])
    moved = call.graph.permute(source, order) if order != sorted(order) else source
    moved = call.graph.reshape(moved, (*kept, source.size // math.prod(kept)))
    named.pop("keepdim", None)
    function = call.function if "dim" in schema else _WHOLE[call.name]
    named["dim"] = (-1,) if "dim" in schema and "List" in str(schema["dim"].type) else -1
    found = []
    for i, output in enumerate(outputs):
        run = ops.Bound(function, (ops.Slot(0),), tuple(named.items()), i if len(outputs) > 1 else None)
        if call.name in _SCANS:
            node = call.graph.add(Core(run, (1,), 1), [moved], (*kept, output.shape[dims[0]]), output.dtype)
            found.append(call.graph.permute(node, np.argsort(order).tolist()))
        else:
            found.append(call.graph.add(Core(run, (1,), 0), [moved], kept, output.dtype))
    return found


#: The rule for each ATen operation, by name.
RULES: dict[str, Rule] = dict.fromkeys(_REDUCTIONS | _SCANS, _along)
