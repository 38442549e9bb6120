"""Translates one ATen operation into graph nodes.

An operation without a rule here is recorded as one whose every output reads every input. That is always
safe: it can hide independence, but not invent it.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from . import operations as ops
from .graph import Core, Node, positions
from .lowering_lookups import LookupRules
from .memory import Escape

# Python numbers become constants here, so that steps of a loop that differ in them still fold together.
_BINARY = {"add", "sub", "mul", "div", "pow", "eq", "ne", "lt", "le", "gt", "ge"}
_FAST_POWERS = (2, 3, 0.5, -0.5, -1, -2)
_POINTWISE = {"softplus", "floor_divide", "isnan", "isinf", "elu", "gelu", "hardtanh", "leaky_relu"}
_SHAPE_ONLY = {"empty_like", "zeros_like", "ones_like", "full_like", "new_empty", "new_zeros", "new_ones"}
_SHAPE_ONLY |= {"new_full", "new_empty_strided", "zero", "_linalg_check_errors", "_is_all_true"}
_REDUCTIONS = {
    "sum",
    "nansum",
    "mean",
    "prod",
    "amax",
    "amin",
    "max",
    "min",
    "argmax",
    "argmin",
    "any",
    "all",
}
_REDUCTIONS |= {"logsumexp", "var", "std", "median", "linalg_vector_norm"}
_WHOLE: dict[str, Any] = {"max": torch.amax, "min": torch.amin, "prod": torch.prod, "sum": torch.sum}
_WHOLE |= {"mean": torch.mean, "any": torch.any, "all": torch.all}
_SCANS = {"cumsum", "cumprod", "logcumsumexp", "cummax", "cummin", "_softmax", "_log_softmax", "sort", "topk"}
# Operations that only move data, with the arguments that hold the data.
_MOVES: dict[str, tuple[str, ...]] = {"cat": ("tensors",), "stack": ("tensors",), "embedding": ("weight",)}
_MOVES |= dict.fromkeys(["flip", "roll", "repeat", "tril", "triu", "diag_embed", "take"], ("self",))
_MOVES |= dict.fromkeys(["index", "index_select", "gather", "masked_select", "constant_pad_nd"], ("self",))
_MOVES |= {"index_put": ("self", "values"), "index_copy": ("self", "source"), "scatter": ("self", "src")}


class Lowering(LookupRules):
    def nodes(self) -> list[Node | None]:
        """A node for each output, or None where the output does not depend on the inputs' values."""
        if self.name in _SHAPE_ONLY:
            return []
        outputs = [self.result] if isinstance(self.result, Tensor) else tree_leaves(self.result)
        if not all(isinstance(output, Tensor) for output in outputs):
            raise Escape("a sampled value is read into Python, as by `if`, `.item()`, `float()` or `math`")
        rule: Callable[[], Any] | None = getattr(self, "_" + self.name.strip("_"), None)
        found = rule() if rule else None
        if found is None:
            found = self._by_family(outputs)
        found = found if isinstance(found, list) else [found]
        return [
            node and self.graph.reshape(self.graph.cast(node, output.dtype), output.shape)
            for node, output in zip(found, outputs)
        ]

    def _by_family(self, outputs: list[Tensor]) -> Any:
        if torch.Tag.pointwise in self.function.tags or self.name in _POINTWISE:
            if len(outputs) == 1:
                return self._elementwise()
        if self.name in _MOVES and (moved := self._moved()):
            return moved
        if self.name in _REDUCTIONS | _SCANS and (reduced := self._along(outputs)):
            return reduced
        if torch.Tag.dynamic_output_shape in self.function.tags:
            raise Escape("a tensor's shape depends on a sampled value")
        nodes, args, kwargs = self._bound()
        ranks = tuple(len(node.shape) for node in nodes)
        if len(outputs) > 1 and len({output.dtype for output in outputs}) == 1:
            ends, dtype = np.cumsum([0] + [output.numel() for output in outputs]).tolist(), outputs[0].dtype
            whole = ops.Mapped(ops.Joined(ops.Bound(self.function, args, kwargs)), ranks, (ends[-1],), dtype)
            joined = self.graph.add(Core(whole, ranks, 1), nodes, whole.shape, dtype)
            return [self.graph.take(joined, np.arange(*span)) for span in zip(ends, ends[1:])]
        found = []
        for i, output in enumerate(outputs):
            bound = ops.Bound(self.function, args, kwargs, None if output is self.result else i)
            mapped = ops.Mapped(bound, ranks, tuple(output.shape), output.dtype)
            found.append(self.graph.add(Core(mapped, ranks, output.dim()), nodes, output.shape, output.dtype))
        return found

    def _elementwise(self) -> Node:
        args, dtype = self.args, self.result.dtype
        fast_power = self.name == "pow" and not isinstance(args[1], Tensor) and args[1] in _FAST_POWERS
        if self.name in _BINARY and len(args) == 2 and not self.kwargs and not fast_power:
            common = dtype if dtype.is_floating_point else torch.result_type(*args)
            operands = [self._operand(arg, common) for arg in args]
            return self.graph.pointwise(getattr(torch, self.name), operands, dtype)
        # The public function has less overhead than the ATen overload.
        run = getattr(torch._C._VariableFunctions, self.name, self.function)
        nodes, layout, kwargs = self._bound()
        if kwargs or layout != tuple(map(ops.Slot, range(len(nodes)))):
            run = ops.Bound(run, layout, kwargs)
        return self.graph.pointwise(run, nodes, dtype)

    def _moved(self) -> Node | None:
        """Run the operation on element numbers to see where each element goes. Number 0 is the padding."""
        named, dtype = self.named, self.result.dtype
        data = _MOVES[self.name]
        others = tree_leaves([value for name, value in named.items() if name not in data])
        if any(isinstance(value, Tensor) and self.memory.varies(value) for value in others):
            return None
        if named.get("accumulate") or named.get("reduce") or not all(name in named for name in data):
            return None
        sources = [self.graph.scalar(named.get("value", 0), dtype)]
        count = 1

        def numbered(name: str, value: Any) -> Any:
            nonlocal count
            if isinstance(value, list | tuple):
                return [numbered(name, item) for item in value]
            if not isinstance(value, Tensor):
                return 0 if name == "value" else value
            if name not in data:
                return value.cpu()
            sources.append(self._operand(value, dtype))
            count += value.numel()
            return torch.arange(count - value.numel(), count, device="cpu").reshape(value.shape)

        values = [numbered(name, value) for name, value in named.items()]
        index = self.function(*values[: len(self.args)], **dict(zip(self.kwargs, values[len(self.args) :])))
        return self.graph.take(self.graph.join(sources), index.numpy())

    def _along(self, outputs: list[Tensor]) -> list[Node] | None:
        """Reductions and scans, made to work on the last dimension."""
        named = self.named
        source = self.node(named.pop("self"))
        schema = {arg.name: arg for arg in self.function._schema.arguments}
        rank = len(source.shape)
        if rank == 0 or source.size == 0 or ("dim" not in schema and self.name not in _WHOLE):
            return None
        asked = named.get("dim", schema["dim"].default_value) if "dim" in schema else None
        dims = sorted(dim % rank for dim in ([asked] if isinstance(asked, int) else asked or range(rank)))
        order = [dim for dim in range(rank) if dim not in dims] + dims
        kept = tuple(source.shape[dim] for dim in order[: -len(dims)])
        moved = self.graph.permute(source, order) if order != sorted(order) else source
        moved = self.graph.reshape(moved, (*kept, source.size // math.prod(kept)))
        named.pop("keepdim", None)
        function = self.function if "dim" in schema else _WHOLE[self.name]
        named["dim"] = (-1,) if "dim" in schema and "List" in str(schema["dim"].type) else -1
        found = []
        for i, output in enumerate(outputs):
            run = ops.Bound(function, (ops.Slot(0),), tuple(named.items()), i if len(outputs) > 1 else None)
            if self.name in _SCANS:
                node = self.graph.add(
                    Core(run, (1,), 1), [moved], (*kept, output.shape[dims[0]]), output.dtype
                )
                found.append(self.graph.permute(node, np.argsort(order).tolist()))
            else:
                found.append(self.graph.add(Core(run, (1,), 0), [moved], kept, output.dtype))
        return found

    # Rules for single operations, found by name. One that returns None leaves the work to the families.

    def _clone(self) -> Node:
        return self.node(self.args[0])

    _to_copy = _clone

    def _copy(self) -> Node:
        return self.graph.expand(self._operand(self.args[1], self.result.dtype), self.result.shape)

    _fill = _copy

    def _rsub(self) -> Node | None:
        if len(self.args) > 2 or self.kwargs:
            return None
        operands = [self._operand(arg, self.result.dtype) for arg in reversed(self.args)]
        return self.graph.pointwise(torch.sub, operands, self.result.dtype)

    def _choose(self, mask: Node, chosen: Any, other: Any) -> Node:
        dtype = self.result.dtype
        operands = [mask, self._operand(chosen, dtype), self._operand(other, dtype)]
        return self.graph.pointwise(torch.where, operands, dtype)

    def _where(self) -> Node:
        return self._choose(self.node(self.args[0]), *self.args[1:])

    def _masked_fill(self) -> Node:
        return self._choose(self.node(self.args[1]), self.args[2], self.args[0])

    def _index_put(self) -> Node | None:
        target, indices, values = self.args[:3]
        if not any(i is not None and i.dtype == torch.bool and self.memory.varies(i) for i in indices):
            return None
        if len(indices) > 1 or values.numel() > 1 or self.named.get("accumulate"):
            raise Escape("a mask that depends on a sampled value picks the elements to assign")
        mask = self.node(indices[0])
        mask = self.graph.reshape(mask, mask.shape + (1,) * (target.dim() - len(mask.shape)))
        return self._choose(mask, values, target)

    def _log_sigmoid_forward(self) -> Node:
        return self.graph.pointwise(
            torch.nn.functional.logsigmoid, [self.node(self.args[0])], self.args[0].dtype
        )

    def _binary_cross_entropy_with_logits(self) -> Node | None:
        named = self.named
        if named.get("reduction") != 0 or any(named.get(key) is not None for key in ("weight", "pos_weight")):
            return None
        operands = [self.node(arg) for arg in self.args[:2]]
        return self.graph.pointwise(ops.binary_cross_entropy, operands, self.result.dtype)

    def _product(self, first: Tensor, second: Tensor) -> Node:
        left, right = self.graph.with_rank(self.node(first), max(first.dim(), 2)), self.node(second)
        if second.dim() == 1:
            right = self.graph.reshape(right, (*right.shape, 1))
        shape = left.shape[:-1] + right.shape[-1:]
        product = self.graph.add(Core(ops.matmul, (2, 2), 2), [left, right], shape, first.dtype)
        return self.graph.reshape(product, self.result.shape)

    def _mm(self) -> Node:
        return self._product(*self.args)

    _bmm = _mv = _dot = _mm

    def _addmm(self) -> Node | None:
        if self.kwargs:
            return None
        operands = [self.node(self.args[0]), self._product(*self.args[1:])]
        return self.graph.pointwise(torch.add, operands, self.result.dtype)

    _addmv = _baddbmm = _addmm

    def _linalg_cholesky_ex(self) -> list[Node | None] | None:
        if self.kwargs.get("upper"):
            return None
        matrix = self.node(self.args[0])
        factor = self.graph.add(Core(ops.cholesky, (2,), 2), [matrix], matrix.shape, matrix.dtype)
        diagonal = self.graph.take(factor, positions(matrix.shape)[..., 0, 0])
        return [factor, self.graph.pointwise(torch.isnan, [diagonal], torch.bool)]

    def _linalg_solve_triangular(self) -> Node | None:
        if self.kwargs != {"upper": False}:
            return None
        nodes = [self.graph.with_rank(self.node(arg), self.result.dim()) for arg in self.args]
        return self.graph.add(Core(ops.solve_lower, (2, 2), 2), nodes, self.result.shape, self.result.dtype)
