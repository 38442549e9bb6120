"""Structural hashes of a graph's elements, equal where the same operations are applied to the same values."""

from collections.abc import Sequence

import numpy as np
import torch

from . import operations
from .graph import Call, Const, Core, Expand, Join, Node, Pointwise, Reshape, Take, ancestors, positions


def mixed(*parts: np.ndarray | int) -> np.ndarray:
    """An elementwise 64-bit hash of the parts, which broadcast."""
    total = np.zeros(1, np.uint64)
    for part in parts:
        total = (total + np.asarray(part).astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        total = (total ^ total >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9)
        total ^= total >> np.uint64(29)
    return total.reshape(np.broadcast_shapes(*map(np.shape, parts)))


def _folded(prints: np.ndarray, rank: int) -> np.ndarray:
    """One hash for all the elements in the last `rank` dimensions."""
    split = prints.ndim - rank
    return mixed(prints, positions(prints.shape[split:])).sum(tuple(range(split, prints.ndim)), np.uint64)


def _of_core(node: Node, args: list[np.ndarray]) -> np.ndarray:
    op = node.op
    if op.run is operations.matmul:
        return mixed(_folded(args[0], 1)[..., None], _folded(args[1].swapaxes(-1, -2), 1)[..., None, :])
    if op.run is operations.lookup:
        return mixed(_folded(args[0].swapaxes(-1, -2), 1)[..., None, :], args[1][..., None], 0)
    batch = mixed(hash(op), *map(_folded, args, op.ranks))
    return mixed(
        batch.reshape(batch.shape + (1,) * op.rank), positions(node.shape[len(node.shape) - op.rank :])
    )


def _of(node: Node, args: list[np.ndarray]) -> np.ndarray:
    op = node.op
    if isinstance(op, Const) and not node.dtype.is_complex:
        return mixed(op.value.to(torch.float64).numpy(force=True).view(np.uint64))
    if isinstance(op, Reshape):
        return args[0].reshape(node.shape)
    if isinstance(op, Expand):
        return args[0]
    if isinstance(op, Take):
        return args[0].ravel()[op.index].reshape(node.shape)
    if isinstance(op, Join):
        return np.concatenate([arg.ravel() for arg in args])
    if isinstance(op, Pointwise):
        return mixed(hash(op), *args)
    if isinstance(op, Core):
        return _of_core(node, args)
    if isinstance(op, Call):
        return fingerprints([op.output], dict(zip(op.inputs, args)))[0]
    return mixed(node.id, positions(node.shape))


def fingerprints(outputs: Sequence[Node], known: dict[Node, np.ndarray]) -> list[np.ndarray]:
    """The hash of each element of each output.

    `known` has the hashes of some inputs, and gains those computed here. Every element of any other input
    gets a hash of its own.
    """
    for node in ancestors(outputs, known):
        if node not in known:
            known[node] = np.broadcast_to(_of(node, [known[arg] for arg in node.args]), node.shape)
    return [known[node] for node in outputs]
