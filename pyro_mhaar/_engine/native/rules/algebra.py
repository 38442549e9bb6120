"""Products, Cholesky factors and triangular systems. Large ones are left to torch, whose BLAS is faster."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._engine.native.graph import Graph
from pyro_mhaar._engine.native.nodes import FLOAT, INTEGER, LANES, MASK
from pyro_mhaar._engine.native.views import View

from .lowering import KINDS, Lowering
from .movement import permuted, sliced

# Multiplications, and the least size, from which a call to torch pays.
_LARGE, _THICK = 2e6, 16
# A smaller product is better fused with what comes before and after it.
_SMALL = 200


def _times_vector(graph: Graph, matrix: View, vector: View) -> View | None:
    """A matrix is read as it lies. One that stays the same is laid out once, if its rows are short."""
    (rows, inner), turned = matrix.shape, permuted(graph, matrix, [1, 0])
    free = matrix.node.scope is graph.prepared and not matrix.dense and not turned.dense
    short = matrix.node.scope is graph.prepared and inner < min(rows, 4 * LANES)
    if rows >= LANES and (turned.dense or free or short):
        return graph.routine("add_rows", FLOAT, (rows,), [turned, vector], inner, rows)
    if inner >= LANES and (matrix.dense or free):
        return graph.routine("dot_rows", FLOAT, (rows,), [matrix, vector], rows, inner)
    return None


def _product(to: Lowering, result: Tensor, left: Tensor, right: Tensor) -> View | None:
    batch, (rows, inner), columns = (
        left.shape[:-2],
        (1, *left.shape)[-2:],
        right.shape[-1] if right.dim() > 1 else 1,
    )
    if KINDS[result.dtype] == MASK or (
        min(rows, inner, columns) >= _THICK and rows * inner * columns > _LARGE
    ):
        return None
    graph, shape = to.graph, (*batch, rows, inner, columns)
    if result.dtype == torch.float64 and math.prod(batch) == min(rows, columns) == 1:
        matrix, vector = to.view(left).reshaped((rows, inner)), to.view(right).reshaped((inner, columns))
        if rows == 1:
            matrix, vector = permuted(graph, vector, [1, 0]), matrix
        if matrix.size >= _SMALL and result.numel() > 1 and (made := _times_vector(graph, matrix, vector)):
            return made.reshaped(result.shape)
    factors = (
        to.view(left).reshaped((*batch, rows, inner, 1)),
        to.view(right).reshaped((*batch, 1, inner, columns)),
    )
    total = graph.reduce(
        "sum", [graph.expand(each, shape) for each in factors], [len(shape) - 2], tuple(result.shape)
    )
    return to.narrowed(total, result.dtype)


def _cholesky(
    to: Lowering, results: tuple[Tensor, Tensor], matrix: Tensor, **options: Any
) -> list[View] | None:
    """The second result says only whether it failed."""
    graph, size, shape = to.graph, matrix.shape[-1], tuple(matrix.shape)
    if any(options.values()) or matrix.dtype != torch.float64 or size**3 > 2 * _LARGE:
        return None
    factor = graph.routine("cholesky", FLOAT, shape, [to.view(matrix)], math.prod(shape[:-2]), size)
    corner = sliced(graph, factor.reshaped((math.prod(shape[:-2]), size * size)), 1, 0, 1).reshaped(
        shape[:-2]
    )
    return [factor, graph.map("-({0} != {0})", INTEGER, corner.shape, corner)]


def _solve_lower(
    to: Lowering, result: Tensor, matrix: Tensor, columns: Tensor, **options: Any
) -> View | None:
    graph, shape, size = to.graph, tuple(result.shape), matrix.shape[-1]
    if options != {"upper": False} or result.dtype != torch.float64 or result.numel() * size > 2 * _LARGE:
        return None
    order = [*range(len(shape) - 2), len(shape) - 1, len(shape) - 2]
    rows, matrices = permuted(graph, graph.expand(to.view(columns), shape), order), to.view(matrix)
    if matrices.size > size * size:
        matrices = graph.expand(matrices, (*shape[:-1], size))
    count = matrices.size // (size * size)
    solved = graph.routine(
        "solve_lower", FLOAT, rows.shape, [matrices, rows], count, size, rows.size // (count * size)
    )
    return permuted(graph, solved, order)


RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["mm", "bmm", "mv", "dot"], _product),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_lower,
}


def _as_lower(
    matrix: Tensor, columns: Tensor, upper: bool, left: bool = True, unitriangular: bool = False
) -> Any:
    if unitriangular or (left and not upper):
        return NotImplemented
    if not left:
        return torch.linalg.solve_triangular(matrix.mT, columns.mT, upper=not upper).mT
    return torch.linalg.solve_triangular(matrix.flip(-1, -2), columns.flip(-2), upper=False).flip(-2)


REWRITES: dict[str, Callable[..., Any]] = {"linalg_solve_triangular": _as_lower}
