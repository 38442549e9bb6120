"""Conditional SMC (Andrieu, Doucet and Holenstein, 2010), as a source of candidates for state-space models.

Particles are drawn step by step from the prior or a guide, as in Algorithm 6 of the MHAAR paper.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from pyro_mhaar._model.program.staging import loop

from .acceptance import log_weight
from .candidates import Candidates
from .variates import categorical, uniform_like

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.latents import Latents
    from pyro_mhaar._model.structure.steps.markov import MarkovSteps


def by_step(latents: "Latents", values: Tensor) -> Tensor:
    """Reshapes `[..., coordinate, unit]` to `[step, ..., coordinate * series]`."""
    return values.unflatten(-1, (latents.steps, latents.series)).movedim(-2, 0).flatten(-2)


def by_unit(latents: "Latents", steps: Tensor | list[Tensor]) -> Tensor:
    """The inverse of `by_step`. Integers get the fresh uniform fraction that the state keeps for them."""
    stacked = steps if isinstance(steps, Tensor) else torch.stack(steps)
    values = stacked.unflatten(-1, (latents.dimension, latents.series)).movedim(0, -2).flatten(-2)
    if not latents.has_discrete:
        return values
    return torch.where(latents.discrete, values.round() + uniform_like(values) - 0.5, values)


def descend(particles: Tensor, ancestors: Tensor) -> Tensor:
    """Indexes `particles` `[..., particle, coordinate * series]` by `ancestors` `[..., series, pick]`."""
    index = ancestors.mT
    if particles.shape[-1] != index.shape[-1]:
        index = index.tile(particles.shape[-1] // index.shape[-1])
    return particles.gather(-2, index)


@dataclass(frozen=True)
class ConditionalSMC:
    """A candidate source whose particle weights are marginal: they sum over every possible ancestor.

    With a guide, or an observation that depends on the previous state, weights that use only the particle's
    own ancestor would not leave the posterior invariant.
    """

    latents: "Latents"
    steps: "MarkovSteps"
    count: int
    #: Whether `paths` is valid: it needs a Markov chain whose proposal covers the whole support.
    linear: bool = False

    def __call__(self, points: Tensor, bridge: Tensor) -> Candidates:
        latents, steps, count = self.latents, self.steps, self.count

        def advance(time: int, carry: Sequence[Tensor], inputs: Sequence[Tensor]) -> tuple[list, list]:
            (before, weights), (reference, proposal_contexts, factor_contexts) = (
                carry,
                inputs,
            )  # weights: [chain, particle, series]
            parents = descend(before, categorical(weights.mT, count - 1))
            now = torch.cat(
                [reference, steps.draw(time, proposal_contexts, parents.unsqueeze(1)).squeeze(1)], 1
            )
            proposal, target = steps.log_factors(time, factor_contexts, before.unsqueeze(2), now.unsqueeze(1))
            earlier = weights.log_softmax(1).unsqueeze(2)
            proposal = (earlier + log_weight(proposal)).logsumexp(1).expand(-1, count, -1)  # S_t
            if latents.steps > 1:
                weights = log_weight((earlier + log_weight(target)).logsumexp(1) - proposal)  # w_t
            return [now, weights], [now, proposal]

        inputs = [by_step(latents, latents.read(points[:, :1])), *steps.contexts(bridge[:, None, None])]
        _, (particles, log_proposal) = loop(advance, self._nothing(bridge, 1), inputs, steps.kinds)
        # If all weights vanish at a step, the next one's S_t is NaN.
        stuck = (~log_proposal[:, :, 0].isfinite()).any(0).tile(latents.steps)
        return Candidates(
            by_unit(latents, particles).unsqueeze(1), log_proposal.movedim(0, 2).flatten(2), stuck=stuck
        )

    def _nothing(self, like: Tensor, count: int) -> list[Tensor]:
        """The particles and weights before the first step."""
        width, series = self.latents.dimension, self.latents.series
        return [like.new_zeros(len(like), count, width * series), like.new_zeros(len(like), count, series)]

    def paths(self, state: Tensor, bridge: Tensor, number: int) -> tuple[Tensor, Tensor]:
        """`number` paths by backward sampling, and whether they are valid `[chain]`.

        The cost is linear in the number of particles. Instead of marginal weights it uses ancestor sampling
        (Lindsten, Jordan and Schön, 2014): the reference particle redraws its ancestor at each step.
        """
        latents, steps, count = self.latents, self.steps, self.count

        def ancestors(time: int, context: Tensor, before: Tensor, weights: Tensor, values: Tensor) -> Tensor:
            target = steps.log_factors(time, context, before.unsqueeze(1), values.unsqueeze(2))[1]
            scores = (weights.unsqueeze(1) + log_weight(target)).expand(-1, values.shape[1], -1, -1)
            return categorical(scores.permute(0, 3, 1, 2), 1).squeeze(-1)

        def forward(time: int, carry: Sequence[Tensor], inputs: Sequence[Tensor]) -> tuple[list, list]:
            (before, weights), (reference, proposal_contexts, factor_contexts) = carry, inputs
            own = ancestors(time, factor_contexts, before, weights, reference)
            parents = descend(before, torch.cat([own, categorical(weights.mT, count - 1)], -1))
            now = torch.cat(
                [reference, steps.draw(time, proposal_contexts, parents[:, None, 1:]).squeeze(1)], 1
            )
            proposal, target = steps.log_factors(
                time, factor_contexts, parents.unsqueeze(1), now.unsqueeze(1)
            )
            new = [now, log_weight(target - proposal).squeeze(1).expand(-1, count, -1)]
            return new, new

        def backward(back: int, carry: Sequence[Tensor], inputs: Sequence[Tensor]) -> tuple[list, list]:
            context, before, weights = inputs
            earlier = [
                descend(before, ancestors(latents.steps - 1 - back, context, before, weights, carry[0]))
            ]
            return earlier, earlier

        proposal_contexts, factor_contexts = steps.contexts(bridge[:, None, None])
        inputs = [by_step(latents, latents.read(state).unsqueeze(1)), proposal_contexts, factor_contexts]
        _, (particles, weights) = loop(forward, self._nothing(state, count), inputs, steps.kinds)
        last = descend(particles[-1], categorical(weights[-1].mT, number))
        inputs = [factor_contexts.flip(), particles[:-1].flip(0), weights[:-1].flip(0)]
        _, (path,) = loop(backward, [last], inputs, steps.kinds[:0:-1])
        return by_unit(latents, torch.cat([path.flip(0), last[None]])), weights[:, :, 0].isfinite().all(
            -1
        ).all(0)
