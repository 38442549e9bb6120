"""Just-in-time compilation: a function of tensors that is traced and compiled at its first call.

It has one program for each combination of input shapes and types, which is checked against torch.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from pyro_mhaar._compat import disable_current_modes, tree_unflatten
from pyro_mhaar._model.isolation import forked_generator, without_collecting
from pyro_mhaar._model.program.staging import EAGER, stage
from pyro_mhaar._model.screening import screened

from .comparison import Comparison
from .cuda.driver import CudaFailure
from .cuda.gpu import Gpu, Outlook
from .cuda.program import WarpProgram
from .graph import fill_words, padded
from .library import Library
from .nodes import FLOAT, Array
from .program import NativeProgram
from .replay import Replay, Runnable
from .rules.lowering import Untraceable
from .trace import Trace
from .tracer import NativeTracer
from .work import CALLED_BACK, OPERATION

# The passes that are assumed of a loop whose length is an argument, if the caller gives no outlook.
_USUAL_PASSES = 8


def is_held(leaf: Any) -> bool:
    """Whether a leaf's values may change without recompiling. Any other is part of its tree's structure."""
    return isinstance(leaf, Tensor) and leaf.dtype == torch.float64 and bool(leaf.numel())


class Held:
    """A tree of tensors, such as a tuning, whose values compiled functions read and which may be updated."""

    def __init__(self, leaves: list[Any], spec: Any) -> None:
        self._spec, self._leaves, self.tree = spec, leaves, tree_unflatten(leaves, spec)
        self._words = [padded(leaf.numpy(force=True)) if is_held(leaf) else None for leaf in leaves]
        self.programs: list[Trace] = []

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

    choice: bool | None
    gpu: Gpu | None

    @property
    def threads(self) -> int: ...

    def of_rows(self, function: Callable[[Tensor], Tensor]) -> Any: ...

    def gave_up(self, error: Exception) -> None:
        """Record why a function has to stay in torch."""

    def give_up_cuda(self, error: Exception) -> None:
        """Build and launch no more CUDA code, and say why."""


class Function:
    """The function `build(*trees)` of the `held` trees, compiled on first use.

    Its inputs and results are `[chain, ...]`. With no `library` it has no C code, and runs only on a GPU.
    """

    def __init__(
        self, library: Library | None, owner: Owner, build: Callable[..., Callable], held: Sequence[Held]
    ) -> None:
        self._library, self._owner, self._build, self._held = library, owner, build, held
        self.programs: dict[tuple, Trace | None] = {}
        self._on_warps: dict[Trace, WarpProgram] = {}
        self._eager: tuple[list, Callable] | None = None

    @property
    def eager(self) -> Callable[..., Sequence[Tensor]]:
        trees = [each.tree for each in self._held]
        if self._eager is None or any(new is not old for new, old in zip(trees, self._eager[0])):
            self._eager = trees, self._build(*trees)
        return self._eager[1]

    def program(self, inputs: Sequence[Tensor]) -> Trace | None:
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

    def _program_of(self, function: Callable[[Tensor], Tensor], example: Tensor) -> Trace | None:
        return self._owner.of_rows(function).program([example])

    def _compile(self, examples: list[Tensor]) -> Trace:
        tracer = NativeTracer(self._program_of)
        inputs, trees = list(map(tracer.given, examples)), [each.traced(tracer) for each in self._held]
        # The examples are not always values that the function can meet, and on a GPU a bad index is fatal.
        with screened(self._owner.gpu is not None), tracer.running():
            outputs = self._build(*trees)(*[tensor for tensor, _ in inputs])
        if self._library is None:
            program = Trace(tracer, inputs, list(outputs))
        else:
            program = NativeProgram(self._library, tracer, inputs, list(outputs))
            # One that only calls others is left to the audit, since each of those has been checked.
            failed = tracer.may_fail and not all(each.isfinite().all() for each in program(examples, 0))
            if not (tracer.calls or failed) and not self._agrees(program, examples, 0):
                raise ArithmeticError("its native code does not agree with torch")
        for each in self._held:
            each.programs.append(program)
        return program

    def native(self, inputs: Sequence[Tensor], outlook: Outlook | None = None) -> Runnable | None:
        """The fastest code for these inputs, or None if that is one batch in eager torch.

        The `outlook` matters only on a GPU.
        """
        if not (self._library or outlook) or (program := self.program(inputs)) is None:
            return None
        if self._owner.gpu:
            return self._for_gpu(self._owner.gpu, program, inputs, outlook)
        assert isinstance(program, NativeProgram)
        if program.in_torch:  # it calls torch back for each chain
            calls = (max(map(len, inputs)) - 1) * program.in_torch.total()
            return program if CALLED_BACK * calls < OPERATION * program.operations else None
        return program

    def _for_gpu(
        self, gpu: Gpu, program: Trace, inputs: Sequence[Tensor], outlook: Outlook | None
    ) -> Runnable | None:
        outlook = outlook or Outlook(program.work.with_passes(_USUAL_PASSES), max(map(len, inputs)))
        times = gpu.times(program, outlook, self._owner.threads, at_once=bool(self._owner.choice))
        for target in sorted(times, key=times.__getitem__):
            if target == "torch":
                break
            if target == "C" and isinstance(program, NativeProgram):
                return program
            if target == "CUDA" and (code := self._cuda(gpu, program, inputs, outlook)):
                return code
        return None

    def _cuda(
        self, gpu: Gpu, program: Trace, inputs: Sequence[Tensor], outlook: Outlook
    ) -> WarpProgram | None:
        """The program's CUDA code, built and compared with torch on first use. None if that fails."""
        if program not in self._on_warps and outlook.trials:
            try:
                with EAGER.set(), forked_generator(), without_collecting():
                    code, first = WarpProgram(program, gpu.device), [tensor[:1].clone() for tensor in inputs]
                    if not all(self._agrees(code, list(trial), 0) for trial in outlook.trials(first)):
                        raise CudaFailure("its CUDA code does not agree with torch")
                self._on_warps[program] = code
            except Exception as error:  # whatever the cause, the other targets can still run it
                self._owner.give_up_cuda(error)
        return self._on_warps.get(program)

    def run(self, inputs: Sequence[Tensor], outlook: Outlook | None = None) -> Sequence[Tensor]:
        """Call the function on its fastest target."""
        if (code := self.native(inputs, outlook)) is None:
            return self.eager(*inputs)
        try:
            return code(inputs, new_seed() if code.random else 0, self._owner.threads)
        except CudaFailure as error:
            self._owner.give_up_cuda(error)
            return self.run(inputs, outlook)

    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        current = stage()
        if isinstance(current, Replay):
            return current.call(self.eager, inputs)
        if isinstance(current, NativeTracer):
            if (program := self.program(inputs)) is None:
                raise Untraceable("")
            return current.call(program, inputs)
        return self.run(inputs)

    def agrees(self, inputs: Sequence[Tensor], seed: int, code: Runnable | None = None) -> bool:
        """Whether its `code`, by default C, gives torch's weights and results for one chain and seed."""
        with forked_generator():
            if code is None and self._library and isinstance(program := self.program(inputs), NativeProgram):
                code = program
            return code is None or self._agrees(code, [tensor[:1].clone() for tensor in inputs], seed)

    def _agrees(self, code: Runnable, inputs: list[Tensor], seed: int) -> bool:
        return Comparison(code, self.eager, seed).holds(inputs)


def new_seed() -> int:
    return int(torch.randint(2**63 - 1, (), device="cpu"))
