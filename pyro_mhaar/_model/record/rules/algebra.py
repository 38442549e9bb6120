"""Lowering rules for matrix products, Cholesky factorisation, determinants and triangular solves.

Where a matrix is a combination of constant ones, as `pencils` finds, they avoid forming or factoring it.
"""

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program import pencils
from pyro_mhaar._model.program.graph import Const, Core, Graph, Node, Take, positions

from .call import AtenCall, Rule

# Maximum number of non-zeros in any row of a constant matrix that is treated as sparse. Each adds a look-up
# and a product.
_MOST_ENTRIES = 8
# Largest fraction of non-zeros in any such row. A heuristic: fuller rows leave little independence to expose.
_FULLEST = 0.34
# The fewest elements of any other matrix that is treated as sparse. A smaller dense product is as fast.
_FEWEST_SPARSE = 4096


def _by_index(graph: Graph, design: Tensor, effects: Node) -> Node | None:
    """`design @ effects` by indexing, so that each row reads only its own effects. None unless sparse."""
    used = design != 0
    width = int(used.sum(1).max())
    if not 0 < width <= min(_MOST_ENTRIES, _FULLEST * design.shape[1]):
        return None
    # A shorter row repeats its first column, with a weight of zero.
    order = used.byte().argsort(dim=1, descending=True, stable=True)[:, :width]
    weights, columns = design.gather(1, order), torch.where(used.gather(1, order), order, order[:, :1])
    cells, total = positions(effects.shape), None
    for weight, column in zip(weights.mT, columns.mT.cpu().numpy()):
        term = graph.pointwise(
            torch.mul, [graph.take(effects, cells[column]), graph.const(weight[:, None])], design.dtype
        )
        total = graph.pointwise(torch.add, [total, term], design.dtype) if total else term
    return total


def large_pencil(graph: Graph, matrix: Node) -> pencils.Pencil | None:
    """One large matrix as a combination of constants, or None. It may be repeated over a batch."""
    shape = matrix.shape[-2:]
    if len(shape) < 2 or min(shape) < 2 or shape[0] * shape[1] < pencils.FEWEST_ELEMENTS:
        return None
    if not matrix.dtype.is_floating_point or (found := pencils.pencil_of(graph, matrix)) is None:
        return None
    if not all(part.isfinite().all() for part in found.parts.values()):
        return None
    first = (0,) * (len(matrix.shape) - 2)
    if first and not all((part == part[first]).all() for part in found.parts.values()):
        return None
    return found.map(lambda part: part[first])


def _by_structure(graph: Graph, left: Node, right: Node) -> Node | None:
    """The product of two matrices, if one is a sparse constant or a combination of them. Else None."""
    if len(left.shape) != 2 or len(right.shape) != 2:
        return None
    first, second = (
        large_pencil(graph, each) if each.size >= _FEWEST_SPARSE else None for each in (left, right)
    )
    if first and second and left.shape == right.shape:
        # The product is such a combination too, so it is kept in a form in which that can be seen.
        return graph.add(Core(ops.matmul, (2, 2), 2), [left, right], left.shape, left.dtype)
    if isinstance(left.op, Const) and left.size and (indexed := _by_index(graph, left.op.value, right)):
        return indexed
    if first and first.is_sparse:
        return pencils.product(graph, first, right)
    if second and second.is_sparse:
        return graph.permute(pencils.product(graph, second.map(torch.t), graph.permute(left, [1, 0])), [1, 0])
    return None


def _product(call: AtenCall, first: Tensor, second: Tensor) -> Node:
    left, right = call.graph.with_rank(call.node(first), max(first.dim(), 2)), call.node(second)
    if second.dim() == 1:
        right = call.graph.reshape(right, (*right.shape, 1))
    if combined := _by_structure(call.graph, left, right):
        return call.graph.reshape(call.graph.cast(combined, first.dtype), call.result.shape)
    shape = left.shape[:-1] + right.shape[-1:]
    product = call.graph.add(Core(ops.matmul, (2, 2), 2), [left, right], shape, first.dtype)
    return call.graph.reshape(product, call.result.shape)


