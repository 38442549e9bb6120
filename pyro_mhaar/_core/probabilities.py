"""Sums over all paths in probabilities, which need few exponentials and logarithms, but can underflow.

For a Markov chain it is the scaled forward-backward algorithm (Rabiner, 1989). Its backward variables are the
derivatives of the log of the sum in each weight, so they show whether an underflow can have mattered. Where
it can, the sum is NaN, and the caller must take it in logarithms.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._model.program.staging import ABSOLUTE_ERROR, Looped, loop, stage

# The largest such derivative at which the errors of a billion weights together stay below rounding.
_SENSITIVE = 1e-25 / ABSOLUTE_ERROR


class Sums(NamedTuple):
    """The log of each series' sum, and the probabilities of the log factors. The shapes are a `Trellis`'s."""

    log_sums: Tensor
    single: Tensor
    pair: Tensor | None


def in_probabilities(single: Tensor, pair: Tensor | None, series: int) -> Sums:
    """The sums for log factors as `Latents.log_factors` gives them, with `single` at its full shape."""
    if pair is None:
        weights = stage().exp_of_sums(single)
        sums = weights.sum(2)
        inverse = sums.reciprocal()
        return Sums(
            torch.where(inverse < _SENSITIVE, sums.log(), torch.nan), weights * inverse[:, :, None], None
        )
    edges = stage().exp_of_sums(pair + single.unsqueeze(2)).expand(-1, -1, single.shape[2], -1, -1)
    return _chain(edges.unflatten(-1, (-1, series)).movedim(4, 0))


def _chain(edges: Tensor) -> Sums:
    """`edges` is `[step, chain, point, previous candidate, candidate, series]`. Step 0 has equal rows."""

    def advance(_: int, before: Sequence[Tensor], inputs: Sequence[Tensor]) -> Looped:
        joint = (before[0].unsqueeze(3) * inputs[0]).sum(2)
        inverse = joint.sum(2, keepdim=True).reciprocal()
        return [joint * inverse], [before[0], inverse]

    def back(_: int, after: Sequence[Tensor], inputs: Sequence[Tensor]) -> Looped:
        derivative = after[0] * inputs[1]
        return [(inputs[0] * derivative.unsqueeze(2)).sum(3)], [derivative]

    ones, kinds = torch.ones_like(edges[0, :, :, 0]), [0] * len(edges)
    _, (filtered, inverse) = loop(advance, [ones / ones.shape[2]], [edges], kinds)
    _, (derivatives,) = loop(back, [ones], [edges.flip(0), inverse.flip(0)], kinds)
    pair = (filtered.unsqueeze(4) * edges * derivatives.flip(0).unsqueeze(3)).movedim(0, 4).flatten(4)
    log_sums = torch.where(derivatives.sum((0, 3)) < _SENSITIVE, -inverse.log().sum((0, 3)), torch.nan)
    return Sums(log_sums, pair.sum(2), pair)
