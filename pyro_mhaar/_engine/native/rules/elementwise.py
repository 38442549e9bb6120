"""Rules for elementwise operations, as formulas of the operands `X`, `Y` and `Z`."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._engine.native.formulas import (
    COMPARISONS,
    OF_ONE,
    Formula,
    X,
    Y,
    Z,
    call,
    is_nan,
    read,
    where,
)
from pyro_mhaar._engine.native.nodes import FLOAT, INTEGER, MASK
from pyro_mhaar._engine.native.views import View

from .lowering import KINDS, Lowering

# The maximum, for doubles, integers and masks.
_GREATER = (call("maximum", X, Y), call("maximum", X, Y), X | Y)
# The minimum, for the same three kinds.
_LESSER = (call("minimum", X, Y), call("minimum", X, Y), X & Y)
# The sign, for the same three kinds.
_SIGN = (call("float", X > 0.0) - call("float", X < 0.0), call("integer", X > 0) - call("integer", X < 0), X)
# The distance between the operands, negated. It is 0 if both are the same infinity.
_GAP = where(call("ne", X, Y), -abs(X - Y), 0.0)


def _times(logarithm: str) -> Formula:
    """X times a logarithm of Y, which is 0 where X is 0 unless Y is NaN."""
    return where(call("ne", X, 0.0) | is_nan(Y), X * call(logarithm, Y), 0.0)


# Each operation's formulas for doubles, integers and masks, where it has one. Operands and result are of one
# kind.
_FORMULAS: dict[str, tuple[Formula | None, ...]] = {
    **{name: (call(name, X),) for name in (*OF_ONE, "sqrt")},
    **{name: (call(name, X, Y),) for name in ("copysign", "atan2", "hypot")},
    **{
        name: (call(name, X, Y), call(f"i{name}", X, Y))
        for name in ("floor_divide", "remainder", "fmod", "pow")
    },
    **{name: (call(name, X), X) for name in ("floor", "ceil", "trunc")},
    "add": (X + Y, X + Y, X | Y),
    "sub": (X - Y, X - Y),
    "rsub": (Y - X, Y - X),
    "mul": (X * Y, X * Y, X & Y),
    "div": (X / Y,),
    "neg": (-X, -X),
    "abs": (abs(X), where(X < 0, -X, X)),
    "sign": _SIGN,
    "sgn": _SIGN,
    "reciprocal": (1.0 / X,),
    "rsqrt": (1.0 / call("sqrt", X),),
    "round": (call("rint", X), X),
    "frac": (X - call("trunc", X),),
    "maximum": _GREATER,
    "clamp_min": _GREATER,
    "minimum": _LESSER,
    "clamp_max": _LESSER,
    "fmax": (where((X > Y) | is_nan(Y), X, Y), _GREATER[1]),
    "fmin": (where((X < Y) | is_nan(Y), X, Y), _LESSER[1]),
    "relu": (where(X < 0.0, 0.0, X), where(X > 0, X, 0)),
    "sigmoid": (1.0 / (1.0 + call("exp", -X)),),
    "xlogy": (_times("log"),),
    "special_xlog1py": (_times("log1p"),),
    "logaddexp": (_GREATER[0] + call("log1p", call("exp", _GAP)),),
    "lerp": (where(abs(Z) < 0.5, X + Z * (Y - X), Y - (Y - X) * (1.0 - Z)),),
    "addcmul": (X + Y * Z, X + Y * Z),
    "addcdiv": (X + Y / Z,),
    "bitwise_not": (None, ~X, ~X),
    "bitwise_and": (None, X & Y, X & Y),
    "bitwise_or": (None, X | Y, X | Y),
    "bitwise_xor": (None, X ^ Y, X ^ Y),
}
# The position of each kind in those tuples.
_ORDER = {FLOAT: 0, INTEGER: 1, MASK: 2}
# Logical operations, which are bitwise on masks.
_LOGICAL = {"not": ~X, "and": X & Y, "or": X | Y, "xor": X ^ Y}
# Predicates of a double, whose results are masks.
_TESTS = {"isnan": is_nan(X), "isinf": call("eq", abs(X), math.inf), "signbit": call("signbit", X)}
_TESTS |= {"isposinf": call("eq", X, math.inf), "isneginf": call("eq", X, -math.inf)}
# The largest constant exponent for which `pow` is replaced by products, and a square root for a half.
_LARGEST_POWER = 6


def _plain(name: str) -> Callable[..., View | None]:
    """The rule that applies an operation's entry in `_FORMULAS`."""
    formulas = (*_FORMULAS[name], None, None)

    def rule(to: Lowering, result: Tensor, *args: Any, **options: Any) -> View | None:
        formula = formulas[_ORDER[KINDS[result.dtype]]]
        if formula is None or options or len(args) - 1 not in formula.inputs:
            return None
        return to.apply(formula, result, *[to.operand(arg, result.dtype) for arg in args])

    return rule


