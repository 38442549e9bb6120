"""Joint updates of a continuous latent series and its parameters θ, through a Laplace approximation.

The approximation at θ is one Newton step from an anchor that depends on θ alone. The move applies where the
Hessian is banded, so that the approximation costs a few gradients and one pass over the series. The series is
written as the approximation's mean plus a square root of its covariance times a standardised residual. That
is a change of variables, so the move is exact however poor the approximation is. Where it is good, the
residual is standard normal at every θ, and θ moves as if the series were integrated out.

The residual is redrawn if the series is Gaussian given θ. Otherwise it moves by split HMC (Shahbaba, Lan,
Johnson and Neal, 2014).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, Proposal, choose, decide, staying
from pyro_mhaar._core.integrator import DIVERGENT, integrate, jittered, rotate, tell_bounds_apart
from pyro_mhaar._core.proposals import Gaussian, Steps, propose
from pyro_mhaar._core.transforms.base import Fixed, forward, inverse
from pyro_mhaar._core.transforms.laplace import Approximation, Expansion, Laplace, fit_series, is_linear
from pyro_mhaar._core.transforms.yeo_johnson import YeoJohnson, standard_deviations
from pyro_mhaar._core.variates import normal
from pyro_mhaar._fitting.step_size import acceptance
from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.program.staging import repeat
from pyro_mhaar._model.structure.bands import Bands, find_bands, may_have_bands
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Evidence, Learner, Move, Situation

#: Proposals of θ in one move. They share the cost of the approximation at the starting state.
ROUNDS = 4
#: Most leapfrog steps in an update of the residual. It bounds the cost of one move.
MOST_LEAPFROGS = 16
# The jittered angle is mostly between this fraction of the full angle and all of it, to break periodicity.
_USUAL_ANGLE = 0.7
# Most chains in the pilot runs that improve the fit. More give more varied draws, and cost more.
_CHAINS = 16
# Microseconds for one pilot run. It trades warm-up time for the quality of the fit.
_RUN = 4e4
# Fewest moves in a run, plus two for each parameter if the budget allows, so that there are draws to fit.
_FEWEST_MOVES = 6
# Most moves that the time budget can buy, so that a cheap model does not spend all of it.
_MOST_MOVES = 40
# Most pilot runs, in case the fit does not settle.
_MOST_RUNS = 8
# The fit has settled when no mean (in standard deviations) or log scale changes by this much between runs.
_SETTLED = 0.35
# Target acceptance rate of θ. A higher one means shorter steps.
_PCN_TARGET = 0.3
# Default target acceptance rate of the residual. A higher one needs more leapfrog steps.
_RESIDUAL_TARGET = 0.75
# The move is given up if the residual's rate is below this with half of `MOST_LEAPFROGS` or more.
_HOPELESS = 0.35
# Random-walk step times the square root of θ's dimension, at pCN step 1. Near a standard normal's optimum.
_WALK = 2.0
# Probability of a pCN proposal. The others are random-walk steps, which keep moving where the fit is poor.
_SHARE = 0.8
# Leapfrog steps in the first pilot run. Few suffice if the approximation is good.
_FIRST_LEAPFROGS = 2
# Total angle of a trajectory before jitter shortens it, in radians. At π/2 a normal residual is renewed.
_ROTATION = 1.75
# The components of a `Laplace` and their classes, so that `tuning.learned` can hold them field by field.
_PARTS: dict[str, Any] = {"bands": Bands, "skew": YeoJohnson, "fit": Gaussian, "expansion": Expansion}


def _propose(state: Tensor, steps: Steps, laplace: Laplace) -> Proposal:
    """Propose new parameters, in the Yeo-Johnson coordinates where they are least skewed."""
    if not len(index := laplace.bands.parameters):
        return staying(state)
    transforms = [Fixed(index, laplace.skew)]
    standard, before = inverse(transforms, state)
    proposal = propose(standard, laplace.fit._replace(index=index), slice(0, len(index)), steps)[0]
    proposed, after = forward(transforms, proposal.state)
    return Proposal(proposed, proposal.log_ratio + after - before)


def _placed(state: Tensor, laplace: Laplace, near: Approximation, residual: Tensor) -> tuple[Tensor, Tensor]:
    """Return the state that has this residual, and the joint log-density of θ and the residual."""
    state = laplace.write(state, near.forward(residual))
    return state, laplace.model.log_density(state) + near.log_det(residual)


def _begun(state: Tensor, laplace: Laplace) -> tuple[Approximation, Tensor, Tensor]:
    """Return the state's approximation, its residual, and the joint log-density of θ and the residual."""
    near = laplace.given(state)
    residual = near.inverse(laplace.read(state))
    return near, residual, laplace.model.log_density(state) + near.log_det(residual)


