"""Hamiltonian Monte Carlo (Duane et al., 1987; Neal, 2011), with discrete latents summed out.

It moves all continuous coordinates θ. If there are discrete latents, candidates v are drawn for their largest
group and held fixed. The prior times Z(θ; v), the sum over all paths through the candidates, is then a smooth
density of θ. Any move that leaves it invariant, followed by a draw of a path at the new θ, leaves the
posterior invariant. If the candidates are all the categories, θ does not depend on the path at all. That is
then drawn by a move of its own, `SummedDraw`, and only when something reads it.

Counts are treated likewise, as the categories of a fixed window around each. The move is then exact for the
posterior confined to those windows, and other moves cross their ends.

The step size and the number of leapfrog steps are chosen by trials in warm-up.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Self

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, decide
from pyro_mhaar._core.candidates import Source
from pyro_mhaar._core.hamiltonian_target import Target
from pyro_mhaar._core.integrator import DIVERGENT, integrate, jittered, tell_bounds_apart
from pyro_mhaar._core.marginal_density import (
    PLAIN,
    Attempt,
    Shortcuts,
    enumeration,
    redrawn,
)
from pyro_mhaar._core.proposals import Steps
from pyro_mhaar._core.transforms.base import inverse
from pyro_mhaar._core.transforms.metric import Metric
from pyro_mhaar._core.transforms.non_centring import Centring, all_levels, fit_centring
from pyro_mhaar._core.variates import normal
from pyro_mhaar._engine.native.functions import new_seed
from pyro_mhaar._engine.native.work import Work
from pyro_mhaar._errors import name_some
from pyro_mhaar._fitting.curvature import pulled_back
from pyro_mhaar._fitting.directions import GRADIENTS_EACH, sharpened, starting_directions
from pyro_mhaar._fitting.shortcuts import REPAYS, find_shortcuts, linear_form
from pyro_mhaar._fitting.skew import FEWEST_STATES, skew_transform, with_skew
from pyro_mhaar._fitting.step_size import acceptance
from pyro_mhaar._fitting.windows import fit_windows
from pyro_mhaar._model.isolation import forked_generator
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._model.structure.marginal_target import MarginalTarget, Windows
from pyro_mhaar._problem.costs import batch_size, for_an_effective_draw, microseconds
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Evidence, Learner, Move, Situation, Transition
from .mhaar_rb import MHAARRB, SOURCES

#: Most leapfrog steps in a trajectory. It bounds the cost of one move.
MOST_LEAPFROGS = 512
#: The jittered step is mostly between this fraction of the step size and all of it. That breaks periodicity.
USUAL_STEP = 0.5
# Default target acceptance rate. A higher one gives fewer divergences, but needs more leapfrog steps.
_ACCEPTED = 0.82
# In tuning, a divergence counts as this many further rejections, so that the step shrinks to avoid them.
_DIVERGENCE = 4.0
# Tuning ignores trajectories that leave the support, unless fewer than this share of them stay inside.
_LEAST_INSIDE = 0.5
# Microseconds for one trial of a step size or a length. It trades warm-up time for precision.
_TRIAL = 6e3
# The same after the last window, whose tuning serves all the kept draws.
_LAST_TRIAL = 2e4
# Fewest states in such a trial, if the budget would pay for `_LAST_PARTS` of them.
_FEWEST_LAST, _LAST_PARTS = 96, 5
# Fewest states in a trial, so that its estimates are usable.
_FEWEST = 32
# The same when the budget is short.
_FEWEST_AFFORDED = 8
# Microseconds of eager torch that a trial's statistics take.
_AROUND_A_TRIAL = 400.0
# Microseconds of Python around a call of the gradient.
_AROUND_A_CALL = 120.0
# Most states in a trial, so that a cheap move does not spend the whole budget.
_MOST = 256
# Leapfrog steps with which the step size is first tuned. Few, to keep those trials cheap.
_FIRST_LEAPFROGS = 4
# Most trials of the step size, in case it does not settle.
_STEP_TRIALS = 6
# Ratio of successive trajectory lengths that are tried. A smaller one is finer, but takes more trials.
_GROWTH = 1.5
# The step size has settled when its logarithm changes by less than this. Less would take more trials.
_SETTLED = 0.15
# Largest step size, in standard deviations. On a standard normal the leapfrog is unstable from 2.
_LONGEST_STEP = 1.6
# Shortest integration time to try, in standard deviations. Shorter trajectories act like a random walk.
_SHORTEST_TIME = 0.8
# The integration time that makes successive draws of a standard normal uncorrelated, with jittered steps.
_USUAL_TIME = 2.2
# The most leapfrog steps that are taken without a trial. A step that needs more shows a poor metric.
_MOST_UNTRIED = 24
# An autocorrelation time below this is nearly that of independent draws, so no longer trajectory is tried.
_INDEPENDENT = 1.1
# Power to which an estimated autocorrelation time is raised. One trajectory underestimates that of a slow
# parameter, and the more so the slower it is.
_CAUTION = 1.35
# Most candidates on a grid, since every leapfrog step evaluates them all.
_WIDEST_GRID = 64
# Most categories to enumerate. With any left out, the sum would not be the marginal density.
_MOST_CATEGORIES = 512
# Number of random candidates if no grid applies. More cover the latents better, and cost more.
_SCATTERED = 16
# Most states times coordinates to which the metric is fitted. It bounds the cost of their gradients.
_FITTED_NUMBERS = 100_000
# Floor on that number of states, so that a large model still has enough for a fit.
_FEWEST_FITTED = 100
# Directions that are sharpened however short the budget is. No trial can make up for a missed ridge.
_FEWEST_STARTS = 4
# Microseconds for fitting a metric, over the cube of the order of its matrices.
_EIGEN = 1.2e-3


def hmc(
    state: Tensor, step: Tensor, leapfrogs: int | Tensor, target: Target, metric: Metric
) -> tuple[Tensor, Info]:
    """One HMC transition. `step` is `[chain, 1]`. If the target `is_exact`, the latents are left stale."""

    def drift(position: Tensor, momentum: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
        return torch.addcmul(position, time, metric.velocity(momentum)), momentum

    def interior(position: Tensor, _: Tensor, *constants: Tensor) -> tuple[Tensor, Tensor]:
        return start[:, 0], target.gradient(position, constants, with_density=False)[1]

    constants, start = target.constants(state), target.position(state)
    step, white = jittered(step.expand(len(state), 1), USUAL_STEP), normal(state, *start.shape)
    position, momentum, first, last = integrate(
        start,
        metric.momentum(white),
        step,
        leapfrogs,
        MOST_LEAPFROGS,
        drift,
        lambda position, start, *constants: target.gradient(position, constants, start),
        [start, *constants],
        gradient_at_ends=True,
        interior=interior if target.shortcuts.lean else None,
    )
    kinetic = ((momentum * metric.velocity(momentum)).sum(-1) - white.square().sum(-1)) / 2
    info = tell_bounds_apart(decide(last - first - kinetic), last, kinetic)
    return target.ended(state, position, info, constants)


@dataclass(frozen=True, kw_only=True)
class SummedDraw(Move):
    """A draw of the values that HMC has summed out, given all else. It is the `sequel` of that move."""

    #: As for `HMC`.
    widths: tuple[int, ...] = ()
    starts: str = ""
    log_linear: bool = False

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        assert problem.marginal is not None
        marginal = problem.marginal.within(self.widths, self.starts)
        enumeration(marginal)
        return lambda state, _: redrawn(marginal, state, Shortcuts(log_linear=self.log_linear))

    def describe(self, problem: Problem) -> str:
        return "draw of the summed latents"


def _corrected(step: float, rate: float, target: float) -> float:
    """The step size that should change the acceptance rate from `rate` to `target`.

    It assumes that the acceptance probability is about 2 Φ(-c step²) for some constant c.
    """
    quantile = NormalDist().inv_cdf
    rate = min(max(rate, 1e-3), max(0.995, (1 + target) / 2))
    factor = math.sqrt(quantile(target / 2) / quantile(rate / 2))
    return min(step * min(factor, 2.0), _LONGEST_STEP)


def states_for_metric(problem: Problem, evidence: Evidence, size: int) -> Tensor:
    """The states to fit a metric in `size` dimensions to. It charges the budget for that fit."""
    # The metric needs eigendecompositions of the order of the states' number, or of the dimension.
    affordable = int((problem.budget.room / 4 / _EIGEN) ** (1 / 3))
    most = max(_FITTED_NUMBERS // size, _FEWEST_FITTED)
    most = most if size <= affordable else min(most, max(affordable // 2, _FEWEST))
    states = evidence.spread(min(len(evidence.states), most))
    problem.budget.charge(_EIGEN * min(size, 2 * len(states)) ** 3)
    return states


def _best(scores: dict[int, float]) -> int:
    return min(scores, key=scores.__getitem__)


@dataclass(frozen=True, kw_only=True)
class HMC(Learner):
    """HMC with a fitted metric, partial non-centring, and a fixed number of leapfrog steps."""

    name = "HMC"
    is_hamiltonian = True

    leapfrogs: int = _FIRST_LEAPFROGS
    #: The number of candidates for the summed group, and the grid's widths if they lie on one.
    count: int = 0
    widths: tuple[int, ...] = ()
    #: The least values of that grid, as in `Windows`, if it stays in one place.
    starts: str = ""
    #: The fields of its `Shortcuts`.
    shortcuts: tuple[bool, ...] = tuple(PLAIN)

    @staticmethod
    def categories(summed: Latents) -> int:
        """The number of values of each unit of the summed group, if it can enumerate them, or else 0."""
        count = math.prod(summed.category_counts)
        return count if summed.all_categorical and count <= _MOST_CATEGORIES else 0

    @classmethod
    def untuned(cls, situation: Situation) -> "HMC | None":
        """The move with its candidates chosen but nothing tuned, or None if HMC does not apply."""
        if (marginal := situation.problem.marginal) is None:
            return None
        if marginal.group is None or marginal.summed is None:
            return cls()
        if count := cls.categories(marginal.summed):
            return cls(count=count, widths=marginal.summed.category_counts)
        situation.fit_latents([marginal.group])
        offered = [move for move in MHAARRB.offers(situation, marginal.group) if isinstance(move, MHAARRB)]
        # Fixed candidates must cover the latents wherever the trajectory goes.
        grids = [move for move in offered if move.widths and move.count <= _WIDEST_GRID]
        return cls(count=grids[-1].count, widths=grids[-1].widths) if grids else cls(count=_SCATTERED)

    @classmethod
    def _windowed(cls, problem: Problem, evidence: Evidence, old: "HMC | None") -> Self | None:
        """The move with fixed windows for the summed counts, or None if those do not apply."""
        assert problem.marginal is not None
        summed = problem.marginal.summed
        # Without MHAAR-RB, no move would leave the windows.
        if (
            not summed
            or summed.all_categorical
            or not summed.all_discrete
            or problem.options.forbids(MHAARRB.name)
        ):
            return None
        before = Windows(old.widths, old.starts) if old and old.starts else None
        if not (windows := fit_windows(problem, summed, evidence.states, before)):
            return None
        count, shortcuts = math.prod(windows.widths), Shortcuts(*old.shortcuts) if old else PLAIN
        if windows != before or not shortcuts.log_linear:
            shortcuts = linear_form(problem.marginal.within(*windows), evidence.spread(2))
        if count > _WIDEST_GRID and not shortcuts.log_linear:
            return None
        return cls(count=count, widths=windows.widths, starts=windows.starts, shortcuts=tuple(shortcuts))

    @classmethod
    def learn(cls, situation: Situation, evidence: Evidence) -> Sequence[Learner]:
        problem, tuning, marginal = situation.problem, situation.tuning, situation.problem.marginal
        old = next((old for old in situation.before if isinstance(old, HMC)), None)
        if marginal is None or not (move := cls._windowed(problem, evidence, old) or cls.untuned(situation)):
            return ()
        states = states_for_metric(problem, evidence, len(marginal.index))
        plain = HMC(count=move.count, widths=move.widths, starts=move.starts, shortcuts=move.shortcuts)
        tuning.learned[cls.name] = plain._fit(situation, states, len(evidence.states) >= FEWEST_STATES)
        if problem.budget.sweeps + problem.budget.expected > REPAYS:
            if old and (old.widths, old.starts) == (move.widths, move.starts):
                move = move.but(shortcuts=old.shortcuts, leapfrogs=old.leapfrogs)
            move = move.accelerated(problem, states)
        return move._tuned(situation, evidence)

    def _fit(self, situation: Situation, states: Tensor, may_skew: bool) -> dict[str, Tensor]:
        """The fields of the centring, the metric and any skew that suit the `states`."""
        problem, marginal = situation.problem, situation.problem.marginal
        assert marginal is not None
        gradient = Gradient(problem, self, situation.tuning.affine_fits)
        centring = fit_centring(marginal, states, gradient.at_states)
        positions = inverse(all_levels(marginal, centring), states)[0][:, marginal.index]
        gradients = gradient(states, positions, centring)[1]
        metric, skew = Metric.fit(positions, gradients), None
        if may_skew:
            metric, skew = with_skew(marginal, positions, gradients, metric)
        starts = starting_directions(metric, positions, gradients)
        # Differences of the gradient need the same candidates on both sides.
        exact = not self.count or self.enumerates(problem)
        if exact and len(starts):
            affordable = int(problem.budget.room / 3 / gradient.cost(centring, GRADIENTS_EACH))
            starts = starts[: max(affordable, _FEWEST_STARTS)]
            skews = [] if skew is None else [skew_transform(marginal, skew)]
            positions = inverse(skews, positions)[0]

            def gradients_at(points: Tensor, rows: Tensor) -> Tensor:
                return pulled_back(lambda z: gradient(states[rows], z, centring), skews, points)[1]

            gradients = pulled_back(lambda _: (gradients[:, 0], gradients), skews, positions)[1]
            metric = sharpened(metric, starts, positions, gradients, gradients_at)
        return centring._asdict() | metric._asdict() | ({} if skew is None else {"skew": skew})

    @property
    def _interior_share(self) -> float:
        """The share of its gradients at which it does not need the density."""
        return 1 - 1 / self.leapfrogs

    def accelerated(self, problem: Problem, states: Tensor) -> Self:
        known = Shortcuts(*self.shortcuts)
        if known.log_linear or (self.count and not self.enumerates(problem)):
            return self
        found = find_shortcuts(problem.engine, self._marginal(problem), states, known, self._interior_share)
        return self.but(shortcuts=tuple(found))

    def _marginal(self, problem: Problem) -> MarginalTarget:
        assert problem.marginal is not None
        return problem.marginal.within(self.widths, self.starts)

    def enumerates(self, problem: Problem) -> bool:
        """Whether its candidates are all the categories of the summed group, or of its fixed windows."""
        summed = self._marginal(problem).summed
        return bool(self.widths and summed and summed.all_categorical)

    def fitted_groups(self, problem: Problem) -> Sequence[int]:
        group = self._marginal(problem).group
        return [] if group is None or self.enumerates(problem) else [group]

    def sequel(self, problem: Problem) -> Move | None:
        if not self.enumerates(problem):
            return None
        return SummedDraw(
            widths=self.widths, starts=self.starts, log_linear=Shortcuts(*self.shortcuts).log_linear
        )

    def passes(self, problem: Problem) -> int:
        # Native code has kept the gradient at the start. If the others are `lean`, both ends are outside the
        # loop.
        if Shortcuts(*self.shortcuts).lean:
            return self.leapfrogs - 2
        return self.leapfrogs + (
            not problem.engine.compiles or bool(self.count and not self.enumerates(problem))
        )

    def target(self, problem: Problem, centring: Centring, affine_fits: list) -> Target:
        marginal, source = self._marginal(problem), self._source(problem, affine_fits)
        if (self.enumerates(problem) and marginal.duplicates) or any(self.shortcuts):
            problem.auditor.watch(Attempt(marginal, Shortcuts(*self.shortcuts)._replace(lean=False)))
        return Target(marginal, all_levels(marginal, centring), source, Shortcuts(*self.shortcuts))

    def _source(self, problem: Problem, affine_fits: list) -> Source | None:
        marginal = self._marginal(problem)
        if marginal.summed is None or marginal.group is None:
            return None
        if self.enumerates(problem):
            return enumeration(marginal)
        affine_fit, build = affine_fits[marginal.group], SOURCES["grid" if self.widths else "learned"].build
        assert build is not None
        return build(marginal.summed, affine_fit.without_parameters(), self.count, self.widths)

    def _trial(self, situation: Situation, states: Tensor, step: float) -> tuple[Tensor, float]:
        """One move from each of `states`.

        Returns their ends, and the acceptance rate less a penalty for divergences.
        """
        bindings = situation.bindings
        situation.problem.budget.charge(bindings.cost(self, len(states)) + _AROUND_A_TRIAL)
        function, steps = bindings.with_leapfrogs(self), states.new_full((1, 3), step)
        moved, _, log_ratio = map(
            torch.cat, zip(*[function(part, steps) for part in states.split(bindings.batch(self))])
        )
        # A trajectory can leave the support at any step size, so those say little about it.
        inside = log_ratio[log_ratio != DIVERGENT]
        merit = (acceptance(inside) - _DIVERGENCE * (inside < DIVERGENT)).sum()
        return moved, float(merit / max(len(inside), _LEAST_INSIDE * len(states)))

    def _shortest_time(self, problem: Problem) -> float:
        return _SHORTEST_TIME

    def _trial_size(self, situation: Situation, evidence: Evidence) -> int:
        each = situation.bindings.cost(self, 2) - situation.bindings.cost(self, 1)
        room = situation.problem.budget.room / each
        # The early windows have few states, and their tuning is soon replaced.
        count = max(min(int(_TRIAL / each), len(evidence.states) // 2, _MOST), _FEWEST)
        if evidence.last:
            count = max(count, int(min(max(_LAST_TRIAL / each, _FEWEST_LAST), _MOST, room / _LAST_PARTS)))
        return max(min(count, int(room / 3)), _FEWEST_AFFORDED)

    def _tried(self, situation: Situation, evidence: Evidence, step: float, seed: int) -> tuple[float, float]:
        """Return the acceptance rate, penalised for divergences, and the autocorrelation time.

        Trials with one `seed` have common random numbers, so that little of their difference is noise.
        """
        states, monitored = evidence.spread(self._trial_size(situation, evidence)), evidence.monitored
        with forked_generator(seed):
            moved, rate = self._trial(situation, states, step)
        jumps = (monitored.read(moved) - monitored.read(states)).square().mean(0, keepdim=True)
        return rate, monitored.slowest(jumps, len(states), evidence.variance, integers=False)

    @staticmethod
    def _last_length(situation: Situation) -> int:
        return next((old.leapfrogs for old in situation.before if isinstance(old, HMC)), 0)

    def _tuned(self, situation: Situation, evidence: Evidence) -> Sequence[Self]:
        """Tune the step size to the target acceptance, and then the trajectory's length."""
        problem, tuning, budget = situation.problem, situation.tuning, situation.problem.budget
        move = self.but(leapfrogs=self._length_in_trials(self._last_length(situation)))
        old, target = tuning.steps.get(self.key), self.acceptance_target(problem)
        step = float(old.random_walk_step) if old else len(self._marginal(problem).index) ** -0.25
        seed = new_seed()
        with budget.part(0.5):
            for _ in range(_STEP_TRIALS):
                step, tested = _corrected(step, move._tried(situation, evidence, step, seed)[0], target), step
                # A step that is far too long leaves nothing usable, so that search goes on at any cost.
                if abs(math.log(step / tested)) < (_SETTLED if budget.room else math.log(2)):
                    break
        move, step = move._with_length(situation, evidence, step)
        tuning.steps[self.key] = Steps(*evidence.states.new_tensor([step, 1.0, 0.0]))
        return [move]

    def _length_in_trials(self, last: int) -> int:
        return min(last, 8) or _FIRST_LEAPFROGS

    def _with_length(self, situation: Situation, evidence: Evidence, step: float) -> tuple[Self, float]:
        """The move with the most efficient number of leapfrog steps, and the step size refined for that."""
        problem, _, chains, bindings, *_ = situation
        budget, last, target = problem.budget, self._last_length(situation), self.acceptance_target(problem)
        scores, seed = dict[int, float](), new_seed()
        length, rates = (
            min(
                max(
                    1, int(self._shortest_time(problem) / step), int(min(last / _GROWTH**1.5, 3 * last**0.5))
                ),
                MOST_LEAPFROGS,
            ),
            [],
        )
        while length <= MOST_LEAPFROGS and (not scores or length <= 1 + _GROWTH**2.5 * _best(scores)):
            move = self.but(leapfrogs=length)
            rate, time = move._tried(situation, evidence, step, seed)
            scores[length], length = (
                for_an_effective_draw(bindings.cost(move, chains), time**_CAUTION),
                math.ceil(length * _GROWTH),
            )
            rates.append(rate)
            if time < _INDEPENDENT or not budget.room:
                break
        best = _best(scores)
        if not budget.room and time >= _INDEPENDENT:
            # The trials ended before the long trajectories, and one that is too short loses the most.
            best = max(best, min(math.ceil(_USUAL_TIME / step), _MOST_UNTRIED), last * (len(scores) == 1))
        # Refine the step with these trials' acceptance rates, and keep the integration time.
        final = min(step, max(_corrected(step, sum(rates) / len(rates), target), step / 2))
        return self.but(leapfrogs=min(round(best * step / final), MOST_LEAPFROGS)), final

    @property
    def form(self) -> Move:
        return self.but(leapfrogs=0, repeats=1, every=1, phase=0)

    @property
    def abridged(self) -> Self:
        return super().abridged.but(leapfrogs=min(self.leapfrogs, 2))

    @property
    def leapfrog_steps(self) -> int:
        return self.leapfrogs

    def first_steps(self, problem: Problem) -> Steps:
        return Steps(*problem.first_state.new_tensor([0.1, 1.0, 0.0]))

    def acceptance_target(self, problem: Problem) -> float:
        return problem.options.target_accept_prob or _ACCEPTED

    def moves(self, problem: Problem) -> Sequence[str]:
        marginal = self._marginal(problem)
        return [name for name, site in problem.layout.sites.items() if not site.discrete] + (
            marginal.summed.names if marginal.summed else []
        )

    def _fitted(self, problem: Problem, tuning: Tuning) -> tuple[Target, Metric]:
        learned: Any = tuning.learned[self.name]
        centring = Centring(*[learned[name] for name in Centring._fields])
        metric = Metric(*[learned[name] for name in Metric._fields])
        target = self.target(problem, centring, tuning.affine_fits)
        skews = [skew_transform(target.marginal, learned["skew"])] if "skew" in learned else []
        return dataclasses.replace(target, skews=skews), metric

    def bind(self, problem: Problem, tuning: Tuning) -> Callable[..., tuple[Tensor, Info]]:
        target, metric = self._fitted(problem, tuning)
        return lambda state, steps, leapfrog_steps: hmc(
            state, steps.random_walk_step, leapfrog_steps, target, metric
        )

    def _length(self) -> str:
        return f"{self.leapfrogs} leapfrog step{'s' * (self.leapfrogs > 1)}"

    def describe(self, problem: Problem) -> str:
        marginal = self._marginal(problem)
        text = f"Hamiltonian move of {len(marginal.index)} coordinates, {self._length()}"
        if marginal.summed:
            values = f"a window of {self.count} values" if self.starts else f"{self.count} candidates"
            text += f", summed over {values} for {name_some(marginal.summed.names)}"
        duplicates = marginal.duplicates if self.enumerates(problem) else None
        text += f", in {duplicates.series} distinct units" if duplicates else ""
        shortcuts = Shortcuts(*self.shortcuts)
        return (
            text
            + ", in probabilities" * shortcuts.probabilities
            + ", as a power series" * shortcuts.log_linear
        )