def _mm(call: AtenCall) -> Node:
    return _product(call, *call.args)


def _addmm(call: AtenCall) -> Node | None:
    if call.kwargs:
        return None
    operands = [call.node(call.args[0]), _product(call, *call.args[1:])]
    return call.graph.pointwise(torch.add, operands, call.result.dtype)


def _eigenvalues(graph: Graph, matrix: Node, lower: bool) -> tuple[Node, Node] | None:
    """As `pencils.eigenvalues`, for a symmetric matrix, or one whose `lower` triangle alone is read."""
    if len(matrix.shape) != 2 or not (found := large_pencil(graph, matrix)):
        return None
    if lower:
        found = found.map(lambda part: part.tril() + part.tril(-1).mT)
    elif not all(torch.equal(part, part.mT) for part in found.parts.values()):
        return None
    return pencils.eigenvalues(graph, found)


def _log_determinant(graph: Graph, values: Node, constant: Node) -> Node:
    logs = graph.pointwise(torch.log, [values], torch.float64)
    return graph.pointwise(torch.add, [pencils.along_rows(graph, torch.sum, logs), constant], torch.float64)


def _sum(call: AtenCall) -> Node | None:
    """The sum of the logarithms of a Cholesky factor's diagonal, which is half the log-determinant."""
    graph, logs = call.graph, call.node(call.args[0])
    if call.result.numel() != 1 or ops.name_of(logs) != "log" or not isinstance(logs.args[0].op, Take):
        return None
    index, (factor,) = logs.args[0].op.index, logs.args[0].args
    if getattr(factor.op, "run", None) is not ops.cholesky or len(index) != factor.shape[-1]:
        return None
    if not np.array_equal(index, np.arange(len(index)) * (len(index) + 1)):
        return None
    if (found := _eigenvalues(graph, factor.args[0], lower=True)) is None:
        return None
    return graph.pointwise(
        torch.mul, [_log_determinant(graph, *found), graph.scalar(0.5, torch.float64)], torch.float64
    )


def _linalg_slogdet(call: AtenCall) -> list[Node | None] | None:
    graph = call.graph
    if (found := _eigenvalues(graph, call.node(call.args[0]), lower=False)) is None:
        return None
    signs, sizes = (graph.pointwise(run, found[:1], torch.float64) for run in (torch.sign, torch.abs))
    return [pencils.along_rows(graph, torch.prod, signs), _log_determinant(graph, sizes, found[1])]


def _linalg_cholesky_ex(call: AtenCall) -> list[Node | None] | None:
    if call.kwargs.get("upper"):
        return None
    matrix = call.node(call.args[0])
    factor = call.graph.add(Core(ops.cholesky, (2,), 2), [matrix], matrix.shape, matrix.dtype)
    if found := _eigenvalues(call.graph, matrix, lower=True):
        positive = call.graph.pointwise(
            torch.gt, [found[0], call.graph.scalar(0.0, torch.float64)], torch.bool
        )
        definite = pencils.along_rows(call.graph, torch.all, positive, torch.bool)
        return [factor, call.graph.pointwise(torch.logical_not, [definite], torch.bool)]
    diagonal = call.graph.take(factor, positions(matrix.shape)[..., 0, 0])
    return [factor, call.graph.pointwise(torch.isnan, [diagonal], torch.bool)]


def _linalg_solve_triangular(call: AtenCall) -> Node | None:
    if call.kwargs != {"upper": False}:
        return None
    nodes = [call.graph.with_rank(call.node(arg), call.result.dim()) for arg in call.args]
    return call.graph.add(Core(ops.solve_lower, (2, 2), 2), nodes, call.result.shape, call.result.dtype)


#: The rule for each ATen operation, by name.
RULES: dict[str, Rule] = {
    **dict.fromkeys(["mm", "bmm", "mv", "dot"], _mm),
    **dict.fromkeys(["addmm", "addmv", "baddbmm"], _addmm),
    "sum": _sum,
    "_linalg_slogdet": _linalg_slogdet,
    "linalg_cholesky_ex": _linalg_cholesky_ex,
    "linalg_solve_triangular": _linalg_solve_triangular,
}
