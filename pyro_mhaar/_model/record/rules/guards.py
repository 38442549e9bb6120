"""Guards: log-density terms that are minus infinity where a torch operation would raise an error.

Torch raises on a bad index or divisor, and where the model raises, its density is zero. A tape (the graph in
executable form) cannot raise, and a NaN can be lost in a comparison. So each such operation adds a term.
"""

import math

import torch
from torch import Tensor

from pyro_mhaar._model.program.graph import Node
from pyro_mhaar._model.record.memory import Memory


def _unless(failed: Tensor) -> Tensor:
    return torch.zeros_like(failed, dtype=torch.float64).masked_fill_(failed, -math.inf)


def _within(index: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return _unless((index < low) | (index > high))


def forbid(memory: Memory, failed: Node, error: type[Exception]) -> None:
    """Add a guard for an operation that raises `error` if any element of `failed` is true."""
    memory.guards.append((memory.graph.pointwise(_unless, [failed], torch.float64), error))


def require_index(memory: Memory, index: Node, low: int, high: int) -> None:
    """Add a guard that `low <= index <= high`, unless that is already known."""
    if not memory.ranges.of(index).within(low, high):
        graph = memory.graph
        operands = [index, graph.scalar(low, torch.long), graph.scalar(high, torch.long)]
        memory.guards.append((graph.pointwise(_within, operands, torch.float64), IndexError))
