"""Rewrites terms of the log-density as linear functions of some sites' sufficient statistics.

The rewriting works from a term towards the sites. Each rule asks for a function of an argument: the logarithm
of a product asks for the logarithms of its factors, and the square of a scale for another power of a
precision. It succeeds if all that it asks of the sites themselves is among their statistics. Whatever does
not read the sites is left out, since it only changes the normalising constant.

Four things in the graph are numerical and are ignored: clamps that keep a probability off 0 and 1, ties with
a continuous value, the switch to Stirling's series, and checks of a support. Probabilities that are divided
by their sum are taken to have a constant sum. So a sampler must test its draws against the density itself.
"""

import math
from collections.abc import Callable, Container
from typing import NamedTuple

import torch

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
from pyro_mhaar._model.program.pencils import along_rows
from pyro_mhaar._model.program.ranges import Ranges
from pyro_mhaar._model.sites.concentrations import LARGE

# The longest chain of rules. It keeps within Python's limit on recursion.
_DEEPEST = 120
# A clamp this close to 0 or 1 only guards against rounding. It is a few times float32's precision.
_ROUNDING = 1e-6
# The exponent of each operation that is a fixed power.
_POWERS = {"sqrt": 0.5, "rsqrt": -0.5, "reciprocal": -1.0, "square": 2.0}
# For operations with core dimensions, the arguments in each of which they are linear.
_LINEAR: dict[str, tuple[int, ...]] = dict.fromkeys(
    ["sum", "mean", "cumsum", "_row_total", "cholesky_solve"], (0,)
)
_LINEAR |= {"matmul": (0, 1), "solve_lower": (1,), "_ColumnTotals": (1,)}


class NotConjugate(Exception):
    """A term is not linear in the statistics, as far as the rules can tell."""


class Function(NamedTuple):
    """A function of x: x^k ("power"), e^(kx), log(x), log(1 + kx), log(sigmoid(kx)), or a matrix "inverse".

    The logarithm of a matrix stands for one whose trace is its log-determinant. The inverse of a Cholesky
    factor stands for that of the matrix which was factored.
    """

    kind: str
    k: float = 1.0


ITSELF, LOG, INVERSE = Function("power"), Function("log"), Function("inverse")
#: Gives the statistic that is a function of a node, or None if it is not one.
Statistics = Callable[[Function, Node], Node | None]


def operation(node: Node) -> str:
    """The name of the function that a node runs."""
    run = getattr(node.op, "run", None)
    return ops.function_name(run) or type(run).__name__


def unwrapped(node: Node) -> Node:
    """The node before any changes of shape or type."""
    while isinstance(node.op, Reshape | Expand) or operation(node) == "Cast":
        node = node.args[0]
    return node


