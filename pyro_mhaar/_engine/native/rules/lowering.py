"""The base for lowering, the translation of torch operations into nodes.

It tracks the view of each traced tensor, and converts between types.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._engine.native.formulas import Formula, X, call
from pyro_mhaar._engine.native.graph import NativeGraph
from pyro_mhaar._engine.native.nodes import FLOAT, INTEGER, MASK
from pyro_mhaar._engine.native.views import View

#: The types that rules handle. Narrow ones are computed in words, and then cut down by a formula.
KINDS = {torch.float64: FLOAT, torch.float32: FLOAT, torch.bool: MASK}
KINDS |= dict.fromkeys([torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8], INTEGER)
# Formulas that round or wrap a word to a narrower type, so that results match torch's.
_NARROWED = {
    torch.float32: call("single", X),
    torch.int32: call("int32", X),
    torch.int16: call("int16", X),
    torch.int8: call("int8", X),
    torch.uint8: X & 255,
}
# Formulas that convert between kinds, by (from, to).
_CONVERTED = {
    (FLOAT, INTEGER): call("integer", X),
    (FLOAT, MASK): call("ne", X, 0.0),
    (INTEGER, FLOAT): call("float", X),
    (INTEGER, MASK): call("ne", X, 0),
    (MASK, FLOAT): call("float", X),
    (MASK, INTEGER): call("integer", X),
}


class Untraceable(Exception):
    """The function cannot be compiled. The message says why."""


def as_array(tensor: Tensor) -> np.ndarray:
    """The tensor as an array of a type that words can hold. A complex number becomes a pair of reals."""
    if tensor.dtype not in KINDS:
        tensor = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor.double()
    return tensor.numpy(force=True)


class Lowering:
    """Maps traced tensors to views of the graph.

    A traced tensor carries its view, and its storage a count of in-place writes, which reveals stale views.
    """

    def __init__(self) -> None:
        self.graph = NativeGraph()

    def mark(self, tensor: Tensor, view: View) -> None:
        storage: Any = tensor.untyped_storage()
        tensor._native = view, vars(storage).setdefault("native_writes", 0)  # type: ignore[attr-defined]

    def overwrite(self, tensor: Tensor, view: View) -> None:
        storage = vars(tensor.untyped_storage())
        storage["native_writes"] = storage.get("native_writes", 0) + 1
        self.mark(tensor, view)

    @staticmethod
    def varies(tensor: Any) -> bool:
        """Whether this is a traced, non-empty tensor, whose values can differ between calls."""
        return (
            isinstance(tensor, Tensor)
            and hasattr(tensor.untyped_storage(), "native_writes")
            and bool(tensor.numel())
        )

    def view(self, tensor: Tensor) -> View:
        writes = getattr(tensor.untyped_storage(), "native_writes", None)
        if writes is None:
            return self.graph.constant(as_array(tensor))
        view, seen = getattr(tensor, "_native", (None, None))
        if view is None or seen != writes:
            raise Untraceable("a tensor is changed in place through one of its views")
        return view

    def operand(self, value: Any, dtype: torch.dtype) -> View:
        """The view of a tensor or number, converted to `dtype`."""
        if not isinstance(value, Tensor):
            return self.graph.scalar(
                torch.scalar_tensor(value, dtype=dtype).item() if dtype in _NARROWED else value, KINDS[dtype]
            )
        if value.dtype == dtype:
            return self.view(value)
        if not self.varies(value):
            return self.view(value.to(dtype))
        view = self.view(value)
        if formula := _CONVERTED.get((KINDS[value.dtype], KINDS[dtype])):
            view = self.graph.map(formula, KINDS[dtype], view.shape, view)
        return self.narrowed(view, dtype)

    def narrowed(self, view: View, dtype: torch.dtype) -> View:
        formula = _NARROWED.get(dtype)
        return self.graph.map(formula, view.node.kind, view.shape, view) if formula else view

    def apply(self, formula: Formula, result: Tensor, *operands: View) -> View:
        view = self.graph.map(formula, KINDS[result.dtype], tuple(result.shape), *operands)
        return self.narrowed(view, result.dtype)
