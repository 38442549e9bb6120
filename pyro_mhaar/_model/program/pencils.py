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
from .graph import Cast, Const, Core, Expand, Graph, Join, Node, Pointwise, Reshape, Take, positions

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
# A Cholesky factor whose least relative pivot is above this is good enough that no other is tried.
_WELL_CONDITIONED = 0.5
# Below this, whitening by the factor would lose half the digits of the eigenvalues.
_NEARLY_SINGULAR = 1e-4
# The number of spectra that are remembered. A model is traced several times, and reads each more than once.
_REMEMBERED = 8
_spectra: dict[bytes, tuple[list[Tensor], float] | None] = {}


class Pencil(NamedTuple):
    """`scale` times the sum of each coefficient times its float64 matrix. None stands for the number 1."""

    scale: Node | None
    parts: dict[Node | None, Tensor]

    @property
    def is_sparse(self) -> bool:
        return all(int(part.count_nonzero()) <= _FULLEST * part.numel() for part in self.parts.values())

    @property
    def varies(self) -> bool:
        return self.scale is not None or len(self.parts) > 1

    def map(self, function: Callable[[Tensor], Tensor]) -> "Pencil":
        return Pencil(self.scale, {key: function(matrix) for key, matrix in self.parts.items()})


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
    """A reduction, such as `torch.sum`, of the node's last dimension. Or `torch.cumsum` along it."""
    run, scans = ops.Bound(function, (ops.Slot(0),), (("dim", -1),)), function is torch.cumsum
    return graph.add(Core(run, (1,), int(scans)), [node], node.shape if scans else node.shape[:-1], dtype)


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


def _joined(graph: Graph, pieces: Sequence[Pencil]) -> Pencil | None:
    """The pieces, flattened and put end to end."""
    ends = np.cumsum([0] + [next(iter(piece.parts.values())).numel() for piece in pieces]).tolist()
    parts = [
        (_times(graph, piece.scale, key), torch.constant_pad_nd(part.flatten(), (start, ends[-1] - end)))
        for piece, start, end in zip(pieces, ends, ends[1:])
        for key, part in piece.parts.items()
    ]
    return _combined(graph, None, [(key, part) for key, part in parts if part.any()] or parts)


def pencil_of(graph: Graph, node: Node) -> Pencil | None:
    """The node as a combination of constants of its own shape, or None if it is not seen to be one."""
    known: dict[Node, Pencil] = {}

    def visit(node: Node, depth: int) -> Pencil | None:
        if node in known:
            return known[node]
        is_leaf = isinstance(node.op, Const) or node.size == 1
        if depth > _DEEPEST or not (is_leaf or _has_rule(node)):
            return None
        args = []
        for arg in () if is_leaf else node.args:
            if (found := visit(arg, depth + 1)) is None:
                return None
            args.append(found)
        if node.dtype.is_complex or (found := _from_arguments(graph, node, args)) is None:
            return None
        return known.setdefault(node, found)

    return visit(node, 0)


def _has_rule(node: Node) -> bool:
    op = node.op
    if not node.dtype.is_floating_point:
        return False
    if isinstance(op, Pointwise | Core):
        return isinstance(op.run, Cast) or (
            not isinstance(op.run, ops.Bound) and ops.name_of(node) in _ARITHMETIC
        )
    return isinstance(op, Reshape | Expand | Take) or (
        isinstance(op, Join) and len(node.args) <= 2 * _MOST_PARTS
    )


def _from_arguments(graph: Graph, node: Node, args: Sequence[Pencil]) -> Pencil | None:
    op = node.op
    if isinstance(op, Const):
        return Pencil(None, {None: op.value.to("cpu", torch.float64)})
    if node.size == 1:
        scalar = graph.cast(graph.reshape(node, ()), torch.float64)
        return Pencil(scalar, {None: torch.ones(node.shape, dtype=torch.float64, device="cpu")})
    if isinstance(op, Join):
        return _joined(graph, args)
    if isinstance(op, Reshape):
        return args[0].map(lambda matrix: matrix.reshape(node.shape))
    if isinstance(op, Take):
        index = torch.tensor(op.index, device="cpu")
        return args[0].map(lambda matrix: matrix.take(index).reshape(node.shape))
    found = rule(graph, *args) if (rule := _ARITHMETIC.get(ops.name_of(node))) else args[0]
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
    """A sparse pencil `[row, inner]` times `columns` `[inner, column]`, in float64."""
    columns = graph.cast(columns, torch.float64)
    return as_node(graph, pencil, lambda matrix: _sparse_product(graph, matrix, columns))


def _definite_sum(matrices: Sequence[Tensor]) -> tuple[Tensor, list[float]] | None:
    """The Cholesky factor and weights of the best-conditioned of some definite sums of the matrices."""
    best, ratio = None, 0.0
    scales = [math.copysign(1 / float(each.abs().max() or 1), each.trace()) for each in matrices]
    for weights in np.diag(scales).tolist() + [scales] * (len(scales) > 1):
        total = torch.stack([weight * each for weight, each in zip(weights, matrices) if weight]).sum(0)
        factor, failed = torch.linalg.cholesky_ex(total)
        # Pivots are compared with the diagonal, as a change of units does no harm.
        if not failed and (least := float((factor.diagonal() / total.diagonal().sqrt()).min())) > ratio:
            best, ratio = (factor, weights), least
        if ratio > _WELL_CONDITIONED:
            break
    return best if ratio > _NEARLY_SINGULAR or len(matrices) == 1 else None


def _spectrum(matrices: Sequence[Tensor]) -> tuple[list[Tensor], float] | None:
    """The diagonal of V'AV for each symmetric matrix A, and -log det(V'V). None if no such V is found.

    V makes them all diagonal. It turns a definite sum of them into the identity, and then rotates.
    """
    if not all(each.isfinite().all() for each in matrices) or (found := _definite_sum(matrices)) is None:
        return None
    factor, weights = found
    # That sum determines one matrix from the others.
    last = int(np.flatnonzero(weights)[0])
    others = [each for i, each in enumerate(matrices) if i != last]
    white = [ops.solve_lower(factor, ops.solve_lower(factor, each).mT) for each in others]
    if len(white) > 1:
        # Irrational weights, so that eigenvalues do not coincide by accident.
        mixed = torch.stack([each / each.abs().max() * math.pi**-i for i, each in enumerate(white)]).sum(0)
        vectors = torch.linalg.eigh(mixed.nan_to_num(0.0)).eigenvectors
        white = [vectors.mT @ each @ vectors for each in white]
        if any(
            (each - each.diagonal().diag()).abs().max() > _OFF_DIAGONAL * each.abs().max() for each in white
        ):
            return None
    rows = [each.diagonal() if len(white) > 1 else torch.linalg.eigvalsh(each) for each in white]
    rest = torch.ones_like(factor[0])
    for weight, row in zip(weights[:last] + weights[last + 1 :], rows):
        rest = rest - weight * row
    rows.insert(last, rest / weights[last])
    return rows, 2 * float(factor.diagonal().log().sum())


def eigenvalues(graph: Graph, pencil: Pencil) -> tuple[Node, Node] | None:
    """For a symmetric pencil, values λ `[row]` and a constant c with det = exp(c) Π λ, or None.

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