class Rewriter:
    """Rewrites the nodes that read the sites, which are those in `reading`.

    With `affine`, a rewriter whose only statistic is the sites' own value, products of two affine functions
    are kept as they are, and listed in `products`. The result is then quadratic.
    """

    def __init__(
        self,
        graph: Graph,
        ranges: Ranges,
        reading: Container[Node],
        statistics: Statistics,
        affine: "Rewriter | None" = None,
    ) -> None:
        self._graph, self._ranges, self._reading = graph, ranges, reading
        self._statistics, self._affine = statistics, affine
        self._done: dict[tuple[Function, Node], Node | None] = {}
        self._depth = 0
        self.products: list[Node] = []

    def of(self, node: Node, function: Function = ITSELF) -> Node | None:
        """The part of `function(node)` that reads the sites, or None if none does. Raises `NotConjugate`."""
        if node not in self._reading:
            return None
        if (function, node) not in self._done:
            if self._depth >= _DEEPEST:
                raise NotConjugate
            self._depth += 1
            try:
                found = self._statistics(function, node) or self._rewritten(node, function)
            finally:
                self._depth -= 1
            self._done[function, node] = found and self._graph.expand(found, node.shape)
        return self._done[function, node]

    def _rewritten(self, node: Node, function: Function) -> Node | None:
        op, name = node.op, operation(node)
        if function == LOG and node.dtype == torch.bool:  # a check of the support, as in a uniform
            return None
        if not node.dtype.is_floating_point:
            raise NotConjugate
        # Any function commutes with an operation that only selects elements.
        if isinstance(op, Reshape | Expand | Take | Join):
            return self._again(node, function, range(len(node.args)))
        if name == "lookup" and node.args[1] not in self._reading:
            return self._again(node, function, [0])
        if isinstance(op, Core):
            return self._core(node, name, function)
        if not isinstance(op, Pointwise) or getattr(op.run, "kwargs", None):
            raise NotConjugate
        args = ops.operands(self._graph, node)
        if name == "where":
            return self._where(node, function)
        if isinstance(op.run, Cast) or self._is_rounding(name, args):
            return self.of(node.args[0], function)
        if None in args:
            raise NotConjugate
        if function != ITSELF and (selected := self._selected(name, args)):
            return self._either(*selected, function)
        rule = {"power": self._power, "exp": self._exp, "log": self._log}.get(function.kind, self._other)
        return rule(node, name, args, function)

    # What is known of a node without rewriting it

    def _number(self, node: Node) -> float:
        """The one value that all the node's elements always have, or NaN."""
        if node in self._reading:
            return math.nan
        known = self._ranges.of(node)
        return known.low if known.low == known.high else math.nan

    def _is_binary(self, node: Node) -> bool:
        if node in self._reading:
            return False
        known = self._ranges.of(node)
        return known.integer and (known.low, known.high) == (0, 1)

    def _is_rounding(self, name: str, args: list) -> bool:
        ends = {"clamp": (0, 1), "clamp_min": (0,), "clamp_max": (1,)}.get(name)
        return bool(ends) and all(
            arg is None or abs(self._number(arg) - end) < _ROUNDING for arg, end in zip(args[1:], ends or ())
        )

    def _never(self, condition: Node) -> bool:
        """Whether a condition needs a tie with a continuous value, or selects Stirling's series."""
        condition = unwrapped(condition)
        name, args = operation(condition), condition.args
        if name in ("bitwise_and", "logical_and"):
            return any(map(self._never, args))
        if name == "gt":
            return self._number(args[-1]) == LARGE
        return name == "eq" and condition in self._reading

    def _gated(self, node: Node) -> tuple[Node, Node] | None:
        """The indicator and the other factor, if the node is a product with zeros and ones."""
        if operation(node) == "mul" and len(node.args) == 2:
            for gate, other in (node.args, node.args[::-1]):
                if self._is_binary(gate):
                    return gate, other
        return None

    def _selected(self, name: str, args: list[Node]) -> tuple[Node | None, Node, Node | None] | None:
        """For arithmetic that only selects, as in x + 0, z x or z x + (1 - z) y, the triple (z, x, y)."""
        for first, second in (args, args[::-1]) if name in ("add", "mul") else ():
            if self._number(first) == (name == "mul"):
                return None, second, None
            if name == "mul" and self._is_binary(first):
                return first, second, None
            if name == "add" and (one := self._gated(first)) and (other := self._gated(second)):
                rest = unwrapped(other[0])
                if operation(rest) == "sub" and self._number(rest.args[0]) == 1:
                    if unwrapped(rest.args[1]) is unwrapped(one[0]) and other[0].shape == one[0].shape:
                        return *one, other[1]
        return None

    # Arithmetic on the results, in which None is zero

    def _constant(self, value: float) -> Node:
        return self._graph.scalar(float(value), torch.float64)

    def _apply(self, run: Callable, *args: Node) -> Node:
        return self._graph.pointwise(
            run, [self._graph.cast(arg, torch.float64) for arg in args], torch.float64
        )

    def _plus(self, first: Node | None, second: Node | None) -> Node | None:
        return self._apply(torch.add, first, second) if first and second else first or second

    def _times(self, factor: Node | float, part: Node | None) -> Node | None:
        if part is None or factor == 1:
            return part
        return self._apply(torch.mul, factor if isinstance(factor, Node) else self._constant(factor), part)

    def _raised(self, node: Node, k: float) -> Node:
        if k < 0:
            return self._apply(torch.reciprocal, self._raised(node, -k))
        if k == 2:
            return self._apply(torch.mul, node, node)
        return node if k == 1 else self._apply(torch.pow, node, self._constant(k))

    def _again(self, node: Node, function: Function, places: Container[int]) -> Node | None:
        """The node's own operation, with the arguments at `places` rewritten."""
        parts = {i: self.of(arg, function) for i, arg in enumerate(node.args) if i in places}
        if not any(parts.values()):
            return None
        args = [
            parts[i] or self._graph.expand(self._constant(0), arg.shape) if i in parts else arg
            for i, arg in enumerate(node.args)
        ]
        if isinstance(node.op, Take):
            return self._graph.take(args[0], node.op.index.reshape(node.shape))
        return self._graph.add(node.op, args, node.shape, torch.float64)

    def _either(self, gate: Node | None, chosen: Node, other: Node | None, function: Function) -> Node | None:
        parts = [self.of(chosen, function), other and self.of(other, function)]
        if gate is None or not any(parts):
            return parts[0]
        operands = [self._graph.cast(gate, torch.bool), *[part or self._constant(0) for part in parts]]
        return self._graph.pointwise(torch.where, operands, torch.float64)

    def _product(self, node: Node, *factors: Node) -> Node:
        if self._affine is None:
            raise NotConjugate
        for factor in factors:
            self._affine.of(factor)
        self.products.append(node)
        return node

    # The rules

    def _where(self, node: Node, function: Function) -> Node | None:
        condition, chosen, other = node.args
        if self._never(condition):
            return self.of(other, function)
        for kept, outside in ((chosen, other), (other, chosen)):
            if isinstance(end := unwrapped(outside).op, Const) and (end.value == -math.inf).all():
                return self.of(kept, function)
        if condition in self._reading:
            raise NotConjugate
        return self._either(condition, chosen, other, function)

    def _power(self, node: Node, name: str, args: list[Node], function: Function) -> Node | None:
        k, first, last = function.k, args[0], args[-1]
        if name in _POWERS or name == "pow":
            if math.isnan(exponent := _POWERS.get(name) or self._number(last)):
                raise NotConjugate
            return self.of(first, Function("power", k * exponent))
        if name == "exp" or (name == "expm1" and k == 1):
            return self.of(first, Function("exp", k))
        if name == "neg" and k % 1 == 0:
            return self._times(-1 if k % 2 else 1, self.of(first, function))
        if name in ("mul", "div"):
            other = k if name == "mul" else -k
            if last not in self._reading:
                return self._times(self._raised(last, other), self.of(first, function))
            if first not in self._reading:
                return self._times(self._raised(first, k), self.of(last, Function("power", other)))
            if name == "mul" and first is last:
                return self.of(first, Function("power", 2 * k))
            if name == "mul" and k == 1:
                return self._product(node, first, last)
        if k == 2:
            return self._product(self._raised(node, 2), node)
        if k != 1:
            raise NotConjugate
        if name in ("add", "sub"):
            return self._plus(self.of(first), self._times(1 if name == "add" else -1, self.of(last)))
        if name == "xlogy" and first not in self._reading:
            return self._times(first, self.of(last, LOG))
        if name == "xlogy" and last not in self._reading:
            return self._times(self._apply(torch.log, last), self.of(first))
        if name == "softplus" and (len(args) == 1 or self._number(args[1]) == 1):
            return self._times(-1, self.of(first, Function("log_sigmoid", -1)))
        if name == "binary_cross_entropy" and last not in self._reading:
            linear = self._times(self._apply(torch.sub, self._constant(1), last), self.of(first))
            return self._plus(linear, self._times(-1, self.of(first, Function("log_sigmoid"))))
        if name in ("log", "log1p", "log_sigmoid"):
            return self.of(first, Function(name))
        raise NotConjugate

    def _exp(self, node: Node, name: str, args: list[Node], function: Function) -> Node | None:
        k, first, last = function.k, args[0], args[-1]
        if name in ("neg", "log"):
            return self.of(first, Function("exp", -k) if name == "neg" else Function("power", k))
        sign = -1 if name == "sub" else 1
        for own, other, own_k, other_k in ((first, last, k, sign * k), (last, first, sign * k, k)):
            if name in ("add", "sub") and other not in self._reading:
                factor = self._apply(torch.exp, self._apply(torch.mul, other, self._constant(other_k)))
                return self._times(factor, self.of(own, Function("exp", own_k)))
            if name == "mul" and not math.isnan(number := self._number(other)):
                return self.of(own, Function("exp", k * number))
        raise NotConjugate

    def _log(self, node: Node, name: str, args: list[Node], function: Function) -> Node | None:
        first, last = args[0], args[-1]
        if name in _POWERS or (name == "pow" and last not in self._reading):
            return self._times(_POWERS.get(name) or last, self.of(first, LOG))
        if name == "div" and self._is_total(last, "sum", first):
            return self.of(first, LOG)
        if name in ("mul", "div"):
            return self._plus(
                self.of(first, LOG), self._times(1 if name == "mul" else -1, self.of(last, LOG))
            )
        if name == "abs":
            return self.of(first, LOG)
        if name in ("exp", "sigmoid"):
            return self.of(first, ITSELF if name == "exp" else Function("log_sigmoid"))
        if name in ("add", "sub") and self._number(first) == 1:
            return self.of(last, Function("log1p", 1 if name == "add" else -1))
        raise NotConjugate

    def _is_total(self, total: Node, name: str, parts: Node) -> bool:
        total = unwrapped(total)
        return operation(total) == name and unwrapped(total.args[0]) is unwrapped(parts)

    def _other(self, node: Node, name: str, args: list[Node], function: Function) -> Node | None:
        if name == "neg" and function != INVERSE:
            return self.of(args[0], function._replace(k=-function.k))
        if (
            function.kind == "log_sigmoid"
            and name == "sub"
            and list(map(operation, args)) == ["log", "log1p"]
        ):
            # Torch's logit is log(p) - log1p(-p).
            negated = args[1].args[0]
            if operation(negated) == "neg" and negated.args == args[0].args:
                return self.of(args[function.k < 0])
        if function == Function("log1p", -1) and name == "sigmoid":
            return self.of(args[0], Function("log_sigmoid", -1))
        if function == Function("log1p", -1) and name == "sub" and self._number(args[0]) == 1:
            return self.of(args[1], LOG)
        raise NotConjugate

    def _core(self, node: Node, name: str, function: Function) -> Node | None:
        first, places = node.args[0], [i for i, arg in enumerate(node.args) if arg in self._reading]
        if function == ITSELF and len(places) == 1 and places[0] in _LINEAR.get(name, ()):
            return self._again(node, ITSELF, places)
        if function == ITSELF and name == "matmul":
            return self._product(node, *node.args)
        if function == ITSELF and name == "logsumexp" and self._is_normaliser(first):
            return None
        if function == ITSELF and name == "_linalg_slogdet" and node.op.run.function.output == 1:
            logs = self.of(first, LOG)
            return logs and along_rows(
                self._graph, torch.sum, self._graph.take(logs, positions(logs.shape).diagonal(0, -2, -1))
            )
        if function == LOG and name in ("prod", "cumprod"):
            logs = self.of(first, LOG)
            return logs and along_rows(self._graph, torch.cumsum if name == "cumprod" else torch.sum, logs)
        if function == LOG and name in ("cholesky", "linalg_inv_ex"):
            return self._times(0.5 if name == "cholesky" else -1, self.of(first, LOG))
        if function == INVERSE and name in ("cholesky", "linalg_inv_ex"):
            return self.of(first, INVERSE if name == "cholesky" else ITSELF)
        if function == Function("power", 2) and name == "solve_lower" and places == [0]:
            # Each column has the sum of the squares: r'(LL')⁻¹r. A Mahalanobis distance reads no more.
            inverse, columns = self.of(first, INVERSE), node.args[1]
            product = Core(ops.matmul, (2, 2), 2)
            return inverse and self._times(
                columns, self._graph.add(product, [inverse, columns], node.shape, torch.float64)
            )
        if function == Function("power", 2):
            return self._product(self._raised(node, 2), node)
        raise NotConjugate

    def _is_normaliser(self, logits: Node) -> bool:
        """Whether these are just logarithms of probabilities, and not the weighted parts of a mixture."""
        return operation(unwrapped(logits)) == "log"
