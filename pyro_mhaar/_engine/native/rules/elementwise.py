"""Rules for elementwise operations, as C expressions on SIMD vectors.

In a formula, `{0}`, `{1}`, ... are the operands. `c/vector.h` has the macros, and the table `M` of maths
functions.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._engine.native.nodes import FLOAT, INTEGER, MASK
from pyro_mhaar._engine.native.views import View

from .lowering import KINDS, Lowering

# Functions of one double that the table `M` has under torch's names.
_IN_RUNTIME = "exp exp2 expm1 log log1p log2 log10 lgamma digamma erf erfc erfinv tanh"
_IN_RUNTIME += " sin cos tan asin acos atan sinh cosh asinh acosh atanh"
# The maximum, for doubles, integers and masks.
_GREATER = ("MAXF({0}, {1})", "IFI({0} > {1}, {0}, {1})", "{0} | {1}")
# The minimum, for the same three kinds.
_LESSER = ("MINF({0}, {1})", "IFI({0} < {1}, {0}, {1})", "{0} & {1}")
# The sign, for the same three kinds. A true comparison of vectors is -1, hence the order of the terms.
_SIGN = ("TO_F((vi)({0} < 0.0) - (vi)({0} > 0.0))", "({0} < 0) - ({0} > 0)", "{0}")
# Each operation's formulas for doubles, integers and masks, where it has one. Operands and result are of one
# kind.
_FORMULAS: dict[str, tuple[str | None, ...]] = {
    **{name: (f"M.{name}({{0}})",) for name in _IN_RUNTIME.split()},
    "add": ("{0} + {1}", "{0} + {1}", "{0} | {1}"),
    "sub": ("{0} - {1}", "{0} - {1}"),
    "rsub": ("{1} - {0}", "{1} - {0}"),
    "mul": ("{0} * {1}", "{0} * {1}", "{0} & {1}"),
    "div": ("{0} / {1}",),
    "floor_divide": ("M.floor_divide({0}, {1})", "M.ifloor_divide({0}, {1})"),
    "remainder": ("M.remainder({0}, {1})", "M.iremainder({0}, {1})"),
    "fmod": ("M.fmod({0}, {1})", "M.ifmod({0}, {1})"),
    "pow": ("M.pow({0}, {1})", "M.ipow({0}, {1})"),
    "neg": ("-{0}", "-{0}"),
    "abs": ("ABS({0})", "IFI({0} < 0, -{0}, {0})"),
    "sign": _SIGN,
    "sgn": _SIGN,
    "reciprocal": ("1.0 / {0}",),
    "sqrt": ("SQRT({0})",),
    "rsqrt": ("1.0 / SQRT({0})",),
    "floor": ("FLOOR({0})", "{0}"),
    "ceil": ("CEIL({0})", "{0}"),
    "trunc": ("TRUNC({0})", "{0}"),
    "round": ("RINT({0})", "{0}"),
    "frac": ("{0} - TRUNC({0})",),
    "maximum": _GREATER,
    "clamp_min": _GREATER,
    "minimum": _LESSER,
    "clamp_max": _LESSER,
    "fmax": ("IFF((vi)({0} > {1}) | (vi)({1} != {1}), {0}, {1})", _GREATER[1]),
    "fmin": ("IFF((vi)({0} < {1}) | (vi)({1} != {1}), {0}, {1})", _LESSER[1]),
    "relu": ("IFF({0} < 0.0, ALLF(0.0), {0})", "{0} & ({0} > 0)"),
    "sigmoid": ("1.0 / (1.0 + M.exp(-{0}))",),
    "copysign": ("COPYSIGN({0}, {1})",),
    "atan2": ("M.atan2({0}, {1})",),
    "hypot": ("M.hypot({0}, {1})",),
    "xlogy": ("(vi)({0} * M.log({1})) & ((vi)({0} != 0.0) | (vi)({1} != {1}))",),
    "special_xlog1py": ("(vi)({0} * M.log1p({1})) & ((vi)({0} != 0.0) | (vi)({1} != {1}))",),
    "logaddexp": ("MAXF({0}, {1}) + M.log1p(M.exp((vf)((vi)-ABS({0} - {1}) & (vi)({0} != {1}))))",),
    "lerp": ("IFF(ABS({2}) < 0.5, {0} + {2} * ({1} - {0}), {1} - ({1} - {0}) * (1.0 - {2}))",),
    "addcmul": ("{0} + {1} * {2}", "{0} + {1} * {2}"),
    "addcdiv": ("{0} + {1} / {2}",),
    "bitwise_not": (None, "~{0}", "~{0}"),
    "bitwise_and": (None, "{0} & {1}", "{0} & {1}"),
    "bitwise_or": (None, "{0} | {1}", "{0} | {1}"),
    "bitwise_xor": (None, "{0} ^ {1}", "{0} ^ {1}"),
}
# The position of each kind in those tuples.
_ORDER = {FLOAT: 0, INTEGER: 1, MASK: 2}
# The C operator of each comparison.
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
# Logical operations, which are bitwise on masks.
_LOGICAL = {"not": "~{0}", "and": "{0} & {1}", "or": "{0} | {1}", "xor": "{0} ^ {1}"}
# Predicates of a double, whose results are masks.
_TESTS = {"isnan": "{0} != {0}", "isinf": "ABS({0}) == INF"}
_TESTS |= {"isposinf": "{0} == INF", "isneginf": "{0} == -INF", "signbit": "(vi){0} < 0"}
# Formulas for common constant exponents, which avoid a call of `pow`.
_POWERS = {1: "{0}", 2: "{0} * {0}", 3: "{0} * {0} * {0}", 0.5: "SQRT({0})", -0.5: "1.0 / SQRT({0})"}
_POWERS |= {-1: "1.0 / {0}", -2: "1.0 / ({0} * {0})"}


def _plain(name: str) -> Callable[..., View | None]:
    """The rule that applies an operation's entry in `_FORMULAS`."""
    formulas = (*_FORMULAS[name], None, None)

    def rule(to: Lowering, result: Tensor, *args: Any, **options: Any) -> View | None:
        formula = formulas[_ORDER[KINDS[result.dtype]]]
        if formula is None or options or f"{{{len(args) - 1}}}" not in formula:
            return None
        return to.apply(formula, result, *[to.operand(arg, result.dtype) for arg in args])

    return rule


