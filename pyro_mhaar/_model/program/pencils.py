"""Matrices that are combinations of constant ones with scalar coefficients, such as τ (D - ρ W).

Such a matrix need never be formed. Its product with a vector is a combination of constant products, which may
be sparse. If one change of basis makes all its parts diagonal, as it does for any definite pencil of two
(Golub and Van Loan, 2013, section 8.7), its determinant follows from eigenvalues that are computed once.
"""

import hashlib
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import operations as ops
from .graph import Cast, Const, Core, Expand, Graph, Node, Pointwise, Reshape, Take, positions

#: The fewest elements of a matrix that is analysed. A smaller one costs little as it is written.
FEWEST_ELEMENTS = 256
# The largest share of non-zeros in a sparse matrix. A look-up costs several times a dense multiplication.
_FULLEST = 0.125
# The most constant matrices in a combination. Each costs a product.
_MOST_PARTS = 4
# The most operations between a matrix and its constants. It stops the search early in a long recursion.
_DEEPEST = 16
# The largest relative size of what is left off the diagonal, for a matrix to count as diagonalised.
_OFF_DIAGONAL = 1e-10
# The number of spectra that are remembered. A model is traced several times, and reads each more than once.
_REMEMBERED = 8
_spectra: dict[bytes, tuple[Tensor, float] | None] = {}


class Pencil(NamedTuple):
    """`scale` times the sum of each coefficient times its float64 matrix. None stands for the number 1."""

    scale: Node | None
    parts: dict[Node | None, Tensor]

    @property
    def is_constant(self) -> bool:
        return self.scale is None and set(self.parts) == {None}

    @property
    def is_sparse(self) -> bool:
        return all(map(is_sparse, self.parts.values()))

    def map(self, function: Callable[[Tensor], Tensor]) -> "Pencil":
        return Pencil(self.scale, {key: function(matrix) for key, matrix in self.parts.items()})


def is_sparse(matrix: Tensor) -> bool:
    return int(matrix.count_nonzero()) <= _FULLEST * matrix.numel()


def _times(graph: Graph, first: Node | None, second: Node | None) -> Node | None:
    return graph.pointwise(torch.mul, [first, second], torch.float64) if first and second else first or second


def as_node(graph: Graph, pencil: Pencil, node_of: Callable[[Tensor], Node] | None = None) -> Node:
    """The combination as a float64 node, with `node_of(part)` in place of each constant part."""
    total = None
    for coefficient, part in pencil.parts.items():
        term = (node_of or graph.const)(part)
        term = _times(graph, coefficient, term) or term
        total = graph.pointwise(torch.add, [total, term], torch.float64) if total else term
    assert total is not None
    return _times(graph, pencil.scale, total) or total


def along_rows(graph: Graph, function: Callable, node: Node, dtype: torch.dtype = torch.float64) -> Node:
    """A reduction, such as `torch.sum`, of the node's last dimension."""
    run = ops.Bound(function, (ops.Slot(0),), (("dim", -1),))
    return graph.add(Core(run, (1,), 0), [node], node.shape[:-1], dtype)


def _combined(graph: Graph, scale: Node | None, parts: list[tuple[Node | None, Tensor]]) -> Pencil | None:
    found: dict[Node | None, Tensor] = {}
    for coefficient, matrix in parts:
        found[coefficient] = found[coefficient] + matrix if coefficient in found else matrix
    if len(found) == 1:
        return Pencil(_times(graph, scale, *found), {None: next(iter(found.values()))})
    return Pencil(scale, found) if len(found) <= _MOST_PARTS else None


def _product(graph: Graph, first: Pencil, second: Pencil, multiply: Callable) -> Pencil | None:
    pairs = itertools.product(first.parts.items(), second.parts.items())
    parts = [
        (_times(graph, *sorted([a, b], key=lambda node: node.id if node else 0)), multiply(left, right))
        for (a, left), (b, right) in pairs
    ]
    return _combined(graph, _times(graph, first.scale, second.scale), parts)


def _sum(graph: Graph, first: Pencil, second: Pencil) -> Pencil | None:
    if first.scale is second.scale:
        return _combined(graph, first.scale, [*first.parts.items(), *second.parts.items()])
    parts = [(_times(graph, each.scale, key), m) for each in (first, second) for key, m in each.parts.items()]
    return _combined(graph, None, parts)


def pencil_of(graph: Graph, node: Node, depth: int = 0) -> Pencil | None:
    """The node as a combination of constants of its own shape, or None if it is not seen to be one."""
    op, name = node.op, ops.name_of(node)
    if depth > _DEEPEST or node.dtype.is_complex:
        return None
    if isinstance(op, Const):
        return Pencil(None, {None: op.value.to("cpu", torch.float64)})
    if node.size == 1:
        scalar = graph.cast(graph.reshape(node, ()), torch.float64)
        return Pencil(scalar, {None: torch.ones(node.shape, dtype=torch.float64, device="cpu")})
    moves = isinstance(op, Reshape | Expand | Take) or isinstance(getattr(op, "run", None), Cast)
    plain = isinstance(op, Pointwise | Core) and not isinstance(op.run, ops.Bound)
    if not node.dtype.is_floating_point or not (moves or (plain and name in _ARITHMETIC)):
        return None
    args = []
    for arg in node.args:
        if (found := pencil_of(graph, arg, depth + 1)) is None:
            return None
        args.append(found)
    if isinstance(op, Reshape):
        return args[0].map(lambda matrix: matrix.reshape(node.shape))
    if isinstance(op, Take):
        index = torch.tensor(op.index, device="cpu")
        return args[0].map(lambda matrix: matrix.take(index).reshape(node.shape))
    found = args[0] if moves else _ARITHMETIC[name](graph, *args)
    return found and found.map(lambda matrix: matrix.expand(node.shape))


