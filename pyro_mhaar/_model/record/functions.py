"""The upper layer of the tracer: intercepts torch's Python functions before they reach the dispatcher.

Some uses of a tensor, such as `tolist()`, never become a dispatched operation, so `tracer` would miss them.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyro_mhaar._compat import DisableTorchDispatch

from .branches import Branch, calling_branch
from .memory import INTO_SHAPE, Escape, Memory, storage_of
from .rules.guards import forbid, require_index

# These read a tensor's memory without passing through the dispatcher.
_READERS = {"tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "__reduce_ex__", "__deepcopy__"}
_READERS |= {"__repr__", "__format__", "apply_"}
# Methods that turn a tensor into a Python number. The model may still be traced once for each value.
_NUMBERS = {"item", "__bool__", "__int__", "__float__", "__index__"}
# Functions that build a tensor from a list. They would copy sampled entries untraced, so those are stacked.
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor"}
# Functions that look only at their arguments' shapes and types, so need no check for untraced reads.
_BLIND = {
    "__get__",
    "__set__",
    "__len__",
    "__hash__",
    "size",
    "dim",
    "ndimension",
    "numel",
    "nelement",
    "stride",
}
_BLIND |= {"is_floating_point", "is_complex", "is_contiguous", "is_inference", "element_size", "type"}
_BLIND |= {"get_device", "result_type", "storage_offset", "is_same_size", "is_signed", "has_names"}
# Functions that look only at the shape and type of one argument, with that argument's position.
_BLIND_TO = {"new": 0, "new_tensor": 0} | dict.fromkeys(
    ["to", "type_as", "expand_as", "view_as", "reshape_as"], 1
)


class Watcher(Protocol):
    """The part of `Tracer` that this module uses."""

    memory: Memory
    touched: set[int]

    def varies(self, values: Any) -> bool: ...

    def escaped(self, reason: object) -> Escape: ...

    def read(self, tensor: Tensor, reason: str) -> None: ...

    def risk(self, error: type[Exception]) -> None: ...


def tensors_in(values: Any) -> list[Tensor]:
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += tensors_in(value)
    return found


class Functions(TorchFunctionMode):
    """Catches reads that the dispatcher does not see, and rewrites idioms that need not read at all."""

    def __init__(self, tracer: Watcher) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs, varies = getattr(func, "__name__", ""), kwargs or {}, self.tracer.varies
        if name == "__bool__" and varies(args[:1]) and (branch := calling_branch()):
            return self._follow(branch, args[0])
        if name in _READERS and varies(args[:1]):
            raise self.tracer.escaped(f"a sampled value is read into Python by `{name.strip('_')}`")
        if name in _NUMBERS and varies(args[:1]):
            # Truncate first, so that only the integer part counts as read.
            number = args[0].long() if name == "__int__" and args[0].is_floating_point() else args[0]
            with DisableTorchDispatch():
                self.tracer.read(number, f"a sampled value is read into Python by `{name.strip('_')}`")
                return func(number)
        if name in _CONSTRUCTORS and args and varies(args[-1:]):
            stacked = self._stacked(args[-1])
            dtype = args[0].dtype if name == "new_tensor" else stacked.dtype
            return stacked.to(kwargs.get("dtype") or dtype, copy=name.endswith(("new_tensor", "tensor")))
        if name == "one_hot" and varies(args[:1]):
            count = kwargs.get("num_classes", args[-1] if len(args) > 1 else -1)
            if count > 0:
                self._guard_classes(args[0], count)
                return (args[0].unsqueeze(-1) == torch.arange(count, device=args[0].device)).long()
        if name in ("__getitem__", "__setitem__") and varies(args[1:2]):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(self._stacked(i) if isinstance(i, list) and varies(i) else i for i in index)
            one_value = name == "__setitem__" and not (isinstance(args[2], Tensor) and args[2].numel() != 1)
            if not one_value and _is_mask(args[1]) and calling_branch():
                return args[0].clone() if name == "__getitem__" else _assign_where(args[0], *args[1:])
            if not one_value:
                index = tuple(map(self._read_if_mask, index))
            if name == "__getitem__":
                return self._indexed(args[0], index)
            return self._assign(args[0], index, args[2])
        return func(*args, **kwargs) if name in _BLIND else self._watched(func, name, args, kwargs)

    def _follow(self, branch: Branch, test: Tensor) -> bool:
        """The outcome to trace for a test listed in `branches`. An assertion also adds a guard term."""
        if branch is not Branch.ASSERTS:
            return branch is Branch.SHORTCUT
        failed, memory = ~test, self.tracer.memory
        with DisableTorchDispatch():
            forbid(memory, memory.node(failed), AssertionError)
        self.tracer.risk(AssertionError)
        return True

    def _watched(self, func: Callable, name: str, args: Sequence, kwargs: dict) -> Any:
        """Call `func`, and raise `Escape` if it may have read a sampled argument without being traced.

        That is assumed if no dispatched operation read the argument and no result shares its storage.
        """
        tracer, skipped = self.tracer, _BLIND_TO.get(name)
        given = tensors_in([*(arg for i, arg in enumerate(args) if i != skipped), *kwargs.values()])
        held = [tensor for tensor in given if tracer.memory.holds(tensor)]
        tracer.touched = set()
        result = func(*args, **kwargs)
        if unread := [tensor for tensor in held if storage_of(tensor) not in tracer.touched]:
            shared = {storage_of(tensor) for tensor in tensors_in([result]) if tracer.memory.holds(tensor)}
            if tracer.varies(
                [tensor for tensor in unread if storage_of(tensor) not in shared and tensor.numel()]
            ):
                raise tracer.escaped(f"`{name}` reads a sampled value in a way that cannot be recorded")
        return result

    def _read_if_mask(self, item: Any) -> Any:
        """An index item, with a sampled mask read as a constant, since a mask sets the result's shape."""
        if not (_is_mask(item) and self.tracer.varies([item])):
            return item
        with DisableTorchDispatch():
            self.tracer.read(item, INTO_SHAPE)
            return item.clone()

    def _guard_classes(self, labels: Tensor, count: int) -> None:
        memory = self.tracer.memory
        before = len(memory.guards)
        with DisableTorchDispatch():
            require_index(memory, memory.node(labels), 0, count - 1)
        if len(memory.guards) > before:
            self.tracer.risk(RuntimeError)

    def _stacked(self, data: Any) -> Tensor:
        if not isinstance(data, list | tuple):
            return torch.as_tensor(data)
        parts = [self._stacked(item) for item in data]
        device = tensors_in([data])[0].device if tensors_in([data]) else None
        stacked = torch.stack([part.to(device) for part in parts])
        # `torch.tensor` takes a one-element tensor in a list for a number.
        return stacked.reshape(-1) if all(isinstance(i, Tensor) and i.numel() == 1 for i in data) else stacked

    def _indexed(self, table: Tensor, index: tuple) -> Tensor:
        """`table[index]`, with sampled 0-d indices kept as tensors. Torch would make them Python integers."""
        widths = [_width(item) for item in index]
        dim, rest = 0, []
        ellipsis_dims = table.dim() - sum(widths)
        for item, width in zip(index, widths):
            if self._is_sampled_scalar(item):
                table = table[(slice(None),) * dim + (item.reshape(1),)].squeeze(dim)
            else:
                rest.append(item)
                dim += ellipsis_dims if item is Ellipsis else width
        return table[tuple(rest)]

    def _is_sampled_scalar(self, item: Any) -> bool:
        return _is_scalar(item) and not _is_mask(item) and self.tracer.varies([item])

    def _assign(self, target: Tensor, index: tuple, value: Any) -> None:
        """`target[index] = value`, in such a way that torch reads no 0-d index or mask into Python."""
        switches = [item for item in index if isinstance(item, bool) or (_is_scalar(item) and _is_mask(item))]
        if switches and len(index) == 1 and self.tracer.varies(switches):
            return _assign_where(target, switches[0], _as_values(value, target).reshape(()))
        if switches or not any(map(self._is_sampled_scalar, index)):
            return target.__setitem__(index, value)
        # Constant integers and slices give a view. `arrays` has an entry for each dimension of that.
        basic, arrays, ellipsis_dims = list[Any](), list[Any](), target.dim() - sum(map(_width, index))
        for item in index:
            if item is None or item is Ellipsis or isinstance(item, slice):
                basic.append(item)
                arrays += [None] * (ellipsis_dims if item is Ellipsis else 1)
                continue
            item = torch.as_tensor(item, device=target.device)
            if item.dim() or self._is_sampled_scalar(item):
                basic += [slice(None)] * _width(item)
                arrays += item.nonzero().unbind(1) if _is_mask(item) else [item]
            else:
                basic.append(int(item))
        # A 0-d index must not decide where the other indices' dimensions go, so it is put beside them.
        scalars = [dim for dim, item in enumerate(arrays) if _is_scalar(item)]
        others = [item for item in arrays if not _is_scalar(item)]
        first = next((dim for dim, item in enumerate(others) if item is not None), 0)
        view = target[tuple(basic)].movedim(scalars, list(range(first, first + len(scalars))))
        others[first:first] = [arrays[dim] for dim in scalars]
        torch.ops.aten.index_put_(view, others, _as_values(value, target))


def _is_mask(item: Any) -> bool:
    return isinstance(item, Tensor) and item.dtype == torch.bool


def _is_scalar(item: Any) -> bool:
    return isinstance(item, Tensor) and item.dim() == 0


def _as_values(value: Any, target: Tensor) -> Tensor:
    """`value` as assignment treats it: in the target's dtype, and without leading dimensions of size 1."""
    values = torch.as_tensor(value, dtype=target.dtype, device=target.device)
    while values.dim() and len(values) == 1:
        values = values[0]
    return values


def _assign_where(target: Tensor, mask: Any, values: Tensor) -> None:
    target.copy_(torch.where(mask, values, target))


def _width(item: Any) -> int:
    """How many dimensions an index uses up."""
    if item is None or item is Ellipsis or isinstance(item, bool):
        return 0
    return item.dim() if _is_mask(item) else 1
