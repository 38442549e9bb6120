"""Interval arithmetic on the graph (Moore, 1966): the range of a node's elements, as a tape computes them.

Ranges show that a guard is not needed, list a branch variable's values, and prove that a shift is an integer.
A wrong one is a wrong posterior, so an operation without a rule may give anything. One thing is assumed: sums
and products of counts that have no bound still fit in 64-bit integers.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import operations as ops
from .graph import Cast, Const, Core, Expand, Join, Node, Pointwise, Reshape, Take, ancestors


class Range(NamedTuple):
    """What is known of every element of a node. An infinite end means that there is no bound on that side."""

    low: float = -math.inf
    high: float = math.inf
    integer: bool = False
    #: Whether an element may be, or come from, a NaN, an infinity or an overflow. The other fields do not
    #: cover such an element: NaN cast to an integer type is an arbitrary number.
    may_fail: bool = True

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.low) and math.isfinite(self.high)

    def within(self, low: float, high: float) -> bool:
        """Whether every element is certain to lie in the closed interval."""
        return not self.may_fail and low <= self.low and self.high <= high


class _Rule(NamedTuple):
    """A function that is monotone in each argument, so that its extremes lie at the corners of a box."""

    function: Callable[..., np.ndarray]
    arguments: int = 1
    #: Whether it maps integers to integers. If not, a result that has no bound may overflow.
    keeps_integers: bool = True
    #: Whether it maps all numbers to integers.
    rounds: bool = False
    #: The limits of a function whose last digits differ between libraries, and None for any other.
    limits: tuple[float, float] | None = None


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The product of ends of intervals. Zero times a number is zero, however large that number may be."""
    return np.where((left == 0) | (right == 0), 0.0, left * right)


#: The range of a node about which nothing is known.
UNKNOWN = Range()
# The rule for each elementwise function, by name.
_RULES = {
    "add": _Rule(np.add, 2),
    "sub": _Rule(np.subtract, 2),
    "mul": _Rule(_product, 2),
    "div": _Rule(np.divide, 2, keeps_integers=False),
    "neg": _Rule(np.negative),
    "maximum": _Rule(np.maximum, 2),
    "minimum": _Rule(np.minimum, 2),
    "clamp_min": _Rule(np.maximum, 2),
    "clamp_max": _Rule(np.minimum, 2),
    "floor": _Rule(np.floor, rounds=True),
    "ceil": _Rule(np.ceil, rounds=True),
    "trunc": _Rule(np.trunc, rounds=True),
    "round": _Rule(np.round, rounds=True),
    "rounded_to_single": _Rule(lambda x: x.astype(np.float32)),
    "exp": _Rule(np.exp, keeps_integers=False, limits=(0.0, math.inf)),
    "tanh": _Rule(np.tanh, keeps_integers=False, limits=(-1.0, 1.0)),
    "sigmoid": _Rule(lambda x: 1 / (1 + np.exp(-x)), keeps_integers=False, limits=(0.0, 1.0)),
}
# Reductions whose values are elements of their input, and so have the input's range.
_PICKS = {"sort", "min", "max", "amin", "amax", "median"}
# A relative allowance for the last digits of `exp` and its like: several times the error of any library.
_LIBRARY_ERROR = 2.0**-48
# The ends are float64, which holds every integer only below this.
_EXACT = 2.0**53


class Ranges:
    """The ranges of nodes, given those of some `leaves`. Each is computed once.

    With `guarded` they need hold only where the guards pass, so that a look-up's index is in its table.
    """

    def __init__(self, leaves: Mapping[Node, Range] | None = None, guarded: bool = False) -> None:
        self._known, self._guarded = dict(leaves or {}), guarded

    def assume(self, node: Node, given: Range) -> None:
        """Add a leaf. Ranges that were computed before are kept, so it must not widen an earlier leaf."""
        self._known[node] = given

    def of(self, node: Node) -> Range:
        known = self._known
        for inner in ancestors([node], known):
            if inner not in known:
                known[inner] = _in_type(self._from_arguments(inner), inner.dtype)
        return known[node]

    def of_arguments(self, node: Node) -> list[Any]:
        """The ranges of an elementwise operation's arguments, Python numbers among them."""
        return _with_numbers(node, list(map(self.of, node.args)))

    def _from_arguments(self, node: Node) -> Range:
        op, parts = node.op, [self._known[arg] for arg in node.args]
        if not node.size or node.dtype.is_complex:
            return UNKNOWN
        if isinstance(op, Const):
            return range_of_constant(op.value)
        if node.dtype == torch.bool:
            return Range(0, 1, integer=True, may_fail=False)
        if isinstance(op, Reshape | Take | Expand | Join):
            return _hull([part for part, arg in zip(parts, node.args) if arg.size])
        if isinstance(op, Core) and op.run is ops.lookup:
            found = self._guarded or parts[1].within(0, node.args[0].shape[-2] - 1)
            return parts[0] if found else parts[0]._replace(may_fail=True)
        if isinstance(op, Core):
            return _reduced(node, parts[0])
        return _elementwise(node, parts) if isinstance(op, Pointwise) else UNKNOWN


