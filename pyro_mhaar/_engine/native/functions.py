"""A function of tensors that compiles itself at its first call, and is checked against torch."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_unflatten

from pyro_mhaar._model.aside import aside
from pyro_mhaar._model.program.staging import EAGER, stage

from .graph import FLOAT, Node, fill_words, padded
from .library import Library
from .program import Program
from .replay import Replay
from .rules.lowering import Untraceable
from .tracer import Tracer

# Microseconds for torch to make one operation, when Python calls it and when native code does.
_EAGER, _CALLED_BACK = 3.0, 60.0
# Rounding can tip a choice, so one disagreement proves nothing.
_TRIES, _ABSOLUTE, _RELATIVE = 3, 1e-5, 1e-6


def is_held(leaf: Any) -> bool:
    """Anything else in a tree is part of its structure."""
    return isinstance(leaf, Tensor) and leaf.dtype == torch.float64 and bool(leaf.numel())


class Held:
    """Tensors that functions read, and whose values may change without new code: a tuning."""

    def __init__(self, leaves: list[Any], spec: Any) -> None:
        self._spec, self._leaves, self.tree = spec, leaves, tree_unflatten(leaves, spec)
        self._words = [padded(leaf.numpy(force=True)) if is_held(leaf) else None for leaf in leaves]
        self.programs: list[Program] = []

    def update(self, leaves: list[Any]) -> None:
        if all(new is old for new, old in zip(leaves, self._leaves)):
            return
        self._leaves, self.tree = leaves, tree_unflatten(leaves, self._spec)
        for leaf, words in zip(leaves, self._words):
            if words is not None:
                fill_words(words, leaf.numpy(force=True))
        for program in self.programs:
            program.prepare()

    def traced(self, tracer: Tracer) -> Any:
        scope, leaves = tracer.graph.prepared, list(self._leaves)
        for i, words in enumerate(self._words):
            if words is not None:
                leaves[i] = tracer.given(
                    leaves[i], Node("held", FLOAT, leaves[i].numel(), scope, detail=words)
                )[0]
        return tree_unflatten(leaves, self._spec)


class Function:
    """`build` makes it from the trees that are `held`. All its tensors have a row for each chain.

    `gave_up` is told why, if it has to stay in torch. `threads` says how many it may use.
    """

    def __init__(
        self,
        library: Library,
        build: Callable[..., Callable[..., Sequence[Tensor]]],
        held: Sequence[Held],
        gave_up: Callable[[Exception], None],
        threads: Callable[[], int],
    ) -> None:
        self._library, self._build, self._held = library, build, held
        self._gave_up, self._threads = gave_up, threads
        self.programs: dict[tuple, Program | None] = {}
        self._eager: tuple[list, Callable] | None = None

    @property
    def eager(self) -> Callable[..., Sequence[Tensor]]:
        trees = [each.tree for each in self._held]
        if self._eager is None or any(new is not old for new, old in zip(trees, self._eager[0])):
            self._eager = trees, self._build(*trees)
        return self._eager[1]

    def program(self, inputs: Sequence[Tensor]) -> Program | None:
        forms = tuple([(tensor.shape[1:], tensor.dtype) for tensor in inputs])
        if forms not in self.programs:
            with EAGER.set(), _disable_current_modes(), aside():
                try:
                    self.programs[forms] = self._compile([tensor[:1].clone() for tensor in inputs])
                except Exception as error:  # whatever the cause, torch can still run it
                    self.programs[forms] = None
                    self._gave_up(error)
        return self.programs[forms]

    def _compile(self, examples: list[Tensor]) -> Program:
        tracer = Tracer()
        inputs, trees = list(map(tracer.given, examples)), [each.traced(tracer) for each in self._held]
        with tracer.running():
            outputs = self._build(*trees)(*[tensor for tensor, _ in inputs])
        program = Program(self._library, tracer, inputs, list(outputs))
        if not self._agrees(program, examples, 0):
            raise ArithmeticError("its native code does not agree with torch")
        for each in self._held:
            each.programs.append(program)
        return program

    def native(self, inputs: Sequence[Tensor]) -> Program | None:
        """The program, unless calling torch back for each chain would be slower than one eager batch."""
        program = self.program(inputs)
        if program and program.in_torch:
            calls = max(map(len, inputs)) * program.in_torch.total() - program.in_torch.total()
            return program if _CALLED_BACK * calls < _EAGER * program.operations else None
        return program

    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        current = stage()
        if isinstance(current, Replay):
            return current.call(self.eager, inputs)
        if isinstance(current, Tracer):
            if (program := self.program(inputs)) is None:
                raise Untraceable("")
            return current.call(program, inputs)
        if (program := self.native(inputs)) is None:
            return self.eager(*inputs)
        return program(inputs, new_seed() if program.random else 0, self._threads())

    def agrees(self, inputs: Sequence[Tensor], seed: int) -> bool:
        """Whether native code gives torch's results, for one chain and the same random numbers."""
        with aside():
            program = self.program(inputs)
            return program is None or self._agrees(program, [tensor[:1].clone() for tensor in inputs], seed)

    def _agrees(self, program: Program, inputs: list[Tensor], seed: int) -> bool:
        eager = self.eager
        for attempt in range(_TRIES):
            with Replay(self._library, _TRIES * seed + attempt).set():
                expected = eager(*inputs)
            same = all(map(_close, program(inputs, _TRIES * seed + attempt), expected))
            if same != (attempt > 0) or not program.random:
                return same
        return True


def new_seed() -> int:
    return int(torch.randint(2**63 - 1, (), device="cpu"))


def _close(found: Tensor, expected: Tensor) -> bool:
    # Sums in another order overflow at other places.
    found, expected = (each.double().clamp(-1e100, 1e100) for each in (found, expected))
    return torch.allclose(found, expected, _RELATIVE, _ABSOLUTE, equal_nan=True)
