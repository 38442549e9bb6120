"""Conditional SMC, Algorithm 6: candidates drawn step by step from the prior or a guide."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .candidates import Candidates
from .common import categorical, log_weight

if TYPE_CHECKING:
    from .._model.latents import Latents
    from .._model.sequential import MarkovSteps


def by_step(latents: "Latents", values: Tensor) -> Tensor:
    """`[..., coordinate, unit]` to `[step, ..., coordinate * series]`."""
    return values.unflatten(-1, (latents.steps, latents.series)).movedim(-2, 0).flatten(-2)


def by_unit(latents: "Latents", steps: list[Tensor]) -> Tensor:
    """The inverse of `by_step`. Integers get the fresh uniform fraction that the state keeps for them."""
    values = torch.stack(steps, -2).unflatten(-1, (latents.width, latents.series)).movedim(-3, -2).flatten(-2)
    if not latents.has_discrete:
        return values
    return torch.where(latents.discrete, values.round() + torch.rand_like(values) - 0.5, values)


def descend(particles: Tensor, ancestors: Tensor) -> Tensor:
    """Pick from `[..., particle, coordinate * series]` by `ancestors` `[..., series, pick]`."""
    index = ancestors.mT
    if particles.shape[-1] != index.shape[-1]:
        index = index.tile(particles.shape[-1] // index.shape[-1])
    return particles.gather(-2, index)


class ConditionalSMC(NamedTuple):
    """A candidate source. Particles are weighed against every possible ancestor.

    With a guide, or an observation that reads the state before, weights that know only the particle's own
    ancestor would not leave the posterior invariant.
    """

    latents: "Latents"
    steps: "MarkovSteps"
    count: int
    #: Whether `paths` is valid: it needs a chain whose proposal covers the whole support.
    linear: bool = False

    def __call__(self, points: Tensor, bridge: Tensor) -> Candidates:
        latents, count = self.latents, self.count
        reference = by_step(latents, latents.read(points[:, :1]))
        before = torch.zeros_like(reference[0])
        weights = torch.zeros_like(before[..., : latents.series])  # [chain, particle, series]
        particles, proposals = [], []
        for time, context in enumerate(self.steps.contexts(bridge[:, None, None])):
            parents = descend(before, categorical(weights.mT, count - 1))
            now = torch.cat(
                [reference[time], self.steps.draw(time, context, parents.unsqueeze(1)).squeeze(1)], 1
            )
            proposal, target = self.steps.weigh(time, context, before.unsqueeze(2), now.unsqueeze(1))
            weights = weights.log_softmax(1).unsqueeze(2)
            proposal = (weights + log_weight(proposal)).logsumexp(1).expand(-1, count, -1)  # S_t
            if time + 1 < latents.steps:
                weights = log_weight((weights + log_weight(target)).logsumexp(1) - proposal)  # w_t
            before = now
            particles.append(now)
            proposals.append(proposal)
        log_proposal = torch.stack(proposals, 2)
        # If all weights vanish at a step, the next one's S_t is NaN.
        stuck = (~log_proposal[:, 0].isfinite()).any(1).tile(latents.steps)
        return Candidates(by_unit(latents, particles).unsqueeze(1), log_proposal.flatten(2), stuck=stuck)

    def paths(self, state: Tensor, bridge: Tensor, number: int) -> tuple[Tensor, Tensor]:
        """`number` paths by backward sampling, at a cost linear in the particles, and whether they exist.

        The reference draws its ancestor anew at each step, which is the other way to valid weights.
        """
        latents, steps = self.latents, self.steps
        reference = by_step(latents, latents.read(state).unsqueeze(1))
        contexts = steps.contexts(bridge[:, None, None])
        particles = [torch.zeros_like(reference[0])]
        weights = [torch.zeros_like(particles[0][..., : latents.series])]

        def ancestors_of(time: int, values: Tensor) -> Tensor:
            target = steps.weigh(time, contexts[time], particles[time].unsqueeze(1), values.unsqueeze(2))[1]
            scores = (weights[time].unsqueeze(1) + log_weight(target)).expand(-1, values.shape[1], -1, -1)
            return categorical(scores.permute(0, 3, 1, 2), 1).squeeze(-1)

        for time, context in enumerate(contexts):
            others = categorical(weights[time].mT, self.count - 1)
            parents = descend(particles[time], torch.cat([ancestors_of(time, reference[time]), others], -1))
            drawn = steps.draw(time, context, parents[:, None, 1:]).squeeze(1)
            particles.append(torch.cat([reference[time], drawn], 1))
            proposal, target = steps.weigh(time, context, parents.unsqueeze(1), particles[-1].unsqueeze(1))
            weights.append(log_weight(target - proposal).squeeze(1).expand(-1, self.count, -1))
        path = [descend(particles[-1], categorical(weights[-1].mT, number))]
        for time in range(latents.steps - 1, 0, -1):
            path.append(descend(particles[time], ancestors_of(time, path[-1])))
        usable = torch.stack(weights)[:, :, 0].isfinite().all(-1).all(0)
        return by_unit(latents, path[::-1]), usable
