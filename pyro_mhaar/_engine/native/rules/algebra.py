"""Rules for linear algebra: matrix products, Cholesky and LU factors, linear systems and exponentials.

Large matrices are left to torch, whose BLAS is faster.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._engine.native.formulas import X, call, is_nan
from pyro_mhaar._engine.native.graph import NativeGraph
from pyro_mhaar._engine.native.nodes import FLOAT, INTEGER, LANES, MASK
from pyro_mhaar._engine.native.tiling import LONG
from pyro_mhaar._engine.native.views import View

from .lowering import KINDS, Lowering
from .movement import permuted, sliced

# The number of multiplications above which torch's speed repays a callback.
_LARGE = 2e6
# The least size of each dimension in a product that goes to torch. BLAS gains little on thin matrices.
_THICK = 16
# The fewest elements of a matrix for a matrix-vector routine. A smaller product is better fused with its
# neighbours.
_SMALL = 200
# The runtime makes a matrix exponential from about 20 products, and torch from about a quarter as many.
_PRODUCTS_IN_EXP = 80


def _times_vector(graph: NativeGraph, matrix: View, vector: View) -> View | None:
    """A matrix-vector product by the routine that suits the matrix's layout, or None.

    A matrix that is fixed between calls may be copied once to a better layout, as when its rows are short.
    """
    (rows, inner), transposed = matrix.shape, permuted(graph, matrix, [1, 0])
    free = matrix.node.scope is graph.prepared and not matrix.dense and not transposed.dense
    short = matrix.node.scope is graph.prepared and inner < min(rows, 4 * LANES)
    # Long data go along the rows in a product and in its gradient, which then share one copy, and its tiles.
    long = matrix.node.scope is graph.prepared and max(rows, inner) >= LONG
    if rows > inner if long else rows >= LANES and (transposed.dense or free or short):
        return graph.routine("add_rows", FLOAT, (rows,), [transposed, vector], inner, rows)
    if long or inner >= LANES and (matrix.dense or free):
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
    """The lower Cholesky factor, and a flag of failure.

    Unlike torch's, the flag does not say where it failed.
    """
    graph, size, shape = to.graph, matrix.shape[-1], tuple(matrix.shape)
    if any(options.values()) or matrix.dtype != torch.float64 or size**3 > 2 * _LARGE:
        return None
    factor = graph.routine("cholesky", FLOAT, shape, [to.view(matrix)], math.prod(shape[:-2]), size)
    corner = sliced(graph, factor.reshaped((math.prod(shape[:-2]), size * size)), 1, 0, 1).reshaped(
        shape[:-2]
    )
    return [factor, graph.map(call("integer", is_nan(X)), INTEGER, corner.shape, corner)]


def _systems(
    to: Lowering, routine: str, result: Tensor, parts: Sequence[Tensor], columns: Tensor, *numbers: int
) -> View | None:
    """Solve for each column by a routine. The first of the `parts` is the matrix, and all have its batch."""
    graph, shape, size = to.graph, tuple(result.shape), result.shape[-2]
    if result.dtype != torch.float64 or size**2 * shape[-1] > 2 * _LARGE:
        return None
    order = [*range(len(shape) - 2), len(shape) - 1, len(shape) - 2]
    rows, views = permuted(graph, graph.expand(to.view(columns), shape), order), list(map(to.view, parts))
    if views[0].size > size * size:
        views = [graph.expand(view, (*shape[:-2], *view.shape[parts[0].dim() - 2 :])) for view in views]
    count = views[0].size // (size * size)
    if count == 1 and result.numel() * size > 2 * _LARGE:
        return None
    each = rows.size // (count * size)
    solved = graph.routine(routine, FLOAT, rows.shape, [*views, rows], count, size, each, *numbers)
    return permuted(graph, solved, order)


def _solve_lower(
    to: Lowering, result: Tensor, matrix: Tensor, columns: Tensor, **options: Any
) -> View | None:
    return _systems(to, "solve_lower", result, [matrix], columns) if options == {"upper": False} else None


def _lu_factor(to: Lowering, results: Sequence[Tensor], matrix: Tensor, **options: Any) -> list[View] | None:
    graph, (rows, size) = to.graph, matrix.shape[-2:]
    if options or rows != size or matrix.dtype != torch.float64 or size**3 > _LARGE:
        return None
    count, square = matrix.numel() // size**2, size**2
    packed = graph.routine("lu_factor", FLOAT, (count, square + size + 1), [to.view(matrix)], count, size)
    factors, *places = [
        sliced(graph, packed, 1, start, length).reshaped(result.shape)
        for result, start, length in zip(results, (0, square, square + size), (square, size, 1))
    ]
    return [factors, *[graph.map(call("integer", X), INTEGER, each.shape, each) for each in places]]


def _lu_solve(
    to: Lowering,
    result: Tensor,
    factors: Tensor,
    exchanges: Tensor,
    columns: Tensor,
    left: bool = True,
    adjoint: bool = False,
) -> View | None:
    return _systems(to, "lu_solve", result, [factors, exchanges], columns, int(adjoint)) if left else None


def _matrix_exp(to: Lowering, result: Tensor, matrix: Tensor) -> View | None:
    graph, size = to.graph, matrix.shape[-1]
    if matrix.dtype != torch.float64 or _PRODUCTS_IN_EXP * size**3 > _LARGE:
        return None
    count = matrix.numel() // size**2
    made = graph.routine("matrix_exp", FLOAT, (count, 2, size, size), [to.view(matrix)], count, size)
    return sliced(graph, made, 1, 0, 1).reshaped(result.shape)


#: Rules by operation. Each leaves large matrices to torch.
RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["mm", "bmm", "mv", "dot"], _product),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_lower,
    "linalg_lu_factor_ex": _lu_factor,
    "linalg_lu_solve": _lu_solve,
    "linalg_matrix_exp": _matrix_exp,
}


def _as_lower(
    matrix: Tensor, columns: Tensor, upper: bool, left: bool = True, unitriangular: bool = False
) -> Any:
    if unitriangular:
        unit = matrix.masked_fill(torch.eye(matrix.shape[-1], dtype=torch.bool, device=matrix.device), 1)
        return torch.linalg.solve_triangular(unit, columns, upper=upper, left=left)
    if left and not upper:
        return NotImplemented
    if not left:
        return torch.linalg.solve_triangular(matrix.mT, columns.mT, upper=not upper).mT
    return torch.linalg.solve_triangular(matrix.flip(-1, -2), columns.flip(-2), upper=False).flip(-2)


def _upper_factor(matrix: Tensor, upper: bool = False, check_errors: bool = False) -> Any:
    if check_errors or not upper:
        return NotImplemented
    factor, failed = torch.linalg.cholesky_ex(matrix.mT)
    return factor.mT, failed


def _cross(first: Tensor, second: Tensor, dim: int = -1) -> Tensor:
    return first.roll(-1, dim) * second.roll(1, dim) - first.roll(1, dim) * second.roll(-1, dim)


#: Rewrites into the cases that have rules, such as lower triangular systems.
REWRITES: dict[str, Callable[..., Any]] = {
    "linalg_solve_triangular": _as_lower,
    "linalg_cholesky_ex": _upper_factor,
    "linalg_cross": _cross,
    "trace": lambda matrix: matrix.diagonal().sum(),
}
