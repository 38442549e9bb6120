"""A particle filter for series whose state passes through deterministic updates, such as running sums.

The sampled sites of such a series are not Markov, since a step depends on all the earlier ones. So backward
sampling is invalid, and ancestral paths are used instead. At a the filter is conditioned on the current path,
at b it is unconditional, and the acceptance ratio is that of the two likelihood estimates. The estimate at a
is redrawn every time, so that an overestimate cannot make the chain stick, as it can in pseudo-marginal MCMC.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from pyro_mhaar._model.program.staging import loop, stage

from .acceptance import log_weight, row
from .conditional_smc import by_step, by_unit, descend
from .variates import categorical, uniform

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.latents import Latents
    from pyro_mhaar._model.structure.steps.carried import CarriedSteps

# The log-likelihood that `soft_total` gives a step where all weights vanish. Finite, so a search can rank it.
_LOG_WEIGHT_FLOOR = -1e4


def _systematic(weights: Tensor, kept: Tensor, held: Tensor) -> tuple[Tensor, Tensor]:
    """Systematic resampling: the ancestors, and the new index of the reference particle `kept`.

    Where a filter is `held` to a reference path, the draw is conditional on that particle's being selected.
    """
    count, total = weights.shape[-1], weights.softmax(-1).nan_to_num(1.0).cumsum(-1)
    total, level = total * (count / total[..., -1:]), uniform(total, *kept.shape)
    level = stage().against(level, total)
    low = torch.constant_pad_nd(total, (1, -1)).gather(-1, kept)
    level = torch.where(held, low + level * (total.gather(-1, kept) - low), level)
    place, places = level.long().clamp(max=count - 1), torch.arange(count, device=weights.device)
    ancestors = torch.searchsorted(total, level - place + places, right=True).clamp(max=count - 1)
    return torch.where(held & (places == place), kept, ancestors), place


class Filter:
    """Particle filters at the parameter values `points` `[chain, point, :]`, one for each series.

    If `conditional`, the filter at the first point is conditioned on that state's own path.
    """

    def __init__(
        self, latents: "Latents", steps: "CarriedSteps", points: Tensor, count: int, conditional: bool
    ):
        self._latents, batch = latents, (*points.shape[:2], count)

        def advance(time: int, carry: Sequence[Tensor], inputs: Sequence[Tensor]) -> tuple[list, list]:
            (carried, weights, kept), (context, path, series) = carry, inputs
            held = torch.arange(batch[1], device=kept.device)[:, None, None] < int(conditional)
            ancestors, kept = _systematic(weights, kept, held)
            index = ancestors if latents.series == 1 else ancestors.index_select(2, series)
            carried = carried.gather(2, index.mT.expand(carried.shape))
            own = (held & (torch.arange(count, device=kept.device) == kept)).mT.unsqueeze(3)
            given = torch.where(own, path.unflatten(-1, (latents.dimension, -1)), torch.nan).flatten(3)
            values, weights, carried = steps.advance(time, context, carried, given)
            weights = log_weight(weights).expand(*batch, -1).mT
            return [carried.expand(*batch, -1), weights, kept], [values, ancestors, weights]

        path, kept = by_step(latents, latents.read(points[:, :1, None])), (*batch[:2], latents.series)
        nothing = [points.new_zeros(*batch, 0), points.new_zeros(*kept, count)]
        nothing.append((uniform(points, *kept, 1) * count).long())
        inputs = [steps.contexts(points.unsqueeze(2)), path, steps.series]
        last, (self._values, self._ancestors, weights) = loop(advance, nothing, inputs, steps.kinds)
        self._kept = last[2]
        self._last = weights[-1]
        self._gains, self._rest = weights.logsumexp(-1) - math.log(count), steps.rest(points)
        #: `[chain, point]`: the log of the estimated density of the parameters, with the series integrated
        #: out.
        self.log_total = log_weight(self._gains.sum((0, -1)) + self._rest)

    def soft_total(self) -> Tensor:
        """`log_total` for use in a search: a step at which all weights vanish has a large, finite penalty."""
        return log_weight(
            self._gains.nan_to_num(_LOG_WEIGHT_FLOOR, _LOG_WEIGHT_FLOOR, _LOG_WEIGHT_FLOOR).sum((0, -1))
            + self._rest
        )

    def _paths(self, ends: Tensor) -> Tensor:
        """Ancestral paths `[chain, point, path, coordinate, unit]`.

        `ends` `[chain, point, series, path]` are the indices of their last particles.
        """

        def back(_: int, index: Sequence[Tensor], ancestors: Sequence[Tensor]) -> tuple[list, Sequence]:
            return [ancestors[0].gather(-1, index[0])], index

        _, (line,) = loop(back, [ends], [self._ancestors.flip(0)], [0] * len(self._ancestors))
        return by_unit(self._latents, descend(self._values, line.flip(0)))

    def draw(self, point: Tensor) -> Tensor:
        """An ancestral path `[chain, coordinate, unit]` from each chain's `point`."""
        return row(self._paths(categorical(self._last, 1)).squeeze(2), point)

    def lineages(self) -> tuple[Tensor, Tensor, Tensor]:
        """All ancestral paths, their log weights `[chain, point, path, series]`, and a mask of the reference.

        No path is marked if the reference has zero weight.
        """
        places = torch.arange(self._last.shape[-1], device=self._last.device)
        alive = self._gains.isfinite().all(0).unsqueeze(-1) & self._last.isfinite()
        return (
            self._paths(places.expand(self._last.shape).clone()),
            self._last.mT,
            (alive & (places == self._kept)).mT,
        )
