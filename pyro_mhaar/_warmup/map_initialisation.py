"""Takes the chains straight to the posterior's main mode, and gives the proposal its first covariance."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from pyro_mhaar._core.proposals import Gaussian
from pyro_mhaar._core.variates import normal
from pyro_mhaar._fitting.affine import fit_frames
from pyro_mhaar._fitting.quadrature import Quadrature
from pyro_mhaar._model import progress
from pyro_mhaar._model.density.saturation import Saturation
from pyro_mhaar._problem.costs import elements
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .cross_entropy import gather
from .marginal_posterior import Landscape
from .mode_decision import Verdict
from .mode_search import Mode, find_modes, same_mode
from .newton import Summit, Surface, climb

_CLIMBS = 4
_UNFELT = 0.02
# Finite differences get little work with many parameters, and none with too many.
_MANY, _TOO_MANY, _LITTLE_EFFORT = 40, 400, 0.05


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
        self._climbs = 0
        #: Set by a search.
        self.verdict: Verdict | None = None

    def __call__(self, state: Tensor, with_integers: bool, search: float, pinned: bool) -> Tensor | None:
        """Climb from a few of the chains, and spread all around a summit. None if that is not possible.

        `search` is the microseconds for a search of other modes. Chains that are `pinned` stay in their own.
        """
        problem, tuning, fit = self.problem, self.tuning, self.tuning.fit
        climbed = problem.real | with_integers
        if (
            problem.simulator
            or not climbed.any()
            or fit.root.dim() == 1
            or callable(problem.options.proposal)
            or self._steered_beyond(_TOO_MANY)
        ):
            return None
        self._index, self._integer = index, _ = problem.index[climbed], ~problem.real[climbed]
        smooth = all(self.quadratures)
        if not smooth and (not search or (not self.quadratures[0] and problem.groups[0].filter_obstacle())):
            return None
        quadrature = self.quadratures[0] if problem.groups else None
        landscape, crude = (Landscape(problem, quadrature, state[0], index, each) for each in (False, True))
        climb = self._summit if smooth else functools.partial(self._rough_summit, landscape)
        frames = list(tuning.frames)
        own = [climb(start) for start in state[: _CLIMBS if smooth else 1]]
        modes: list[Mode] = []
        for mode in filter(None, own):
            modes += [] if any(same_mode(mode.summit, other.summit) for other in modes) else [mode]
        if search:
            progress.doing("searching for the posterior's modes")
            with problem.exploring():
                modes = find_modes(problem, landscape, crude, index, modes, climb, search)
        tuning.frames[:] = frames
        if not modes:
            return None
        if len(modes) > 1:
            # Under a vague prior, the plateau of a clamped probability can outweigh the model's real modes.
            saturation, given = Saturation(problem.model), own[0] if pinned else None
            real = [
                mode
                for mode in modes
                if (given and mode.summit is given.summit)
                or not saturation.clamped(problem.model.outward(mode.state[None]))
            ]
            if real and own[0] and real[0].summit is not own[0].summit:
                own[0] = None
            modes = real or modes
        self.verdict = Verdict(problem, index, modes, own[0], pinned, smooth) if search else None
        main = self.verdict.main if self.verdict else max(modes, key=lambda mode: mode.summit.score)
        if not smooth:
            if not quadrature and not pinned:
                self._take_fit(main, climbed)
            stays = quadrature and own[0] is not None and main.summit is own[0].summit
            return None if stays or pinned else main.state.expand_as(state).clone()
        # Without a search, or with starts that the user gave, chains may disagree, so that R-hat can tell.
        homes = [main] if search and not pinned else own
        spread = 1.0 if len(state) == 1 else 1.5
        rows = [self._near(start, homes[i % len(homes)], spread) for i, start in enumerate(state)]
        self._take_fit(main, climbed)
        if len(modes) > 1:
            tuning.frames[:] = [None] * len(frames)  # those of another mode would be a poor first guess
        fit_frames(tuning, self.quadratures, main.state)
        return self._refreshed(torch.stack(rows), 3)

    def _take_fit(self, mode: Mode, climbed: Tensor) -> None:
        fit = self.tuning.fit
        root = fit.root.clone()
        root[climbed[:, None] & climbed] = mode.summit.root.reshape(-1)
        self.tuning.fit, self.tuning.steps = Gaussian.of(fit.index, fit.read(mode.state), root), {}

    def _summit(self, state: Tensor) -> Mode | None:
        if self._climbs:
            self.tuning.frames[:] = [None] * len(self.quadratures)
        self._climbs += 1
        summit, top = self._climb(state, self._index, self._integer)
        return Mode(summit, top) if summit and self.problem.model.log_density(top[None]).isfinite() else None

    def _rough_summit(self, landscape: Landscape, state: Tensor) -> Mode | None:
        theta = state[self._index]
        centre, root = gather(landscape, theta, torch.where(self._integer, 2 + theta.abs().sqrt(), 0.3))
        top = landscape.state_at(centre)
        return (
            Mode(Summit(centre, root, 0.0), top)
            if self.problem.model.log_density(top[None]).isfinite()
            else None
        )

    def _near(self, start: Tensor, mode: Mode | None, spread: float) -> Tensor:
        if mode is None:
            return start
        state = mode.state.index_add(
            0, self._index, spread * mode.summit.root @ normal(start, len(self._index))
        )
        return state if self.problem.model.log_density(state[None]).isfinite() else mode.state

    def _refreshed(self, state: Tensor, times: int) -> Tensor:
        for quadrature, frame in list(zip(self.quadratures, self.tuning.frames)) * times:
            assert quadrature and frame is not None
            state = quadrature.refreshed(state, frame)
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
                # The other groups' frames only serve to refresh them, for which any will do.
                others = zip(self.quadratures[1:], self.tuning.frames[1:])
                stale = [quadrature, *[None if frame else each for each, frame in others]]
                fit_frames(replace(self.tuning, fit=fit), stale, state, slopes=follow)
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
        # A precise summit is of no use if other groups are held at values that the chain will soon leave.
        effort = _LITTLE_EFFORT if len(self.quadratures) > 1 or self._steered_beyond(_MANY) else 1.0
        summit = climb(surface_at, theta, each, quadrature is None, scale, effort)
        if summit is None:
            return None, state
        surface_at(summit.centre)
        return None if self._is_spike(summit, state, index, integer) else summit, state

    def _steered_beyond(self, size: int) -> bool:
        """Whether there are more parameters than that, and gradients will take over."""
        problem = self.problem
        return bool(
            len(problem.index) > size
            and problem.learns_from_states
            and problem.smooth
            and problem.differentiable
        )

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
