"""L-BFGS (Liu and Nocedal, 1989) from a batch of starts, with a backtracking line search.

Each iteration evaluates one trial point for every start that is still going, so a start that backtracks holds
no other up. The initial inverse Hessian is a diagonal that is updated as in Gilbert and Lemaréchal (1989),
which copes with coordinates of very different scales.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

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
# Microseconds of eager torch for an iteration's own operations.
_OPERATIONS = 600.0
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


def _direction(gradient: Tensor, diagonal: Tensor, steps: Tensor, changes: Tensor) -> Tensor:
    """The inverse Hessian times the gradient, in the compact form of Byrd, Nocedal and Schnabel (1994).

    `steps` and `changes` are `[start, pair, coordinate]`, oldest first, with zeros for pairs not yet made.
    """
    products = steps @ changes.mT
    curvatures = products.diagonal(dim1=1, dim2=2)
    upper = products.triu() + torch.diag_embed((curvatures == 0).to(products))
    first = torch.linalg.solve_triangular(upper, steps @ gradient[..., None], upper=True)
    scaled = diagonal[..., None] * (gradient[..., None] - changes.mT @ first)
    second = torch.linalg.solve_triangular(
        upper.mT, curvatures[..., None] * first - changes @ scaled, upper=False
    )
    return (scaled + steps.mT @ second)[..., 0]


def _updated(diagonal: Tensor, step: Tensor, change: Tensor, curvature: Tensor) -> Tensor:
    """The diagonal of the inverse Hessian after one step."""
    a = (change.square() * diagonal).sum(1, keepdim=True)
    relative = step.square() / diagonal
    kept = (1 - relative / relative.sum(1, keepdim=True)).clamp(min=1e-8)
    return curvature / (a * kept / diagonal + change.square())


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
    (count, size), rows = starts.shape, torch.arange(len(starts), device=starts.device)
    values, gradients = function(starts, rows)
    positions, scales, converged = starts.clone(), scale.expand(count, -1).clone(), values.isfinite()
    path, stride = [(starts, values.clone())], 1 + iterations * starts.numel() // _PATH_NUMBERS
    rows = rows[converged & bool(size)]
    position, value, gradient, diagonal = (
        positions[rows],
        values[rows],
        gradients[rows],
        scales[rows].square(),
    )
    steps, changes = starts.new_zeros(2, len(rows), _memory(max(size, 1)), size)
    length = (gradient * scales[rows]).norm(dim=1).reciprocal().clamp(max=1e3)
    quiet = torch.zeros_like(value)
    for iteration in range(iterations):
        left = quiet < _QUIET_TRIALS
        if (allowed := going(unfinished := int(left.sum()))) < unfinished:
            ranks = torch.where(left, value.masked_fill(rows == 0, torch.inf), -torch.inf).argsort(
                descending=True
            )
            converged[rows[ranks[allowed:unfinished]]], left[ranks[allowed:]] = False, False
        if allowed < len(rows):
            scales[rows] = diagonal.sqrt()
            parts = rows, position, value, gradient, diagonal, steps, changes, length, quiet
            rows, position, value, gradient, diagonal, steps, changes, length, quiet = (
                x[left] for x in parts
            )
        if not allowed:
            break
        direction = _direction(gradient, diagonal, steps, changes)
        # Rounding can spoil the direction, and the scaled gradient never points downhill.
        direction = torch.where(((direction * gradient).sum(1) > 0)[:, None], direction, diagonal * gradient)
        step = length[:, None] * direction
        promised = (step * gradient).sum(1)
        reached, new_gradient = function(position + step, rows)
        gain = reached - value
        accepted = gain >= _SUFFICIENT * promised

        change = gradient - new_gradient
        curvature = (step * change).sum(1)
        new_diagonal = _updated(diagonal, step, change, curvature[:, None])
        learns = (accepted & (curvature > 1e-6 * promised) & new_diagonal.log().sum(1).isfinite())[:, None]
        diagonal = torch.where(learns, new_diagonal, diagonal)
        steps = torch.where(learns[..., None], torch.cat([steps[:, 1:], step[:, None]], 1), steps)
        changes = torch.where(learns[..., None], torch.cat([changes[:, 1:], change[:, None]], 1), changes)
        position = torch.where(accepted[:, None], position + step, position)
        gradient = torch.where(accepted[:, None], new_gradient, gradient)
        value = torch.where(accepted, reached, value)

        steep = curvature < (1 - _STILL_STEEP) * promised
        longer = torch.where(learns[:, 0], torch.where(steep, 2 * length.clamp(1, 4), 1.0), 4 * length)
        # The maximum of the parabola through the two values and the first slope.
        shorter = length * (promised / (2 * (promised - gain))).nan_to_num(0.0).clamp(0.1, 0.5)
        length = torch.where(accepted, longer, shorter)
        quiet = torch.where(promised >= tolerance, 0.0, quiet + torch.where(accepted & steep, 0.2, 1.0))

        positions[rows], values[rows] = position, value
        if iteration % stride == 0:
            path.append((positions.clone(), values.clone()))
    scales[rows], converged[rows] = diagonal.sqrt(), quiet >= _QUIET_TRIALS
    visited, reached = map(torch.stack, zip(*path, (positions, values)))
    return Paths(visited, reached, scales, converged)