_PLAIN = {name: _plain(name) for name in _FORMULAS}


def _comparison(symbol: str) -> Callable[..., View]:
    def rule(to: Lowering, result: Tensor, left: Any, right: Any) -> View:
        dtype = torch.result_type(left, right)
        dtype = torch.long if dtype == torch.bool else dtype
        return to.apply(f"{{0}} {symbol} {{1}}", result, to.operand(left, dtype), to.operand(right, dtype))

    return rule


def _of_type(formula: str, dtype: torch.dtype) -> Callable[..., View]:
    return lambda to, result, *args: to.apply(formula, result, *[to.operand(arg, dtype) for arg in args])


def _pow(to: Lowering, result: Tensor, base: Any, power: Any) -> View | None:
    if not isinstance(power, Tensor) and power in _POWERS and (result.is_floating_point() or power in (2, 3)):
        return to.apply(_POWERS[power], result, to.operand(base, result.dtype))
    return _PLAIN["pow"](to, result, base, power)


def _div(
    to: Lowering, result: Tensor, left: Any, right: Any, rounding_mode: str | None = None
) -> View | None:
    if rounding_mode != "trunc":
        return _PLAIN["floor_divide" if rounding_mode else "div"](to, result, left, right)
    operands = [to.operand(arg, result.dtype) for arg in (left, right)]
    if not result.is_floating_point():
        return to.apply("M.iquotient({0}, {1})", result, *operands)
    return to.apply("TRUNC({0})", result, to.apply("{0} / {1}", result, *operands))


def _where(to: Lowering, result: Tensor, mask: Tensor, chosen: Any, other: Any) -> View:
    operands = to.operand(mask, torch.bool), to.operand(chosen, result.dtype), to.operand(other, result.dtype)
    return to.graph.map("IFI({0}, {1}, {2})", KINDS[result.dtype], tuple(result.shape), *operands)


def _clamp(to: Lowering, result: Tensor, value: Tensor, min: Any = None, max: Any = None) -> View:
    view, kind = to.operand(value, result.dtype), _ORDER[KINDS[result.dtype]]
    for bound, formulas in ((min, _GREATER), (max, _LESSER)):
        if bound is not None:
            view = to.apply(formulas[kind], result, view, to.operand(bound, result.dtype))
    return view


def _nan_to_num(
    to: Lowering, result: Tensor, value: Tensor, nan: Any = None, posinf: Any = None, neginf: Any = None
) -> View:
    if not result.is_floating_point():
        return to.view(value)
    if nan == posinf == neginf == -math.inf:
        return to.apply("IFF({0} < INF, {0}, ALLF(-INF))", result, to.view(value))
    if (nan or 0, posinf, neginf) == (0, math.inf, -math.inf):
        return to.apply("(vi){0} & (vi)({0} == {0})", result, to.view(value))
    most = torch.finfo(result.dtype).max
    fillers = [
        to.operand(usual if given is None else given, result.dtype)
        for given, usual in ((nan, 0.0), (posinf, most), (neginf, -most))
    ]
    formula = "IFF(ABS({0}) < INF, {0}, IFF({0} > 0.0, {2}, IFF({0} < 0.0, {3}, {1})))"
    return to.apply(formula, result, to.view(value), *fillers)


