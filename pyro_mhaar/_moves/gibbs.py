"""Updates of the latents alone, each reversible: one half of a Gibbs sampler, or one step of annealing."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .common import Info, choose, log_weight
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


class Walk:
    """A random walk on each independent unit, for a geometric mean of its densities at `points`.

    What reads only the parameters, such as a matrix decomposition, is computed once for all steps.
    """

    def __init__(self, latents: "Latents", points: Tensor, scale: float) -> None:
        self._latents, self._scale, self._points = latents, scale, points[:, :, None]
        (self._likelihood,) = latents.carried().contexts(self._points)
        (self._prior,) = latents.markov().contexts(self._points)[1]
        #: `[chain, coordinate, unit]`
        self.values = latents.read(points[:, 0])
        #: log γ of the values, `[chain, point, unit]`
        self.weights = self._weigh(self.values)

    def _weigh(self, values: Tensor) -> Tensor:
        now = by_step(self._latents, values)[0][:, None, None].expand(*self._points.shape[:3], -1)
        likelihood = self._latents.carried().advance(0, self._likelihood, now[..., :0], now)[1]
        return log_weight(likelihood + self._latents.markov().weigh(0, self._prior, now, now)[0]).squeeze(2)

    def step(self, *powers: float) -> None:
        """One Metropolis step, with a positive power for each point."""
        values = self.values + self._scale * torch.randn_like(self.values)
        weights = self._weigh(values)
        changes = (weights - self.weights).split(1, 1)
        log_ratio = torch.stack([power * change for power, change in zip(powers, changes)]).sum(0)
        accepted = torch.rand_like(log_ratio).log() < log_ratio
        self.values = torch.where(accepted, values, self.values)
        self.weights = torch.where(accepted, weights, self.weights)


def wander(state: Tensor, latents: "Latents", scale: float, count: int) -> tuple[Tensor, Info]:
    """`count` steps of the random walk at the current parameters."""
    walk, nothing = Walk(latents, state[:, None], scale), torch.zeros_like(state[:, 0])
    for _ in range(count):
        walk.step(1.0)
    return latents.write(state, walk.values), Info(nothing == 0, nothing)
