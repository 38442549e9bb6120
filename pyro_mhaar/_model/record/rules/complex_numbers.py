"""Lowering rules that rewrite complex arithmetic and short Fourier transforms in real numbers.

The engines compile real arithmetic. A complex result is a node that pairs its real and imaginary parts, and
the next rule unpacks them again. So code that starts and ends with real numbers, such as a cosine transform,
leaves no complex node in a tape.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.graph import (
    Cast,
    Const,
    Core,
    Expand,
    Graph,
    Join,
    Node,
    Pointwise,
    Reshape,
    Take,
    positions,
)

from .call import AtenCall, Rule

# A Fourier transform of up to this length is a matrix product. A longer one is quicker as torch's FFT.
_LONGEST_BY_MATRIX = 256


def _parts(graph: Graph, node: Node) -> tuple[Node, Node]:
    """The real and the imaginary part."""
    op, dtype = node.op, node.dtype.to_real()
    if not node.dtype.is_complex:
        return node, graph.expand(graph.scalar(0, dtype), node.shape)
    if isinstance(op, Const):
        return graph.const(op.value.real), graph.const(op.value.resolve_conj().imag)
    if op == Pointwise(torch.complex):
        parts = [graph.expand(arg, node.shape) for arg in node.args]
    elif op == Pointwise(Cast(node.dtype)):
        parts = [graph.cast(part, dtype) for part in _parts(graph, node.args[0])]
    elif isinstance(op, Reshape | Take | Expand | Join):
        sides = zip(*[_parts(graph, arg) for arg in node.args])
        parts = [graph.add(op, args, node.shape, dtype) for args in sides]
    else:
        parts = [graph.pointwise(part, [node], dtype) for part in (torch.real, torch.imag)]
    return parts[0], parts[1]


def _paired(graph: Graph, real: Node, imaginary: Node) -> Node:
    return graph.pointwise(torch.complex, [real, imaginary], real.dtype.to_complex())


def _view_as_real(graph: Graph, node: Node) -> Node:
    index = positions(node.shape)[..., None] + np.array([0, node.size])
    return graph.take(graph.join(_parts(graph, node)), index)


def _view_as_complex(graph: Graph, node: Node) -> Node:
    index = positions(node.shape)
    return _paired(graph, graph.take(node, index[..., 0]), graph.take(node, index[..., 1]))


def _conjugate(graph: Graph, node: Node) -> Node:
    real, imaginary = _parts(graph, node)
    return _paired(graph, real, graph.pointwise(torch.neg, [imaginary], imaginary.dtype))


#: The views that share memory in a way that strides do not describe, each with the node of its result.
VIEWS = {"view_as_real": _view_as_real, "view_as_complex": _view_as_complex, "_conj": _conjugate}


def _arithmetic(call: AtenCall) -> Node | None:
    """The rule for complex sums, differences and products."""
    graph, dtype = call.graph, call.result.dtype
    if not dtype.is_complex or len(call.args) != 2 or call.kwargs:
        return None
    (a, b), (c, d) = (_parts(graph, call.operand(arg, dtype)) for arg in call.args)

    def apply(run: Any, *operands: Node) -> Node:
        return graph.pointwise(run, operands, dtype.to_real())

    if call.name != "mul":
        run = getattr(torch, call.name)
        return _paired(graph, apply(run, a, c), apply(run, b, d))
    real = apply(torch.sub, apply(torch.mul, a, c), apply(torch.mul, b, d))
    return _paired(graph, real, apply(torch.add, apply(torch.mul, a, d), apply(torch.mul, b, c)))


def _fourier(call: AtenCall) -> Node | None:
    """A discrete Fourier transform as a real matrix product. The matrix is the transform of unit vectors."""
    graph, (signal, dims, *options) = call.graph, call.args
    if len(dims) != 1 or max(signal.shape[dims[0]], call.result.shape[dims[0]]) > _LONGEST_BY_MATRIX:
        return None
    order = [dim for dim in range(signal.dim()) if dim != dims[0] % signal.dim()] + [dims[0] % signal.dim()]
    length, dtype = signal.shape[dims[0]], signal.dtype.to_real()
    units = torch.eye(length, dtype=torch.float64, device="cpu")
    rows = [graph.permute(part, order) for part in _parts(graph, call.node(signal))]
    if signal.is_complex():
        units = torch.cat([units + 0j, units * 1j])
        index = positions(rows[0].shape)
        rows[0] = graph.take(graph.join(rows), np.concatenate([index, index + index.size], -1))
    stacked = graph.reshape(rows[0], (rows[0].size // len(units), len(units)))

    def times(matrix: Tensor) -> Node:
        shape = (stacked.shape[0], matrix.shape[1])
        product = graph.add(Core(ops.matmul, (2, 2), 2), [stacked, graph.const(matrix)], shape, dtype)
        return graph.permute(
            graph.reshape(product, (*rows[0].shape[:-1], shape[1])), np.argsort(order).tolist()
        )

    matrix = call.function(units, [1], *options)
    return _paired(graph, times(matrix.real), times(matrix.imag)) if matrix.is_complex() else times(matrix)


#: The rule for each ATen operation, by name.
RULES: dict[str, Rule] = {
    **dict.fromkeys(["add", "sub", "mul"], _arithmetic),
    **dict.fromkeys(["_fft_r2c", "_fft_c2r", "_fft_c2c"], _fourier),
}