def _softplus(
    to: Lowering, result: Tensor, value: Tensor, beta: float = 1.0, threshold: float = 20.0
) -> View:
    formula = "IFF({0} * {1} > {2}, {0}, M.log1p(M.exp({0} * {1})) / {1})"
    return to.apply(formula, result, *[to.operand(arg, result.dtype) for arg in (value, beta, threshold)])


def _log_sigmoid(to: Lowering, results: tuple[Tensor, Tensor], value: Tensor) -> list[View]:
    decay = to.apply("M.exp(-ABS({0}))", results[0], to.view(value))
    return [
        to.apply("IFF({0} > 0.0, ALLF(0.0), {0}) - M.log1p({1})", results[0], to.view(value), decay),
        decay,
    ]


def _converted(to: Lowering, result: Tensor, value: Any, *_: Any, **__: Any) -> View:
    return to.graph.expand(to.operand(value, result.dtype), tuple(result.shape))


#: Rules by operation: the tables above, and operations with options or mixed types.
RULES: dict[str, Callable[..., Any]] = {
    **_PLAIN,
    **{name: _comparison(symbol) for name, symbol in _COMPARISONS.items()},
    **{f"logical_{name}": _of_type(formula, torch.bool) for name, formula in _LOGICAL.items()},
    **{name: _of_type(formula, torch.float64) for name, formula in _TESTS.items()},
    "pow": _pow,
    "div": _div,
    "where": _where,
    "masked_fill": lambda to, result, value, mask, filler: _where(to, result, mask, filler, value),
    "clamp": _clamp,
    "hardtanh": lambda to, result, value, low=-1, high=1: _clamp(to, result, value, low, high),
    "nan_to_num": _nan_to_num,
    "softplus": _softplus,
    "log_sigmoid_forward": _log_sigmoid,
    "_to_copy": _converted,
    "copy": lambda to, result, _, source, *rest: _converted(to, result, source),
    "fill": lambda to, result, _, source: _converted(to, result, source),
}


def _scaled(operation: Callable[..., Tensor]) -> Callable[..., Any]:
    """A rewrite that folds a scalar factor, as in `add(x, y, alpha=2)`, into the second operand."""

    def rewrite(first: Tensor, second: Any, *rest: Any, **options: Any) -> Any:
        tensors, numbers = [arg for arg in rest if isinstance(arg, Tensor)], list(options.values())
        numbers += [arg for arg in rest if not isinstance(arg, Tensor)]
        if not numbers:
            return NotImplemented
        return operation(first, second if numbers[0] == 1 else second * numbers[0], *tensors)

    return rewrite


def _logit(value: Tensor, eps: float | None = None) -> Tensor:
    value = value if eps is None else value.clamp(eps, 1 - eps)
    return (value / (1 - value)).log()


def _logit_backward(gradient: Tensor, value: Tensor, eps: float | None = None) -> Tensor:
    outside = (value < (eps or 0)) | (value > 1 - (eps or 0))
    return torch.where(outside, torch.nan if eps is None else 0.0, gradient / (value * (1 - value)))


def _elu_backward(
    gradient: Tensor, alpha: float, scale: float, rate: float, is_result: bool, value: Tensor
) -> Tensor:
    below = value + alpha * scale if is_result else alpha * scale * (value * rate).exp()
    return gradient * torch.where(value > 0, scale, rate * below)


#: Operations, and gradients, that are written in terms of those with rules.
REWRITES: dict[str, Callable[..., Any]] = {
    **{name: _scaled(getattr(torch, name)) for name in ("add", "sub", "addcmul", "addcdiv")},
    "logit": _logit,
    "leaky_relu": lambda value, gradient=0.01: torch.where(value > 0, value, value * gradient),
    "elu": lambda value, alpha=1, scale=1, rate=1: (
        scale * torch.where(value > 0, value, alpha * (value * rate).expm1())
    ),
    "silu": lambda value: value / (1 + (-value).exp()),
    "sigmoid_backward": lambda gradient, result: gradient * (1 - result) * result,
    "log_sigmoid_backward": lambda gradient, value, decay: (
        gradient * torch.where(value < 0, 1.0, decay) / (1 + decay)
    ),
    "softplus_backward": lambda gradient, value, beta, threshold: (
        gradient * torch.where(value * beta > threshold, 1.0, (value * beta).sigmoid())
    ),
    "threshold_backward": lambda gradient, value, threshold: torch.where(value <= threshold, 0.0, gradient),
    "logit_backward": _logit_backward,
    "elu_backward": _elu_backward,
    "leaky_relu_backward": lambda gradient, value, leak, _: torch.where(value > 0, gradient, gradient * leak),
    "hardtanh_backward": lambda gradient, value, low, high: torch.where(
        (value <= low) | (value >= high), 0.0, gradient
    ),
    "tanh_backward": lambda gradient, result: gradient * (1 - result * result),
}