class Gradient:
    """The log-density of a move's `Target` and its gradient, as one compiled function for any centring.

    It serves the fits of HMC and the optimiser, and charges their budget.
    """

    def __init__(self, problem: Problem, move: HMC, affine_fits: list) -> None:
        self._problem, self._move = problem, move
        self._affine_fits = affine_fits if move.fitted_groups(problem) else []
        self._work: Work | None = None

    def _function(self, centring: Centring) -> Callable[..., Sequence[Tensor]]:
        problem, move = self._problem, self._move

        def build(affine_fits: list, centring: Centring) -> Callable:
            target = move.target(problem, centring, affine_fits)
            return lambda state, position: target.gradient(position, target.constants(state))

        held = map(problem.engine.hold, ("fits for the gradient", "centring"), (self._affine_fits, centring))
        return problem.engine.function(("gradient", move.form), build, *held)

    def _counted(self, centring: Centring) -> Work:
        if self._work is None:
            state = self._problem.example[None]
            self._work = self._problem.engine.work(
                self._function(centring), [state, self._position(state, centring)]
            )
        return self._work

    def cost(self, centring: Centring, count: int) -> float:
        return microseconds(self._counted(centring), self._problem.engine, count) + _AROUND_A_CALL

    def __call__(self, states: Tensor, positions: Tensor, centring: Centring) -> tuple[Tensor, Tensor]:
        """The log-densities and gradients at standardised `positions`, with the rest as in `states`."""
        work, function = self._counted(centring), self._function(centring)
        self._problem.budget.charge(self.cost(centring, len(states)))
        size = len(states) if work.native and not self._problem.engine.gpu else batch_size(work)
        densities, gradients = zip(*map(function, states.split(size), positions.split(size)))
        return torch.cat(densities), torch.cat(gradients)

    def _position(self, states: Tensor, centring: Centring) -> Tensor:
        marginal = self._move._marginal(self._problem)
        return inverse(all_levels(marginal, centring), states)[0][:, marginal.index]

    def at_states(self, states: Tensor, centring: Centring) -> Tensor:
        return self(states, self._position(states, centring), centring)[1]
