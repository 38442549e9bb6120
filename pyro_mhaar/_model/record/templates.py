"""Templates: subgraphs that are traced once for each kind of distribution, and reused at all its sites.

A loop of 10,000 steps has two or three kinds of site. Tracing `log_prob` at each site would cost far more
than the model's own operations.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from pyro_mhaar._model.isolation import borrowed_generators, forked_generator
from pyro_mhaar._model.program.graph import Call, Graph, Input, Node, ancestors
from pyro_mhaar._model.sites.anatomy import PLAIN, Opaque, attributes, rebuilt, widened
from pyro_mhaar._model.sites.samplers import is_trusted

from .memory import Escape, Memory
from .tracer import Tracer

# Runs from one seed that must agree for a sampler to count as repeatable. Many, since discrete draws can
# agree by accident.
_REPEATS = 30


def _describe(part: Any, tensors: list[Tensor]) -> Hashable:
    """A hashable key of everything about `part` but its tensors' values. Appends the tensors to `tensors`."""
    if isinstance(part, Tensor):
        tensors.append(part)
        return part.shape, part.dtype
    if isinstance(part, PLAIN):
        return part
    if type(part) in (list, tuple):
        return tuple([_describe(item, tensors) for item in part])
    if isinstance(part, Distribution | Transform | constraints.Constraint):
        kind: object = type(part)
        return kind, tuple([(k, _describe(v, tensors)) for k, v in attributes(part).items()])
    raise Opaque


def _repeatable(sampler: Callable, arguments: tuple) -> bool:
    """Whether torch's generator determines the draws. Any other's numbers would be traced as constants."""
    if widened(arguments) is not None and all(map(is_trusted, arguments)):
        return True
    runs = []
    for _ in range(_REPEATS):
        with forked_generator():
            runs.append(sampler(*rebuilt(arguments, torch.clone))[0].nan_to_num())
    return all(torch.equal(runs[0], run) for run in runs)


class Templates:
    """A cache of traced functions, keyed by the function and the structure of its arguments."""

    def __init__(self, graph: Graph, memory: Memory) -> None:
        self._graph, self._memory = graph, memory
        self._known: dict[Hashable, list[tuple[Call, list[int]] | None] | None] = {}
        self.batch = Node(Input(), (), (), torch.float64)

    def share(self, other: "Templates") -> None:
        """Use the same templates as another run into the same graph."""
        self._known, self.batch = other._known, other.batch

    def __len__(self) -> int:
        return len(self._known)

    def apply(self, function: Callable, *arguments: Any, random: bool = False) -> list[Node | None] | None:
        """Nodes for the outputs of `function(*arguments)`, or None if it cannot be made a template."""
        tensors: list[Tensor] = []
        try:
            key = function, _describe(arguments, tensors)
        except Opaque:
            return None
        if key not in self._known:
            self._known[key] = self._record(function, arguments, random)
        outputs = self._known[key]
        if outputs is None:
            return None
        nodes = [*map(self._memory.node, tensors), self.batch]
        return [output and self._call(output[0], [nodes[i] for i in output[1]]) for output in outputs]

    def _call(self, call: Call, args: Sequence[Node]) -> Node:
        if not args:
            return call.output
        if call.output is call.inputs[0]:
            return args[0]
        return self._graph.add(call, args, call.output.shape, call.output.dtype)

    def _record(self, function: Callable, arguments: tuple, random: bool) -> list | None:
        """Trace a template. For each output, a `Call` and the indices of the inputs that it reads."""
        tensors: list[Tensor] = []

        def copied(tensor: Tensor) -> Tensor:
            tensors.append(tensor.detach().clone(memory_format=torch.contiguous_format))
            return tensors[-1]

        copies = rebuilt(arguments, copied)
        inputs = [Node(Input(), (), tuple(tensor.shape), tensor.dtype) for tensor in tensors]
        inputs.append(Node(Input(), (), (), torch.float64))
        tracer = Tracer(Graph(), self._memory, inputs[-1] if random else None)
        for tensor, node in zip(tensors, inputs):
            tracer.memory.bind(tensor, node)
        try:
            # Samplers draw for real while they are recorded, which must not shift the run's random stream.
            with borrowed_generators(random), tracer.tracing():
                results = function(*copies)
            if random and not _repeatable(function, arguments):
                return None
        except (Escape, NotImplementedError):
            return None
        except (RuntimeError, ValueError):
            if random:
                return None
            raise
        # The library's densities check their own indices. A user's may not, or may catch the error.
        if tracer.risks and not random and widened(arguments) is None:
            return None
        outputs: list = []
        for result in results:
            if result is None:
                outputs.append(None)
                continue
            output = tracer.memory.node(result)
            read = set(ancestors([output]))
            used = [i for i, node in enumerate(inputs) if node in read]
            outputs.append((Call([inputs[i] for i in used], output, random), used))
        return outputs