def _energy(white: Tensor) -> Tensor:
    return white.square().sum(-1) / 2


def _kept(info: Info, new: Sequence[Tensor], old: Sequence[Tensor]) -> list[Tensor]:
    return [choose(info.accepted, *pair) for pair in zip(new, old)]


def _no_info(state: Tensor) -> Info:
    return Info(state.new_zeros(len(state), dtype=torch.bool), state.new_zeros(len(state)))


def gaussian_step(state: Tensor, steps: Steps, series: Laplace) -> tuple[Tensor, Info]:
    """Update a series that is Gaussian given θ. Each proposal of θ comes with a fresh residual."""

    def round_(carry: Sequence[Tensor], *steps: Tensor) -> list[Tensor]:
        state, here, *_ = carry
        proposal = _propose(state, Steps(*steps), series)
        residual = normal(state, len(state), len(series.bands.index))
        moved, there = _placed(proposal.state, series, series.given(proposal.state), residual)
        there = there + _energy(residual)
        info = decide(there - here + proposal.log_ratio)
        return [*_kept(info, [moved, there], carry), *info]

    _, residual, here = _begun(state, series)
    state, _, accepted, log_ratio = repeat(
        round_, [state, here + _energy(residual), *_no_info(state)], ROUNDS, steps
    )
    # A very poor proposal should not be reported as a divergence.
    return state, Info(accepted, log_ratio.clamp(min=DIVERGENT))


def split_hmc_step(
    state: Tensor, steps: Steps, leapfrogs: int | Tensor, angle: Tensor, series: Laplace
) -> tuple[Tensor, Info]:
    """Update any series: θ with the residual fixed, and then the residual by split HMC.

    The dynamics of a standard normal are a rotation, which is exact. The rest of the log-density updates the
    momentum once in each rotation by `angle`.
    """

    def beyond_normal(residual: Tensor, state: Tensor, *parts: Tensor) -> tuple[Tensor, Tensor]:
        """Return zero in place of the log-density, and its gradient less that of a standard normal."""
        near = Approximation.of(parts)
        gradient = series.bands.gradient(series.model, series.write(state, near.forward(residual)))
        return torch.zeros_like(residual[:, 0]), near.cholesky.down(gradient) + residual

    def round_(carry: Sequence[Tensor], *steps: Tensor) -> list[Tensor]:
        residual, state, here, *parts = carry[:-2]
        if len(series.bands.parameters):
            proposal = _propose(state, Steps(*steps), series)
            near = series.given(proposal.state)
            moved, there = _placed(proposal.state, series, near, residual)
            info = decide(there - here + proposal.log_ratio)
            state, here, *parts = _kept(info, [moved, there, *near.parts], [state, here, *parts])

        step, first = jittered(angle.expand(len(state), 1), _USUAL_ANGLE), normal(state, *residual.shape)
        rotated, last, _, _ = integrate(
            residual,
            first,
            step,
            leapfrogs,
            MOST_LEAPFROGS,
            rotate,
            beyond_normal,
            [state, *parts],
            gradient_at_ends=False,
        )
        moved, there = _placed(state, series, Approximation.of(parts), rotated)
        kinetic = _energy(last) - _energy(first)
        info = tell_bounds_apart(decide(there - here - kinetic), there, kinetic)
        return [*_kept(info, [rotated, moved, there], [residual, state, here]), *parts, *info]

    near, residual, here = _begun(state, series)
    _, state, *_, accepted, log_ratio = repeat(
        round_, [residual, state, here, *near.parts, *_no_info(state)], ROUNDS, steps
    )
    return state, Info(accepted, log_ratio)


def _recorded(problem: Problem) -> RecordedModel:
    assert isinstance(problem.model, RecordedModel)
    return problem.model


