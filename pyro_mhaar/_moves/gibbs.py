"""Updates of the latents alone, each reversible: one half of a Gibbs sampler, or one step of annealing."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._model.program.staging import repeat

from .common import Info, choose, decide, log_weight, normal
from .conditional_smc import ConditionalSMC, by_step
from .rao_blackwell import refresh_only

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.latents import Latents


def redraw(state: Tensor, source: ConditionalSMC) -> tuple[Tensor, Info]:
    """Conditional SMC with backward sampling, or for independent latents conditional importance sampling."""
    if not source.linear:
        return refresh_only(state, source.latents, source)
    path, usable = source.paths(state, state, 1)
    moved = source.latents.write(state, path.squeeze(1))
    return choose(usable, moved, state), Info(usable, torch.zeros_like(state[:, 0]))


class Walk(NamedTuple):
    """A random walk on each independent unit, for a geometric mean of its densities at several points.

    What reads only the parameters, such as a matrix decomposition, is computed once for all steps.
    """

    #: `[chain, coordinate, unit]`
    values: Tensor
    #: log γ of the values, `[chain, point, unit]`
    weights: Tensor
    likelihood: Tensor
    prior: Tensor

    @classmethod
    def at(cls, latents: "Latents", points: Tensor) -> "Walk":
        (likelihood,) = latents.carried().contexts(points[:, :, None])
        (prior,) = latents.markov().contexts(points[:, :, None])[1]
        walk = cls(latents.read(points[:, 0]), points, likelihood.expand(*points.shape[:2], 1, -1), prior)
        return walk._replace(weights=walk._weigh(latents, walk.values))

    def _weigh(self, latents: "Latents", values: Tensor) -> Tensor:
        now = by_step(latents, values)[0][:, None, None].expand(*self.likelihood.shape[:3], -1)
        likelihood = latents.carried().advance(0, self.likelihood, now[..., :0], now)[1]
        return log_weight(likelihood + latents.markov().weigh(0, self.prior, now, now)[0]).squeeze(2)

    def step(self, latents: "Latents", scale: float, *powers: Tensor | float) -> "Walk":
        """One Metropolis step, with a positive power for each point."""
        values = self.values + scale * normal(self.values, *self.values.shape)
        weights = self._weigh(latents, values)
        changes = (weights - self.weights).split(1, 1)
        log_ratio = torch.stack([power * change for power, change in zip(powers, changes)]).sum(0)
        accepted = decide(log_ratio).accepted
        return self._replace(
            values=torch.where(accepted, values, self.values),
            weights=torch.where(accepted, weights, self.weights),
        )


def wander(state: Tensor, latents: "Latents", scale: float, count: int) -> tuple[Tensor, Info]:
    """`count` steps of the random walk at the current parameters."""
    walk, nothing = Walk.at(latents, state[:, None]), torch.zeros_like(state[:, 0])
    values = repeat(lambda carry: Walk(*carry).step(latents, scale, 1.0), walk, count)[0]
    return latents.write(state, values), Info(nothing == 0, nothing)
