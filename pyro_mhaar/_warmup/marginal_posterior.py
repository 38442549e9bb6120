"""The marginal posterior of the parameters, with the largest group of latents integrated out.

The integral is by adaptive quadrature or by a particle filter. Neither needs a fit near the point at which it
is evaluated, so this serves searches over the whole parameter space.
"""

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import log_weight
from pyro_mhaar._core.smc import Filter
from pyro_mhaar._engine.native.nodes import LANES
from pyro_mhaar._fitting.quadrature import Quadrature
from pyro_mhaar._fitting.tolerance_quadrature import quadrature_for
from pyro_mhaar._model.program.staging import stage
from pyro_mhaar._problem.costs import elements
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._samplers.particle_filter import ParticleFilter

# Particles in the filter. More make the estimate less noisy, at a proportional cost.
_PARTICLES = 64
# The most rounds in which quadrature adapts its nodes to each point. It stops early once they stay put.
_ROUNDS = 8
# The same for a `crude` posterior, which trades accuracy for speed.
_CRUDE_ROUNDS = 3
# Roughly the most tensor elements in one batch of points, which bounds the memory.
_NUMBERS = 2e7


class MarginalPosterior:
    """The unnormalised log-density of the coordinates `index`, from `[point, parameter]` to `[point]`.

    Coordinates that are not integrated out keep their values in `state`. A `crude` one uses a coarser
    quadrature, and is many times cheaper.
    """

    def __init__(
        self,
        problem: Problem,
        quadrature: Quadrature | None,
        state: Tensor,
        index: Tensor,
        crude: bool = False,
    ) -> None:
        quadrature = quadrature_for(quadrature.latents, state, crude) if quadrature and crude else quadrature
        self._rounds = _CRUDE_ROUNDS if crude else _ROUNDS
        self._problem, self._quadrature, self._state, self._index = problem, quadrature, state, index
        #: Rough microseconds for one call, and for each point in it.
        self.fixed, self.each = problem.model.cost
        #: The rough error of one log-density.
        self.noise = 0.0
        if quadrature:
            rounds = 1 + 1.5 * self._rounds * bool(quadrature.fitted.any())
            self.fixed = rounds * (quadrature.latents.cost[0] + 150)
            self.each = rounds * 1e-3 * elements(quadrature.latents, quadrature.count)
            self.noise = 2.0 * crude
        elif problem.groups:
            move = ParticleFilter.of(problem, 0, _PARTICLES).but(count=_PARTICLES)
            self._ahead = move.ahead and problem.filtered(0) is problem.groups[0]
            self.fixed, self.each, self.noise = move.cost(problem, 0), move.work(problem).elements / 2000, 4.0
        self.each += 1e-3 * problem.layout.size + 0.05
        self._chunk = max(1, int(_NUMBERS / 1e3 / self.each)) if not problem.slow_reason else 1 << 20
        if problem.groups and not quadrature:  # native code filters a whole vector of points at once
            self._chunk = -(-self._chunk // LANES) * LANES

    def _at(self, thetas: Tensor) -> Tensor:
        return self._state.expand(len(thetas), -1).index_copy(1, self._index, thetas)

    def __call__(self, thetas: Tensor) -> Tensor:
        return log_weight(torch.cat([self._heights(self._at(part)) for part in thetas.split(self._chunk)]))

    def _filter(self, states: Tensor, count: int) -> Filter:
        latents = self._problem.groups[0]
        return Filter(latents, latents.carried(ahead=self._ahead), states[:, None], count, conditional=False)

    def _heights(self, states: Tensor) -> Tensor:
        """The marginal log-density at each of `states`."""
        if quadrature := self._quadrature:
            return quadrature.log_marginal_from(
                states, quadrature.refine(states, quadrature.initial(self._state), self._rounds)
            )
        if self._problem.groups:
            return stage().batched("filter", self._estimates, [states])[0]
        return self._problem.model.log_density(states)

    def _estimates(self, states: Tensor) -> list[Tensor]:
        return [self._filter(states, _PARTICLES).soft_total()[:, 0]]

    def state_at(self, theta: Tensor) -> Tensor:
        """A whole state with the parameters `theta`, and latents drawn roughly from their conditional."""
        states, first = self._at(theta[None]), torch.zeros(1, dtype=torch.long, device=theta.device)
        if quadrature := self._quadrature:
            return quadrature.draw(
                states, quadrature.refine(states, quadrature.initial(self._state), 2 * _ROUNDS)
            )[0]
        if self._problem.groups:
            return self._problem.groups[0].write(states, self._filter(states, 8 * _PARTICLES).draw(first))[0]
        return states[0]
