"""Computes functions of the draws: in batches from a recorded replay of the model, or else draw by draw."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._jump.padding import corner, filler
from pyro_mhaar._model.program.assembly import Flat, build_tape
from pyro_mhaar._model.program.graph import Node, ancestors
from pyro_mhaar._model.record.memory import Escape

from .finished import FinishedRun

#: Some draws' numbers `[row]`, and values for them `[row, ...]` by name.
Piece = tuple[Tensor, dict[str, Tensor]]

# The most elements that a batch should compute. It trades memory for the overhead of each call.
_WORK = 2**24
# The fewest draws in a batch. The steps of a long recursion are small, so their overhead is what counts.
_FEWEST = 16
# Results are computed on the CPU, since ArviZ takes NumPy arrays.
_HOST = torch.device("cpu")


def evaluate(
    nodes: Sequence[Node],
    leaves: Mapping[str, Node],
    run: FinishedRun,
    rows: Tensor,
    batch: Node | None = None,
) -> list[Tensor]:
    """The nodes' values `[row, ...]` at the draws `rows`. Random nodes get their batch shape by `batch`."""
    read = set(ancestors(nodes))
    leaves = {name: leaf for name, leaf in leaves.items() if leaf in read}
    # The first column is for `batch`, and keeps the input from being empty.
    ends = np.cumsum([1] + [leaf.size for leaf in leaves.values()])
    bindings = {leaf: (0, np.arange(ends[i], ends[i + 1])) for i, leaf in enumerate(leaves.values())}
    if batch:
        bindings[batch] = 0, np.arange(1)
    tape = build_tape([Flat(nodes)], bindings, [int(ends[-1])], _HOST)
    sizes = [node.size for node in nodes]
    flat = torch.empty(len(rows), sum(sizes), dtype=torch.float64, device=_HOST)
    at_once = max(_FEWEST, _WORK // (tape.work + int(ends[-1]) + sum(sizes)))
    for part, out in zip(rows.split(at_once), flat.split(at_once)):
        values = [run.draws[name][part][:, *corner(leaf.shape)] for name, leaf in leaves.items()]
        columns = [value.reshape(len(part), -1).double() for value in values]
        out[:] = tape(torch.cat([flat.new_zeros(len(part), 1), *columns], 1))[0]
    return [
        part.reshape(len(rows), *node.shape).to(node.dtype) for node, part in zip(nodes, flat.split(sizes, 1))
    ]


def confirm(recorded: Sequence[Tensor], plain: Sequence[Tensor]) -> None:
    """Raise `Escape` unless a recording gives what the model itself does. It may have missed a dependence."""
    if [each.shape for each in recorded] != [each.shape for each in plain]:
        raise Escape
    for ours, theirs in zip(recorded, plain):
        if not torch.allclose(ours.double(), theirs.cpu().double(), rtol=1e-4, atol=1e-6, equal_nan=True):
            raise Escape


def joined(pieces: Iterable[Piece], count: int, with_nan: bool) -> dict[str, Tensor]:
    """The pieces as `[draw, ...]` by name. Varying sizes are padded: integers with -1, unless `with_nan`."""
    by_name = defaultdict(list)
    for rows, values in pieces:
        for name, value in values.items():
            by_name[name].append((rows, value))
    whole = {}
    for name, parts in by_name.items():
        first, shapes = parts[0][1], {value.shape[1:] for _, value in parts}
        if len(first) == count:
            whole[name] = first
            continue
        padded = len(shapes) > 1 or sum(len(rows) for rows, _ in parts) < count
        dtype = functools.reduce(torch.promote_types, {value.dtype for _, value in parts})
        if padded and (with_nan or dtype == torch.bool):
            dtype = torch.promote_types(dtype, torch.float64)
        blank = filler(dtype) if padded else 0
        whole[name] = torch.full((count, *map(max, zip(*shapes))), blank, dtype=dtype, device=_HOST)
        for rows, value in parts:
            whole[name][:, *corner(value.shape[1:])][rows] = value.to(dtype)
    return whole
