"""Runs a function once in torch, and notes each operation that reads one of its arguments."""

import contextlib
import functools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_unflatten

from pyro_mhaar._model.program.staging import EAGER, Body, Looped, Scanning, stage

from .blocks import Call, Callee, Carried, Form, InTorch, Loop, Stepped
from .fusion import Schedule
from .graph import reading
from .nodes import FLOAT, Node, Operand, Piece, Scope
from .rules import REWRITES, RULES
from .rules.lowering import KINDS, Lowering, Untraceable
from .views import View, merged, whole

# These read only their argument's shape and type.
_SHAPE_ONLY = {"zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full"}
_EMPTY = {"empty_like", "new_empty"}
# Tracing takes time in proportion to the operations, and so many mean a loop that was not found.
_MOST_OPERATIONS = 40_000


class _Operation:
    """What there is to know of an ATen overload."""

    def __init__(self, function: Any) -> None:
        name = function.overloadpacket.__name__
        self.in_place = function._schema.is_mutable
        self.name = name.removesuffix("_") if self.in_place else name
        self.rule, self.rewrite = RULES.get(self.name), None if self.in_place else REWRITES.get(name)
        self.random = torch.Tag.nondeterministic_seeded in function.tags
        self.shape_only = name in _SHAPE_ONLY or name in _EMPTY
        self.unusable = (
            (torch.Tag.dynamic_output_shape in function.tags and not self.rule)
            or (function.is_view and name == "as_strided")
            or (self.in_place and not name.endswith("_"))
        )


_operation = functools.cache(_Operation)


class _Mode(TorchDispatchMode):
    def __init__(self, tracer: "Tracer") -> None:
        super().__init__()
        self._tracer = tracer

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default imports torch's compiler, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if stage() is not self._tracer:
            return func(*args, **(kwargs or {}))
        return self._tracer.dispatch(func, args, kwargs or {})


def _words(shape: Sequence[int], dtype: torch.dtype) -> tuple[int, ...]:
    return (*shape, 2) if dtype.is_complex else tuple(shape)


