"""Turns the terms of a recorded density into `Scalars`, and splits them into factors.

Like nodes of a loop are lowered together, so each array of scalars has a leading dimension for the nodes.
"""

import math
from collections.abc import Container, Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.graph import (
    Call,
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
    ancestors,
    positions,
    wide,
)
from pyro_mhaar._model.program.hoisting import hoisted
from pyro_mhaar._model.program.loops.folding import fold
from pyro_mhaar._model.program.ranges import Range, Ranges

from .arrays import distinct_rows
from .scalars import DOUBLE, KEEPS_FINITE, SUM, Lookup, Operation, Scalars, TooLarge, require_room

# Functions that are infinite only at single points. Real parameters lie on those with probability zero.
_POLES = {"div", "reciprocal", "_softmax", "softplus", "mean"}
# Functions that are so too, but NaN wherever their first argument is negative, unless the power is whole.
_ROOTS = {"pow", "sqrt", "rsqrt"}
# The operations that compute nothing.
_PLAIN = Const | Reshape | Expand | Take | Join
# The scans that are recursions of a binary function.
_SCANS = {"cumsum": torch.add, "cumprod": torch.mul}
# The longest scan that is lowered as a recursion. Each step is an operation of its own.
_LONGEST_SCAN = 64
# The most elements of a node that is lowered though it reads no variable.
_LONGEST_FIXED = 100_000
# The most such operations in a row.
_DEEPEST_FIXED = 16


def _in_table(index: Tensor, first: Tensor, size: Tensor) -> Tensor:
    return torch.where((index >= 0) & (index < size), first + index, -1.0)


def _left_to_a_tape(nodes: Sequence[Node], values: Container[Node]) -> list[Node]:
    """Of nodes that read no variable, those that are not lowered. The sites' `values` are among them.

    Lowering shows which elements are equal. But a tape does better on matrices, recursions and long arrays.
    """
    depths: dict[Node, float] = {}
    for node in nodes:
        depth = max([depths.get(arg, 0) for arg in node.args], default=0)
        by_rows = isinstance(node.op, Pointwise) or (isinstance(node.op, Core) and node.op.ranks == (1,))
        if isinstance(node.op, _PLAIN):
            depths[node] = depth
        else:
            depths[node] = depth + 1 if by_rows and 1 < node.size <= _LONGEST_FIXED else 0
    return [
        node
        for node, depth in depths.items()
        if node in values or not (0 < depth <= _DEEPEST_FIXED or isinstance(node.op, _PLAIN))
    ]


