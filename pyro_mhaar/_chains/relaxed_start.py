"""Moves chains to the bulk of a posterior with large counts, by fitting a normal to its relaxed density.

The density's own peak is no place to start: it lies where the counts have least variance, as when a
probability is 1. So the mean log-density over a few draws is maximised, as in variational inference. L-BFGS
moves the normal's mean, and between its rounds the covariance comes from the Hessian.
"""

import contextlib

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import log_weight
from pyro_mhaar._core.rounding import rounded
from pyro_mhaar._core.transforms.base import Fixed, Transform, forward, inverse
from pyro_mhaar._core.transforms.non_centring import all_levels, non_centred
from pyro_mhaar._core.transforms.sinh import Sinh
from pyro_mhaar._errors import ModelError
from pyro_mhaar._fitting.curvature import (
    RelaxedDensity,
    Whitening,
    factoring_cost,
    precision_of_counts,
    pulled_back,
    scale_tril,
    unit_diagonal,
)
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._warmup import lbfgs

from .start import repair

# The share of the budget for the fits. Nothing else works from a bad start.
_SHARE = 0.7
# Gradients in a sweep, as a guess for the budget before any move has been tuned.
_GRADIENTS_A_SWEEP = 20
# The most chains that get a fit from their own starts. Further ones begin where those do.
_MOST_OWN = 4
# The most rounds. A start from a vague prior may need a few dozen.
_ROUNDS = 60
# Iterations of L-BFGS in a round.
_ITERATIONS = 12
# A large block's Hessian is dear, so its rounds have one iteration for so many counts.
_COUNTS_AN_ITERATION = 10
# The gain in log-density below which L-BFGS stops.
_TOLERANCE = 0.02
# The fit has settled when a round gains less than this for each square root of a coordinate.
_SETTLED = 0.5
# Or when so many rounds in a row have not raised its mean. Each has new draws, and gains by fitting those.
_PATIENCE = 2
# Pairs of opposite draws over which the log-density is averaged.
_PAIRS = 2
# Factors on a draw, of which the first that gives a likely point is used. The normal may be far too wide.
_SPREADS = (1.0, 0.7, 0.5, 0.3, 0.1, 0.0)
# Factors on the logarithms of a start's counts, in case the prior has made those far too large.
_SHRUNK = (1.0, 0.75, 0.5, 0.25)
# Logarithms that are tried for all the counts alike, for the same reason.
_LEVELS = tuple(map(float, range(1, 20)))
# A safe first step for a real coordinate that the Hessian does not scale.
_FIRST_STEP = 0.1


def relaxed_start(problem: Problem, state: Tensor, length: int) -> Tensor:
    """New states for the chains, before a warm-up of `length` draws. A chain that finds none stays put."""
    budget, fit, model, ends = problem.budget, _Fit(problem), problem.model, list[Tensor]()
    budget.expected = length * _GRADIENTS_A_SWEEP * fit.density.cost(len(state))
    with budget.optional("finding a start", _SHARE):
        for start in state[:_MOST_OWN]:
            with contextlib.suppress(ModelError):
                found = repair(problem, model.inward(fit.draw(model.outward(start[None])))[0], {})
                # A typical state lies well below the peak, and the given start may be near the peak.
                gain = torch.sub(*problem.log_densities(torch.stack([found, start])))
                start = found if gain > -len(start) else start
            ends.append(start)
            if not budget.room:
                break
    return torch.stack([ends[chain % len(ends)] for chain in range(len(state))]) if ends else state


