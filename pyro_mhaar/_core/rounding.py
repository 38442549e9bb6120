"""Passes between counts and the real points that round to them, for moves that follow a smooth density.

A point is x = n + L u, where the counts n are integers, every fractional part u lies within ±1/2, and L is
lower triangular with a unit diagonal. Each x has exactly one such form, which sequential rounding finds: the
nearest plane algorithm of Babai (1986). The Jacobian is 1.

With L from the Cholesky factor of the counts' covariance, later counts make up for the rounding of earlier
ones. In a compartment model it is then the running totals that are rounded, and errors do not add up.

Values are `[chain, block, count]`, and `factor`, which is L, is `[block, count, count]`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_mhaar._model.program.staging import loop

from .variates import uniform_like

# The least size of a tilt. Nearer zero its formulas are 0 / 0, and the distribution is as good as flat.
_FLATTEST = 1e-6
# The greatest size of a tilt. Beyond it the gradient says little of the density half a count away.
_STEEPEST = 8.0


def times(factor: Tensor, values: Tensor) -> Tensor:
    """Each block's matrix times its vector."""
    return (values.transpose(0, 1) @ factor.mT).transpose(0, 1)


def rounded(factor: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """The counts n and the fractional parts u of the `points`."""
    size = points.shape[-1]
    if size == 1:
        return points.round(), points - points.round()

    def step(_: int, carry: Sequence[Tensor], inputs: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        (left,), (column, place) = carry, inputs
        own = left.gather(-1, place.expand(*left.shape[:-1], 1))
        fraction = own - own.round()
        return [left - fraction * column], [fraction]

    places = torch.arange(size, device=points.device)[:, None]
    (counts,), (fractions,) = loop(step, [points], [factor.permute(2, 0, 1), places], [None] * size)
    return counts.round(), fractions[..., 0].permute(1, 2, 0)


class Tilted:
    """The distribution on ±1/2 whose density is proportional to exp(`slope` u), element by element."""

    def __init__(self, slope: Tensor) -> None:
        self._sign = torch.where(slope < 0, -1.0, 1.0)
        self._size = slope.abs().clamp(_FLATTEST, _STEEPEST)

    def draw(self) -> Tensor:
        return self._sign * (0.5 + (uniform_like(self._size) * (-self._size).expm1()).log1p() / self._size)

    def log_density(self, fractions: Tensor) -> Tensor:
        return self._size * (self._sign * fractions - 0.5) + (-self._size / (-self._size).expm1()).log()
