"""Fits a normal approximation to the counts and the real coordinates, from the relaxed density's Hessian.

A series of counts has far too many strong correlations to learn from a warm-up's draws. The Hessian shows
them all at a single state. It comes from differences of the gradient, and is averaged over a few states.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._core.rounding import times
from pyro_mhaar._core.transforms.base import Transform, forward
from pyro_mhaar._engine.native.work import Work
from pyro_mhaar._model.program.gradients import differentiating, leaf, vector_jacobian_product
from pyro_mhaar._model.structure.marginal_target import RelaxedTarget
from pyro_mhaar._problem.costs import batch_size, microseconds
from pyro_mhaar._problem.problem import Problem

#: Maps states to the gradients of a log-density, in the same shape.
Gradients = Callable[[Tensor], Tensor]
# The finite-difference step, in conditional standard deviations.
_STEP = 1e-3
# The least eigenvalue of a Hessian with a unit diagonal. It bounds the length of a flat direction.
_FLATTEST = 1e-9
# The most elements in the rows of a whitening for the reals. Every leapfrog step multiplies by them.
_MOST_LEADING = 300_000
# Microseconds to factor a precision, over the cube of its order, and besides that.
_FACTORING, _AROUND_A_FACTOR = 6e-4, 1000.0
# A count of less variance is held in any case. One that is nearly always zero seems to have 0.6.
_LEAST_VARIANCE = 1.0
# The expected number of counts that a trajectory may leave beyond their bounds. About exp(-this) end inside.
_RISK = 0.4
# The chance of that for a count of variance v is about this times exp(-v), as it is for a Poisson count.
_LEAK = 0.3


class RelaxedDensity:
    """The relaxed log-density and its gradient, as one compiled function that moves and fits share."""

    def __init__(self, problem: Problem) -> None:
        assert problem.relaxed is not None
        self._problem, model = problem, problem.relaxed.model

        def evaluate(states: Tensor) -> tuple[Tensor, Tensor]:
            with differentiating():
                total = model.total(states := leaf(states))
                (gradient,) = vector_jacobian_product([total], [torch.ones_like(total)], [states])
                return total.detach(), gradient.nan_to_num(0.0, 0.0, 0.0)

        self.function = problem.engine.function("relaxed density", lambda: evaluate)
        self._work: Work | None = None

    @property
    def work(self) -> Work:
        if self._work is None:
            self._work = self._problem.engine.work(
                self.function, [self._problem.model.outward(self._problem.example[None])]
            )
        return self._work

    def cost(self, count: int) -> float:
        return microseconds(self.work, self._problem.engine, count)

    def charged(self, states: Tensor) -> Sequence[Tensor]:
        """`function` for any number of states. It charges the budget."""
        self._problem.budget.charge(self.cost(len(states)))
        size = len(states) if self.work.native and not self._problem.engine.gpu else batch_size(self.work)
        return list(map(torch.cat, zip(*map(self.function, states.split(size)))))


def pulled_back(
    function: Callable[[Tensor], Sequence[Tensor]], transforms: Sequence[Transform], standard: Tensor
) -> Sequence[Tensor]:
    """The log-density and gradient of standardised states, from a `function` that gives those of states."""
    if not transforms:
        return function(standard)
    with differentiating():
        standard = leaf(standard)
        states, log_det = forward([transform.for_autograd() for transform in transforms], standard)
    density, gradient = function(states.detach())
    with differentiating():
        (gradient,) = vector_jacobian_product(
            [states, log_det], [gradient, torch.ones_like(log_det)], [standard]
        )
    return density + log_det.detach(), gradient.nan_to_num(0.0, 0.0, 0.0)


def _hessian_rows(gradients: Gradients, states: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
    """The mean fall in the gradient `[row, coordinate]` for a step in each row of `index`, and the steps."""
    at = gradients(states)
    steps = _STEP * at.square().mean(0).rsqrt().minimum((1 + states.abs().mean(0)).sqrt())
    offsets = states.new_zeros(len(index), states.shape[1]).scatter(1, index, steps[index])
    falls = torch.zeros_like(offsets)
    for state, own in zip(states, at):
        falls += own - gradients(state + offsets)
    return falls / len(states), steps[index]


def _finite(values: Tensor) -> Tensor:
    return values.nan_to_num(0.0, 0.0, 0.0)


def precision_of_counts(target: RelaxedTarget, gradients: Gradients, states: Tensor) -> Tensor:
    """The counts' precision `[block, count, count]` given the reals. It may be indefinite."""
    # The blocks are independent, so one step can move a count in each.
    falls, steps = _hessian_rows(gradients, states, target.counts.mT)
    rows = _finite(target.read(falls) / steps[..., None]).transpose(0, 1)
    return (rows + rows.mT) / 2


