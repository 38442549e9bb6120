"""Hamiltonian Monte Carlo through large counts, which moves them together with the real coordinates.

The counts n get fractional parts u, as in `_core.rounding`. The trajectory then follows the relaxed density,
which has gamma functions in place of factorials. Its end is rounded, and is tested with the exact density of
the counts times that of the fractional parts. The leapfrog is reversible and keeps volume whatever gradient
it follows, so the move is exact.

The fractional parts have a density proportional to exp(g u), where g is the gradient at the integers. The
two densities then differ only in second order, by about 1/n for each count.

Small counts are held fixed, and left to other moves.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, choose, decide, log_weight
from pyro_mhaar._core.integrator import integrate, jittered
from pyro_mhaar._core.proposals import Steps
from pyro_mhaar._core.rounding import Tilted, rounded, times
from pyro_mhaar._core.transforms.base import Fixed, Transform, forward, inverse
from pyro_mhaar._core.transforms.metric import Metric
from pyro_mhaar._core.transforms.non_centring import Centring, all_levels, fit_centring
from pyro_mhaar._core.transforms.sinh import Sinh
from pyro_mhaar._core.variates import normal, uniform_like
from pyro_mhaar._errors import name_some
from pyro_mhaar._fitting.curvature import (
    RelaxedDensity,
    Whitening,
    factoring_cost,
    large_counts,
    precision_of_counts,
    pulled_back,
    scale_tril,
    unit_diagonal,
)
from pyro_mhaar._model.structure.marginal_target import RelaxedTarget
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Evidence, Learner, Move, Situation
from .hmc import HMC, MOST_LEAPFROGS, USUAL_STEP, states_for_metric
from .small_counts import LatticeSteps, SmallCounts

# The fewest and the most states over which the Hessian is averaged. The budget decides between them.
_HESSIANS = (2, 16)
# The size above which a count moves in proportion to itself. A smaller one keeps to its own scale.
_KNEE = 10.0
# The shortest integration time to try, over the fourth root of the number of counts.
_TIME = 1.2
# Metropolis steps in a sweep for each small count, if they are affordable.
_STEPS_A_COUNT = 2


def _coordinates(target: RelaxedTarget, centring: Centring) -> list[Transform]:
    """The transforms from a trajectory's coordinates. Centred counts go by their logarithms."""
    logarithms: list[Transform] = [Fixed(target.centred_counts, Sinh(_KNEE))]
    return logarithms * bool(len(target.centred_counts)) + all_levels(target, centring)


@dataclass(frozen=True)
class Dynamics:
    """All that a trajectory needs. Both densities are functions of states."""

    target: RelaxedTarget
    exact: Callable[[Tensor], Sequence[Tensor]]
    #: It gives the gradient too.
    relaxed: Callable[[Tensor], Sequence[Tensor]]
    #: The partial non-centring, in whose coordinates the trajectory runs.
    transforms: Sequence[Transform]
    whitening: Whitening
    metric: Metric
    #: The matrix L of `_core.rounding`.
    rounding: Tensor

    def fractions(self, state: Tensor) -> Tilted:
        """The distribution of the fractional parts, given a `state` whose counts are integers."""
        return Tilted(times(self.rounding.mT, self.target.read(self.relaxed(state)[1])))

    def log_density(self, state: Tensor, distribution: Tilted, fractions: Tensor) -> Tensor:
        """The exact joint log-density of a state and of its free counts' fractional parts."""
        return self.exact(state)[0] + (distribution.log_density(fractions) * self.whitening.free).sum((1, 2))


