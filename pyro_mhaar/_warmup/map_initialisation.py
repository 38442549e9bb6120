"""MAP initialisation: moves the chains to the posterior's main mode, and sets the first proposal covariance.

The mode is that of the parameters, with the largest group of latents integrated out. Newton's method finds it
where quadrature can do that integral, and the cross-entropy method otherwise.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from pyro_mhaar._core.proposals import Gaussian
from pyro_mhaar._core.variates import normal
from pyro_mhaar._fitting.affine import fit_affine
from pyro_mhaar._fitting.quadrature import Quadrature
from pyro_mhaar._model import progress
from pyro_mhaar._model.density.saturation import Saturation
from pyro_mhaar._problem.costs import elements
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .cross_entropy import cross_entropy_method
from .marginal_posterior import MarginalPosterior
from .mode_decision import ModeDecision
from .mode_search import Mode, find_modes, same_mode
from .newton import LaplaceFit, Surface, climb

# The most chains from which to optimise. More can find more modes, but each costs an optimisation.
_CLIMBS = 4
# A change in log-density below this, over one fitted standard deviation, shows that the fit is too narrow.
_UNFELT = 0.02
# If HMC will take over, finite differences get a reduced budget beyond this many parameters.
_MANY = 40
# Beyond this many they are then skipped, as a Hessian's cost grows with the square of the number.
_TOO_MANY = 400
# The reduced budget, as a share of the usual one, for when a rough mode is enough.
_LITTLE_EFFORT = 0.05


def _smoothed(surface: Surface, theta: Tensor, integer: Tensor) -> Surface:
    """Replace the staircase in integer coordinates by a ramp, with its central difference at `theta`."""
    steps = torch.eye(len(theta)).to(theta)[integer]
    up, down = surface(theta + torch.cat([steps, -steps])).chunk(2)
    slope = ((up - down) / 2).nan_to_num(0.0, 0.0, 0.0) @ steps
    return lambda thetas: surface(thetas) + (thetas - thetas.round()) @ slope


class MapInitialisation:
    """One MAP initialisation, which updates `tuning`. `quadratures` has an entry for each latent group."""

    def __init__(self, problem: Problem, tuning: Tuning, quadratures: Sequence[Quadrature | None]) -> None:
        self.problem, self.tuning, self.quadratures = problem, tuning, quadratures
        self._chunk = max(1, int(2e4 / (problem.model.cost[1] + 1e-3 * problem.layout.size)))
        self._climbs = 0
        #: The outcome of the search for modes, if there was one.
        self.verdict: ModeDecision | None = None

    def __call__(self, state: Tensor, with_integers: bool, search: float, pinned: bool) -> Tensor | None:
        """Optimise from a few of the chains, and return new states `[chain, coordinate]` at or near a mode.

        Returns None if the chains should stay where they are. `search` is the budget, in microseconds, for a
        search of other modes. Chains that are `pinned` have starts from the user, and stay in their own
        modes.
        """
        problem, tuning, fit = self.problem, self.tuning, self.tuning.fit
        climbed = problem.real | with_integers
        if (
            problem.simulator
            or not climbed.any()
            or fit.scale_tril.dim() == 1
            or callable(problem.options.proposal)
            or self._left_to_hmc_beyond(_TOO_MANY)
        ):
            return None
        self._index, self._integer = index, _ = problem.index[climbed], ~problem.real[climbed]
        by_quadrature = all(self.quadratures)
        if not by_quadrature and (
            not search or (not self.quadratures[0] and problem.groups[0].filter_obstacle())
        ):
            return None
        quadrature = self.quadratures[0] if problem.groups else None
        posterior, crude = (
            MarginalPosterior(problem, quadrature, state[0], index, each) for each in (False, True)
        )
        climb = self._laplace_fit if by_quadrature else functools.partial(self._rough_fit, posterior)
        affine_fits = list(tuning.affine_fits)
        own = [climb(start) for start in state[: _CLIMBS if by_quadrature else 1]]
        modes: list[Mode] = []
        for mode in filter(None, own):
            modes += [] if any(same_mode(mode.laplace, other.laplace) for other in modes) else [mode]
        if search:
            progress.doing("searching for the posterior's modes")
            with problem.exploring():
                modes = find_modes(problem, posterior, crude, index, modes, climb, search)
        tuning.affine_fits[:] = affine_fits
        if not modes:
            return None
        if len(modes) > 1:
            # Under a vague prior, the plateau of a clamped probability can outweigh the model's real modes.
            saturation, given = Saturation(problem.model), own[0] if pinned else None
            real = [
                mode
                for mode in modes
                if (given and mode.laplace is given.laplace)
                or not saturation.clamped(problem.model.outward(mode.state[None]))
            ]
            if real and own[0] and real[0].laplace is not own[0].laplace:
                own[0] = None
            modes = real or modes
        self.verdict = ModeDecision(problem, index, modes, own[0], pinned, by_quadrature) if search else None
        main = self.verdict.main if self.verdict else max(modes, key=lambda mode: mode.laplace.score)
        if not by_quadrature:
            if not quadrature and not pinned:
                self._take_fit(main, climbed)
            stays = quadrature and own[0] is not None and main.laplace is own[0].laplace
            return None if stays or pinned else main.state.expand_as(state).clone()
        # Without a search, or with starts that the user gave, chains may disagree, so that R-hat can tell.
        homes = [main] if search and not pinned else own
        spread = 1.0 if len(state) == 1 else 1.5
        rows = [self._near(start, homes[i % len(homes)], spread) for i, start in enumerate(state)]
        self._take_fit(main, climbed)
        if len(modes) > 1:
            tuning.affine_fits[:] = [None] * len(affine_fits)  # another mode's are a poor first guess
        fit_affine(tuning, self.quadratures, main.state)
        return self._refreshed(torch.stack(rows), 3)

    def _take_fit(self, mode: Mode, climbed: Tensor) -> None:
        """Centre the proposal's Gaussian fit on `mode`, with its covariance in the `climbed` coordinates."""
        fit = self.tuning.fit
        scale_tril = fit.scale_tril.clone()
        scale_tril[climbed[:, None] & climbed] = mode.laplace.sqrt_cov.reshape(-1)
        self.tuning.fit, self.tuning.steps = Gaussian.of(fit.index, fit.read(mode.state), scale_tril), {}

    def _laplace_fit(self, state: Tensor) -> Mode | None:
        """The mode that Newton's method reaches from `state`, or None."""
        if self._climbs:
            self.tuning.affine_fits[:] = [None] * len(self.quadratures)
        self._climbs += 1
        laplace, top = self._climb(state, self._index, self._integer)
        return (
            Mode(laplace, top) if laplace and self.problem.model.log_density(top[None]).isfinite() else None
        )

    def _rough_fit(self, posterior: MarginalPosterior, state: Tensor) -> Mode | None:
        """The mode that the cross-entropy method reaches from `state`, or None."""
        theta = state[self._index]
        centre, scale_tril = cross_entropy_method(
            posterior, theta, torch.where(self._integer, 2 + theta.abs().sqrt(), 0.3)
        )
        top = posterior.state_at(centre)
        return (
            Mode(LaplaceFit(centre, scale_tril, 0.0), top)
            if self.problem.model.log_density(top[None]).isfinite()
            else None
        )

    def _near(self, start: Tensor, mode: Mode | None, spread: float) -> Tensor:
        """A random state around `mode`, `spread` times as wide as its fit. With no mode, `start`."""
        if mode is None:
            return start
        state = mode.state.index_add(
            0, self._index, spread * mode.laplace.sqrt_cov @ normal(start, len(self._index))
        )
        return state if self.problem.model.log_density(state[None]).isfinite() else mode.state

    def _refreshed(self, state: Tensor, times: int) -> Tensor:
        """`state` with every group of latents redrawn `times` times by its quadrature."""
        for quadrature, affine_fit in list(zip(self.quadratures, self.tuning.affine_fits)) * times:
            assert quadrature and affine_fit is not None
            state = quadrature.refreshed(state, affine_fit)
        return state

    def _climb(self, state: Tensor, index: Tensor, integer: Tensor) -> tuple[LaplaceFit | None, Tensor]:
        """The Laplace fit to the parameters with the largest group integrated out, and a state at its centre.

        The fit is None if the optimisation fails or ends on a spike.
        """
        model = self.problem.model
        quadrature = self.quadratures[0] if self.quadratures else None
        can_follow = bool(
            quadrature and quadrature.latents.steps == 1 and not quadrature.latents.has_discrete
        )

        def surface_at(theta: Tensor, scale_tril: Tensor | None = None) -> Surface:
            nonlocal state
            state = state.index_copy(0, index, theta)
            if quadrature:
                # Tightly observed latents soon move out of a fixed grid, so its nodes must follow θ.
                follow = scale_tril is not None and can_follow
                fit = (
                    Gaussian.of(index, theta, scale_tril)
                    if scale_tril is not None and follow
                    else self.tuning.fit
                )
                # The other groups' affine fits serve only to refresh them, so an old one will do.
                others = zip(self.quadratures[1:], self.tuning.affine_fits[1:])
                stale = [quadrature, *[None if affine_fit else each for each, affine_fit in others]]
                fit_affine(replace(self.tuning, fit=fit), stale, state, coefficients=follow)
                state = self._refreshed(state[None], 1)[0]
            affine_fit = self.tuning.affine_fits[0] if quadrature else None

            def values(thetas: Tensor) -> Tensor:
                states = state.expand(len(thetas), -1).index_copy(1, index, thetas)
                return (
                    quadrature.log_marginal(states, affine_fit)
                    if quadrature and affine_fit
                    else model.log_density(states)
                )

            def surface(thetas: Tensor) -> Tensor:
                return torch.cat([values(part) for part in thetas.split(self._chunk)])

            return _smoothed(surface, theta, integer) if integer.any() else surface

        each = 1e-3 * elements(quadrature.latents, quadrature.count) if quadrature else model.cost[1] + 0.2
        theta = state[index]
        scale = torch.where(integer, 2 + theta.abs().sqrt(), 0.1)
        # A precise mode is of no use if other groups are held at values that the chain will soon leave.
        effort = _LITTLE_EFFORT if len(self.quadratures) > 1 or self._left_to_hmc_beyond(_MANY) else 1.0
        laplace = climb(surface_at, theta, each, quadrature is None, scale, effort)
        if laplace is None:
            return None, state
        surface_at(laplace.centre)
        return None if self._is_spike(laplace, state, index, integer) else laplace, state

    def _left_to_hmc_beyond(self, size: int) -> bool:
        """Whether there are more than `size` parameters, and HMC can take them over."""
        problem = self.problem
        return bool(
            len(problem.index) > size
            and problem.learns_from_states
            and problem.marginal
            and problem.differentiable
        )

    def _is_spike(self, laplace: LaplaceFit, state: Tensor, index: Tensor, integer: Tensor) -> bool:
        """Whether the fit is to a peak that holds no mass, as those of a sparse prior do.

        On such a peak the optimiser shrinks every axis. A true marginal standard deviation is no shorter than
        the conditional one, so a step of that length must change the density. On a spike most steps do not.
        """
        steps = laplace.sqrt_cov.norm(dim=1).diag()[~integer]
        steps = torch.cat([torch.zeros_like(laplace.sqrt_cov[:1]), steps, -steps])
        states = state.expand(len(steps), -1).index_add(1, index, steps)
        densities = torch.cat([self.problem.model.log_density(part) for part in states.split(self._chunk)])
        change = (densities[1:] - densities[0]).abs().unflatten(0, (2, len(steps) // 2)).amax(0)
        return 2 * int((change < _UNFELT).sum()) > len(change)
