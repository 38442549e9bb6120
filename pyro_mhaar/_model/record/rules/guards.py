"""Guards: log-density terms that are minus infinity where a torch operation would raise an error.

Torch raises on a bad index or divisor, and where the model raises, its density is zero. A tape (the graph in
executable form) cannot raise, and a NaN can be lost in a comparison. So each such operation adds a term.
"""

import math
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._model.program.graph import (
    Cast,
    Const,
    Expand,
    Join,
    Node,
    Pointwise,
    Reshape,
    Take,
    rounded_to_single,
)
from pyro_mhaar._model.record.memory import Memory

# Maximum number of operations that `value_range` looks back through. It bounds the cost; stopping early only
# adds a guard.
_DEPTH = 12
# The interval for a node about which nothing is known.
_ANY = (-math.inf, math.inf)


def _unless(failed: Tensor) -> Tensor:
    return torch.zeros_like(failed, dtype=torch.float64).masked_fill_(failed, -math.inf)


def _within(index: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return _unless((index < low) | (index > high))


def forbid(memory: Memory, failed: Node, error: type[Exception]) -> None:
    """Add a guard for an operation that raises `error` if any element of `failed` is true."""
    memory.guards.append((memory.graph.pointwise(_unless, [failed], torch.float64), error))


def require_index(memory: Memory, index: Node, low: int, high: int) -> None:
    """Add a guard that `low <= index <= high`, unless that is already known."""
    least, most = value_range(memory, index)
    if least < low or most > high:
        graph = memory.graph
        operands = [index, graph.scalar(low, torch.long), graph.scalar(high, torch.long)]
        memory.guards.append((graph.pointwise(_within, operands, torch.float64), IndexError))


def value_range(memory: Memory, node: Node, depth: int = _DEPTH) -> tuple[float, float]:
    """Bounds on a node's elements, by simple interval arithmetic. They can show that no guard is needed."""
    op: Any = node.op
    if node in memory.ranges:
        return memory.ranges[node]
    if node.dtype == torch.bool:
        return 0, 1
    if isinstance(op, Const):
        return (
            (op.value.min().item(), op.value.max().item())
            if node.size and not node.dtype.is_complex
            else _ANY
        )
    run = op.run if isinstance(op, Pointwise) else None
    moves = isinstance(op, Reshape | Take | Expand | Join) or (
        isinstance(run, Cast) and node.dtype.itemsize >= 4
    )
    if not depth or not (moves or run in (torch.add, torch.sub, torch.mul, torch.where, rounded_to_single)):
        return _ANY
    parts = [value_range(memory, arg, depth - 1) for arg in node.args[run is torch.where :]]
    if run in (torch.add, torch.sub, torch.mul):
        ends = [
            a + b if run is torch.add else a - b if run is torch.sub else a * b
            for a in parts[0]
            for b in parts[1]
        ]
        return _ANY if any(map(math.isnan, ends)) else (min(ends), max(ends))
    low, high = min(part[0] for part in parts), max(part[1] for part in parts)
    return (
        (low, high)
        if node.dtype.is_floating_point
        else (low // 1 if low > -math.inf else low, high if high >= 0 else 0)
    )
