"""Sums over, and draws from, counts whose log factors are linear in them.

For independent units each sum is a polynomial in exp(η), so it takes one exponential and one logarithm
however many values it covers. The derivative of its logarithm in η is the count's mean.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._model.structure.log_linear import LARGEST_LOG, LogLinear

from .probabilities import forward_backward
from .trellis import sample_backwards
from .variates import by_inversion, uniform

# The least sum that is trusted. A power that underflowed, times the largest entry of a table, is far smaller.
_LEAST_SUM = math.exp(-400.0)


def _powers(form: LogLinear, natural: Tensor) -> Tensor:
    """exp(η·j) for each candidate, `[chain, candidate, unit]`, by repeated multiplication. NaN if extreme."""
    widths, found = form.latents.category_counts, torch.ones_like(natural[:, :1])
    for width, own in zip(widths, natural.split(1, 1)):
        # A power may underflow, since the sum is tested. But not if a huge one might then multiply it.
        size = own.abs() if len(widths) > 1 else own
        ratio = torch.where(size < LARGEST_LOG / sum(widths), own, torch.nan).exp()
        found = (found[:, :, None] * ratio.expand(-1, width, -1).cumprod(1)[:, None]).flatten(1, 2)
    return found


class PowerSeries(NamedTuple):
    """The sum over the counts' windows at one value of η, from which their means and a draw follow.

    `log_total` `[chain]` is the log of that sum, and is NaN where it could be wrong. A candidate's
    probability is its entry in `weights` `[chain, candidate, unit]` times its unit's `scale`. For a Markov
    chain, `filtered` has the distribution before each step, given the earlier data.
    """

    form: LogLinear
    log_total: Tensor
    weights: Tensor
    scale: Tensor | float
    filtered: Tensor | None

    @classmethod
    def at(cls, form: LogLinear, natural: Tensor) -> "PowerSeries":
        powers = _powers(form, natural)
        if form.latents.steps == 1:
            sums = (weights := powers * form.table).sum(1, keepdim=True)
            sums = torch.where(sums > _LEAST_SUM, sums, torch.nan)
            return cls(form, sums.log().sum((1, 2)), weights, sums.reciprocal(), None)
        chain, filtered = forward_backward(
            powers[:, None], form.table[None, None], form.latents.series, False
        )
        return cls(form, chain.log_sums.sum((1, 2)), chain.single[:, 0], 1.0, filtered)

    def means(self) -> Tensor:
        """The expected offsets, `[chain, coordinate, unit]`, which are the gradient in η."""
        return (self.weights[:, :, None] * self.form.offsets[:, :, None]).sum(1) * self.scale

    def draw(self) -> Tensor:
        """A path `[chain, 1, unit]`, in proportion to its weight."""
        weights, latents = self.weights, self.form.latents
        if self.filtered is None:
            return by_inversion(weights, uniform(weights, len(weights), 1, latents.units), 1)[:, None]
        table = self.form.table.unflatten(-1, (latents.steps, -1)).movedim(2, 0)
        backward = self.filtered[1:, :, 0, :, None] * table[1:, None]
        return sample_backwards(weights[:, :, -latents.series :], backward, 1)
