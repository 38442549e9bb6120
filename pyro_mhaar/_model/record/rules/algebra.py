"""Lowering rules for matrix products, Cholesky factorisation and triangular solves."""

import torch
from torch import Tensor

from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.graph import Const, Core, Node, positions

from .call import AtenCall, Rule

# Maximum number of non-zeros in any row of a constant matrix that is treated as sparse. Each adds a look-up
# and a product.
_MOST_ENTRIES = 8
# Largest fraction of non-zeros in any such row. A heuristic: fuller rows leave little independence to expose.
_FULLEST = 0.34


def _by_index(call: AtenCall, design: Tensor, effects: Node) -> Node | None:
    """`design @ effects` by indexing, so that each row reads only its own effects. None unless sparse."""
    graph, used = call.graph, design != 0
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


def _product(call: AtenCall, first: Tensor, second: Tensor) -> Node:
    left, right = call.graph.with_rank(call.node(first), max(first.dim(), 2)), call.node(second)
    if second.dim() == 1:
        right = call.graph.reshape(right, (*right.shape, 1))
    if isinstance(left.op, Const) and len(left.shape) == len(right.shape) == 2 and left.size:
        if indexed := _by_index(call, left.op.value, right):
            return call.graph.reshape(indexed, call.result.shape)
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


def _linalg_cholesky_ex(call: AtenCall) -> list[Node | None] | None:
    if call.kwargs.get("upper"):
        return None
    matrix = call.node(call.args[0])
    factor = call.graph.add(Core(ops.cholesky, (2,), 2), [matrix], matrix.shape, matrix.dtype)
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
    "linalg_cholesky_ex": _linalg_cholesky_ex,
    "linalg_solve_triangular": _linalg_solve_triangular,
}