def _quotient(graph: Graph, first: Pencil, second: Pencil) -> Pencil | None:
    if len(second.parts) > 1:
        return None
    scale = second.scale and graph.pointwise(torch.reciprocal, [second.scale], torch.float64)
    return _product(graph, first, second._replace(scale=scale), torch.div)


_ARITHMETIC: dict[str, Callable[..., Pencil | None]] = {
    "add": _sum,
    "sub": lambda graph, first, second: _sum(graph, first, second.map(torch.neg)),
    "neg": lambda graph, first: first.map(torch.neg),
    "mul": lambda graph, first, second: _product(graph, first, second, torch.mul),
    "matmul": lambda graph, first, second: _product(graph, first, second, torch.matmul),
    "div": _quotient,
}


def _sparse_product(graph: Graph, matrix: Tensor, columns: Node) -> Node:
    """`matrix @ columns` by indexing. Rows are padded, in groups, to less than twice their non-zeros."""
    rows, places = matrix.nonzero().numpy().T
    values, counts = matrix.numpy()[rows, places], np.bincount(rows, minlength=len(matrix))
    starts, groups = counts.cumsum() - counts, np.ceil(np.log2(np.maximum(counts, 0.5)))
    cells, parts = positions(columns.shape), []
    for group in np.unique(groups):
        own = np.flatnonzero(groups == group)
        # A shorter row repeats its last entry, with a weight of zero.
        steps = np.arange(counts[own].max())[:, None]
        if not len(steps):
            parts.append(graph.expand(graph.scalar(0.0, torch.float64), (len(own), columns.shape[1])))
            continue
        entries = starts[own] + np.minimum(steps, counts[own] - 1)
        weights = torch.tensor((values[entries] * (steps < counts[own])).T[:, None], device="cpu")
        picked = graph.take(columns, cells[places[entries]].transpose(1, 2, 0))
        terms = graph.pointwise(torch.mul, [picked, graph.const(weights)], torch.float64)
        parts.append(along_rows(graph, torch.sum, terms))
    order = np.argsort(np.argsort(groups, kind="stable"))
    return graph.take(graph.join(parts), positions((len(matrix), columns.shape[1]))[order])


def product(graph: Graph, pencil: Pencil, columns: Node) -> Node:
    """The pencil `[row, inner]` times `columns` `[inner, column]`, in float64."""
    columns = graph.cast(columns, torch.float64)

    def times(matrix: Tensor) -> Node:
        if is_sparse(matrix):
            return _sparse_product(graph, matrix, columns)
        shape = len(matrix), columns.shape[1]
        return graph.add(Core(ops.matmul, (2, 2), 2), [graph.const(matrix), columns], shape, torch.float64)

    return as_node(graph, pencil, times)


def _definite_factor(matrices: Sequence[Tensor]) -> Tensor | None:
    """The Cholesky factor of the best-conditioned among some positive definite sums of the matrices."""
    best, ratio = None, 0.0
    scaled = [matrix / matrix.abs().max() * (-1 if matrix.trace() < 0 else 1) for matrix in matrices]
    for candidate in [*scaled, sum(scaled[1:], scaled[0])]:
        factor, failed = torch.linalg.cholesky_ex(candidate)
        # Pivots are compared with the diagonal, as a change of units does no harm.
        if not failed and (least := float((factor.diagonal() / candidate.diagonal().sqrt()).min())) > ratio:
            best, ratio = factor, least
        if ratio > 0.5:
            break
    return best


def _spectrum(matrices: Sequence[Tensor]) -> tuple[Tensor, float] | None:
    """The diagonals `[matrix, row]` of V'AV for symmetric matrices A, and -log det(V'V), or None.

    V makes them all diagonal. It whitens a definite sum of them, and then diagonalises another sum.
    """
    if (
        not all(matrix.isfinite().all() for matrix in matrices)
        or (factor := _definite_factor(matrices)) is None
    ):
        return None
    white = [ops.solve_lower(factor, ops.solve_lower(factor, matrix).mT) for matrix in matrices]
    if len(white) > 1:
        # Irrational weights, so that eigenvalues do not coincide by accident.
        mixed = sum(each / each.abs().max() * math.pi**-i for i, each in enumerate(white))
        vectors = torch.linalg.eigh(mixed).eigenvectors
        white = [vectors.mT @ each @ vectors for each in white]
        if any(
            (each - each.diagonal().diag()).abs().max() > _OFF_DIAGONAL * each.abs().max() for each in white
        ):
            return None
    return torch.stack([each.diagonal() for each in white]), 2 * float(factor.diagonal().log().sum())


def eigenvalues(graph: Graph, pencil: Pencil) -> tuple[Node, Node] | None:
    """For a symmetric pencil, values λ `[row]` and a constant c with det = exp(c) Π λ. None if none are found.

    The pencil is positive definite just where every λ is positive.
    """
    matrices = [matrix.contiguous() for matrix in pencil.parts.values()]
    digest = hashlib.sha256(str(matrices[0].shape).encode())
    for matrix in matrices:
        digest.update(matrix.numpy().data)
    spectrum = _spectra[key] if (key := digest.digest()) in _spectra else _spectrum(matrices)
    if len(_spectra) >= _REMEMBERED:
        _spectra.clear()
    _spectra[key] = spectrum
    if spectrum is None:
        return None
    values = as_node(graph, Pencil(pencil.scale, dict(zip(pencil.parts, spectrum[0]))))
    return values, graph.scalar(spectrum[1], torch.float64)
