"""Rewrites the exponential of a sum as a product, so that logarithms cancel and are never computed.

For example, exp(y log p + a) becomes p^y exp(a) if y is a small constant integer, and exp(a) is computed
before a is broadcast. Each rewritten node keeps the layout of the node that it stands for.

A factor may underflow where the whole would not. So a factor that is large enough to make up for that gives
NaN, and the result is otherwise right to rounding, or to within `ABSOLUTE_ERROR`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyro_mhaar._model.program.staging import ABSOLUTE_ERROR

from .formulas import Formula, X, Y, Z, call, read, where
from .graph import NativeGraph, padded
from .nodes import FLOAT, MASK, Array, Operand
from .views import View, packed, whole

# The logarithm of the most by which all the factors together may enlarge one that has underflowed.
_GROWTH = math.log(ABSOLUTE_ERROR) - math.log(math.ulp(0.0))
# The share of that which constant factors may take. The others need some room too.
_FOR_CONSTANTS = 0.75
# The largest constant power that is taken by multiplying.
_LARGEST_POWER = 15
# The work of a multiplication, as a share of that of an exponential or a logarithm.
_PRODUCT = 0.05
# What is inside a logarithm, by its name.
_INSIDE = {"log": X, "log1p": X + 1.0}
# A NaN, which no formula can hold as a number.
_NAN = call("div", 0.0, 0.0)


class _Factor(NamedTuple):
    """A node's exponential, the `work` for it, and the `logs` that the node itself needs, in elements.

    It is a product of at most so many `varying` factors, and of constants whose logarithms add up to
    `growth`.
    """

    node: Array
    work: float = 0.0
    logs: float = 0.0
    varying: float = 0.0
    growth: float = 0.0


def exponential(graph: NativeGraph, view: View) -> View | None:
    """The exponential of the view as a product, or None if its constant factors are too large."""
    rewriter = _Rewriter(graph)
    factor = rewriter.of(view.node, 1)
    if not factor.growth <= _FOR_CONSTANTS * _GROWTH:
        return None
    rewriter.limit.detail[0] = math.exp((_GROWTH - factor.growth) / max(factor.varying, 1))
    return view._replace(node=factor.node)


class _Rewriter:
    def __init__(self, graph: NativeGraph) -> None:
        self._graph, self._done = graph, dict[tuple[Array, int], _Factor]()
        #: The largest value of a factor that varies. It is set once their number is known.
        self.limit = Array("constant", FLOAT, 1, graph.prepared, detail=padded(np.ones(1)))

    def of(self, node: Array, sign: int) -> _Factor:
        """exp(sign × node), as a product if that is less work."""
        if (node, sign) not in self._done:
            if node.op == "constant":
                values = sign * node.detail[: node.size]
                with np.errstate(all="ignore"):
                    stored = self._graph.stored(FLOAT, padded(np.exp(values)))
                found = _Factor(stored, growth=float(values.max(initial=0, where=np.isfinite(values))))
            else:
                product = self._product(node, sign)
                logs = product.logs if product else 0.0
                cheaper = product and product.work < node.size + logs
                found = product if product and cheaper else self._plain(node, sign, logs)
            # Any further reader gets it for nothing.
            self._done[node, sign] = found._replace(work=0.0, logs=0.0)
            return found
        return self._done[node, sign]

    def _limited(self, value: Formula, operand: Operand, sizes: tuple[int, ...]) -> Array:
        inside = call("ge", value, 0.0) & call("le", value, Y)
        return self._map(
            where(inside, value, _NAN), sizes, [operand, Operand(self.limit, 0, (0,) * len(sizes))]
        )

    def _map(
        self, formula: Formula, sizes: tuple[int, ...], operands: Sequence[Operand], kind: str = FLOAT
    ) -> Array:
        return self._graph.add("map", kind, math.prod(sizes), operands, sizes, formula)

    def _each(self, formula: Formula, node: Array, kind: str = FLOAT) -> Array:
        return self._map(formula, *_flat(node.size, node), kind)

    def _plain(self, node: Array, sign: int, logs: float) -> _Factor:
        view = self._graph.map(
            call("exp", X if sign > 0 else -X), FLOAT, (node.size,), whole(node, (node.size,))
        )
        sizes, (operand,) = _flat(node.size, view.node)
        return _Factor(self._limited(X, operand, sizes), node.size + logs, logs, 1)

    def _product(self, node: Array, sign: int) -> _Factor | None:
        if node.op == "routine" and (name := node.detail[0].removeprefix("all_")) in _INSIDE:
            sizes, (operand,) = _flat(node.size, *node.operands[0][:2])
            return self._cancelled(name, operand, sizes, sign)
        if node.op == "map":
            return self._of_formula(node, sign)
        if node.op == "assemble" and not any(piece.scatter[2] for piece in node.detail):
            parts = [self.of(piece.source.node, sign) for piece in node.detail]
            pieces = [
                piece._replace(source=_in(piece.source, part)) for piece, part in zip(node.detail, parts)
            ]
            return _combined(self._graph.assemble(FLOAT, node.size, pieces), parts, either=True)
        if node.op == "gather" or (node.op == "reduce" and node.detail[0] == "sum"):
            *index, source = node.operands
            part, detail = self.of(source.node, sign), node.detail if index else ("prod", node.detail[1])
            new = self._graph.add(node.op, FLOAT, node.size, [*index, _in(source, part)], node.sizes, detail)
            return _combined(new, [part], times=math.prod(node.sizes) / node.size)
        return None

    def _cancelled(self, name: str, operand: Operand, sizes: tuple[int, ...], sign: int) -> _Factor:
        node = self._limited(_INSIDE[name] if sign > 0 else 1.0 / _INSIDE[name], operand, sizes)
        return _Factor(node, _PRODUCT * node.size, node.size, 1)

    def _argument(self, node: Array, formula: Formula) -> Operand:
        """Part of a node's formula as an operand of the node's loops."""
        if formula.op == "input":
            return node.operands[formula.value]
        if formula.op == "number":
            return Operand(self._graph.scalar(formula.value, FLOAT).node, 0, (0,) * len(node.sizes))
        return Operand(self._map(formula, node.sizes, node.operands), 0, packed(node.sizes))

    def _of_formula(self, node: Array, sign: int) -> _Factor | None:
        op, arguments, sizes = node.detail.op, node.detail.arguments, node.sizes
        if op in _INSIDE:
            return self._cancelled(op, self._argument(node, arguments[0]), sizes, sign)
        if op == "mul":
            first, second = (self._argument(node, each) for each in arguments)
            return self._power(first, second, sizes, sign) or self._power(second, first, sizes, sign)
        signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,), "where": (1, 1)}.get(op)
        if signs is None:
            return None
        operands = [self._argument(node, each) for each in arguments[-len(signs) :]]
        parts = [self.of(operand.node, sign * own) for operand, own in zip(operands, signs)]
        operands = list(map(_in, operands, parts))
        if op == "where":
            used = arguments[0].inputs
            mask = arguments[0].replaced({read(old): read(2 + new) for new, old in enumerate(used)})
            operands += [node.operands[old] for old in used]
            return _combined(self._map(where(mask, X, Y), sizes, operands), parts, either=True)
        return _combined(self._map(X * Y if parts[1:] else X, sizes, operands), parts)

    def _power(self, exponent: Operand, base: Operand, sizes: tuple[int, ...], sign: int) -> _Factor | None:
        """exp(base)^exponent by repeated squaring, for small constant integer exponents of one sign."""
        if exponent.node.op != "constant":
            return None
        values = exponent.node.detail[: exponent.node.size]
        sign, values = (-sign, -values) if values.min() < 0 else (sign, values)
        if not np.isin(values, np.arange(_LARGEST_POWER + 1)).all():
            return None
        part, largest = self.of(base.node, sign), int(values.max())
        # Zero times an infinite logarithm is NaN, and stays so.
        result = base._replace(node=self._each(where(X > 0.0, 1.0, _NAN), part.node))
        square, product = part.node, None
        for bit in range(max(largest.bit_length(), 1)):
            mask = self._graph.stored(MASK, padded(values.astype(int) >> bit & 1 > 0))
            operands = [exponent._replace(node=mask), result, base._replace(node=square)]
            product = self._map(where(X, Y * Z, Y) if bit else where(X, Z, Y), sizes, operands)
            result, square = Operand(product, 0, packed(sizes)), self._each(X * X, square)
        assert product is not None
        found = _combined(product, [part], times=largest)
        return found._replace(work=part.work + 2 * _PRODUCT * product.size * largest.bit_length())


def _flat(size: int, node: Array, offset: int = 0) -> tuple[tuple[int, ...], list[Operand]]:
    """The loop and the operand that visit `size` consecutive elements."""
    return ((size,), [Operand(node, offset, (1,))]) if size > 1 else ((), [Operand(node, offset, ())])


def _in(operand: Operand, factor: _Factor) -> Operand:
    return operand._replace(node=factor.node)


def _combined(node: Array, parts: Sequence[_Factor], times: float = 1, either: bool = False) -> _Factor:
    """A node whose elements are products of all the parts, `times` over, or are taken from `either` one."""
    total = max if either else sum
    return _Factor(
        node,
        sum(part.work for part in parts) + _PRODUCT * node.size * (not either),
        sum(part.logs for part in parts),
        times * total([part.varying for part in parts]),
        times * total([part.growth for part in parts]),
    )
