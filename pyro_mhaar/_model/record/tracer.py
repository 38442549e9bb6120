"""The tracer: runs Python code and records each tensor operation that depends on a sampled value.

It works by operator overloading, as a torch dispatch mode that sees every ATen (torch's primitive) operation.
"""

import contextlib
import linecache
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._compat import (
    DisableTorchDispatch,
    DispatchMode,
    pop_dispatch_mode,
    pop_function_mode,
    push_dispatch_mode,
    push_function_mode,
)
from pyro_mhaar._errors import user_frames
from pyro_mhaar._model.program.graph import Graph, Node, Noise
from pyro_mhaar._model.sites.handlers import is_undefined

from .functions import Functions, tensors_in
from .memory import INTO_PYTHON, INTO_SHAPE, Escape, Memory, Read, storage_of
from .rules.call import AtenCall
from .rules.complex_numbers import VIEWS as COMPLEX_VIEWS
from .rules.draws import lower_draw
from .rules.table import lower

# Operations that share their input's storage but are not marked as views. Like views, they need no node.
_ALIASES = {"_unsafe_view", "lift_fresh", "detach_", "unsafe_split", "unsafe_chunk"}
# Operations that turn their one tensor into a Python number or a shape, with the reason to report. No node
# can express that, so the tensor's value must be held fixed (see `Tracer.holds_fixed`).
_READS = {"_local_scalar_dense": INTO_PYTHON, "nonzero": INTO_SHAPE, "repeat_interleave": INTO_SHAPE}


def current_line() -> str:
    """The file, line number and text of the user's code that is running."""
    if not (frames := user_frames()):
        return "an unknown line"
    frame = frames[0]
    path, number = frame.f_code.co_filename, frame.f_lineno
    return f"{path}:{number} `{linecache.getline(path, number).strip()}`"


@contextlib.contextmanager
def _without(kind: type, pop: Callable, push: Callable) -> Iterator[None]:
    """Temporarily take the innermost mode of a kind off its stack. A device mode, say, may lie above it."""
    modes = [pop()]
    while not isinstance(modes[0], kind):
        modes.insert(0, pop())
    try:
        for mode in modes[1:]:
            push(mode)
        yield
    finally:
        for _ in modes[1:]:
            pop()
        for mode in modes:
            push(mode)


