"""A move for series whose state is carried by deterministic updates, such as running sums.

Backward sampling is wrong for them, since a step reads all the earlier ones. Ancestral paths are right. At a
the filter is conditioned on the current path, at b it is free, and the ratio is that of the two sums over
ancestral paths. Redrawing the one at a every time stops a lucky estimate from holding the chain.
"""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .common import Info, Proposal, categorical, choose, decide, log_weight, row
from .conditional_smc import by_step, by_unit, descend

if TYPE_CHECKING:
    from .._model.latents import Latents
    from .._model.sequential import CarriedSteps


class Filter:
    """Bootstrap filters at `points` `[chain, point, :]`. If `conditional`, the first keeps the current path."""

    def __init__(
        self, latents: "Latents", steps: "CarriedSteps", points: Tensor, count: int, conditional: bool
    ):
        self._latents, batch = latents, (*points.shape[:2], count)
        index = torch.arange(points.shape[1] * count, device=points.device).reshape(-1, count, 1)
        free = index >= int(conditional)
        given = by_step(latents, latents.read(points[:, :1, None])).masked_fill(free, torch.nan)
        carry = points.new_zeros(*batch, 0)
        self._values: list[Tensor] = []
        self._ancestors: list[Tensor] = []
        weights: list[Tensor] = []
        for time, context in enumerate(steps.contexts(points.unsqueeze(2))):
            if time:
                ancestors = categorical(weights[-1], count) * free.mT
                index = (
                    ancestors.mT if latents.series == 1 else ancestors.index_select(2, steps.series[time]).mT
                )
                carry = carry.expand(*batch, -1).gather(2, index.expand(*batch, carry.shape[-1]))
                self._ancestors.append(ancestors)
            values, weight, carry = steps.advance(time, context, carry, given[time])
            self._values.append(values)
            weights.append(log_weight(weight).expand(*batch, -1).mT)
        self._last = weights[-1]
        estimate = torch.stack(weights).logsumexp(-1).sum((0, -1)) - latents.units * math.log(count)
        #: `[chain, point]`
        self.log_total = log_weight(estimate + steps.rest(points))

    def draw(self, point: Tensor) -> Tensor:
        """An ancestral path `[chain, coordinate, unit]` from each chain's `point`."""
        index, path = categorical(self._last, 1), []
        for time in reversed(range(len(self._values))):
            path.append(descend(self._values[time], index))
            if time:
                index = self._ancestors[time - 1].gather(-1, index)
        return row(by_unit(self._latents, path[::-1]).squeeze(2), point)


def filtered(state: Tensor, proposal: Proposal, latents: "Latents", count: int) -> tuple[Tensor, Info]:
    points = torch.stack([state, proposal.state], 1)
    run = Filter(latents, latents.carried(), points, count, conditional=True)
    # The current path has no finite weight only if the prior could not have drawn it.
    usable = run.log_total[:, 0].isfinite()
    log_ratio = proposal.log_ratio + run.log_total[:, 1] - run.log_total[:, 0]
    info = decide(log_ratio.masked_fill(~usable, -torch.inf))
    point = info.accepted.long()
    return choose(usable, latents.write(row(points, point), run.draw(point)), state), info
