"""L-BFGS (Liu and Nocedal, 1989) from a batch of starts, with a backtracking line search.

Each iteration evaluates one trial point for every start that is still going, so a start that backtracks holds
no other up. The initial inverse Hessian is a diagonal that is updated as in Gilbert and Lemaréchal (1989),
which copes with coordinates of very different scales. The arithmetic between evaluations is in NumPy, whose
operations on small arrays cost a fraction of torch's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray
#: Maps positions `[point, coordinate]` and the numbers of their starts to log-densities and gradients.
Function = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
# The most pairs of a step and a change of gradient that are remembered.
_LONGEST_MEMORY = 14
# The most numbers in one start's remembered steps. A large problem remembers fewer, to bound the work.
_REMEMBERED = 3000
# The fewest pairs, however large the problem.
_SHORTEST_MEMORY = 5
# A step is accepted if it gains this share of what the gradient predicts (Armijo's condition).
_SUFFICIENT = 1e-4
# If the slope after a step is still this share of that before, the next step is twice as long.
_STILL_STEEP = 0.4
# A start has converged after so many trials in a row that promised less than the tolerance.
_QUIET_TRIALS = 3
# Microseconds for an iteration's own operations.
_OPERATIONS = 300.0
# Further microseconds for each number that is remembered.
_EACH_NUMBER = 0.006
# The most numbers in the recorded paths. Beyond it only some iterations are recorded.
_PATH_NUMBERS = 4_000_000


class Paths(NamedTuple):
    """Where each start went: `positions` `[iteration, start, coordinate]`, and their log-densities.

    `scale` is a guess at the standard deviations at each end.
    """

    positions: Tensor
    values: Tensor
    scale: Tensor
    converged: Tensor


def _memory(size: int) -> int:
    return min(max(_REMEMBERED // size, _SHORTEST_MEMORY), _LONGEST_MEMORY, size + 1)


def overhead(starts: int, size: int) -> float:
    """Microseconds for one iteration, besides the function."""
    return _OPERATIONS + _EACH_NUMBER * starts * size * _memory(max(size, 1))


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("sc,sc->s", a, b)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("sij,sj->si", matrices, vectors)


def _transposed_times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("sij,si->sj", matrices, vectors)


class _InverseHessian(NamedTuple):
    """Each start's inverse Hessian, in the compact form of Byrd, Nocedal and Schnabel (1994).

    `steps` and `changes` are `[start, pair, coordinate]`, with zeros for pairs not yet made, and a new pair
    overwrites the oldest. `inverse` is that of the triangular matrix of products of steps and later changes.
    """

    diagonal: Array
    steps: Array
    changes: Array
    curvatures: Array
    inverse: Array
    made: Array

    @classmethod
    def of(cls, diagonal: Array) -> "_InverseHessian":
        (count, size), pairs = diagonal.shape, _memory(max(diagonal.shape[1], 1))
        shapes = (pairs, size), (pairs, size), (pairs,), (pairs, pairs)
        steps, changes, curvatures, inverse = (np.zeros((count, *shape)) for shape in shapes)
        return cls(diagonal, steps, changes, curvatures, inverse, np.zeros(count, int))

    def times(self, gradient: Array) -> Array:
        first = _times(self.inverse, _times(self.steps, gradient))
        scaled = self.diagonal * (gradient - _transposed_times(self.changes, first))
        second = _transposed_times(self.inverse, self.curvatures * first - _times(self.changes, scaled))
        return scaled + _transposed_times(self.steps, second)

    def update(self, step: Array, change: Array, curvature: Array, usable: Array) -> Array:
        """Add a pair for the starts where it is `usable` and gives a finite diagonal. Returns those."""
        squares, relative = change * change, step * step / self.diagonal
        kept = np.maximum(1 - relative / relative.sum(1, keepdims=True), 1e-8)
        diagonal = curvature[:, None] / (
            _dot(squares, self.diagonal)[:, None] * kept / self.diagonal + squares
        )
        usable = usable & (diagonal.min(1) > 0) & (diagonal.max(1) < np.inf)
        (rows,) = usable.nonzero()
        oldest = rows, self.made[rows] % self.steps.shape[1]
        # The oldest pair's column of a triangular inverse has only its diagonal entry, so its row removes it.
        self.inverse[oldest] = 0
        column = _times(self.inverse, _times(self.steps, change))[rows]
        self.inverse[rows, :, oldest[1]] = -column / curvature[rows, None]
        self.inverse[rows, oldest[1], oldest[1]] = 1 / curvature[rows]
        self.steps[oldest], self.changes[oldest] = step[rows], change[rows]
        self.curvatures[oldest], self.diagonal[rows] = curvature[rows], diagonal[rows]
        self.made[rows] += 1
        return usable


def maximise(
    function: Function,
    starts: Tensor,
    scale: Tensor,
    tolerance: float,
    iterations: int,
    going: Callable[[int], int],
) -> Paths:
    """Climb from each of `starts`. `scale` is the length of a safe first step in each coordinate.

    A start stops when it expects to gain less than `tolerance`, and all stop after `iterations`. Before each
    iteration, `going(count)` says how many of the `count` may go on. The first start and the highest do.
    """

    def tensor(array: Array) -> Tensor:
        return torch.as_tensor(
            array, dtype=starts.dtype if array.dtype == float else None, device=starts.device
        )

    def evaluate(positions: Array, rows: Array) -> list[Array]:
        return list(map(_array, function(tensor(positions), tensor(rows))))

    with np.errstate(all="ignore"):
        scales = _array(scale.expand(starts.shape))
        return Paths(*map(tensor, _maximise(evaluate, _array(starts), scales, tolerance, iterations, going)))


def _array(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy().astype(float)


def _maximise(
    function: Callable[[Array, Array], list[Array]],
    positions: Array,
    scales: Array,
    tolerance: float,
    iterations: int,
    going: Callable[[int], int],
) -> tuple[Array, Array, Array, Array]:
    """The fields of `Paths`."""
    values, gradients = function(positions, np.arange(len(positions)))
    converged = np.isfinite(values)
    path, stride = [(positions.copy(), values.copy())], 1 + iterations * positions.size // _PATH_NUMBERS
    (rows,) = (converged & bool(positions.size)).nonzero()
    position, value, gradient = positions[rows], values[rows], gradients[rows]
    hessian, quiet = _InverseHessian.of(scales[rows] ** 2), np.zeros(len(rows))
    length = np.minimum(1 / np.linalg.norm(gradient * scales[rows], axis=1), 1e3)
    for iteration in range(iterations):
        left = quiet < _QUIET_TRIALS
        if (allowed := going(unfinished := int(left.sum()))) < unfinished:
            ranks = np.argsort(np.where(left, np.where(rows == 0, -np.inf, -value), np.inf))
            converged[rows[ranks[allowed:unfinished]]], left[ranks[allowed:]] = False, False
        if allowed < len(rows):
            scales[rows], hessian = hessian.diagonal**0.5, _InverseHessian(*[part[left] for part in hessian])
            parts = rows, position, value, gradient, length, quiet
            rows, position, value, gradient, length, quiet = (part[left] for part in parts)
        if not allowed:
            break
        direction = hessian.times(gradient)
        # Rounding can spoil the direction, and the scaled gradient never points downhill.
        direction = np.where((_dot(direction, gradient) > 0)[:, None], direction, hessian.diagonal * gradient)
        step = length[:, None] * direction
        promised, trial = _dot(step, gradient), position + step
        reached, new_gradient = function(trial, rows)
        gain, change = reached - value, gradient - new_gradient
        accepted, curvature = gain >= _SUFFICIENT * promised, _dot(step, change)
        learned = hessian.update(step, change, curvature, accepted & (curvature > 1e-6 * promised))
        position = np.where(accepted[:, None], trial, position)
        gradient = np.where(accepted[:, None], new_gradient, gradient)
        value = np.where(accepted, reached, value)

        steep = curvature < (1 - _STILL_STEEP) * promised
        longer = np.where(learned, np.where(steep, 2 * length.clip(1, 4), 1.0), 4 * length)
        # The maximum of the parabola through the two values and the first slope.
        shorter = length * np.fmin(np.fmax(promised / (2 * (promised - gain)), 0.1), 0.5)
        length = np.where(accepted, longer, shorter)
        quiet = np.where(promised >= tolerance, 0.0, quiet + np.where(accepted & steep, 0.2, 1.0))

        positions[rows], values[rows] = position, value
        if iteration % stride == 0:
            path.append((positions.copy(), values.copy()))
    scales[rows], converged[rows] = hessian.diagonal**0.5, quiet >= _QUIET_TRIALS
    visited, reached = map(np.stack, zip(*path, (positions, values)))
    return visited, reached, scales, converged