def relaxed_hmc(
    state: Tensor, step: Tensor, leapfrogs: int | Tensor, dynamics: Dynamics
) -> tuple[Tensor, Info]:
    """One transition. `step` is `[chain, 1]`.

    The log ratio that it reports is that of the relaxed density: the integrator's own error, by which steps
    are tuned and divergences are told. No step is so short as to remove the error of rounding.
    """
    target, whitening, metric = dynamics.target, dynamics.whitening, dynamics.metric

    def drift(position: Tensor, momentum: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
        return position + whitening.displacement(target, time * metric.velocity(momentum), position), momentum

    def force(position: Tensor) -> tuple[Tensor, Tensor]:
        density, gradient = pulled_back(dynamics.relaxed, dynamics.transforms, position)
        return density, whitening.whitened_gradient(target, gradient)

    counts = target.read(state).round()
    here = target.write(state, counts)
    distribution = dynamics.fractions(here)
    fractions = distribution.draw() * whitening.free
    start, first_log_det = inverse(
        dynamics.transforms, target.write(state, counts + times(dynamics.rounding, fractions))
    )
    before = dynamics.log_density(here, distribution, fractions) + first_log_det

    step = jittered(step.expand(len(state), 1), USUAL_STEP)
    white = normal(state, len(state), metric.scale.shape[-1])
    position, momentum, first, last = integrate(
        start,
        metric.momentum(white),
        step,
        leapfrogs,
        MOST_LEAPFROGS,
        drift,
        force,
        [],
        gradient_at_ends=True,
    )
    kinetic = ((momentum * metric.velocity(momentum)).sum(-1) - white.square().sum(-1)) / 2

    end, log_det = forward(dynamics.transforms, position)
    counts, fractions = rounded(dynamics.rounding, target.read(end))
    there = target.write(end, counts)
    after = dynamics.log_density(there, dynamics.fractions(there), fractions) + log_det
    accepted = decide(after - before - kinetic).accepted
    # Other moves take a count's coordinate to be uniform around it.
    there = target.write(there, counts + uniform_like(counts) - 0.5)
    return choose(accepted, there, state), Info(accepted, log_weight(last - first - kinetic))


@dataclass(frozen=True, kw_only=True)
class RelaxedHMC(HMC):
    """HMC of the real coordinates and the large counts, with a metric from the Hessian."""

    name = "HMC through counts"

    #: Its only candidate is the current value. So the plan keeps occasional averaged moves beside it, which
    #: can reach what no trajectory does, such as the zero of a zero-inflated count.
    count: int = 1
    #: Whether it holds so many small counts that their sites need the move of their group too.
    leaves_counts: bool = False

    @property
    def form(self) -> Move:
        return super().form.but(leaves_counts=False)

    @staticmethod
    def _marginal(problem: Problem) -> RelaxedTarget:
        assert problem.relaxed is not None
        return problem.relaxed

    @classmethod
    def learn(cls, situation: Situation, evidence: Evidence) -> Sequence[Learner]:
        problem, budget = situation.problem, situation.problem.budget
        if (target := problem.relaxed) is None:
            return ()
        density, size = RelaxedDensity(problem), target.counts.shape[1]

        def gradients(transforms: Sequence[Transform], standard: Tensor) -> Tensor:
            return pulled_back(density.charged, transforms, standard)[1]

        def gradients_at(states: Tensor, centring: Centring) -> Tensor:
            levels = _coordinates(target, centring)
            return gradients(levels, inverse(levels, states)[0])[:, target.index]

        states = problem.model.outward(states_for_metric(problem, evidence, len(target.index)))
        states = target.write(states, target.read(states).round())
        count = min(
            max(int(budget.room / 4 / density.cost(size + len(target.reals))), _HESSIANS[0]), _HESSIANS[1]
        )
        few = slice(len(states) // 2, None, -(-len(states) // (2 * count)))
        budget.charge(3 * factoring_cost(target))
        precision = precision_of_counts(target, functools.partial(gradients, []), states[few])
        if not (free := large_counts(precision, target.present)).any():
            return ()
        rounding = unit_diagonal(scale_tril(precision, free))

        held = torch.isin(target.index, target.counts[~free])
        centring = fit_centring(target, states, gradients_at, held)
        levels = _coordinates(target, centring)
        standard, in_levels = inverse(levels, states)[0], functools.partial(gradients, levels)
        standardised = precision_of_counts(target, in_levels, standard[few])
        whitening = Whitening.fit(target, in_levels, standard[few], standardised, free)
        metric = Metric.fit(
            whitening.whitened(target, standard), whitening.whitened_gradient(target, in_levels(standard))
        )
        situation.tuning.learned[cls.name] = (
            centring._asdict() | whitening._asdict() | metric._asdict() | {"rounding": rounding}
        )
        (move,) = cls()._tuned(situation, evidence)
        small = target.present & ~free
        return move._with_small_counts(situation, precision, small) if small.any() else [move]

    def _with_small_counts(self, situation: Situation, precision: Tensor, small: Tensor) -> list[Learner]:
        """The move and steps of the `small` counts, which may cost about as much as it does."""
        problem, cost = situation.problem, situation.bindings.cost
        if problem.options.forbids(SmallCounts.name):
            return [self.but(leaves_counts=True)]
        steps = LatticeSteps.fit(self._marginal(problem), precision, small)
        situation.tuning.learned[SmallCounts.name] = steps._asdict()
        wanted, affordable = _STEPS_A_COUNT * int(small.sum()), cost(self, 1) / cost(SmallCounts(), 1)
        if wanted > affordable and len(small) > 1:
            return [self.but(leaves_counts=True)]  # their group's own move updates all blocks at once
        # A power of two, so that a refit seldom needs a new sweep to be compiled.
        return [self, SmallCounts(repeats=2 ** max(round(math.log2(min(wanted, affordable))), 0))]

    def _shortest_time(self, problem: Problem) -> float:
        # Rounding costs as much however short the trajectory, and more counts make longer ridges.
        return _TIME * self._marginal(problem).counts.numel() ** 0.25

    def moves(self, problem: Problem) -> Sequence[str]:
        reals = [name for name, site in problem.layout.sites.items() if not site.discrete]
        return reals if self.leaves_counts else reals + self._marginal(problem).names

    def bind(self, problem: Problem, tuning: Tuning) -> Callable[..., tuple[Tensor, Info]]:
        learned: Any = tuning.learned[self.name]
        centring = Centring(*[learned[name] for name in Centring._fields])
        whitening = Whitening(*[learned[name] for name in Whitening._fields])
        metric = Metric(*[learned[name] for name in Metric._fields])
        target, model = self._marginal(problem), problem.model
        dynamics = Dynamics(
            target,
            problem.engine.function(
                "written density", lambda: lambda states: [model.written.log_density(states)]
            ),
            RelaxedDensity(problem).function,
            _coordinates(target, centring),
            whitening,
            metric,
            learned["rounding"],
        )

        def move(state: Tensor, steps: Steps, leapfrogs: int | Tensor) -> tuple[Tensor, Info]:
            moved, info = relaxed_hmc(model.outward(state), steps.random_walk_step, leapfrogs, dynamics)
            return choose(info.accepted, model.inward(moved), state), info

        return move

    def describe(self, problem: Problem) -> str:
        return f"{super().describe(problem)}, through the counts {name_some(self._marginal(problem).names)}"