class Tracer:
    """Records operations into `graph`.

    A `batch` node stands for the states that are simulated at once. With one, random operations are recorded
    as draws. Without one they become `Noise`: randomness that did not come from `pyro.sample`.
    """

    def __init__(self, graph: Graph, outer: Memory | None = None, batch: Node | None = None) -> None:
        self.memory = Memory(graph, outer)
        self.batch = batch
        self._escape: Escape | None = None
        #: The storages that operations have read since the present torch function was called.
        self.touched: set[int] = set()
        #: The places in the code at which an operation could raise, with the line of each.
        self.risks: dict[Hashable, str] = {}
        #: One of `risks`, at which to raise on purpose, to see whether the code catches the error.
        self.provoked: Hashable = None
        #: Whether a distribution has refused arguments that other sampled values might make valid.
        self.invalid = False

    @contextlib.contextmanager
    def tracing(self) -> Iterator[None]:
        try:
            with Functions(self), _Operations(self):
                yield
        except Exception:
            if self._escape is None:
                raise
        # Raised here too, since the model may have caught it.
        if self._escape is not None:
            raise self._escape

    @staticmethod
    @contextlib.contextmanager
    def paused() -> Iterator[None]:
        functions = _without(Functions, pop_function_mode, push_function_mode)
        with functions, _without(_Operations, pop_dispatch_mode, push_dispatch_mode):
            yield

    def attempt(self, function: Callable[[], Tensor]) -> Node | None:
        """The node of `function()`, or None if it cannot be recorded. The enclosing trace goes on."""
        before = self._escape
        try:
            result = function()
        except Exception:
            if self._escape is None:
                raise
        escaped, self._escape = self._escape, before
        with self.paused():
            return None if escaped else self.memory.node(result)

    def escaped(self, reason: object) -> Escape:
        """The `Escape` to raise. The first one is kept, with the user's line."""
        if self._escape is None:
            self._escape = (Read if isinstance(reason, Read) else Escape)(f"{reason}, at {current_line()}")
        return self._escape

    def holds_fixed(self, tensors: Sequence[Tensor]) -> bool:
        """Whether the trace may assume the present values of `tensors`, as a trace of one case does."""
        return False

    def read(self, tensor: Tensor, reason: str) -> None:
        """Note that the tensor's value is read into Python. Raises `Read` unless it can be held fixed."""
        if not self.holds_fixed([tensor]):
            raise self.escaped(Read(reason))

    def operation(self, function: Any, args: Sequence, kwargs: dict) -> Any:
        """Run one ATen operation, and record it if it depends on a sampled value or is random."""
        memory, name = self.memory, function.overloadpacket.__name__
        tensors = tensors_in((*args, *kwargs.values()))
        held = [tensor for tensor in tensors if memory.holds(tensor)]
        self.touched.update(map(storage_of, held))
        if held and name in COMPLEX_VIEWS:
            # These views share memory in a way that strides do not describe. A copy serves for reading.
            result = function(*args).resolve_conj().clone()
            memory.bind(result, COMPLEX_VIEWS[name](memory.graph, memory.node(args[0])))
            return result
        if function.is_view or name in _ALIASES or torch.Tag.inplace_view in function.tags:
            result = function(*args, **kwargs)
            if (
                tensors
                and memory.holds(tensors[0])
                and function.is_view
                and not all(map(memory.holds, tensors_in([result])))
            ):
                raise Escape(f"`{name}` copies a sampled value where it should share it")
            return result
        if function._schema.is_mutable:
            for tensor in tensors_in((*args[:1], kwargs.get("out"))):
                memory.forget(tensor)
        if torch.Tag.nondeterministic_seeded in function.tags:
            return self._random(function, args, kwargs)
        if not any([memory.tracks(tensor) for tensor in tensors]):
            return function(*args, **kwargs)
        if not function._schema.is_mutable:
            if not any(memory.varies(tensor) for tensor in tensors):
                return function(*args, **kwargs)
            if name in _READS and len(tensors) == 1:
                self.read(args[0], _READS[name])
                return function(*args, **kwargs)
            result, nodes = self._lowered(function, args, kwargs)
            for output, node in zip(tensors_in([result]), nodes):
                if node is not None:
                    memory.bind(output, node)
            return result
        pure = getattr(getattr(torch.ops.aten, name.removesuffix("_"), None), function._overloadname, None)
        if pure is None or not name.endswith("_"):
            raise Escape(f"`{name}` writes a sampled value in a way that cannot be recorded")
        result, nodes = self._lowered(pure, args, kwargs)
        memory.write(args[0], (nodes and nodes[0]) or memory.node(result))
        return function(*args, **kwargs)

    def _lowered(self, function: Any, args: Sequence, kwargs: dict) -> tuple[Any, list[Node | None]]:
        """The operation's result, and its nodes."""
        try:
            result = function(*args, **kwargs)
        except (IndexError, RuntimeError) as error:
            causes = tensors_in((*args, *kwargs.values()))
            if not isinstance(error, torch.linalg.LinAlgError):
                causes = [tensor for tensor in causes if not tensor.is_floating_point()]
            if not is_undefined(error) or self.holds_fixed(causes):
                raise
            raise Escape(
                f"the code goes on after a {type(error).__name__} that sampled values decide"
            ) from None
        guards = self.memory.guards
        before, call = len(guards), AtenCall(self.memory, function, args, kwargs, result)
        nodes = lower(call)
        if len(guards) > before:
            self.risk(guards[-1][1])
        elif call.name == "_is_all_true":  # a distribution is validating its arguments
            self.risk(ValueError)
            self.invalid |= not result and not self.holds_fixed(args)
        return result, nodes

    def risk(self, error: type[Exception]) -> None:
        """Note that other sampled values could make the present operation raise `error`."""
        place = tuple((frame.f_code, frame.f_lasti) for frame in user_frames())
        if place == self.provoked:
            raise error("raised to see whether the model catches it")
        if place not in self.risks:
            self.risks[place] = current_line()

    def _random(self, function: Any, args: Sequence, kwargs: dict) -> Tensor:
        result = function(*args, **kwargs)
        for output in tensors_in([result]):
            if self.batch is None:
                node = Node(Noise(current_line()), (), tuple(output.shape), output.dtype)
            else:
                node = lower_draw(AtenCall(self.memory, function, args, kwargs, output), self.batch)
            (self.memory.write if function._schema.is_mutable else self.memory.bind)(output, node)
        return result

    def varies(self, values: Any) -> bool:
        with DisableTorchDispatch():
            return any(self.memory.varies(tensor) for tensor in tensors_in(values))


class _Operations(DispatchMode):
    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.is_inference_mode_enabled():
            # Autograd is what splits composite operations, and in this mode it is skipped.
            with self:
                result = func.decompose(*args, **(kwargs or {}))
            if result is not NotImplemented:
                return result
        try:
            return self.tracer.operation(func, args, kwargs or {})
        except Escape as reason:
            raise self.tracer.escaped(reason) from None
