"""Tracing by operator dispatch: intercepts each torch operation that reads a traced tensor.

The operation is rewritten into others, turned into nodes by its rule, or left as a callback into torch.
"""

import contextlib
import functools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._compat import DispatchMode, tree_flatten, tree_unflatten
from pyro_mhaar._model.program.staging import stage

from .blocks import Form, InTorch
from .graph import reading
from .nodes import FLOAT, Array, Operand, Scope
from .rules import REWRITES, RULES
from .rules.lowering import KINDS, Lowering, Untraceable
from .views import View, whole

# Operations that return uninitialised memory. It is zeroed, so that the trace is reproducible.
_EMPTY = {"empty_like", "new_empty"}
# Operations that read only their argument's shape and type, so that their result is a constant.
_SHAPE_ONLY = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full", *_EMPTY}
# The most operations to trace. Tracing time grows with them, and so many mean a loop that was not found.
_MOST_OPERATIONS = 40_000
# The same limit within an opaque function, where so many mean that `vmap` is looping over the rows.
_MOST_OPAQUE_OPERATIONS = 300


class _Operation:
    """An overload in ATen, torch's operator library: its rule, its rewrite and whether it is traceable."""

    def __init__(self, function: Any) -> None:
        name, tags = function.overloadpacket.__name__, function.tags
        self.in_place = function._schema.is_mutable
        self.name = name.removesuffix("_") if self.in_place else name
        self.rule, self.rewrite = RULES.get(self.name), None if self.in_place else REWRITES.get(name)
        self.random = torch.Tag.nondeterministic_seeded in tags
        #: Whether its result rests on more than its arguments' values, or has no fixed shape.
        self.unusable = name == "as_strided" or (self.in_place and name == self.name)
        self.unusable |= torch.Tag.dynamic_output_shape in tags and not self.rule


_operation = functools.cache(_Operation)


class _Mode(DispatchMode):
    def __init__(self, owner: "Interceptor") -> None:
        super().__init__()
        self._owner = owner

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # Setting another stage is how work is kept out of the trace.
        if stage() is not self._owner:  # type: ignore[comparison-overlap]
            return func(*args, **(kwargs or {}))
        try:
            return self._owner.dispatch(func, args, kwargs or {})
        except (RuntimeError, IndexError) as error:
            # An opaque function would catch it, and what it then returns would be traced for all values.
            if self._owner.strict:
                raise Untraceable(str(error)) from error
            raise


def in_words(form: Form) -> tuple[int, ...]:
    """The shape of a tensor in words. A complex number takes two."""
    return (*form.shape, 2) if form.dtype.is_complex else tuple(form.shape)


def forms(tensors: Sequence[Tensor]) -> list[Form]:
    return [Form(tensor.shape, tensor.dtype, tensor.device) for tensor in tensors]


