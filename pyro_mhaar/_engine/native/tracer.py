"""Tracing: runs a function once on example values, and records its operations, loops, calls and random draws.

A loop's body is traced once, so loops are not unrolled.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._model.program.staging import EAGER, Body, Looped

from .blocks import Callee, Carried, Loop, ProgramCall, Stepped
from .exponentials import exponential
from .fusion import TaskSchedule
from .graph import reading
from .interception import Interceptor, forms, in_words
from .nodes import FLOAT, Array, Operand, Piece, Scope
from .rules.bands import OPAQUE
from .rules.lowering import KINDS, Untraceable
from .streams import Streams
from .views import View, compacted, merged, packed, whole


def _only_change(new: View, old: View) -> Piece | None:
    """The scatter that makes `new` from `old`, if it is that and both are whole row-major arrays."""
    if new.node.op != "assemble" or len(new.node.detail) != 2 or old != whole(old.node, old.shape):
        return None
    base, change = new.node.detail
    copied = base == Piece(Operand(old.node, 0, (1,)), (old.size,), 0, (1,))
    return change if copied and change.places and new == whole(new.node, old.shape) else None


class NativeTracer(Streams, Interceptor):
    """The stage that records a function as a graph.

    `program_of` compiles a function of one tensor, such as a log-density, so that it can be called.
    """

    wants_loops = True

    def __init__(self, program_of: Callable[[Callable, Tensor], Callee | None]) -> None:
        super().__init__()
        self._program_of = program_of
        self.random = self.calls = self.looped = False
        #: Whether the program may give NaN where torch does not.
        self.may_fail = False

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with self.set(), self.mode:
            yield

    def given(
        self, example: Tensor, node: Array | None = None, like: View | None = None
    ) -> tuple[Tensor, View]:
        """A traced placeholder for memory that a caller or a loop fills, and its view.

        The layout is row-major, or that of `like`.
        """
        shape = in_words(*forms([example]))
        view = whole(
            node or Array("given", KINDS.get(example.dtype, FLOAT), math.prod(shape), self.scope), shape
        )
        view = view._replace(axes=compacted(like.axes)) if like else view
        with EAGER.set():
            tensor = example.detach().clone(memory_format=torch.contiguous_format)
        self.mark(tensor, view)
        return tensor, view

    def _views(self, tensors: Sequence[Tensor]) -> list[View | None]:
        with EAGER.set():
            return [self.view(tensor) if tensor.numel() else None for tensor in tensors]

    def opaque(self, name: str, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        if name not in OPAQUE and (seen := self._seen_through(function, tensors)) is not None:
            return seen
        with EAGER.set():
            result = function(*tensors).clone()
            if result.numel() and any(map(self.varies, tensors)):
                self.operations += self.times
                view = OPAQUE[name](self, *tensors) if name in OPAQUE else None
                views = [view] if view else self.left_to_torch(name, function, tensors, {}, [result])
                self.mark_all([result], views)
        return result

    def _seen_through(self, function: Callable[..., Tensor], tensors: Sequence[Tensor]) -> Tensor | None:
        """Trace into an opaque function and return its result, or None if an operation has no rule.

        Operations with rules raise only for a bad index or divisor, so traced integer arguments give None
        too.
        """
        if any(self.varies(tensor) and not tensor.is_floating_point() for tensor in tensors):
            return None
        with contextlib.suppress(Untraceable), self.by_rules_alone():
            return function(*tensors)
        return None

    def draw(
        self, distribution: str, shape: Sequence[int], parameters: Sequence[Tensor], device: torch.device
    ) -> Tensor:
        with EAGER.set():
            example = (
                EAGER.variates(distribution, *parameters) if parameters else EAGER.uniform(shape, device)
            )
        size, serial = example.numel(), self.next_serial()
        if size:
            operands = [reading(self.graph.dense(view)) for view in self._views(parameters) if view]
            node = Array("routine", FLOAT, size, self.scope, operands, detail=(distribution, (size, serial)))
            self.mark(example, whole(node, example.shape))
            self.operations, self.random = self.operations + self.times, True
        return example

    def against(self, levels: Tensor, weights: Tensor) -> Tensor:
        """Return `levels` through a node that can log the choice's `weights`, for `comparison`."""
        name, (given, noted) = self.next_choice(), self._views([levels, weights])
        if given is None or noted is None or not levels.dtype == weights.dtype == torch.float64:
            return levels
        # The levels pass through the note, so that it is made wherever the choice is. No layout is changed.
        given = given if given.size >= given.node.size else self.graph.copy(given)
        axes = [(1, 0), (1, 0), *noted.axes]
        steps = zip(axes, packed([size for size, _ in axes]))
        numbers = [given.node.size, name, noted.size, len(axes)]
        numbers += [word for (size, stride), step in steps for word in (size, step, stride)]
        operands = [Operand(given.node, 0, ()), reading(noted)]
        node = Array("routine", FLOAT, given.node.size, self.scope, operands, detail=("note", tuple(numbers)))
        with EAGER.set():
            levels = levels.clone()
        self.mark(levels, given._replace(node=node))
        return levels

    def exp_of_sums(self, log_weights: Tensor) -> Tensor:
        view = self._views([log_weights])[0] if self.varies(log_weights) else None
        if not view or not (product := exponential(self.graph, view)):
            return log_weights.exp()
        with EAGER.set():
            result = log_weights.exp().contiguous()
        self.mark(result, product)
        self.may_fail = True
        return result

    def at_each(self, log_density: Callable[[Tensor], Tensor], *states: Tensor) -> Sequence[Tensor]:
        # A recursion costs no more for two states than for one.
        if (program := self._program_of(log_density, states[0])) is None or program.looped:
            return super().at_each(log_density, *states)
        # Of these calls, one is usually remembered from the move before.
        return [self._called(program, [state], None, share=0.6)[0] for state in states]

    def shared(self, function: Callable[[Tensor], Tensor], rows: Tensor, seldom: bool = False) -> Tensor:
        return self._called(self._compiled(function, rows), [rows], -1, share=not seldom)[0]

    def recalled(self, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        return self._called(self._compiled(function, rows), [rows], None, keeps_latest=False)[0]

    def _compiled(self, function: Callable[[Tensor], Tensor], rows: Tensor) -> Callee:
        if (program := self._program_of(function, rows)) is None:
            raise Untraceable("")
        return program

    def call(self, program: Callee, inputs: Sequence[Tensor]) -> list[Tensor]:
        """Record a call of another program."""
        self.calls = True
        return self._called(program, inputs, self.next_serial())

    def _called(
        self, program: Callee, inputs: Sequence[Tensor], serial: int | None, **options: Any
    ) -> list[Tensor]:
        """`serial` and the `options` are those of a `ProgramCall`."""
        pieces = [self.graph.piece(view, 0, merged([(view.size, 1)])) for view in self._views(inputs) if view]
        with EAGER.set():
            results = program.examples(inputs)
        node, views = self.block("call", [piece.source for piece in pieces], results, self.scope)
        node.detail = ProgramCall([view.node for view in views], serial, program, pieces, **options)
        self.operations += self.times * program.operations
        self.random = self.random or program.random
        self.in_torch.update({name: self.times * count for name, count in program.in_torch.items()})
        self.mark_all(results, views)
        return results

    def scan(
        self, body: Body, first: int, carry: Sequence[Tensor], inputs: Sequence[Tensor], steps: int
    ) -> Looped:
        return self._loop(functools.partial(body, first), carry, inputs, steps, self.next_serial())

    def recur(self, body: Body, carry: Sequence[Tensor], inputs: Sequence[Tensor], steps: int) -> Looped:
        return self._loop(functools.partial(body, 0), carry, inputs, steps, -1)

    def repeat(
        self,
        body: Callable,
        carry: Sequence[Tensor],
        count: int | Tensor,
        most: int,
        fixed: Sequence[Tensor] = (),
    ) -> Sequence[Tensor]:
        with EAGER.set():
            limit = reading(self.operand(count, torch.long)) if isinstance(count, Tensor) else None
        steps = most if limit else min(int(count), most)
        return self._loop(
            lambda carry, _: (body(carry, *fixed), ()), carry, (), steps, self.next_serial(), limit
        )[0]

    def repeat_while(self, body: Callable, carry: Sequence[Tensor], most: int) -> Sequence[Tensor]:
        return self._loop(
            lambda carry, _: (body(carry), ()), carry, (), most, self.next_serial(), conditional=True
        )[0]

    @contextlib.contextmanager
    def _within_a_loop(self, steps: int, serial: int) -> Iterator[Scope]:
        outside, self.looped = (self.scope, self.serial, self.choices, self.times), True
        self.scope, self.times = Scope(self.scope.depth + 1), self.times * steps
        self.serial, self.choices = (0, 0) if serial >= 0 else (self.serial, self.choices)
        yield self.scope
        self.scope, self.serial, self.choices, self.times = outside

    def _loop(
        self,
        body: Callable,
        carry: Sequence[Tensor],
        inputs: Sequence[Tensor],
        steps: int,
        serial: int,
        limit: Operand | None = None,
        conditional: bool = False,
    ) -> Looped:
        """Trace `body` once as a loop. A `conditional` one goes on while its first carried variable is true.

        The carry, inputs and outputs keep their layouts, so that the copies at each step need no reordering.
        """
        graph, starts, rows = (
            self.graph,
            self._views(carry),
            [view and self._rows(view) for view in self._views(inputs)],
        )
        with EAGER.set():
            firsts = [column[0] for column in inputs]
        with self._within_a_loop(steps, serial) as scope:
            before = [self.given(tensor, like=start) for tensor, start in zip(carry, starts)]
            now = [self.given(tensor, like=row and row[0]) for tensor, row in zip(firsts, rows)]
            after, outputs = body([tensor for tensor, _ in before], [tensor for tensor, _ in now])
        if forms(after) != forms(carry):
            raise Untraceable("a loop's carry changes its shape")
        own = [view for _, view in before]
        following = [self._following(new, old, own) for new, old in zip(self._views(after), own)]
        written = [view and graph.piece(view, 0, compacted(view.axes)) for view in self._views(outputs)]
        schedule = TaskSchedule(
            scope, [node for piece in (*following, *written) if piece for node in piece.reads]
        )
        first = [start and graph.piece(start, 0, view.axes) for start, view in zip(starts, own)]
        taken = [
            Stepped(view.node, graph.piece(row[0], 0, view.axes), row[1])
            for row, (_, view) in zip(rows, now)
            if row
        ]
        operands = [Operand(node, 0, ()) for node in schedule.outer] + ([limit] if limit else [])
        operands += [piece.source for piece in (*first, *[each.piece for each in taken]) if piece]

        # The first step's values stand for all.
        with EAGER.set():
            results = [tensor.clone() for tensor in after] + [
                output.expand(steps, *output.shape).clone() for output in outputs
            ]
        node, views = self.block("loop", operands, results, self.scope)
        nodes, count = [view.node for view in views], len(carry)
        carried = [
            Carried(result, view.node, start, piece)
            for result, view, start, piece in zip(nodes, own, first, following)
            if start
        ]
        stacked = [
            Stepped(result, piece, result.size // steps)
            for result, piece in zip(nodes[count:], written)
            if piece
        ]
        limit = Operand(nodes[0], 0, ()) if conditional else limit
        node.detail = Loop(nodes, serial, steps, limit, carried, taken, schedule, stacked)
        layouts = [view.axes for view in own]
        layouts += [
            merged([(steps, view.size), *compacted(view.axes)]) if view else ()
            for view in self._views(outputs)
        ]
        self.mark_all(results, [view._replace(axes=axes) for view, axes in zip(views, layouts)])
        return results[:count], results[count:]

    def _following(self, new: View | None, old: View, carried: Sequence[View]) -> Piece | None:
        """The copy that updates a carried variable, or None if it does not change.

        A scatter into the variable is made in place, so that it costs only what it writes.
        """
        if new is None or new == old:
            return None
        if (scatter := _only_change(new, old)) and not {each.node for each in carried} & set(scatter.reads):
            return scatter
        # The carry is overwritten part by part.
        return self.graph.piece(
            self.graph.copy(new) if any(new.node is each.node for each in carried) else new, 0, old.axes
        )

    def _rows(self, column: View) -> tuple[View, int]:
        """A view of the first row of a loop's input, and the stride to the next row."""
        view, dims = self.graph.dimensions(column)
        if len(dims[0]) > 1:
            view, dims = self.graph.dimensions(self.graph.dense(view))
        return view.rebuilt(dims[1:]), dims[0][0][1] if dims[0] else 0