def range_of_constant(value: Tensor) -> Range:
    if not value.numel() or value.is_complex() or value.isnan().any():
        return UNKNOWN
    low, high = value.min().item(), value.max().item()
    integer = not value.is_floating_point() or bool((value % 1 == 0).all())
    return Range(low + 0, high + 0, integer, may_fail=math.isinf(low) or math.isinf(high))


def _hull(parts: Sequence[Range]) -> Range:
    lows, highs, integers, failures = zip(*parts)
    return Range(min(lows), max(highs), all(integers), any(failures))


def _in_type(exact: Range, dtype: torch.dtype) -> Range:
    """The range once the result is stored in `dtype`. An integer type wraps around at its limits."""
    if dtype.is_floating_point or dtype.is_complex or dtype == torch.bool:
        return exact
    limits, ends = torch.iinfo(dtype), (exact.low, exact.high)
    fits = [limits.min <= end <= limits.max and abs(end) < _EXACT for end in ends]
    if all(fits):
        return exact._replace(integer=True)
    if dtype in (torch.int, torch.long) and all(fit or math.isinf(end) for fit, end in zip(fits, ends)):
        return exact._replace(integer=True, may_fail=exact.may_fail or dtype == torch.int)
    return Range(integer=True)


def _cast(source: Range, dtype: torch.dtype) -> Range:
    """A tape computes all reals in float64, so only a cast to an integer type changes a value."""
    return source if dtype.is_floating_point else _in_type(_apply(_RULES["trunc"], [source]), dtype)


def _elementwise(node: Node, parts: list[Range]) -> Range:
    run, name = node.op.run, ops.name_of(node)
    if isinstance(run, Cast):
        return _cast(parts[0], node.dtype)
    # Options such as `alpha`, `rounding_mode` and `decimals` change the function.
    if isinstance(run, ops.Bound) and run.kwargs:
        return UNKNOWN
    given = _with_numbers(node, parts)
    if name == "clamp":
        result = given[0]
        for rule, end in zip(("maximum", "minimum"), given[1:]):
            result = result if end is None else _apply(_RULES[rule], [result, end])
        return result
    if name == "where":
        return _hull(given[1:])
    if name not in _RULES or len(given) != _RULES[name].arguments:
        return UNKNOWN
    return UNKNOWN if name == "div" and given[1].low <= 0 <= given[1].high else _apply(_RULES[name], given)


def _with_numbers(node: Node, parts: list[Range]) -> list[Any]:
    if not isinstance(run := node.op.run, ops.Bound):
        return parts
    return [parts[arg.index] if isinstance(arg, ops.Slot) else _number(arg) for arg in run.args]


def _number(value: Any) -> Range | None:
    """The range of an argument that is not a tensor. One that is left out stays None."""
    if isinstance(value, int | float) and not math.isnan(value):
        return Range(value, value, value % 1 == 0, math.isinf(value))
    return None if value is None else UNKNOWN


def _apply(rule: _Rule, parts: Sequence[Range]) -> Range:
    corners = np.array(list(itertools.product(*[(part.low, part.high) for part in parts])), dtype=float).T
    with np.errstate(all="ignore"):
        ends = rule.function(*corners)
        if rule.limits:  # libraries agree at zero and at infinity
            error = np.where((corners[0] == 0) | np.isinf(corners[0]), 0.0, _LIBRARY_ERROR)
            ends = np.clip([ends * (1 - error), ends * (1 + error)], *rule.limits)
    low, high = (-math.inf, math.inf) if np.isnan(ends).any() else (float(ends.min()), float(ends.max()))
    bounded = math.isfinite(low) and math.isfinite(high)
    overflows = not bounded and (not rule.keeps_integers or all(part.bounded for part in parts))
    integer = rule.rounds or (rule.keeps_integers and all(part.integer for part in parts))
    return Range(low, high, integer, overflows or any(part.may_fail for part in parts))


def _reduced(node: Node, source: Range) -> Range:
    """The range of a reduction, scan or search along the last dimension of the first argument."""
    run, name = node.op.run, ops.name_of(node)
    if isinstance(run, ops.Locate):
        return Range(0, node.args[0].shape[-1], integer=True, may_fail=False)
    if not isinstance(run, ops.Bound):
        return UNKNOWN
    if name in ("argmax", "argmin") or (name in _PICKS and run.output):
        return Range(0, node.args[0].shape[-1] - 1, integer=True, may_fail=False)
    if name not in ("sum", "cumsum"):
        return source if name in _PICKS else UNKNOWN
    length, term = node.args[0].shape[-1], _cast(source, node.dtype)
    total = _apply(_RULES["mul"], [term, Range(length if name == "sum" else 1, length, True, False)])
    if not node.dtype.is_floating_point:
        return total
    # Each addition may round, unless it is one of small integers.
    precision = torch.finfo(dict(run.kwargs).get("dtype") or torch.float64).eps

    def error(each: float, end: float) -> float:
        exact = math.isinf(end) or (each % 1 == 0 and abs(end) * precision < 1)
        return 0.0 if exact else abs(each) * length**2 * precision

    low, high = total.low - error(term.low, total.low), total.high + error(term.high, total.high)
    return total._replace(low=low, high=high)