class Interceptor(Lowering):
    """Adds nodes to the graph for each torch operation, and counts the operations."""

    def __init__(self) -> None:
        super().__init__()
        self.scope, self.mode, self._seen = Scope(1), _Mode(self), 0
        #: How often the present scope is run in a call.
        self.times = 1
        #: The operations of a call in eager torch, and those that run in torch all the same.
        self.operations = 0
        self.in_torch: Counter[str] = Counter()
        #: Whether an operation that has no rule is `Untraceable`.
        self.strict = False
        self._most = _MOST_OPERATIONS

    @contextlib.contextmanager
    def by_rules_alone(self) -> Iterator[None]:
        """A context in which an operation without a rule raises `Untraceable`, in place of a callback.

        A failed attempt leaves only nodes that nothing reads.
        """
        outside, counts = (self.strict, self._most), (self.operations, self._seen)
        self.strict, self._most = True, min(self._most, self._seen + _MOST_OPAQUE_OPERATIONS)
        try:
            yield
        except Untraceable:
            self.operations, self._seen = counts
            raise
        finally:
            self.strict, self._most = outside

    def dispatch(self, function: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
        operation = _operation(function)
        if operation.random:
            raise Untraceable(f"`{operation.name}` draws from torch's own generator")
        items = [item for arg in args for item in (arg if isinstance(arg, list | tuple) else [arg])]
        tensors = [item for item in (*items, *options.values()) if isinstance(item, Tensor)]
        if operation.name in _SHAPE_ONLY or not any(map(self.varies, tensors)):
            result = function(*args, **options)
            return result.zero_() if operation.name in _EMPTY else result
        usual, result = all(tensor.dtype in KINDS for tensor in tensors), NotImplemented
        if operation.rewrite and usual:
            with self.mode:
                result = operation.rewrite(*args, **options)
        if result is NotImplemented and not operation.rule:
            # Autograd is what splits composite operations, and inference tensors bypass it.
            with self.mode:
                result = function.decompose(*args, **options)
        if result is not NotImplemented:
            return result
        self.operations, self._seen = self.operations + self.times, self._seen + 1
        if self._seen > self._most:
            raise Untraceable(f"it has more than {_MOST_OPERATIONS:,} operations outside loops")
        masks = [x for x in tensors[1:] if x.dtype == torch.bool] if operation.name == "index" else ()
        if operation.unusable or any(map(self.varies, masks)):
            raise Untraceable(f"`{operation.name}` has no fixed result")
        rule = operation.rule if usual else None
        if not operation.in_place:
            return self._noted(operation.name, rule, function, args, options)

        def apart(first: Tensor, *rest: Any, **options: Any) -> Tensor:
            return function(first.clone(), *rest, **options)

        result = self._noted(operation.name, rule, apart, args, options)
        if result.numel():
            self.overwrite(args[0].copy_(result), self.view(result))
        return args[0]

    def _noted(
        self,
        name: str,
        rule: Callable | None,
        function: Callable,
        args: Sequence[Any],
        options: dict[str, Any],
    ) -> Any:
        """Run an operation on the example values, and record it by its rule or as a callback."""
        result = function(*args, **options)
        results = list(result) if isinstance(result, list | tuple) else [result]
        if not all(isinstance(each, Tensor) for each in results):
            raise Untraceable(f"`{name}` reads a value into Python")
        if not any(each.numel() for each in results):
            return result
        views = (
            rule(self, result, *args, **options)
            if rule and all(each.dtype in KINDS for each in results)
            else None
        )
        if views is None:
            views = self.left_to_torch(name, function, args, options, results)
        self.mark_all(results, [views] if isinstance(views, View) else views)
        return result

    def mark_all(self, tensors: Sequence[Tensor], views: Sequence[View | None]) -> None:
        for tensor, view in zip(tensors, views):
            if view is not None and tensor.numel():
                self.mark(tensor, view)

    def left_to_torch(
        self,
        name: str,
        function: Callable,
        args: Sequence[Any],
        options: dict[str, Any],
        results: Sequence[Tensor],
    ) -> list[View]:
        """Record an operation as a callback into torch. Returns the views of its results."""
        if self.strict:
            raise Untraceable(f"`{name}` has no rule")
        leaves, spec = tree_flatten((args, options))
        varying = {i: leaf for i, leaf in enumerate(leaves) if self.varies(leaf)}
        places, fixed = list(varying), [None if i in varying else leaf for i, leaf in enumerate(leaves)]

        def again(*tensors: Tensor) -> Any:
            filled = dict(zip(places, tensors))
            args, options = tree_unflatten([filled.get(i, leaf) for i, leaf in enumerate(fixed)], spec)
            return function(*args, **options)

        operands = [reading(self.graph.dense(self.view(tensor))) for tensor in varying.values()]
        scope = max([operand.node.scope for operand in operands], key=lambda scope: scope.depth)
        node, views = self.block("torch", operands, results, scope)
        node.detail = InTorch(
            [view.node for view in views], again, forms(list(varying.values())), forms(results)
        )
        self.in_torch[name] += self.times
        return views

    def block(
        self, op: str, operands: Sequence[Operand], results: Sequence[Tensor], scope: Scope
    ) -> tuple[Array, list[View]]:
        """A node with several results, and their views."""
        node, views = Array(op, FLOAT, 0, scope, operands), []
        for form in forms(results):
            shape, kind = in_words(form), KINDS.get(form.dtype, FLOAT)
            views.append(whole(Array("result", kind, math.prod(shape), scope, [Operand(node, 0, ())]), shape))
        return node, views
