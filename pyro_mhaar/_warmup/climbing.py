"""Maximises an objective from a batch of states, and fits a Gaussian where a climb has ended.

A density can peak in the neck of a funnel, far from its mass. So, as in Pathfinder (Zhang, Carpenter, Gelman
and Vehtari, 2022), an earlier point of a climb is preferred to its end if the fit there holds more mass.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from . import cross_entropy, laplace, lbfgs
from .laplace import Gaussian
from .objectives import Function, Objective

# The most iterations of L-BFGS. A climb that takes more is usually running down a funnel.
_MOST_ITERATIONS = 250
# The iterations that a climb is expected to take, for sharing out the budget.
_USUAL_ITERATIONS = 50
# The same for the cross-entropy method.
_USUAL_POPULATIONS = 16
# The gain in log-density below which a climb has converged, if the values are exact.
_TOLERANCE = 1e-4
# The weight of the prior in the first part of a climb that fits the data first.
_PRIOR_WEIGHT = 1e-3
# The iterations of that part.
_DATA_ITERATIONS = 25
# The first spread of a population, in first steps of the optimiser.
_FIRST_SPREAD = 3.0
# The fewest importance samples for a mode's mass. Fewer are too noisy.
_FEWEST_WEIGHTS = 16
# The most, which bounds the cost. A rough mass is enough to compare modes.
_MOST_WEIGHTS = 256
# An earlier point is preferred only if its log mass is greater by this, beyond the errors.
_MORE_MASS = 2.0
# Microseconds of eager torch for one update of a Gaussian fit, besides the function and the eigenvalues.
_AROUND_A_FIT = 400.0
# Microseconds for those eigenvalues, over the cube of their number.
_EIGEN = 1e-3


class Ends(NamedTuple):
    """Where climbs ended: whole states, their positions, log-densities, and guesses at the spread there.

    `paths` is what L-BFGS recorded. The cross-entropy method has none, and its `spreads` are matrices.
    """

    states: Tensor
    positions: Tensor
    values: Tensor
    spreads: Tensor
    converged: Tensor
    paths: lbfgs.Paths | None = None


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

    def affordable(self, share: float) -> int:
        """The number of climbs that this share of the budget's room should pay for."""
        objective, size = self.objective, self._size
        points = (
            1 if objective.has_gradient or not size else cross_entropy.population(size, objective.noise > 1)
        )
        each = (
            points * (objective.cost(2) - objective.cost(1))
            + lbfgs.overhead(1, size)
            - lbfgs.overhead(0, size)
        )
        iterations = (_USUAL_ITERATIONS if objective.has_gradient else _USUAL_POPULATIONS) if size else 1
        return int(max(share * self._budget.room / iterations - objective.cost(0), 0) / (each + 0.01))

    def _going(self, overhead: Callable[[int], float]) -> Callable[[int], bool]:
        def going(count: int) -> bool:
            if self._budget.room < self.objective.cost(count):
                return False
            self._budget.charge(overhead(count))
            return True

        return going

    def climb(self, states: Tensor, data_first: int = 0) -> Ends:
        """Climb from `states`. The last `data_first` of them fit the data before they heed the prior."""
        objective, positions = self.objective, self.objective.position(states)
        function = objective.given(states)
        if not objective.has_gradient:
            fits = cross_entropy.cross_entropy_method(
                lambda points, rows: function(points, rows)[0],
                positions,
                _FIRST_SPREAD * self.scale,
                objective.noise > 1,
                self._going(lambda _: cross_entropy.OVERHEAD),
            )
            return Ends(
                objective.placed(states, fits.centres),
                fits.centres,
                fits.values,
                fits.factors,
                fits.converged,
            )
        going, tolerance = (
            self._going(lambda count: lbfgs.overhead(count, self._size)),
            _TOLERANCE + objective.noise,
        )
        if data_first and (
            fitting := objective.data_first(states[-data_first:], _PRIOR_WEIGHT, _DATA_ITERATIONS)
        ):
            with self._budget.part(0.3):
                paths = lbfgs.maximise(
                    fitting, positions[-data_first:], self.scale, tolerance, _DATA_ITERATIONS, going
                )
            positions = torch.cat([positions[:-data_first], paths.positions[-1]])
        paths = lbfgs.maximise(function, positions, self.scale, tolerance, _MOST_ITERATIONS, going)
        ends = paths.positions[-1]
        return Ends(
            objective.placed(states, ends), ends, paths.values[-1], paths.scale, paths.converged, paths
        )

    def _around(self, state: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        function: Function = self.objective.given(state[None])
        return lambda points: function(
            points, torch.zeros(len(points), dtype=torch.long, device=points.device)
        )

    def peak(self, ends: Ends, row: int) -> Peak:
        """The fit at the end of one climb, or at an earlier point of it that has more mass."""
        function, size = self._around(ends.states[row]), self._size
        dense = size <= laplace.LARGEST_DENSE and 6 * self.objective.cost(2 * size) < self._budget.room
        going = self._going(lambda _: _AROUND_A_FIT + dense * _EIGEN * size**3)

        def at(position: Tensor, value: Tensor, converged: bool) -> Peak:
            spread = ends.spreads[row]
            if ends.paths is None:
                fit = Gaussian(position, spread)
            else:
                fit = (laplace.fit_dense if dense else laplace.fit_diagonal)(
                    function, position, spread, going
                )
            each = self.objective.cost(2) - self.objective.cost(1)
            count = int(
                min(
                    max(0.03 * self._budget.room / (each + 0.02 * size + 0.01), _FEWEST_WEIGHTS),
                    _MOST_WEIGHTS,
                )
            )
            self._budget.charge(_AROUND_A_FIT)
            mass = (
                laplace.log_mass(lambda points: function(points)[0], fit, count)
                if size
                else (float(value), 0.0)
            )
            state = self.objective.placed(ends.states[row, None], position[None])[0]
            return Peak(state, fit, float(value), *mass, converged)

        best = at(ends.positions[row], ends.values[row], bool(ends.converged[row]))
        if ends.paths is None or not size:
            return best
        # Go back by ever larger losses of log-density, for as long as the mass grows.
        values, last, loss, previous = (
            ends.paths.values[:, row],
            len(ends.paths.values) - 1,
            4.0 + size / 2,
            best,
        )
        while last and self._budget.room and (not best.converged or previous is not best or loss < 8 + size):
            last = max(int((values[:last] < ends.values[row] - loss).sum()) - 1, 0)
            earlier, loss = at(ends.paths.positions[last, row], values[last], False), 2 * loss
            if earlier.log_mass < previous.log_mass and previous.log_mass > -math.inf:
                break
            previous = earlier
            best = earlier if earlier.log_mass > best.log_mass + best.error + _MORE_MASS else best
        return best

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
        """A square root `[coordinate, axis]` of the fit's covariance, in the coordinates of the whole state."""
        fit = peak.fit
        axes = fit.factor.mT if fit.factor.dim() == 2 else fit.factor.diag()
        states = self.objective.placed(peak.state[None], fit.centre + 0.1 * torch.cat([axes, -axes]))
        return (torch.sub(*states.chunk(2)) / 0.2).mT