class Lowering:
    """The scalars of a model's nodes. The variables are the coordinates of the named sites, in order."""

    def __init__(self, model: RecordedModel, names: Sequence[str]) -> None:
        self._model, self._graph = model, Graph()
        leaves = [model.latents[name].unconstrained for name in names]
        self.scalars = Scalars(self._graph.join(leaves))
        ends = np.cumsum([0] + [leaf.size for leaf in leaves])
        self._of = {leaf: start + positions(leaf.shape) for leaf, start in zip(leaves, ends)}
        self._values = {latent.value for latent in model.latents.values()}
        self._finite = dict.fromkeys([*self._values, *model.bindings], True)
        self._ranges = Ranges(
            {model.latents[name].value: Range(*site.limits) for name, site in model.layout.sites.items()}
        )

    def lower(self, outputs: Sequence[Node]) -> list[np.ndarray]:
        outputs, varying = hoisted(outputs, self._model.bindings), set(self._of)
        nodes = ancestors(outputs, self._model.bindings)
        for node in nodes:
            if not varying.isdisjoint(node.args):
                varying.add(node)
        inputs = dict.fromkeys(
            _left_to_a_tape([node for node in nodes if node not in varying], self._values), 0
        )
        inputs |= dict.fromkeys(self._of, 1)
        for members in fold(outputs, inputs):
            if members[0] in varying and members[0] in inputs:
                continue
            if members[0] in inputs:
                finite = np.repeat([self._is_finite(member) for member in members], members[0].size)
                found = self.scalars.fixed(self._graph.join(members), finite)
            else:
                found = self._applied(
                    members, [self._stacked(each) for each in zip(*[m.args for m in members])]
                )
            self._of.update(zip(members, found.reshape(len(members), *members[0].shape)))
        return [self._stacked([node])[0] for node in outputs]

    def _is_finite(self, node: Node) -> bool:
        """Whether a node that reads no variable is finite, for almost all values of the parameters."""
        known = self._finite
        for inner in ancestors([node], known):
            if inner in known:
                continue
            if isinstance(inner.op, Const):
                known[inner] = bool(inner.op.value.isfinite().all())
                continue
            plain = isinstance(inner.op, _PLAIN) or (
                isinstance(inner.op, Pointwise) and isinstance(inner.op.run, Cast)
            )
            keeps = plain or ops.name_of(inner) in KEEPS_FINITE or ops.name_of(inner) in _POLES
            known[inner] = (keeps or self._is_real_root(inner)) and all(known[arg] for arg in inner.args)
        return known[node]

    def _is_real_root(self, node: Node) -> bool:
        """Whether the node is a power whose base cannot be negative, or whose exponent is an integer."""
        if ops.name_of(node) not in _ROOTS:
            return False
        base, *exponent = self._ranges.of_arguments(node)
        return base.low >= 0 or any(each.integer for each in exponent)

    def _stacked(self, nodes: Sequence[Node]) -> np.ndarray:
        if constants := list(dict.fromkeys(node for node in nodes if node not in self._of)):
            if constants[0].dtype.is_complex:
                raise TooLarge
            values = torch.stack([node.op.value.cpu() for node in constants]).to(DOUBLE)
            self._of.update(zip(constants, self.scalars.constant(values.numpy())))
        return np.stack([self._of[node] for node in nodes])

    def _applied(self, members: Sequence[Node], args: Sequence[np.ndarray]) -> np.ndarray:
        """The scalars `[member, *shape]` of nodes that share an operation. One node may stand for all."""
        node, count = members[0], len(args[0])
        op, shape = node.op, (count, *node.shape)
        if isinstance(op, Reshape):
            return args[0].reshape(shape)
        if isinstance(op, Expand):
            return np.broadcast_to(args[0], shape)
        if isinstance(op, Take):
            index = np.stack([member.op.index for member in members])
            return np.take_along_axis(args[0].reshape(count, -1), index, 1).reshape(shape)
        if isinstance(op, Join):
            return np.concatenate([arg.reshape(count, -1) for arg in args], 1)
        if isinstance(op, Call):
            return self._called(op, args)
        if not node.size:
            return np.zeros(shape, np.int64)
        require_room(math.prod(shape))
        types, dtype = [wide(arg.dtype) for arg in node.args], wide(node.dtype)
        if isinstance(op, Pointwise):
            if isinstance(op.run, Cast) and dtype in (DOUBLE, types[0]):
                return args[0]
            flat = [np.broadcast_to(arg, shape).ravel() for arg in args]
            return self.scalars.apply(Operation(op, flat, types, dtype, (), 0, 0)).reshape(shape)
        if not isinstance(op, Core):
            raise TooLarge
        if dtype in (DOUBLE, torch.long) and (found := self._by_parts(node, args)) is not None:
            return found.reshape(shape)
        if op.run is ops.lookup:
            return self._looked_up(args[0], args[1], dtype)
        leading, core = shape[: len(shape) - op.rank], shape[len(shape) - op.rank :]
        cores = [arg.shape[arg.ndim - rank :] for arg, rank in zip(args, op.ranks)]
        require_room(math.prod(leading) * sum(map(math.prod, cores)))
        rows = [
            np.broadcast_to(arg, leading + own).reshape(math.prod(leading), *own)
            for arg, own in zip(args, cores)
        ]
        return self.scalars.apply(Operation(op, rows, types, dtype, core, 0, 0)).reshape(shape)

    def _called(self, call: Call, args: Sequence[np.ndarray]) -> np.ndarray:
        known = dict(zip(call.inputs, args))
        for node in ancestors([call.output], known):
            if isinstance(node.op, Const):
                known[node] = np.broadcast_to(self._stacked([node]), (len(args[0]), *node.shape))
            elif node not in known:
                known[node] = self._applied([node], [known[arg] for arg in node.args])
        return known[call.output]

    def _by_parts(self, node: Node, args: Sequence[np.ndarray]) -> np.ndarray | None:
        """A sum, a matrix product or a short scan in terms of its addends, or None for anything else."""
        scalars, name = self.scalars, ops.name_of(node)
        if not args[0].size or not any(scalars.varies[arg].any() for arg in args):
            return None
        if node.op.run is ops.matmul:
            return self._product(args[0][..., :, None, :], args[1].swapaxes(-1, -2)[..., None, :, :])
        # A result in integers from real addends would round each of them first.
        if not isinstance(node.op.run, ops.Bound) or (
            node.args[0].dtype.is_floating_point and wide(node.dtype) != DOUBLE
        ):
            return None
        if name in ("sum", "mean"):
            total, length = scalars.sum(args[0], wide(node.dtype)), scalars.constant(args[0].shape[-1])
            return total if name == "sum" else scalars.pointwise(torch.div, total, length)
        if name in _SCANS and args[0].shape[-1] <= _LONGEST_SCAN:
            results = [args[0][..., 0]]
            for step in range(1, args[0].shape[-1]):
                results.append(scalars.pointwise(_SCANS[name], results[-1], args[0][..., step]))
            return np.stack(results, -1)
        return None

    def _product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The sums of products along the last dimension. The zeros of a sparse constant are skipped."""
        scalars = self.scalars
        for _ in range(2):
            used = scalars.values[left] != 0
            if (width := max(used.sum(-1).max(), 1)) < left.shape[-1] and scalars.finite[right].all():
                order = np.argsort(~used, axis=-1, kind="stable")[..., :width]
                left, right = np.take_along_axis(left, order, -1), np.take_along_axis(right, order, -1)
            left, right = right, left
        require_room(math.prod(np.broadcast_shapes(left.shape, right.shape)))
        return scalars.sum(scalars.pointwise(torch.mul, left, right))

    def _looked_up(self, table: np.ndarray, index: np.ndarray, dtype: torch.dtype) -> np.ndarray:
        """`operations.lookup`. Each result reads its index and one column of its table."""
        scalars, size = self.scalars, table.shape[-2]
        columns = table.swapaxes(-1, -2)[..., None, :, :]
        shape = np.broadcast_shapes(columns.shape[:-1], (*index.shape, 1))
        if scalars.varies[table].any():
            require_room(math.prod(shape) * size)
            if not scalars.varies[index].any():
                # As a sum with one addend that is not zero, it can be updated when a cell changes.
                rows = scalars.constant(np.arange(size))
                picked = scalars.pointwise(torch.eq, index[..., None, None], rows, dtype=torch.bool)
                addends = [each.ravel() for each in np.broadcast_arrays(picked, columns, scalars.constant(0))]
                masked = Operation(
                    Pointwise(torch.where), addends, [torch.bool, DOUBLE, DOUBLE], DOUBLE, (), 0, 0
                )
                return scalars.sum(
                    scalars.apply(masked).reshape(*shape, size), DOUBLE if dtype == DOUBLE else torch.long
                )
            args = [
                np.broadcast_to(columns, (*shape, size)).reshape(-1, size, 1),
                np.broadcast_to(index[..., None], shape).reshape(-1, 1),
            ]
            lookup = Operation(Core(ops.lookup, (2, 1), 2), args, [dtype, torch.long], dtype, (1, 1), 0, 0)
            return scalars.apply(lookup).reshape(shape)
        first, which = distinct_rows(rows := columns.reshape(-1, size))
        places = np.broadcast_to(index[..., None], shape)
        if len(first) > 1:
            starts = scalars.constant(size * which.reshape(columns.shape[:-1]))
            places = scalars.pointwise(_in_table, places, starts, scalars.constant(size))
        return scalars.look_up(Lookup(rows[first].ravel()), places, dtype)


def split(scalars: Scalars, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factors that add up to the same as `terms`, and the term that each comes from.

    A sum, or a multiple of one, is replaced by its addends.
    """
    found = [np.zeros((3, 0), np.int64)]
    pending: dict[int, list[np.ndarray]] = {}

    def visit(addends: np.ndarray, multiples: np.ndarray, origins: np.ndarray) -> None:
        parts = np.stack([each.ravel() for each in np.broadcast_arrays(addends, multiples, origins)])
        parts = parts[:, scalars.values[parts[0]] != 0]
        owners = np.where(scalars.varies[parts[0]], scalars.owner(parts[0]), 0)
        for number in np.unique(owners).tolist():
            pending.setdefault(number, []).append(parts[:, owners == number])

    visit(terms, scalars.constant(1.0), np.arange(len(terms)))
    sums = _has_sum(scalars, terms)
    while pending:
        parts = np.concatenate(pending.pop(number := max(pending)), 1)
        found.append(parts[:, ~sums[parts[0]]])
        operation, (addends, multiples, origins) = scalars.operations[number], parts[:, sums[parts[0]]]
        if not len(addends):
            continue
        args, run = [arg[addends - operation.start] for arg in operation.args], operation.op.run
        if operation.op is SUM:
            visit(args[0], multiples[:, None], origins[:, None])
        elif run is torch.mul or run is torch.div:
            first = scalars.varies[args[0]]
            multiples = scalars.pointwise(run, multiples, np.where(first, *args[::-1]))
            visit(np.where(first, *args), multiples, origins)
        else:
            for arg, negative in zip(args, {torch.add: (0, 0), torch.sub: (0, 1), torch.neg: (1,)}[run]):
                visit(arg, scalars.pointwise(torch.neg, multiples) if negative else multiples, origins)
    addends, multiples, origins = np.concatenate(found, 1)
    return scalars.pointwise(torch.mul, addends, multiples), origins


def _has_sum(scalars: Scalars, terms: np.ndarray) -> np.ndarray:
    """For each scalar, whether it is a linear function, with fixed coefficients, of several that vary."""
    sums = np.zeros(len(scalars), bool)
    for number, rows in scalars.needed(terms).items():
        operation = scalars.operations[number]
        run = getattr(operation.op, "run", None)
        scales = run is torch.mul or run is torch.div
        if operation.op is SUM or scales or any(run is each for each in (torch.add, torch.sub, torch.neg)):
            args = operation.arguments(rows)
            varies, inner = scalars.varies[args], sums[args].any(1)
            if scales:
                fixed = ~varies[:, 1] if run is torch.div else ~varies.all(1)
                inner &= fixed & (varies | scalars.finite[args]).all(1)
            sums[operation.start + rows] = inner if scales else inner | (varies.sum(1) > 1)
    return sums