def _part(learned: dict[str, Tensor], prefix: str) -> Any:
    return _PARTS[prefix](*[learned[f"{prefix} {name}"] for name in _PARTS[prefix]._fields])


def _named(parts: Any, prefix: str) -> dict[str, Tensor]:
    return {f"{prefix} {name}": part for name, part in parts._asdict().items()}


def _has_settled(old: Tensor, new: Tensor) -> bool:
    """Whether two sets of draws have much the same means and standard deviations."""
    if not new.numel():
        return True
    changes = torch.cat(
        [
            (new.mean(0) - old.mean(0)) / standard_deviations(new),
            (standard_deviations(new) / standard_deviations(old)).log(),
        ]
    )
    return bool(changes.abs().max() < _SETTLED)


@dataclass(frozen=True, kw_only=True)
class LaplaceSeries(Learner):
    """A joint update of a series with a banded Hessian and of the other continuous coordinates."""

    name = "Laplace series"
    is_hamiltonian = True

    #: The order of the Hessian.
    rows: int
    #: The width of its band.
    width: int
    #: The width of its border.
    effects: int
    #: The number of finite differences of the gradient that give the Hessian.
    gradients: int
    #: The number of other continuous coordinates, θ.
    parameters: int
    #: Leapfrog steps in an update of the residual. With 0 it is redrawn, which suits a Gaussian series.
    leapfrogs: int = 0

    @classmethod
    def _bands(cls, situation: Situation, evidence: Evidence) -> Bands | None:
        """The Hessian's band structure, or None if it has none. The search is made once and cached."""
        problem, learned, states = situation.problem, situation.tuning.learned, evidence.states
        if cls.name not in learned:
            model, groups = _recorded(problem), problem.groups
            possible = problem.marginal and may_have_bands(model, groups) and problem.differentiable
            found = possible and find_bands(model, groups, states[-1], standard_deviations(states))
            learned[cls.name] = _named(found, "bands") if found else {}
        return _part(learned[cls.name], "bands") if learned[cls.name] else None

    @classmethod
    def _untuned(cls, situation: Situation, evidence: Evidence) -> "LaplaceSeries | None":
        if (bands := cls._bands(situation, evidence)) is None:
            return None
        linear = is_linear(_recorded(situation.problem), bands, evidence.spread(4))
        last = next((old.leapfrogs for old in situation.before if isinstance(old, LaplaceSeries)), 0)
        return cls(
            rows=len(bands.index),
            width=len(bands.places) - 1 - bands.effects.shape[1],
            effects=bands.effects.shape[1],
            gradients=len(bands.colours),
            parameters=len(bands.parameters),
            leapfrogs=0 if linear else last or _FIRST_LEAPFROGS,
        )

    @classmethod
    def learn(cls, situation: Situation, evidence: Evidence) -> Sequence[Learner]:
        """Fit and tune the move by pilot runs of its own, since the window may have mixed badly."""
        if (move := cls._untuned(situation, evidence)) is None:
            return []
        problem, tuning = situation.problem, situation.tuning
        old = tuning.steps.get(move.key)
        pcn_step = float(old.pcn_step) if old else 1.0
        draws, theta = evidence.states, tuning.learned[cls.name]["bands parameters"]
        # If the move is already in the plan, keep its fit: the window began before the chains had reached the
        # draws from which that fit was made.
        if not any(each.form == move.form for each in situation.before):
            move._fit(situation, draws)
        cost = situation.bindings.cost(move, 1) * (_FEWEST_MOVES + 2 * move.parameters)
        chains = max(min(_CHAINS, situation.bindings.batch(move), int(problem.budget.room / cost / 3)), 2)
        states = evidence.spread(chains)
        target = problem.options.target_accept_prob or _RESIDUAL_TARGET
        for _ in range(_MOST_RUNS):
            path, parameter_rate, rotated = move._run(situation, states, pcn_step)
            if (2 * move.leapfrogs >= MOST_LEAPFROGS and rotated < _HOPELESS) or not path.diff(dim=0).any():
                return []
            pcn_step = min(pcn_step * math.exp(2 * (parameter_rate - _PCN_TARGET)), 1.0)
            tried, move, states = move, move._with_leapfrogs_for(rotated, target), path[-1]
            before, draws = draws, path[len(path) // 4 :].flatten(0, 1)
            settled = move.leapfrogs <= tried.leapfrogs and _has_settled(before[:, theta], draws[:, theta])
            move._fit(situation, torch.cat([before, draws]) if settled else draws)
            if settled or not problem.budget.room:
                break
        tuning.steps[move.key] = Steps(*move._steps(states, pcn_step)[0])
        return [move]

    def _with_leapfrogs_for(self, rate: float, target: float) -> Self:
        """The move with enough leapfrog steps to change the residual's acceptance `rate` to `target`.

        It assumes that the rejection rate is proportional to the square of one step's angle.
        """
        wanted = self.leapfrogs * math.sqrt((1 - rate) / (1 - target))
        return (
            self.but(leapfrogs=min(max(math.ceil(wanted - 0.1), 1), MOST_LEAPFROGS))
            if self.leapfrogs
            else self
        )

    def _steps(self, like: Tensor, pcn_step: float) -> Tensor:
        return like.new_tensor([[pcn_step * _WALK / math.sqrt(max(self.parameters, 1)), pcn_step, _SHARE]])

    def _fit(self, situation: Situation, states: Tensor) -> None:
        learned = situation.tuning.learned
        bands = _part(learned[self.name], "bands")
        series = fit_series(_recorded(situation.problem), bands, states, linear=not self.leapfrogs)
        learned[self.name] = {"angle": states.new_tensor([_ROTATION / max(self.leapfrogs, 1)])}
        for name in _PARTS:
            learned[self.name] |= _named(getattr(series, name), name)

    def _run(self, situation: Situation, states: Tensor, pcn_step: float) -> tuple[Tensor, float, float]:
        """Make a pilot run.

        Returns the states `[step, chain, coordinate]`, and the acceptance rates of θ and of the residual.
        """
        budget, cost = situation.problem.budget, situation.bindings.cost(self, len(states))
        count = max(min(int(_RUN / cost), _MOST_MOVES), _FEWEST_MOVES + 2 * self.parameters)
        count = max(min(count, int(budget.room / cost)), _FEWEST_MOVES)
        budget.charge(count * cost)
        move, steps = situation.bindings.with_leapfrogs(self), self._steps(states, pcn_step)
        visited, ratios = [states], []
        for _ in range(count):
            states, _, log_ratio = move(states, steps)
            visited.append(states)
            ratios.append(log_ratio)
        path = torch.stack(visited)
        theta = path[..., situation.tuning.learned[self.name]["bands parameters"]]
        stayed = float((theta.diff(dim=0) == 0).all(-1).double().mean())
        return path, 1 - stayed ** (1 / ROUNDS), float(acceptance(torch.stack(ratios[count // 4 :])).mean())

    @property
    def form(self) -> Move:
        return self.but(leapfrogs=min(self.leapfrogs, 1), repeats=1, every=1, phase=0)

    @property
    def abridged(self) -> Self:
        return self.but(leapfrogs=min(self.leapfrogs, 2), repeats=1)

    @property
    def leapfrog_steps(self) -> int:
        return max(self.leapfrogs, 1)

    def first_steps(self, problem: Problem) -> Steps:
        return Steps(*self._steps(problem.first_state, 1.0)[0])

    def acceptance_target(self, problem: Problem) -> float:
        return _PCN_TARGET

    def moves(self, problem: Problem) -> Sequence[str]:
        return [name for name, site in problem.layout.sites.items() if not site.discrete]

    def bind(self, problem: Problem, tuning: Tuning) -> Callable[..., tuple[Tensor, Info]]:
        learned = tuning.learned[self.name]
        series = Laplace(_recorded(problem), *[_part(learned, name) for name in _PARTS])
        if not self.leapfrogs:
            return lambda state, steps, _: gaussian_step(state, steps, series)
        return lambda state, steps, leapfrogs: split_hmc_step(
            state, steps, leapfrogs, learned["angle"], series
        )

    def describe(self, problem: Problem) -> str:
        residual = (
            f"{self.leapfrogs} gradient step{'s' * (self.leapfrogs > 1)}"
            if self.leapfrogs
            else "drawn afresh"
        )
        return (
            f"move of {self.parameters} parameter{'s' * (self.parameters != 1)} with a series of {self.rows} "
            f"coordinates, in a band of width {self.width}, {residual}"
        )
