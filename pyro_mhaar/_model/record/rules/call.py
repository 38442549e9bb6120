"""One call of an ATen operation, with its arguments as graph nodes."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._compat import tree_leaves
from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.graph import Node
from pyro_mhaar._model.record.memory import Memory


class AtenCall:
    """One call `function(*args, **kwargs)`, with its `result` on the recorded values."""

    def __init__(self, memory: Memory, function: Any, args: Sequence, kwargs: dict, result: Any) -> None:
        self.memory, self.graph, self.node = memory, memory.graph, memory.node
        self.function, self.args, self.kwargs, self.result = function, args, kwargs, result
        self.name: str = function.overloadpacket.__name__

    @property
    def outputs(self) -> list[Any]:
        return [self.result] if isinstance(self.result, Tensor) else tree_leaves(self.result)

    @property
    def named(self) -> dict[str, Any]:
        """All the arguments that were passed, keyed by their names in the operation's schema."""
        return {
            arg.name: value for arg, value in zip(self.function._schema.arguments, self.args)
        } | self.kwargs

    def bound(self) -> tuple[list[Node], tuple, tuple]:
        """The tensor arguments as nodes, and `args` and `kwargs` with a `Slot` in place of each."""
        nodes: list[Node] = []

        def layout(value: Any) -> Any:
            if isinstance(value, Tensor):
                nodes.append(self.node(value))
                return ops.Slot(len(nodes) - 1)
            return tuple(map(layout, value)) if isinstance(value, list | tuple) else value

        return nodes, layout(self.args), tuple((name, layout(value)) for name, value in self.kwargs.items())

    def operand(self, value: Any, dtype: torch.dtype) -> Node:
        """A tensor or a Python number as a node of type `dtype`."""
        if isinstance(value, Tensor):
            return self.graph.cast(self.node(value), dtype)
        return self.graph.scalar(value, dtype)


Rule = Callable[[AtenCall], Node | Sequence[Node | None] | None]