_PLAIN = {name: _plain(name) for name in _FORMULAS}


def _comparison(name: str) -> Callable[..., View]:
    def rule(to: Lowering, result: Tensor, left: Any, right: Any) -> View:
        dtype = torch.result_type(left, right)
        dtype = torch.long if dtype == torch.bool else dtype
        return to.apply(call(name, X, Y), result, to.operand(left, dtype), to.operand(right, dtype))

    return rule


def _of_type(formula: Formula, dtype: torch.dtype) -> Callable[..., View]:
    return lambda to, result, *args: to.apply(formula, result, *[to.operand(arg, dtype) for arg in args])


def _power(power: float) -> Formula:
    """X to a constant power that is a multiple of a half."""
    if power < 0:
        return 1.0 / _power(-power)
    factors = [X] * int(power) + [call("sqrt", X)] * bool(power % 1)
    return functools.reduce(operator.mul, factors)


def _pow(to: Lowering, result: Tensor, base: Any, power: Any) -> View | None:
    small = not isinstance(power, Tensor) and 0 < abs(power) <= _LARGEST_POWER and not power % 0.5
    if small and (result.is_floating_point() or power in (2, 3)):
        view = to.operand(base, result.dtype)
        return view if power == 1 else to.apply(_power(power), result, view)
    return _PLAIN["pow"](to, result, base, power)


def _div(
    to: Lowering, result: Tensor, left: Any, right: Any, rounding_mode: str | None = None
) -> View | None:
    if rounding_mode != "trunc":
        return _PLAIN["floor_divide" if rounding_mode else "div"](to, result, left, right)
    operands = [to.operand(arg, result.dtype) for arg in (left, right)]
    if not result.is_floating_point():
        return to.apply(call("iquotient", X, Y), result, *operands)
    return to.apply(call("trunc", X), result, to.apply(X / Y, result, *operands))


def _where(to: Lowering, result: Tensor, mask: Tensor, chosen: Any, other: Any) -> View:
    operands = to.operand(mask, torch.bool), to.operand(chosen, result.dtype), to.operand(other, result.dtype)
    return to.graph.map(where(X, Y, Z), KINDS[result.dtype], tuple(result.shape), *operands)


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
        return to.apply(where(X < math.inf, X, -math.inf), result, to.view(value))
    if (nan or 0, posinf, neginf) == (0, math.inf, -math.inf):
        return to.apply(where(call("eq", X, X), X, 0.0), result, to.view(value))
    if (nan or 0) == posinf == neginf == 0:
        return to.apply(where(abs(X) < math.inf, X, 0.0), result, to.view(value))
    most = torch.finfo(result.dtype).max
    fillers = [
        to.operand(usual if given is None else given, result.dtype)
        for given, usual in ((nan, 0.0), (posinf, most), (neginf, -most))
    ]
    formula = where(abs(X) < math.inf, X, where(X > 0.0, Z, where(X < 0.0, read(3), Y)))
    return to.apply(formula, result, to.view(value), *fillers)


def _softplus(
    to: Lowering, result: Tensor, value: Tensor, beta: float = 1.0, threshold: float = 20.0
) -> View:
    formula = where(X * Y > Z, X, call("log1p", call("exp", X * Y)) / Y)
    return to.apply(formula, result, *[to.operand(arg, result.dtype) for arg in (value, beta, threshold)])


def _log_sigmoid(to: Lowering, results: tuple[Tensor, Tensor], value: Tensor) -> list[View]:
    decay = to.apply(call("exp", -abs(X)), results[0], to.view(value))
    return [to.apply(where(X > 0.0, 0.0, X) - call("log1p", Y), results[0], to.view(value), decay), decay]


def _log_sigmoid_backward(gradient: Tensor, value: Tensor, decay: Tensor) -> Tensor:
    decay = decay if decay.numel() else (-value.abs()).exp()  # on CUDA the forward pass does not keep it
    return gradient * torch.where(value < 0, 1.0, decay) / (1 + decay)


def _converted(to: Lowering, result: Tensor, value: Any, *_: Any, **__: Any) -> View:
    return to.graph.expand(to.operand(value, result.dtype), tuple(result.shape))


#: Rules by operation: the tables above, and operations with options or mixed types.
RULES: dict[str, Callable[..., Any]] = {
    **_PLAIN,
    **{name: _comparison(name) for name in COMPARISONS},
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
    "log_sigmoid_backward": _log_sigmoid_backward,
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
