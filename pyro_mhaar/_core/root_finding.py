"""Finds roots of many scalar functions at once, by a fixed number of secant steps.

Once a root is bracketed, the Pegasus variant of regula falsi (Dowell and Jarratt, 1972) closes in on it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._model.program.staging import repeat

# A function value this small counts as zero. Further steps would only follow rounding errors.
_SETTLED = 1e-5


class Roots(NamedTuple):
    """Estimated roots, the length of the last `step`, and whether each was `found`: bracketed, or near."""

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
    """The roots of `function(x, *fixed)`, given its values `left` and `right` at x = -1 and x = 1.

    The function should be scaled so that a value of 1 is far from a root. Secant steps go outwards until they
    bracket a root. The Pegasus rule then closes in, or with `bisect`, for a step function, bisection does.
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
