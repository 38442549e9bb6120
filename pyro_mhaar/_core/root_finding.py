"""Roots of many functions at once, by a fixed number of steps."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._model.program.staging import repeat

# A value this small is a root. Further steps would only follow rounding errors.
_SETTLED = 1e-5


class Roots(NamedTuple):
    """`step` is the length of the last one. Where a root is not `found`, the search was still going."""

    place: Tensor
    step: Tensor
    found: Tensor


def _step(a: Tensor, at_a: Tensor, b: Tensor, at_b: Tensor, bisect: bool) -> Tensor:
    span, reach = b - a, 1 + b.abs()
    step = torch.where(at_a == at_b, 2 * span, span * at_b / (at_a - at_b))
    if bisect:
        step = torch.where(at_a * at_b < 0, -0.5 * span, torch.copysign(step.abs().maximum(span.abs()), step))
    return torch.where(at_b.abs() < _SETTLED, 0.0, step.minimum(reach).maximum(-reach))


def roots(
    function: Callable[..., Tensor],
    fixed: Sequence[Tensor],
    left: Tensor,
    right: Tensor,
    steps: int,
    bisect: bool = False,
) -> Roots:
    """Of `function(x, *fixed)`, which has the values `left` and `right` at -1 and 1, and is 1 when far off.

    Secant steps go out until they pass a root. The Pegasus rule then closes in, or for a staircase bisection.
    """

    def advance(carry: Sequence[Tensor], *fixed: Tensor) -> list[Tensor]:
        a, at_a, b, at_b = carry
        c = b + _step(a, at_a, b, at_b, bisect)
        at_c = function(c, *fixed)
        kept = (at_a * at_b < 0) & (at_b * at_c > 0)
        return [torch.where(kept, a, b), torch.where(kept, at_a * at_b / (at_b + at_c), at_b), c, at_c]

    nearer = right.abs() <= left.abs()
    b = torch.where(nearer, torch.ones_like(right), -1.0)
    carry = [-b, torch.where(nearer, left, right), b, torch.where(nearer, right, left)]
    a, at_a, b, at_b = repeat(advance, carry, steps, fixed)
    step = _step(a, at_a, b, at_b, bisect)
    return Roots(b + step, step.abs(), (at_a * at_b < 0) | (at_b.abs() < 0.5))
