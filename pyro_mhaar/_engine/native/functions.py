"""Just-in-time compilation: a function of tensors that is traced and compiled at its first call.

It has one program for each combination of input shapes and types, which is checked against torch.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from pyro_mhaar._compat import disable_current_modes, tree_unflatten
from pyro_mhaar._model.isolation import forked_generator, without_collecting
from pyro_mhaar._model.program.staging import EAGER, stage

from .comparison import Comparison
from .graph import fill_words, padded
from .library import Library
from .nodes import FLOAT, Array
from .program import NativeProgram
from .replay import Replay
from .rules.lowering import Untraceable
from .tracer import NativeTracer
from .work import CALLED_BACK, OPERATION


def is_held(leaf: Any) -> bool:
    """Whether a leaf's values may change without recompiling. Any other is part of its tree's structure."""
    return isinstance(leaf, Tensor) and leaf.dtype == torch.float64 and bool(leaf.numel())


class Held:
    """A tree of tensors, such as a tuning, whose values compiled functions read and which may be updated."""

    def __init__(self, leaves: list[Any], spec: Any) -> None:
        self._spec, self._leaves, self.tree = spec, leaves, tree_unflatten(leaves, spec)
        self._words = [padded(leaf.numpy(force=True)) if is_held(leaf) else None for leaf in leaves]
        self.programs: list[NativeProgram] = []

    def update(self, leaves: list[Any]) -> None:
        """Overwrite the values in place, and recompute what the programs derive from them."""
        if all(new is old for new, old in zip(leaves, self._leaves)):
            return
        self._leaves, self.tree = leaves, tree_unflatten(leaves, self._spec)
        for leaf, words in zip(leaves, self._words):
            if words is not None:
                fill_words(words, leaf.numpy(force=True))
        for program in self.programs:
            program.prepare()

    def traced(self, tracer: NativeTracer) -> Any:
        """The tree, with traced tensors in place of the held ones."""
        scope, leaves = tracer.graph.prepared, list(self._leaves)
        for i, words in enumerate(self._words):
            if words is not None:
                leaves[i] = tracer.given(
                    leaves[i], Array("held", FLOAT, leaves[i].numel(), scope, detail=words)
                )[0]
        return tree_unflatten(leaves, self._spec)


class Owner(Protocol):
    """What a function needs of its engine."""

    @property
    def threads(self) -> int: ...

    def function(self, key: Hashable, build: Callable) -> Any: ...

    def gave_up(self, error: Exception) -> None:
        """Record why a function has to stay in torch."""


class Function:
    """The function `build(*trees)` of the `held` trees, compiled on first use.

    Its inputs and results are `[chain, ...]`.
    """

    def __init__(
        self, library: Library, owner: Owner, build: Callable[..., Callable], held: Sequence[Held]
    ) -> None:
        self._library, self._owner, self._build, self._held = library, owner, build, held
        self.programs: dict[tuple, NativeProgram | None] = {}
        self._eager: tuple[list, Callable] | None = None

    @property
    def eager(self) -> Callable[..., Sequence[Tensor]]:
        trees = [each.tree for each in self._held]
        if self._eager is None or any(new is not old for new, old in zip(trees, self._eager[0])):
            self._eager = trees, self._build(*trees)
        return self._eager[1]

    def program(self, inputs: Sequence[Tensor]) -> NativeProgram | None:
        """The program for inputs of these shapes and types, compiled if need be. None if that fails."""
        forms = tuple([(tensor.shape[1:], tensor.dtype) for tensor in inputs])
        if forms not in self.programs:
            with EAGER.set(), disable_current_modes(), forked_generator(), without_collecting():
                try:
                    self.programs[forms] = self._compile([tensor[:1].clone() for tensor in inputs])
                except Exception as error:  # whatever the cause, torch can still run it
                    self.programs[forms] = None
                    self._owner.gave_up(error)
        return self.programs[forms]

    def _program_of(self, function: Callable[[Tensor], Tensor], example: Tensor) -> NativeProgram | None:
        return self._owner.function(function, lambda: lambda rows: [function(rows)]).program([example])

    def _compile(self, examples: list[Tensor]) -> NativeProgram:
        tracer = NativeTracer(self._program_of)
        inputs, trees = list(map(tracer.given, examples)), [each.traced(tracer) for each in self._held]
        with tracer.running():
            outputs = self._build(*trees)(*[tensor for tensor, _ in inputs])
        program = NativeProgram(self._library, tracer, inputs, list(outputs))
        # One that only calls others is left to the audit, since each of those has been checked.
        if not tracer.calls and not self._agrees(program, examples, 0):
            raise ArithmeticError("its native code does not agree with torch")
        for each in self._held:
            each.programs.append(program)
        return program

    def native(self, inputs: Sequence[Tensor]) -> NativeProgram | None:
        """The program, unless calling torch back for each chain would be slower than one eager batch."""
        program = self.program(inputs)
        if program and program.in_torch:
            calls = (max(map(len, inputs)) - 1) * program.in_torch.total()
            return program if CALLED_BACK * calls < OPERATION * program.operations else None
        return program

    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        current = stage()
        if isinstance(current, Replay):
            return current.call(self.eager, inputs)
        if isinstance(current, NativeTracer):
            if (program := self.program(inputs)) is None:
                raise Untraceable("")
            return current.call(program, inputs)
        if (program := self.native(inputs)) is None:
            return self.eager(*inputs)
        return program(inputs, new_seed() if program.random else 0, self._owner.threads)

    def agrees(self, inputs: Sequence[Tensor], seed: int) -> bool:
        """Whether native code gives torch's weights and results, for one chain and one seed."""
        with forked_generator():
            program = self.program(inputs)
            return program is None or self._agrees(program, [tensor[:1].clone() for tensor in inputs], seed)

    def _agrees(self, program: NativeProgram, inputs: list[Tensor], seed: int) -> bool:
        return Comparison(self._library, program, self.eager, seed).holds(inputs)


def new_seed() -> int:
    return int(torch.randint(2**63 - 1, (), device="cpu"))