class Tracer(Scanning, Lowering):
    cheap_steps = wants_loops = True

    def __init__(self, program_of: Callable[[Callable, Tensor], Callee | None]) -> None:
        """`program_of` compiles a function of one tensor."""
        super().__init__()
        self.scope, self._mode, self._serial, self._times, self._seen = Scope(1), _Mode(self), 0, 1, 0
        #: How often a call makes an operation, in eager torch; and each that runs in torch all the same.
        self.operations = 0
        self.in_torch: Counter[str] = Counter()
        self.random = self.calls = self.looped = False
        self._program_of = program_of

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with self.set(), self._mode:
            yield

    def given(self, example: Tensor, node: Node | None = None) -> tuple[Tensor, Node]:
        """A tensor like the example, which stands for memory that someone else fills."""
        shape = _words(example.shape, example.dtype)
        node = node or Node("given", KINDS.get(example.dtype, FLOAT), math.prod(shape), self.scope)
        with EAGER.set():
            tensor = example.detach().clone(memory_format=torch.contiguous_format)
        self.mark(tensor, whole(node, shape))
        return tensor, node

    def _next_serial(self) -> int:
        self._serial += 1
        return self._serial - 1

    def dispatch(self, function: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
        operation = _operation(function)
        if operation.random:
            raise Untraceable(f"`{operation.name}` draws from torch's own generator")
        tensors = [
            item
            for arg in args
            for item in (arg if isinstance(arg, list | tuple) else [arg])
            if isinstance(item, Tensor)
        ]
        tensors += [arg for arg in options.values() if isinstance(arg, Tensor)]
        if operation.shape_only or not any(map(self.varies, tensors)):
            result = function(*args, **options)
            return result.zero_() if operation.name in _EMPTY else result
        usual = all(tensor.dtype in KINDS for tensor in tensors)
        if (operation.rewrite and usual) or not operation.rule:
            with self._mode:
                result = (
                    operation.rewrite(*args, **options) if operation.rewrite and usual else NotImplemented
                )
                # Autograd is what splits composite operations, and inference tensors pass it by.
                result = (
                    function.decompose(*args, **options)
                    if result is NotImplemented and not operation.rule
                    else result
                )
            if result is not NotImplemented:
                return result
        self.operations, self._seen = self.operations + self._times, self._seen + 1
        if self._seen > _MOST_OPERATIONS:
            raise Untraceable(f"it has more than {_MOST_OPERATIONS:,} operations outside loops")
        masked = operation.name == "index" and any(
            self.varies(x) and x.dtype == torch.bool for x in tensors[1:]
        )
        if operation.unusable or masked:
            raise Untraceable(f"`{operation.name}` has no fixed result")
        if not operation.in_place:
            result = function(*args, **options)
            self._note(operation, function, args, options, result, usual)
            return result

        def apart(first: Tensor, *rest: Any, **options: Any) -> Tensor:
            return function(first.clone(), *rest, **options)

        result = apart(*args, **options)
        self._note(operation, apart, args, options, result, usual)
        if args[0].numel():
            self.overwrite(args[0].copy_(result), self.view(result))
        return args[0]

    def _note(
        self,
        operation: _Operation,
        function: Callable,
        args: Sequence[Any],
        options: dict[str, Any],
        result: Any,
        usual: bool,
    ) -> None:
        results = list(result) if isinstance(result, list | tuple) else [result]
        if not all(isinstance(each, Tensor) for each in results):
            raise Untraceable(f"`{operation.name}` reads a value into Python")
        if not any(each.numel() for each in results):
            return
        views = None
        if operation.rule and usual and all(each.dtype in KINDS for each in results):
            views = operation.rule(self, result, *args, **options)
        if views is None:
            leaves, spec = tree_flatten((args, options))
            places = [i for i, leaf in enumerate(leaves) if self.varies(leaf)]
            tensors = [leaves[i] for i in places]
            fixed = [None if i in places else leaf for i, leaf in enumerate(leaves)]

            def again(*tensors: Tensor) -> Any:
                filled = dict(zip(places, tensors))
                args, options = tree_unflatten([filled.get(i, leaf) for i, leaf in enumerate(fixed)], spec)
                return function(*args, **options)

            views = self._in_torch(operation.name, again, tensors, results)
        for each, view in zip(results, [views] if isinstance(views, View) else views):
            if view is not None and each.numel():
                self.mark(each, view)

    def _block(
        self, op: str, operands: Sequence[Operand], forms: Sequence[Form], scope: Scope | None = None
    ) -> tuple[Node, list[View]]:
        """A node with several results, and their views."""
        node = Node(op, FLOAT, 0, scope or self.scope, operands)
        shapes = [_words(*form) for form in forms]
        results = [
            Node("result", KINDS.get(form.dtype, FLOAT), math.prod(shape), node.scope, [Operand(node, 0, ())])
            for form, shape in zip(forms, shapes)
        ]
        return node, list(map(whole, results, shapes))

    def _in_torch(
        self, name: str, function: Callable, tensors: Sequence[Tensor], results: Sequence[Tensor]
    ) -> list[View]:
        operands = [reading(self.graph.dense(self.view(tensor))) for tensor in tensors]
        scope = max([operand.node.scope for operand in operands], key=lambda scope: scope.depth)
        node, views = self._block("torch", operands, _forms(results), scope)
        node.detail = InTorch([view.node for view in views], function, _forms(tensors), _forms(results))
        self.in_torch[name] += self._times
        return views

    def opaque(self, name: str, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        with EAGER.set():
            result = function(*tensors).clone()
            if result.numel() and (places := [i for i, tensor in enumerate(tensors) if self.varies(tensor)]):
                fixed = [None if i in places else tensor for i, tensor in enumerate(tensors)]

                def again(*varying: Tensor) -> Tensor:
                    filled = dict(zip(places, varying))
                    return function(*[filled.get(i, tensor) for i, tensor in enumerate(fixed)])

                self.operations += self._times
                self.mark(result, self._in_torch(name, again, [tensors[i] for i in places], [result])[0])
        return result

    def _random(self, name: str, example: Tensor, parameters: Sequence[Tensor]) -> Tensor:
        size, serial = example.numel(), self._next_serial()
        if size:
            with EAGER.set():
                operands = [reading(self.graph.dense(self.view(each))) for each in parameters]
            node = Node("routine", FLOAT, size, self.scope, operands, detail=(name, (size, serial)))
            self.mark(example, whole(node, example.shape))
            self.operations, self.random = self.operations + self._times, True
        return example

    def uniform(self, shape: Sequence[int], device: torch.device) -> Tensor:
        with EAGER.set():
            return self._random("uniform", EAGER.uniform(shape, device), [])

    def variates(self, law: str, *parameters: Tensor) -> Tensor:
        with EAGER.set():
            return self._random(law, EAGER.variates(law, *parameters), parameters)

    def piece(self, tensor: Tensor) -> Piece:
        """A copy of the whole tensor, to dense memory."""
        with EAGER.set():
            view = self.view(tensor)
        return self.graph.piece(view, 0, merged([(view.size, 1)]))

    def at_each(self, log_density: Callable[[Tensor], Tensor], *states: Tensor) -> Sequence[Tensor]:
        # A recursion costs no more for two states than for one.
        if (program := self._program_of(log_density, states[0])) is None or program.looped:
            return super().at_each(log_density, *states)
        return [self.call(program, [state], recalled=True)[0] for state in states]

    def call(self, program: Callee, inputs: Sequence[Tensor], recalled: bool = False) -> list[Tensor]:
        pieces = [self.piece(tensor) for tensor in inputs]
        with EAGER.set():
            results = program(inputs, seed=0)
        node, views = self._block("call", [piece.source for piece in pieces], _forms(results))
        node.detail = Call(
            [view.node for view in views], None if recalled else self._next_serial(), program, pieces
        )
        self.operations += self._times * program.operations
        self.random, self.calls = self.random or program.random, self.calls or not recalled
        self.in_torch.update({name: self._times * count for name, count in program.in_torch.items()})
        for result, view in zip(results, views):
            self.mark(result, view)
        return results

    def scan(
        self, body: Body, first: int, carry: Sequence[Tensor], inputs: Sequence[Tensor], steps: int
    ) -> Looped:
        return self._loop(functools.partial(body, first), carry, inputs, steps, self._next_serial())

    def recur(self, body: Body, carry: Sequence[Tensor], inputs: Sequence[Tensor], steps: int) -> Looped:
        return self._loop(functools.partial(body, 0), carry, inputs, steps, -1)

    def repeat(
        self, body: Callable, carry: Sequence[Tensor], count: int | Tensor, most: int
    ) -> Sequence[Tensor]:
        limit = count if isinstance(count, Tensor) else None
        steps = most if limit is not None else min(int(count), most)
        return self._loop(lambda carry, _: (body(carry), ()), carry, (), steps, self._next_serial(), limit)[0]

    def _loop(
        self,
        body: Callable,
        carry: Sequence[Tensor],
        inputs: Sequence[Tensor],
        steps: int,
        serial: int,
        limit: Tensor | None = None,
    ) -> Looped:
        graph, outside = self.graph, (self.scope, self._serial, self._times)
        self.scope, self._times = Scope(self.scope.depth + 1), self._times * steps
        self.looped = True
        self._serial = 0 if serial >= 0 else self._serial
        with EAGER.set():
            firsts = [column[0] for column in inputs]
        before, now = list(map(self.given, carry)), list(map(self.given, firsts))
        after, outputs = body([tensor for tensor, _ in before], [tensor for tensor, _ in now])
        if _forms(after) != _forms(carry):
            raise Untraceable("a loop's carry changes its shape")
        with EAGER.set():
            own = {node for _, node in before}
            following: list[Piece | None] = []
            for tensor, (_, node) in zip(after, before):
                view = self.view(tensor) if node.size else None
                if view is None or (view.node is node and view.dense):
                    following.append(None)
                else:  # the carry is overwritten part by part
                    following.append(
                        graph.piece(
                            graph.copy(view) if view.node in own else view, 0, merged([(node.size, 1)])
                        )
                    )
            written = [self.piece(output) if output.numel() else None for output in outputs]
            schedule = Schedule(self.scope, [piece.source.node for piece in (*following, *written) if piece])
            self.scope, self._serial, self._times = outside
            starts = [self.piece(tensor) if tensor.numel() else None for tensor in carry]
            taken = [self._taken(column, node) for column, (_, node) in zip(inputs, now) if node.size]
            count = None if limit is None else reading(self.operand(limit, torch.long))
            operands = [Operand(node, 0, ()) for node in schedule.outer] + [count] * (count is not None)
            operands += [piece.source for piece in (*starts, *[each.piece for each in taken]) if piece]
            # The first step's values stand for all.
            results = [tensor.clone() for tensor in after] + [
                output.expand(steps, *output.shape).clone() for output in outputs
            ]
            node, views = self._block("loop", operands, _forms(results))  # type: ignore[arg-type]
        nodes = [view.node for view in views]
        carried = [
            Carried(result, given, start, piece)
            for result, (_, given), start, piece in zip(nodes, before, starts, following)
            if start
        ]
        stacked = [
            Stepped(result, piece, result.size // steps)
            for result, piece in zip(nodes[len(carry) :], written)
            if piece
        ]
        node.detail = Loop(nodes, serial, steps, count, carried, taken, schedule, stacked)
        for result, view in zip(results, views):
            self.mark(result, view)
        return results[: len(carry)], results[len(carry) :]

    def _taken(self, column: Tensor, node: Node) -> Stepped:
        view, dims = self.graph.dimensions(self.view(column))
        if len(dims[0]) > 1:
            view, dims = self.graph.dimensions(self.graph.dense(view))
        piece = self.graph.piece(view.rebuilt(dims[1:]), 0, merged([(node.size, 1)]))
        return Stepped(node, piece, dims[0][0][1] if dims[0] else 0)


def _forms(tensors: Sequence[Tensor]) -> list[Form]:
    return [Form(tensor.shape, tensor.dtype) for tensor in tensors]