def scale_tril(precision: Tensor, free: Tensor) -> Tensor:
    """The Cholesky factor of the `free` counts' covariance given all others, and the identity elsewhere.

    The precision's eigenvalues are taken in absolute value.
    """
    identity = torch.eye(free.shape[1]).to(precision)
    both = free[:, None] & free[..., None]
    precision = torch.where(both, precision, identity)
    scale = precision.diagonal(dim1=1, dim2=2).abs().clamp(min=1e-30).rsqrt()
    values, vectors = torch.linalg.eigh(precision * scale[:, None] * scale[..., None])
    covariance = (vectors / values.abs().clamp(min=_FLATTEST)[:, None]) @ vectors.mT
    factor, failed = torch.linalg.cholesky_ex(covariance)
    return torch.where(
        both, scale[..., None] * torch.where(failed[:, None, None] == 0, factor, identity), identity
    )


def factoring_cost(target: RelaxedTarget) -> float:
    """Microseconds for `scale_tril` of the counts."""
    blocks, size = target.counts.shape
    return _AROUND_A_FACTOR + _FACTORING * blocks * size**3


def unit_diagonal(factor: Tensor) -> Tensor:
    return factor / factor.diagonal(dim1=1, dim2=2)[:, None]


def large_counts(precision: Tensor, present: Tensor) -> Tensor:
    """Which counts vary enough to be treated as continuous, as a mask `[block, count]`.

    A count of small variance lies near a bound, or is too coarse for a smooth density to follow. One that
    lands badly rejects the whole trajectory, so the more counts there are, the larger they must be.
    """
    variance = scale_tril(precision, present).diagonal(dim1=1, dim2=2).square()
    eligible = present & (variance > _LEAST_VARIANCE)
    risks, order = (_LEAK * (-variance).exp() * eligible).flatten().sort()
    within = torch.zeros_like(present).flatten().scatter(0, order, risks.cumsum(0) < _RISK)
    return eligible & within.view_as(present)


class Whitening(NamedTuple):
    """A linear map from standard normal noise to changes of the state, from a normal approximation.

    The noise has an element for each real, and then one for each count. `factor` `[block, count, count]` is
    the Cholesky factor of the counts given the reals. `leading` has what each real's element does to all the
    reals and counts, or no rows if that would be too large. `free` is 1 for the counts that move, and else 0.
    """

    factor: Tensor
    leading: Tensor
    free: Tensor

    @classmethod
    def fit(
        cls, target: RelaxedTarget, gradients: Gradients, states: Tensor, precision: Tensor, free: Tensor
    ) -> "Whitening":
        factor, reals = scale_tril(precision, free), len(target.reals)
        if not 0 < reals * (reals + free.numel()) <= _MOST_LEADING:
            return cls(factor, states.new_zeros(0, reals + free.numel()), free.to(states))
        rows = _finite(torch.div(*_hessian_rows(gradients, states, target.reals[:, None])))
        across = times(factor.mT, target.read(rows) * free)
        # The Schur complement is the reals' precision with the counts integrated out.
        marginal = rows[:, target.reals] - across.flatten(1) @ across.flatten(1).mT
        own = scale_tril((marginal + marginal.mT)[None] / 2, free.new_ones(1, reals))[0].mT
        return cls(factor, torch.cat([own, -own @ times(factor, across).flatten(1)], 1), free.to(states))

    def displacement(self, target: RelaxedTarget, noise: Tensor, like: Tensor) -> Tensor:
        """The change of a state for this `noise`."""
        size = len(target.reals)
        reals, counts = noise[:, :size], times(self.factor, noise[:, size:].unflatten(1, self.free.shape))
        if len(self.leading):
            both = reals @ self.leading
            reals, counts = both[:, :size], counts + both[:, size:].unflatten(1, self.free.shape)
        changes = like.new_zeros(len(noise), like.shape[1]).scatter(1, target.reals.expand_as(reals), reals)
        return target.write(changes, counts * self.free)

    def whitened_gradient(self, target: RelaxedTarget, gradient: Tensor) -> Tensor:
        """The transpose of `displacement`."""
        reals = gradient.gather(1, target.reals.expand(len(gradient), -1))
        counts = target.read(gradient) * self.free
        if len(self.leading):
            reals = torch.cat([reals, counts.flatten(1)], 1) @ self.leading.mT
        return torch.cat([reals, times(self.factor.mT, counts).flatten(1)], 1)

    def whitened(self, target: RelaxedTarget, changes: Tensor) -> Tensor:
        """The inverse of `displacement`."""
        reals, counts = changes[:, target.reals], target.read(changes) * self.free
        if size := len(self.leading):
            reals = torch.linalg.solve_triangular(self.leading[:, :size], reals, upper=True, left=False)
            counts = counts - (reals @ self.leading[:, size:]).view_as(counts)
        noise = torch.linalg.solve_triangular(self.factor, counts.permute(1, 2, 0), upper=False)
        return torch.cat([reals, noise.flatten(0, 1).mT], 1)