class _Fit:
    """Fits the normal to points: states `[1, :]` with the counts' logarithms, and the reals non-centred."""

    def __init__(self, problem: Problem) -> None:
        assert problem.relaxed is not None
        self._target, self._budget, self.density = problem.relaxed, problem.budget, RelaxedDensity(problem)
        target = self._target
        levels = all_levels(target, non_centred(target, problem.first_state))
        of_reals = [level for level in levels if not torch.isin(level.index, target.counts).any()]
        self._transforms: list[Transform] = [Fixed(target.counts[target.present], Sinh(1.0)), *of_reals]
        self._size = len(target.reals) + target.counts.numel()

    def _evaluate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = pulled_back(self.density.charged, self._transforms, points)
        return log_weight(values), gradients

    def _gradients(self, points: Tensor) -> Tensor:
        return self._evaluate(points)[1]

    def _whitening(self, points: Tensor) -> Whitening:
        self._budget.charge(factoring_cost(self._target))
        precision = precision_of_counts(self._target, self._gradients, points)
        return Whitening.fit(self._target, self._gradients, points, precision, self._target.present)

    def _offsets(self, mean: Tensor, whitening: Whitening) -> Tensor:
        """Draws from the normal about zero, in opposite pairs, each shortened until both ends are likely."""
        noise = torch.randn(_PAIRS, self._size).to(mean)
        offsets = mean.new_tensor(_SPREADS)[:, None, None] * whitening.displacement(self._target, noise, mean)
        values = self._evaluate(mean + torch.cat([offsets, -offsets]).flatten(0, 1))[0].view(2, -1, _PAIRS)
        likely = values.mean(0) >= values[0, -1] - self._size
        chosen = offsets[likely.byte().argmax(0), torch.arange(_PAIRS, device=mean.device)]
        return torch.stack([chosen, -chosen], 1).flatten(0, 1)

    def _round(self, mean: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor, float]:
        """The next mean, the draws around it, and the gain in their mean log-density."""
        target, whitening = self._target, self._whitening(mean + offsets[:2])
        offsets = self._offsets(mean, whitening)

        def function(noise: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
            self._budget.charge(lbfgs.overhead(1, self._size))
            values, gradients = self._evaluate(mean + whitening.displacement(target, noise, mean) + offsets)
            return values.mean(0, True), whitening.whitened_gradient(target, gradients.mean(0, True))

        scale = mean.new_ones(self._size)
        scale[len(whitening.leading) : len(target.reals)] = _FIRST_STEP
        iterations = max(_ITERATIONS, target.counts.shape[1] // _COUNTS_AN_ITERATION)
        paths = lbfgs.maximise(function, 0 * scale[None], scale, _TOLERANCE, iterations, lambda count: count)
        gain = float(paths.values[-1] - paths.values[0])
        return mean + whitening.displacement(target, paths.positions[-1], mean), offsets, gain

    def _first(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The better of a round from the state, and of one with its counts smaller or all the same."""
        target, point = self._target, inverse(self._transforms, state)[0]
        shrunk = target.read(point) * point.new_tensor(_SHRUNK)[:, None, None]
        logs = torch.cat([shrunk, point.new_tensor(_LEVELS)[:, None, None].expand(-1, *shrunk.shape[1:])])
        points = target.write(point.expand(len(logs), -1), logs)
        rows = dict.fromkeys([0, int(self._evaluate(points)[0].argmax())])
        rounds = [self._round(points[row, None], 0 * point)[:2] for row in rows]
        return max(rounds, key=lambda each: float(self._evaluate(each[0])[0]))

    def draw(self, state: Tensor) -> Tensor:
        """A state with integer counts, from the fit that begins at `state`. Its density may be zero."""
        (mean, offsets), heights = self._first(state), list[float]()
        while len(heights) < _ROUNDS:
            mean, offsets, gain = self._round(mean, offsets)
            heights.append(float(self._evaluate(mean)[0]))
            stalled = heights.index(max(heights)) < len(heights) - _PATIENCE
            if stalled or not (gain > _SETTLED * self._size**0.5 and self._budget.room):
                break
        target, state = self._target, forward(self._transforms, mean + offsets[:1])[0]
        precision = precision_of_counts(target, lambda states: self.density.charged(states)[1], state)
        counts = rounded(unit_diagonal(scale_tril(precision, target.present)), target.read(state))[0]
        return target.write(state, counts + torch.rand_like(counts) - 0.5)
