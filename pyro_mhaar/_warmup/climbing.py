"""Maximises an objective from a batch of states, and fits a Gaussian where a climb has ended.

A density can peak in the neck of a funnel, far from its mass. So, as in Pathfinder (Zhang, Carpenter, Gelman
and Vehtari, 2022), an earlier point of a climb is preferred to its end if the fit there holds more mass.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from . import cross_entropy, laplace, lbfgs
from .laplace import Gaussian
from .objectives import Function, Objective

# The most iterations of L-BFGS. A climb that needs more goes on in the coordinates of a Gaussian fit.
_MOST_ITERATIONS = 70
# The most times that it does so. One that has still not converged is usually running down a funnel.
_MOST_RESTARTS = 2
# The iterations that a climb is expected to take, for sharing out the budget.
_USUAL_ITERATIONS = 25
# The same for the cross-entropy method.
_USUAL_POPULATIONS = 12
# The gain in log-density below which a climb has converged, if the values are exact.
_TOLERANCE = 3e-4
# A climb goes on from a point that passed that test if a Newton step should gain this much.
_NEWTON_GAIN = 0.5
# The weight of the prior in the first part of a climb that fits the data first.
_PRIOR_WEIGHT = 1e-3
# The iterations of that part.
_DATA_ITERATIONS = 30
# The first spread of a population, in first steps of the optimiser.
_FIRST_SPREAD = 3.0
# The fewest importance samples for a mode's mass. Fewer are too noisy.
_FEWEST_WEIGHTS = 16
# The most, which bounds the cost. A rough mass is enough to compare modes.
_MOST_WEIGHTS = 256
# An earlier point is preferred to a maximum only if its log mass is greater by this, beyond the errors.
_MORE_MASS = 2.0
# On a climb that never converged, an earlier point may have less log mass by this share of the log-density
# that it gives up. In a funnel masses are very rough, and a chain leaves the mouth more easily than the neck.
_NARROWING = 0.1
# The points between two peaks at which a valley is looked for.
_BETWEEN = 5
# Microseconds of eager torch for one update of a Gaussian fit, besides the function and the eigenvalues.
_AROUND_A_FIT = 400.0
# Microseconds for those eigenvalues, over the cube of their number.
_EIGEN = 6e-4
# Up to this dimension a fit is dense whatever the budget. It takes little more than a diagonal one.
_ALWAYS_DENSE = 32


class Ends(NamedTuple):
    """Where climbs ended: whole states, their positions, log-densities, and guesses at the spread there.

    `spreads` scale the `axes` in which L-BFGS worked, if any, and `paths` is what it recorded. The
    cross-entropy method has neither, and its `spreads` are matrices.
    """

    states: Tensor
    positions: Tensor
    values: Tensor
    spreads: Tensor
    converged: Tensor
    paths: lbfgs.Paths | None = None
    axes: Tensor | None = None


class Peak(NamedTuple):
    """A Gaussian fit around a `state`, the log-density at its centre, and its log mass with a rough error."""

    state: Tensor
    fit: Gaussian
    value: float
    log_mass: float
    error: float
    #: Whether the centre is a local maximum.
    converged: bool


class Climber:
    """Climbs an `objective` within the budget. `scale` has a safe first step for each of its coordinates."""

    def __init__(self, objective: Objective, scale: Tensor) -> None:
        self.objective, self.scale, self._budget = objective, scale, objective.problem.budget
        self._size = len(objective.index)
        #: Whether the masses of peaks will be compared. If not, a very rough one will do.
        self.comparing = True

    def _points(self) -> int:
        """The evaluations in one iteration of one climb."""
        plain = self.objective.has_gradient or not self._size
        return 1 if plain else cross_entropy.population(self._size, self.objective.noise > 1)

    def _iteration(self, count: int) -> float:
        """Microseconds for one iteration of `count` climbs."""
        return self.objective.cost(count * self._points()) + self._overhead(count)

    def _overhead(self, count: int) -> float:
        return lbfgs.overhead(count, self._size) if self.objective.has_gradient else cross_entropy.OVERHEAD

    def _paid_for(self, microseconds: float) -> int:
        """The number of climbs whose iteration takes no longer than that."""
        fixed, each = self._prices
        return max(int((microseconds - fixed) / each), 0)

    @functools.cached_property
    def _prices(self) -> tuple[float, float]:
        """Microseconds for an iteration, and for each climb in it."""
        return self._iteration(0), self._iteration(2) - self._iteration(1) + 0.01

    @property
    def _usual(self) -> int:
        return (_USUAL_ITERATIONS if self.objective.has_gradient else _USUAL_POPULATIONS) if self._size else 1

    def affordable(self, share: float) -> int:
        """The number of climbs that this share of the budget's room should pay for."""
        return self._paid_for(share * self._budget.room / self._usual)

    def _going(self, count: int) -> int:
        """How many of `count` climbs may make another iteration. When the budget runs low, a few finish."""
        room = self._budget.room
        count = min(count, max(self._paid_for(room / (self._usual / 2)), 2), self._paid_for(room))
        self._budget.charge(self._overhead(count) * bool(count))
        return count

    def climb(self, states: Tensor, data_first: int = 0, near: Gaussian | None = None) -> Ends:
        """Climb from `states`, in the coordinates that whiten the fit `near` if that is dense.

        The last `data_first` of them fit the data before they heed the prior.
        """
        objective, positions = self.objective, self.objective.position(states)
        function = objective.given(states)
        if not objective.has_gradient:
            fits = cross_entropy.cross_entropy_method(
                lambda points, rows: function(points, rows)[0],
                positions,
                _FIRST_SPREAD * self.scale,
                objective.noise > 1,
                self._going,
            )
            placed = objective.placed(states, fits.centres)
            return Ends(placed, fits.centres, fits.values, fits.factors, fits.converged)
        tolerance, scale = _TOLERANCE + objective.noise, self.scale
        if data_first and (
            fitting := objective.data_first(states[-data_first:], _PRIOR_WEIGHT, _DATA_ITERATIONS)
        ):
            with self._budget.part(0.35):
                paths = lbfgs.maximise(
                    fitting, positions[-data_first:], scale, tolerance, _DATA_ITERATIONS, self._going
                )
            positions = torch.cat([positions[:-data_first], paths.positions[-1]])
        if (axes := near.factor if near and near.factor.dim() == 2 else None) is None:
            paths = lbfgs.maximise(function, positions, scale, tolerance, _MOST_ITERATIONS, self._going)
        else:

            def whitened(offsets: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
                values, gradients = function(positions[rows] + offsets @ axes.mT, rows)
                return values, gradients @ axes

            paths = lbfgs.maximise(
                whitened, 0 * positions, scale**0, tolerance, _MOST_ITERATIONS, self._going
            )
            paths = paths._replace(positions=positions + paths.positions @ axes.mT)
        ends = paths.positions[-1]
        return Ends(
            objective.placed(states, ends), ends, paths.values[-1], paths.scale, paths.converged, paths, axes
        )

    def _around(self, state: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        function: Function = self.objective.given(state[None])
        return lambda points: function(
            points, torch.zeros(len(points), dtype=torch.long, device=points.device)
        )

    def _fit(self, ends: Ends, row: int, position: Tensor) -> Gaussian:
        """The Gaussian fit at a `position` on one climb."""
        spread, size, budget = ends.spreads[row], self._size, self._budget
        if ends.paths is None:
            return Gaussian(position, spread)
        eigenvalues = _EIGEN * size**3
        dense = (
            size <= laplace.LARGEST_DENSE and 4 * (self.objective.cost(2 * size) + eigenvalues) < budget.room
        )

        def going(count: int) -> bool:
            budget.charge(_AROUND_A_FIT + dense * eigenvalues)
            return budget.room > self.objective.cost(count)

        function = self._around(ends.states[row])
        if dense or size <= _ALWAYS_DENSE:
            factor = spread.diag() if ends.axes is None else ends.axes * spread
            return laplace.fit_dense(function, position, factor, going, self.objective.noise > 0)
        return laplace.fit_diagonal(function, position, spread if ends.axes is None else self.scale, going)

    def _weighed(self, ends: Ends, row: int, fit: Gaussian, value: Tensor, converged: bool) -> Peak:
        objective, function = self.objective, self._around(ends.states[row])
        each = objective.cost(2) - objective.cost(1) + 0.05 * self._size + 0.01
        fewest = _FEWEST_WEIGHTS if self.comparing or self._budget.room else _FEWEST_WEIGHTS // 4
        count = int(min(max(0.03 * self._budget.room / each, fewest), _MOST_WEIGHTS))
        self._budget.charge(_AROUND_A_FIT)
        mass = (
            laplace.log_mass(lambda points: function(points)[0], fit, count)
            if self._size
            else (float(value), 0.0)
        )
        return Peak(
            objective.placed(ends.states[row, None], fit.centre[None])[0], fit, float(value), *mass, converged
        )

    def _newton_gain(self, state: Tensor, fit: Gaussian) -> float:
        """The gain in log-density that the fit predicts for a Newton step from its centre."""
        return float((self._around(state)(fit.centre[None])[1] @ fit.factor).square().sum()) / 2

    def peak(self, ends: Ends, row: int) -> Peak:
        """The fit at the top of one climb, which goes on if it has not converged."""
        fit = self._fit(ends, row, ends.positions[row])
        for restarts in range(_MOST_RESTARTS if ends.paths else 0):
            if fit.factor.dim() == 1 or not self._budget.room:
                break
            # On a narrow ridge, L-BFGS may stop well short of the top.
            if ends.converged[row] and (restarts or self._newton_gain(ends.states[row], fit) < _NEWTON_GAIN):
                break
            ends, row = self.climb(ends.states[row, None], near=fit), 0
            fit = self._fit(ends, row, ends.positions[row])
        return self._weighed(ends, row, fit, ends.values[row], bool(ends.converged[row]))

    def heaviest_on_the_way(self, ends: Ends, row: int, top: Peak) -> Peak:
        """The `top` of one climb, or the fit at an earlier point of it that has more mass."""
        if ends.paths is None or not self._size:
            return top
        # Go back by ever larger losses of log-density, for as long as the mass grows.
        values, best, previous = ends.paths.values[:, row], top, top

        def worth(peak: Peak) -> float:
            return peak.log_mass - _NARROWING * peak.value * (not top.converged)

        last, loss = len(values), 4.0 + self._size / 2
        # A chain that starts in the neck of a funnel never leaves it, so that is ruled out at any cost.
        while last and (self._budget.room or not top.converged):
            last = max(int((values[:last] < previous.value - loss).sum()) - 1, 0)
            fit = self._fit(ends, row, ends.paths.positions[last, row])
            earlier = self._weighed(ends, row, fit, values[last], False)
            if worth(earlier) + earlier.error * (not top.converged) < worth(previous):
                break
            margin = best.error + _MORE_MASS if best.converged else 0.0
            best = earlier if worth(earlier) > worth(best) + margin else best
            previous, loss = earlier, 1.5 * loss
            if row and not last and best is not top:
                # This start was itself in the neck, so go on along the first climb.
                row, values, last = 0, ends.paths.values[:, 0], len(values)
        return best

    def has_valley(self, first: Peak, second: Peak) -> bool:
        """Whether the log-density dips below both peaks on the straight line between them."""
        shares = torch.linspace(0, 1, _BETWEEN + 2)[1:-1, None].to(first.state)
        values, _ = self._around(first.state)(first.fit.centre.lerp(second.fit.centre, shares))
        return not values.min() > min(first.value, second.value) - _TOLERANCE - self.objective.noise

    def scattered(self, peak: Peak, count: int, spread: float = 1.0) -> Tensor:
        """`count` states from the peak's fit. Any that is much less likely than it should be is drawn in."""
        function, size, centre = self._around(peak.state), self._size, peak.fit.centre
        offsets = spread * peak.fit.colour(torch.randn(count, size, dtype=centre.dtype, device=centre.device))
        least = peak.value - spread**2 * (size / 2 + 3 * size**0.5 + 3) - 3 * self.objective.noise
        rows = torch.arange(count, device=centre.device)
        for shrinking in (0.5, 0.5, 0.25, 0.1, 0.0):
            if len(rows := rows[function(centre + offsets[rows])[0] < least]) == 0:
                break
            offsets[rows] *= shrinking
        return self.objective.placed(peak.state[None], centre + offsets)

    def linearised(self, peak: Peak) -> Tensor:
        """A square root `[coordinate, axis]` of the fit's covariance, in the whole state's coordinates."""
        fit = peak.fit
        axes = fit.factor.mT if fit.factor.dim() == 2 else fit.factor.diag()
        states = self.objective.placed(peak.state[None], fit.centre + 0.1 * torch.cat([axes, -axes]))
        return (torch.sub(*states.chunk(2)) / 0.2).mT
