"""Metropolis-within-Gibbs and particle Gibbs (Andrieu, Doucet and Holenstein, 2010).

This module has the updates of the latents given the parameters, and the plan that alternates them with
Metropolis updates of the parameters. Each update is reversible, so it can also serve as a step of annealing.
The planner never picks these moves: only a baseline's `Recipe` puts them in a plan.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, choose, decide, log_weight
from pyro_mhaar._core.conditional_smc import ConditionalSMC, by_step
from pyro_mhaar._core.refresh import refresh_only
from pyro_mhaar._core.variates import normal
from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._model.program.staging import repeat
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning
from pyro_mhaar._samplers.base import GroupMove, Move, Transition
from pyro_mhaar._samplers.metropolis import Metropolis
from pyro_mhaar._samplers.mhaar_rb import SOURCES, stepwise
from pyro_mhaar._samplers.single_site import SingleSite


def redraw(state: Tensor, source: ConditionalSMC) -> tuple[Tensor, Info]:
    """Redraw the latents by conditional SMC with backward sampling.

    For independent latents that is conditional importance sampling.
    """
    if not source.linear:
        return refresh_only(state, source.latents, source)
    path, usable = source.paths(state, state, 1)
    moved = source.latents.write(state, path.squeeze(1))
    return choose(usable, moved, state), Info(usable, torch.zeros_like(state[:, 0]))


class Walk(NamedTuple):
    """The state of a random-walk Metropolis sampler for each independent unit.

    Its target is a weighted geometric mean of the unit's densities γ at several parameter points.
    `likelihood` and `prior` cache what depends only on the parameters, such as a matrix decomposition, for
    all the steps.
    """

    #: `[chain, coordinate, unit]`
    values: Tensor
    #: log γ of the values, `[chain, point, unit]`
    weights: Tensor
    likelihood: Tensor
    prior: Tensor

    @classmethod
    def at(cls, latents: "Latents", points: Tensor) -> "Walk":
        """Start from the latents in the first of `points` `[chain, point, coordinate]`."""
        (likelihood,) = latents.carried().contexts(points[:, :, None])
        (prior,) = latents.markov().contexts(points[:, :, None])[1]
        walk = cls(latents.read(points[:, 0]), points, likelihood.expand(*points.shape[:2], 1, -1), prior)
        return walk._replace(weights=walk._weigh(latents, walk.values))

    def _weigh(self, latents: "Latents", values: Tensor) -> Tensor:
        now = by_step(latents, values)[0][:, None, None].expand(*self.likelihood.shape[:3], -1)
        likelihood = latents.carried().advance(0, self.likelihood, now[..., :0], now)[1]
        return log_weight(likelihood + latents.markov().log_factors(0, self.prior, now, now)[0]).squeeze(2)

    def step(self, latents: "Latents", scale: float, *powers: Tensor | float) -> "Walk":
        """Take one Metropolis step. `powers` has a positive exponent for the density at each point."""
        values = self.values + scale * normal(self.values, *self.values.shape)
        weights = self._weigh(latents, values)
        changes = (weights - self.weights).split(1, 1)
        log_ratio = torch.stack([power * change for power, change in zip(powers, changes)]).sum(0)
        accepted = decide(log_ratio).accepted
        return self._replace(
            values=torch.where(accepted, values, self.values),
            weights=torch.where(accepted, weights, self.weights),
        )


def latent_random_walk(state: Tensor, latents: "Latents", scale: float, count: int) -> tuple[Tensor, Info]:
    """Update the latents by `count` random-walk Metropolis steps at the current parameters."""
    walk, nothing = Walk.at(latents, state[:, None]), torch.zeros_like(state[:, 0])
    values = repeat(lambda carry: Walk(*carry).step(latents, scale, 1.0), walk, count)[0]
    return latents.write(state, values), Info(nothing == 0, nothing)


@dataclass(frozen=True, kw_only=True)
class LatentUpdate(GroupMove):
    """The base of the baselines' moves, which update latents by a random walk or from prior candidates."""

    #: The standard deviation of the random walk. With None, the latents are redrawn from prior candidates.
    scale: float | None

    def _over(self, problem: Problem) -> str:
        latents = self.latents(problem)
        how = f"{self.count} candidates from the prior" + ", by conditional SMC" * (latents.steps > 1)
        return f"over {name_some(latents.names)}: {'a random walk' if self.scale else how}"


@dataclass(frozen=True, kw_only=True)
class GibbsUpdate(LatentUpdate):
    """An update of one group of latents given the parameters."""

    name = "gibbs"

    #: The number of random-walk steps.
    steps: int

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        latents = self.latents(problem)
        if scale := self.scale:
            return lambda state, _: latent_random_walk(state, latents, scale, self.steps)
        source = stepwise(latents, self.count)
        return lambda state, _: redraw(state, source)

    def describe(self, problem: Problem) -> str:
        return f"Gibbs update {self._over(problem)}" + f", {self.steps} steps" * bool(self.scale)


def discrete_parameter_moves(problem: Problem) -> list[Move]:
    """Single-site updates of any discrete parameters, as the Gaussian proposal omits categorical ones."""
    return [SingleSite(repeats=count)] if (count := len(problem.discrete_parameters)) else []


def update_fields(problem: Problem, scale: float | None) -> list[dict]:
    """The fields of each group's `LatentUpdate`. Raises `ModelError` if a random walk cannot apply."""
    for latents in problem.groups if scale else ():
        if cause := "they are a series" if latents.steps > 1 else latents.filter_obstacle():
            raise ModelError(
                f"{name_some(latents.names)} cannot take random-walk steps: {cause}. "
                "Leave out `latent_step_size`."
            )
    count = problem.options.num_particles or SOURCES["prior"].counts[0]
    return [{"group": group, "count": count, "scale": scale} for group in range(len(problem.groups))]


class Gibbs(NamedTuple):
    """The plan of `MwGKernel` and `MwPGKernel`: `updates` updates of the latents, then the parameters.

    `scale` is the standard deviation of the latents' random walk, if they take one.
    """

    scale: float | None
    updates: int

    def plan(self, problem: Problem) -> list[Move]:
        repeats = 1 if self.scale else self.updates
        moves = [
            GibbsUpdate(**each, steps=self.updates, repeats=repeats)
            for each in update_fields(problem, self.scale)
        ]
        return [*moves, *Metropolis().for_each_block(problem), *discrete_parameter_moves(problem)]
