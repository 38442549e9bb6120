"""Takes the chains straight to the posterior's bulk, and gives the proposal its first covariance."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from pyro_mhaar._moves.candidates import Stratified
from pyro_mhaar._moves.common import normal
from pyro_mhaar._moves.proposals import Gaussian
from pyro_mhaar._moves.rao_blackwell import refresh_only
from pyro_mhaar._sampler.costs import elements
from pyro_mhaar._sampler.fitting.climbing import Summit, Surface, climb
from pyro_mhaar._sampler.fitting.frames import fit_frames
from pyro_mhaar._sampler.fitting.quadrature import Quadrature
from pyro_mhaar._sampler.problem import Problem
from pyro_mhaar._sampler.tuning import Tuning

_CLIMBS = 4
_UNFELT = 0.02


def _smoothed(surface: Surface, theta: Tensor, integer: Tensor) -> Surface:
    """Replace the staircase in integer coordinates by a ramp, with the slope that it has at `theta`."""
    steps = torch.eye(len(theta)).to(theta)[integer]
    up, down = surface(theta + torch.cat([steps, -steps])).chunk(2)
    slope = ((up - down) / 2).nan_to_num(0.0, 0.0, 0.0) @ steps
    return lambda thetas: surface(thetas) + (thetas - thetas.round()) @ slope


class Leap:
    def __init__(self, problem: Problem, tuning: Tuning, quadratures: Sequence[Quadrature | None]) -> None:
        self.problem, self.tuning, self.quadratures = problem, tuning, quadratures
        self._chunk = max(1, int(2e4 / (problem.model.cost[1] + 1e-3 * problem.layout.size)))

    def __call__(self, state: Tensor, with_integers: bool) -> Tensor | None:
        """Climb from a few of the chains, and spread all around the summits. None if that is not possible.

        More than one climb lets chains disagree if there are several modes, so that R-hat can tell.
        """
        problem, tuning, fit = self.problem, self.tuning, self.tuning.fit
        climbed = problem.real | with_integers
        known = all(self.quadratures) and not problem.simulator  # the density of the parameters, that is
        if not (known and climbed.any() and fit.root.dim() == 2) or callable(problem.options.proposal):
            return None
        index = problem.index[climbed]
        frames = list(tuning.frames)
        climbs = [self._climb(start, index, ~problem.real[climbed]) for start in state[:_CLIMBS]]
        reached = [(summit, top) for summit, top in climbs if summit]
        if not reached:
            tuning.frames[:] = frames
            return None
        spread = 1.0 if len(state) == 1 else 1.5
        rows = [self._near(start, *climbs[i % len(climbs)], index, spread) for i, start in enumerate(state)]
        summit, top = max(reached, key=lambda pair: pair[0].score)
        root = fit.root.clone()
        root[climbed[:, None] & climbed] = summit.root.reshape(-1)
        tuning.fit, tuning.steps = Gaussian.of(fit.index, fit.read(top), root), {}
        fit_frames(tuning, self.quadratures, top)
        return self._refreshed(torch.stack(rows), 3)

    def _near(
        self, start: Tensor, summit: Summit | None, top: Tensor, index: Tensor, spread: float
    ) -> Tensor:
        if summit is None:
            return start
        for state in (top.index_add(0, index, spread * summit.root @ normal(top, len(index))), top):
            if self.problem.model.log_density(state[None]).isfinite():
                return state
        return start

    def _refreshed(self, state: Tensor, times: int) -> Tensor:
        for latents, frame in list(zip(self.problem.groups, self.tuning.frames)) * times:
            assert frame is not None
            state = refresh_only(state, latents, Stratified(latents, frame, 8))[0]
        return state

    def _climb(self, state: Tensor, index: Tensor, integer: Tensor) -> tuple[Summit | None, Tensor]:
        """The summit of the parameters' density with the largest group integrated out, and a state there."""
        model = self.problem.model
        quadrature = self.quadratures[0] if self.quadratures else None
        can_follow = bool(
            quadrature and quadrature.latents.steps == 1 and not quadrature.latents.has_discrete
        )

        def surface_at(theta: Tensor, root: Tensor | None = None) -> Surface:
            nonlocal state
            state = state.index_copy(0, index, theta)
            if quadrature:
                # Tightly observed latents leave still nodes after a short way, so the nodes must follow θ.
                follow = root is not None and can_follow
                fit = Gaussian.of(index, theta, root) if root is not None and follow else self.tuning.fit
                fit_frames(replace(self.tuning, fit=fit), self.quadratures, state, slopes=follow)
                state = self._refreshed(state[None], 1)[0]
            frame = self.tuning.frames[0] if quadrature else None

            def values(thetas: Tensor) -> Tensor:
                states = state.expand(len(thetas), -1).index_copy(1, index, thetas)
                return (
                    quadrature.log_marginal(states, frame)
                    if quadrature and frame
                    else model.log_density(states)
                )

            def surface(thetas: Tensor) -> Tensor:
                return torch.cat([values(part) for part in thetas.split(self._chunk)])

            return _smoothed(surface, theta, integer) if integer.any() else surface

        each = 1e-3 * elements(quadrature.latents, quadrature.count) if quadrature else model.cost[1] + 0.2
        theta = state[index]
        scale = torch.where(integer, 2 + theta.abs().sqrt(), 0.1)
        summit = climb(surface_at, theta, each, quadrature is None, scale)
        if summit is None:
            return None, state
        surface_at(summit.centre)
        return None if self._is_spike(summit, state, index, integer) else summit, state

    def _is_spike(self, summit: Summit, state: Tensor, index: Tensor, integer: Tensor) -> bool:
        """A sparse prior has peaks that hold no mass, and on those the climb shrinks every axis.

        A true standard deviation is no shorter than that with all else held still, so the density feels it.
        """
        steps = summit.root.norm(dim=1).diag()[~integer]
        steps = torch.cat([torch.zeros_like(summit.root[:1]), steps, -steps])
        states = state.expand(len(steps), -1).index_add(1, index, steps)
        densities = torch.cat([self.problem.model.log_density(part) for part in states.split(self._chunk)])
        change = (densities[1:] - densities[0]).abs().unflatten(0, (2, len(steps) // 2)).amax(0)
        return 2 * int((change < _UNFELT).sum()) > len(change)
