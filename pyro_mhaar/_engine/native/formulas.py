"""Elementwise formulas, as trees of named operations. Each target has a renderer that writes them as code.

| operations | arguments | result |
| --- | --- | --- |
| add, sub, mul, neg | doubles or integers | the same kind |
| div, abs, copysign, sqrt, floor, ceil, trunc, rint | doubles | doubles |
| maximum, minimum | doubles, of which a NaN wins, or integers | the same kind |
| and, or, xor, not | integers or masks | the same kind |
| eq, ne, lt, le, gt, ge, signbit | doubles or integers | masks |
| where | a mask, and two of any one kind | that kind |
| float, integer | any other kind | doubles, or integers |
| int8, int16, int32 | integers | integers, wrapped to that many bits |
| those in `FUNCTIONS` | doubles, or integers if the name is in `OF_INTEGERS` | the same kind |
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from .nodes import FLOAT, INTEGER, MASK

#: Functions of one double that have torch's names.
OF_ONE = (
    "exp exp2 expm1 log log1p log2 log10 lgamma digamma erf erfc erfinv tanh "
    "sin cos tan asin acos atan sinh cosh asinh acosh atanh"
).split()
#: Functions of two integers. None fails on a divisor of zero.
OF_INTEGERS = "ipow iquotient ifmod iremainder ifloor_divide".split()
#: The operations that each target's runtime has a function for. `single` rounds to float32.
FUNCTIONS = {*OF_ONE, *OF_INTEGERS, *"single pow atan2 hypot fmod remainder floor_divide".split()}
#: The operations that C and CUDA both write between their two arguments.
ARITHMETIC = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
#: Likewise for comparisons.
COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
# The operations whose result is not of the kind of their last argument.
_KINDS = {"float": FLOAT, "integer": INTEGER, "signbit": MASK} | dict.fromkeys(COMPARISONS, MASK)


def _operator(name: str, reflected: bool = False) -> Callable[..., "Formula"]:
    return lambda *arguments: call(name, *(arguments[::-1] if reflected else arguments))


class Formula:
    """An operation on other formulas. An "input" or a "number" has a `value` instead.

    Equal formulas are one object, so they compare and hash by identity. Build them with Python's operators,
    `call` and `read`.
    """

    def __init__(self, op: str, arguments: tuple["Formula", ...] = (), value: Any = None) -> None:
        self.op, self.arguments, self.value = op, arguments, value
        #: This formula and all within it, each before its arguments.
        self.parts: tuple[Formula, ...] = (self, *[part for each in arguments for part in each.parts])
        #: The numbers of the operands that it reads, in the order of their first use.
        self.inputs = list(dict.fromkeys([part.value for part in self.parts if part.op == "input"]))

    __add__, __sub__, __mul__, __truediv__ = map(_operator, ["add", "sub", "mul", "div"])
    __radd__, __rsub__, __rtruediv__ = (_operator(name, reflected=True) for name in ["add", "sub", "div"])
    __and__, __or__, __xor__, __invert__ = map(_operator, ["and", "or", "xor", "not"])
    __lt__, __gt__, __neg__, __abs__ = map(_operator, ["lt", "gt", "neg", "abs"])

    def replaced(self, parts: Mapping["Formula", "Formula"]) -> "Formula":
        """The formula with some of its `parts` replaced."""
        if self in parts or not self.arguments:
            return parts.get(self, self)
        return call(self.op, *[each.replaced(parts) for each in self.arguments])


@functools.lru_cache(maxsize=None, typed=True)
def _made(op: str, arguments: tuple[Formula, ...], value: Any) -> Formula:
    return Formula(op, arguments, value)


def read(operand: int) -> Formula:
    """The element of a node's operand of that number."""
    return _made("input", (), operand)


def call(op: str, *arguments: Formula | float) -> Formula:
    """An operation by its name. A Python float among the arguments is a double, and an int an integer."""
    return _made(
        op, tuple([x if isinstance(x, Formula) else _made("number", (), x) for x in arguments]), None
    )


def where(mask: Formula, chosen: Formula | float, other: Formula | float) -> Formula:
    return call("where", mask, chosen, other)


def is_nan(value: Formula) -> Formula:
    return call("ne", value, value)


#: The first three operands.
X, Y, Z = map(read, range(3))


class Text(NamedTuple):
    """A rendered formula, and the kind of its result. `{0}`, `{1}`, ... stand for the operands."""

    code: str
    kind: str


def renderer(
    number: Callable[[Any], str], operation: Callable[[Formula, Sequence[Text]], str]
) -> Callable[[Formula, tuple[str, ...]], Text]:
    """A function from a formula and its operands' kinds to `Text`, for a target that writes its parts so."""

    @functools.cache
    def render(formula: Formula, kinds: tuple[str, ...]) -> Text:
        if formula.op == "input":
            return Text(f"{{{formula.value}}}", kinds[formula.value])
        if formula.op == "number":
            return Text(number(formula.value), FLOAT if isinstance(formula.value, float) else INTEGER)
        arguments = [render(each, kinds) for each in formula.arguments]
        return Text(operation(formula, arguments), _KINDS.get(formula.op, arguments[-1].kind))

    return render


class Reduction(NamedTuple):
    """How to reduce: the identity element, and the formula that combines two values."""

    neutral: float
    combine: Formula


#: The reductions, by name and kind. True is -1.
REDUCTIONS = {
    ("sum", FLOAT): Reduction(0.0, X + Y),
    ("prod", FLOAT): Reduction(1.0, X * Y),
    ("amax", FLOAT): Reduction(-math.inf, call("maximum", X, Y)),
    ("amin", FLOAT): Reduction(math.inf, call("minimum", X, Y)),
    ("sum", INTEGER): Reduction(0, X + Y),
    ("prod", INTEGER): Reduction(1, X * Y),
    ("amax", INTEGER): Reduction(-(2**63), call("maximum", X, Y)),
    ("amin", INTEGER): Reduction(2**63 - 1, call("minimum", X, Y)),
    ("amax", MASK): Reduction(0, X | Y),
    ("amin", MASK): Reduction(-1, X & Y),
}
