"""Sums over all paths in probabilities, which need few exponentials and logarithms, but can underflow.

For a Markov chain it is the scaled forward-backward algorithm (Rabiner, 1989). Its backward variables are the
derivatives of the log of the sum in each weight, so they show whether an underflow can have mattered. Where
it can, the sum is NaN, and the caller must take it in logarithms.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._model.program.staging import ABSOLUTE_ERROR, Looped, loop, stage

# The largest such derivative at which the errors of a billion weights together stay below rounding.
_SENSITIVE = 1e-25 / ABSOLUTE_ERROR
# A chain of up to this many steps is unrolled in native code, so that its steps can be fused.
_UNROLLED = 16
# With up to this many candidates, each is then an array of its own. No operation is left but elementwise
# ones.
_APART = 3
# The normalising constants that are multiplied before one logarithm is taken.
_FACTORS = 4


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
    return forward_backward(stage().exp_of_sums(single), stage().exp_of_sums(pair), series, pairs=True)[0]


def _total(parts: Iterable[Tensor]) -> Tensor:
    return functools.reduce(torch.add, parts)


def _log_product(factors: Tensor) -> Tensor:
    """The log of the product along the first dimension. It is NaN if that is near overflow or underflow."""
    products = [
        functools.reduce(torch.mul, part) for part in factors.tensor_split(-(-len(factors) // _FACTORS))
    ]
    return _total(torch.where((each > 1e-200) & (each < 1e200), each, torch.nan).log() for each in products)


def forward_backward(single: Tensor, pair: Tensor, series: int, pairs: bool) -> tuple[Sums, Tensor]:
    """The scaled forward-backward algorithm, for a Markov chain with these weights, which are not logarithms.

    Returns the sums, and the filtering distribution before each step, with the step as its first dimension.
    Step 0 of `pair` has equal rows. The joint probabilities of neighbouring steps are computed if `pairs`.
    """
    count, steps = single.shape[2], single.shape[3] // series
    unrolled = stage().cheap_steps and steps <= _UNROLLED
    size, kinds = 1 if unrolled and count <= _APART else count, range(steps) if unrolled else [0] * steps
    # Each input is `[step, chain, point, ..., series]`, for a block of candidates or of pairs.
    singles = single.unflatten(-1, (steps, series)).movedim(3, 0).split(size, 3)
    rows = pair.expand(-1, -1, count, count, -1).unflatten(-1, (steps, series)).movedim(4, 0).split(size, 3)
    inputs, blocks = [*singles, *[block for row in rows for block in row.split(size, 4)]], range(len(singles))

    def edge(now: Sequence[Tensor], before: int, own: int) -> Tensor:
        return now[len(blocks) * (1 + before) + own]

    def advance(_: int, before: Sequence[Tensor], now: Sequence[Tensor]) -> Looped:
        predicted = [
            _total((before[i].unsqueeze(3) * edge(now, i, j)).sum(2) for i in blocks) for j in blocks
        ]
        joint = list(map(torch.mul, predicted, now))
        inverse = _total(each.sum(2, keepdim=True) for each in joint).reciprocal()
        return [each * inverse for each in joint], [inverse, *before, *predicted]

    def back(_: int, carry: Sequence[Tensor], now: Sequence[Tensor]) -> Looped:
        (largest, *after), (inverse, *filters) = carry, now[len(inputs) :]
        before, predicted = filters[: len(blocks)], filters[len(blocks) :]
        derivatives = [each * inverse for each in after]
        ahead = list(map(torch.mul, derivatives, now))
        # These bound the derivatives in the weights of pairs, of single candidates, and in their products.
        largest = largest + _total(
            (derivatives[j] * (predicted[j] + 1) + ahead[j]).sum(2, keepdim=True) for j in blocks
        )
        weighted = [[edge(now, i, j) * ahead[j].unsqueeze(2) for j in blocks] for i in blocks]
        found = list(map(torch.mul, predicted, ahead))
        found += [before[i].unsqueeze(3) * each for i in blocks for each in weighted[i]] if pairs else []
        return [largest, *[_total(each.sum(3) for each in row) for row in weighted]], found

    ones = [torch.ones_like(each[0]) for each in singles]
    _, filters = loop(advance, [each / count for each in ones], inputs, kinds)
    start = [torch.zeros_like(ones[0][:, :, :1]), *ones]
    (largest, *_), found = loop(back, start, [each.flip(0) for each in (*inputs, *filters)], kinds)
    found = [each.flip(0).movedim(0, -2).flatten(-2) for each in found]
    log_sums = -_log_product(filters[0]) if unrolled else -filters[0].log().sum(0)
    sums = Sums(
        torch.where(largest < _SENSITIVE, log_sums, torch.nan)[:, :, 0],
        torch.cat(found[: len(blocks)], 2),
        None,
    )
    if pairs:
        joined = torch.stack(found[len(blocks) :], 2)
        sums = sums._replace(pair=joined.reshape(*single.shape[:2], count, count, -1))
    return sums, torch.cat(list(filters[1 : 1 + len(blocks)]), 3)
