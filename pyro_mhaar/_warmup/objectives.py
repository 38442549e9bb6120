"""The log-densities that warm-up maximises, to find a start and the posterior's modes.

Each is a function of a position, which holds some coordinates of the state. One group of latents may be
integrated out. All other coordinates are `held` at the values that they have in a given state.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import log_weight
from pyro_mhaar._core.refresh import refresh_only
from pyro_mhaar._core.smc import Filter
from pyro_mhaar._core.transforms.base import forward, inverse
from pyro_mhaar._core.transforms.non_centring import all_levels, centred, fit_centring, non_centred
from pyro_mhaar._engine.native.work import Work
from pyro_mhaar._fitting.quadrature import Moments, Quadrature
from pyro_mhaar._model.density.fast import RecordedModel, cost_of
from pyro_mhaar._model.program.assembly import Sum
from pyro_mhaar._model.program.gradients import differentiating, leaf, vector_jacobian_product
from pyro_mhaar._model.program.staging import Scanning, stage
from pyro_mhaar._model.program.tape import Tape
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._problem.costs import batch_size, elements, microseconds, of_tape
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._samplers.hmc import HMC, Gradient
from pyro_mhaar._samplers.particle_filter import ParticleFilter

from .laplace import fit_diagonal

#: Maps positions and the numbers of their states to log-densities and their gradients, which may be empty.
Function = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
# A gradient's work in eager torch, in evaluations of the function.
_GRADIENT = 5
# Microseconds of eager work beyond which a function that only warm-up needs is compiled.
_WORTH_COMPILING = 1.5e5
# The time to build, trace and check the likelihood's gradient, in eager evaluations of the density.
_PREPARING = 60
# Gradients in the shortest useful HMC move.
_FEWEST_GRADIENTS = 3
# Candidates in the cheapest MHAAR-RB move.
_FEWEST_CANDIDATES = 4
# Points around a mode from which a hierarchy's centring is first fitted.
_CENTRING_POINTS = 48
# Particles in the filter. More make the estimate less noisy, at a proportional cost.
_PARTICLES = 64
# The rough error of such a filter's log-likelihood, away from the mode.
_FILTER_NOISE = 4.0
# The rough error of quadrature in the log-density, for each square root of a unit.
_QUADRATURE_NOISE = 0.003
# Its factor where a unit has several coordinates, whose nodes are Sobol points and not a grid.
_SOBOL_NOISE = 2.0


class Objective(ABC):
    """A log-density of the coordinates `index`, up to a constant, with the group `integrated` out."""

    #: Whether a position holds the real latents as well as the parameters.
    whole = False
    has_gradient = False
    #: The rough error of one value.
    noise = 0.0

    def __init__(self, problem: Problem, index: Tensor, integrated: Latents | None) -> None:
        self.problem, self.index, self.integrated, layout = problem, index, integrated, problem.layout
        covered = [index.cpu().numpy(), layout.coordinates(integrated.names if integrated else ())]
        self.held = layout.tensor(np.setdiff1d(np.arange(layout.size - 1), np.concatenate(covered)))

    def position(self, states: Tensor) -> Tensor:
        return states[:, self.index]

    def placed(self, states: Tensor, positions: Tensor) -> Tensor:
        """The states at these positions. The integrated group keeps its values, which may not suit them."""
        return states.expand(len(positions), -1).index_copy(1, self.index, positions)

    def under_parents(self, states: Tensor, noise: Tensor) -> Tensor:
        """The states with each random effect at its prior's location, plus `noise` times its scale."""
        return states

    @abstractmethod
    def given(self, states: Tensor) -> Function:
        """The function, with the held coordinates as in `states`. It charges the budget."""

    @abstractmethod
    def cost(self, count: int) -> float:
        """Microseconds for one evaluation at `count` positions."""

    def sweep_cost(self, chains: int) -> float:
        """A low guess at the microseconds of a sweep, for the budget before any plan has been built."""
        return self.cost(chains) / (_GRADIENT if self.has_gradient else 1)

    @abstractmethod
    def completed(self, states: Tensor) -> Tensor:
        """The states with the integrated group drawn, roughly, from its conditional distribution."""

    def refitted(self, state: Tensor) -> Tensor | None:
        """Adapt to a `state` near a mode. Returns the state from which to climb again, if that could help."""
        return None

    def data_first(self, states: Tensor, weight: float, calls: int) -> Function | None:
        """As `given`, but with the likelihood counted in full and all else with a small `weight`."""
        return None


def _in_batches(function: Callable[..., Sequence[Tensor]], size: int, *rows: Tensor) -> list[Tensor]:
    return list(map(torch.cat, zip(*map(function, *[each.split(size) for each in rows]))))


def _with_gradient(log_density: Callable[[Tensor], Tensor], points: Tensor) -> tuple[Tensor, Tensor]:
    # In eager torch the guard against NaN costs more than the gradient, so it is used only once needed.
    for guarded in (True,) if isinstance(stage(), Scanning) else (False, True):
        with differentiating():
            values = log_density(points := leaf(points))
            (gradients,) = vector_jacobian_product([values], [torch.ones_like(values)], [points], guarded)
        if guarded or not gradients[values.isfinite()].isnan().any():
            break
    return log_weight(values.detach()), gradients.nan_to_num(0.0, 0.0, 0.0)


class Joint(Objective):
    """HMC's target: all the real coordinates, partially non-centred, with the categories summed out.

    It is non-centred at first, since the centred density peaks in the neck of a funnel.
    """

    whole = has_gradient = True

    def __init__(self, problem: Problem, move: HMC) -> None:
        assert problem.marginal is not None
        super().__init__(problem, problem.marginal.index, problem.marginal.summed)
        self._marginal, self._gradient = problem.marginal, Gradient(problem, move, [])
        self._centring = non_centred(self._marginal, problem.first_state)
        self._categories = move.target(problem, self._centring, []).source

    def position(self, states: Tensor) -> Tensor:
        return inverse(all_levels(self._marginal, self._centring), states)[0][:, self.index]

    def placed(self, states: Tensor, positions: Tensor) -> Tensor:
        return forward(all_levels(self._marginal, self._centring), super().placed(states, positions))[0]

    def under_parents(self, states: Tensor, noise: Tensor) -> Tensor:
        for level in self._marginal.levels:
            states = states.index_copy(1, level.index, noise[:, level.index])
        return forward(all_levels(self._marginal, non_centred(self._marginal, states)), states)[0]

    def given(self, states: Tensor) -> Function:
        return lambda positions, rows: self._gradient(states[rows], positions, self._centring)

    def cost(self, count: int) -> float:
        return self._gradient.cost(self._centring, count)

    def sweep_cost(self, chains: int) -> float:
        return _FEWEST_GRADIENTS * self.cost(chains)

    def completed(self, states: Tensor) -> Tensor:
        if self.integrated is None or self._categories is None:
            return states
        summed, source = self.integrated, self._categories
        work = Work(summed.cost[0], elements(summed, HMC.categories(summed)))
        self.problem.budget.charge(microseconds(work, self.problem.engine, len(states)))
        return _in_batches(lambda part: refresh_only(part, summed, source)[:1], batch_size(work), states)[0]

    def refitted(self, state: Tensor) -> Tensor | None:
        """Fit the centring to points that are scattered around `state` by its conditional spread."""
        if not self._marginal.levels:
            return None
        self._centring = centred(self._marginal, state)
        function, centre = self.given(state[None]), state[self.index]
        fit = fit_diagonal(
            lambda points: function(points, torch.zeros_like(points[:, 0], dtype=torch.long)),
            centre,
            0.01 * (centre.abs() + 0.01).clamp(max=1),
            lambda _: True,
        )
        points = centre + fit.factor * torch.randn(_CENTRING_POINTS, len(centre)).to(centre)
        self._centring = fit_centring(
            self._marginal, self.placed(state[None], points), self._gradient.at_states
        )
        return state

    def data_first(self, states: Tensor, weight: float, calls: int) -> Function | None:
        problem, model, joint = self.problem, self._marginal.model, self.given(states)
        if _PREPARING * model.cost[0] > problem.budget.room or self._likelihood is None:
            return None
        tape, work = self._likelihood, of_tape(cost_of(self._likelihood))

        def build(centring: tuple) -> Callable[..., Sequence[Tensor]]:
            def likelihood(states: Tensor, positions: Tensor) -> Tensor:
                levels = [level.for_autograd() for level in all_levels(self._marginal, centring)]  # type: ignore[arg-type]
                states = forward(
                    levels, states.clone().scatter(1, self.index.expand(positions.shape), positions)
                )[0]
                return tape(states)[0][..., 0].expand(len(states))

            return lambda states, positions: _with_gradient(functools.partial(likelihood, states), positions)

        work, function = Work().plus(work, _GRADIENT), build(self._centring)
        if (
            problem.engine.native
            and calls * microseconds(work, problem.engine, len(states)) > _WORTH_COMPILING
        ):
            function = problem.engine.function(
                (model, "likelihood"), build, problem.engine.hold("centring", self._centring)
            )
            work = problem.engine.work(function, [states, self.position(states)])

        def mixed(positions: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
            problem.budget.charge(microseconds(work, problem.engine, len(rows)))
            own = _in_batches(function, batch_size(work), states[rows], positions)
            value, gradient = (
                part * (1 - weight) + weight * rest for part, rest in zip(own, joint(positions, rows))
            )
            return value, gradient

        return mixed

    @functools.cached_property
    def _likelihood(self) -> Tape | None:
        model = self._marginal.model
        terms = [node for (name, _), node in model.nodes.items() if name not in model.layout.sites]
        with torch.inference_mode(False), torch.no_grad():
            return model.tape([Sum(terms)]) if terms else None


class Density(Objective):
    """The joint density as a function of the parameters, for a model with no latents to integrate out."""

    def __init__(self, problem: Problem, gradient: bool) -> None:
        super().__init__(problem, problem.index, None)
        self.has_gradient = gradient and _has_gradient(problem)
        self._work = Work().plus(of_tape(problem.model.cost), _GRADIENT if self.has_gradient else 1)
        self._function = problem.engine.function(
            ("density for the optimiser", self.has_gradient), lambda: self._evaluate
        )
        if problem.engine.native:
            self._work = problem.engine.work(self._function, [problem.example[None]])

    def _evaluate(self, states: Tensor) -> tuple[Tensor, ...]:
        model = self.problem.model
        if self.has_gradient and isinstance(model, RecordedModel):
            return _with_gradient(model.total, states)
        return (model.log_density(states),)

    def given(self, states: Tensor) -> Function:
        def function(positions: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
            self.problem.budget.charge(self.cost(len(rows)))
            values, *gradients = _in_batches(
                self._function, batch_size(self._work), self.placed(states[rows], positions)
            )
            return values, gradients[0][:, self.index] if gradients else positions[:, :0]

        return function

    def cost(self, count: int) -> float:
        return microseconds(self._work, self.problem.engine, count)

    def completed(self, states: Tensor) -> Tensor:
        return states


def _has_gradient(problem: Problem) -> bool:
    return isinstance(problem.model, RecordedModel) and bool(problem.real.all()) and problem.differentiable


class ByQuadrature(Objective):
    """The parameters' density, with the largest group integrated out on nodes that follow each position."""

    def __init__(self, problem: Problem, quadratures: Sequence[Quadrature | None], gradient: bool) -> None:
        assert quadratures[0] is not None
        super().__init__(problem, problem.index, problem.groups[0])
        self._quadrature, self._others = quadratures[0], list(filter(None, quadratures[1:]))
        self.has_gradient = gradient and self._quadrature.differentiable and _has_gradient(problem)
        self._adapts = bool(self._quadrature.fitted.any())
        self.noise = _QUADRATURE_NOISE * self._adapts * problem.groups[0].units ** 0.5
        self.noise *= 1 if problem.groups[0].dimension == 1 else _SOBOL_NOISE

    def given(self, states: Tensor) -> Function:
        quadrature = self._quadrature
        own = quadrature.with_gradient if self.has_gradient else quadrature.log_marginal
        evaluate = quadrature.evaluator(own.__name__, own)
        known = Moments(*map(Tensor.clone, quadrature.initial(states)))

        def function(positions: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
            points = self.placed(states[rows], positions)
            moments = quadrature.place_nodes(points, Moments(*[part[rows] for part in known]))
            self.problem.budget.charge(self._evaluations * quadrature.cost(len(rows)))
            values, *gradients = _in_batches(evaluate, quadrature.chunk, points, *moments[:2])
            values = log_weight(values)
            # The nodes of each state's best point are where the next ones begin.
            best = torch.full_like(states[:, 0], -torch.inf).scatter_reduce(0, rows, values, "amax")
            kept = (values == best[rows]) & values.isfinite()
            for old, new in zip(known, moments):
                old[rows[kept]] = new[kept]
            return values, gradients[0][:, self.index] if gradients else positions[:, :0]

        return function

    @property
    def _evaluations(self) -> float:
        """An evaluation's work once the nodes are placed, in updates of the moments."""
        return 2.5 if self.has_gradient else 0.7

    def cost(self, count: int) -> float:
        return (self._evaluations + 2 * self._adapts) * self._quadrature.cost(count)

    def sweep_cost(self, chains: int) -> float:
        latents, quadrature = self._quadrature.latents, self._quadrature
        share = elements(latents, _FEWEST_CANDIDATES) / elements(
            latents, max(quadrature.count, _FEWEST_CANDIDATES)
        )
        return share * quadrature.cost(chains)

    def completed(self, states: Tensor) -> Tensor:
        return self._quadrature.redrawn(states)

    def refitted(self, state: Tensor) -> Tensor | None:
        """Redraw the other groups, which were held at values that knew nothing of the data."""
        states = self.completed(state[None])
        for quadrature in self._others:
            states = quadrature.redrawn(states)
        return states[0] if self._others else None


class ByFilter(Objective):
    """The parameters' density, with the largest group integrated out by a particle filter."""

    noise = _FILTER_NOISE

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, problem.index, problem.groups[0])
        self._ahead = (
            ParticleFilter.of(problem, 0, _PARTICLES).ahead and problem.filtered(0) is problem.groups[0]
        )
        self._function = problem.engine.function("filter for the optimiser", lambda: self._estimates)
        self._work = problem.engine.work(self._function, [problem.example[None]])

    def _filter(self, states: Tensor, count: int) -> Filter:
        latents = self.problem.groups[0]
        return Filter(latents, latents.carried(ahead=self._ahead), states[:, None], count, conditional=False)

    def _estimates(self, states: Tensor) -> list[Tensor]:
        return [self._filter(states, _PARTICLES).soft_total()[:, 0]]

    def given(self, states: Tensor) -> Function:
        def function(positions: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
            self.problem.budget.charge(self.cost(len(rows)))
            points = self.placed(states[rows], positions)
            return _in_batches(self._function, batch_size(self._work), points)[0], positions[:, :0]

        return function

    def cost(self, count: int) -> float:
        return microseconds(self._work, self.problem.engine, count)

    def completed(self, states: Tensor) -> Tensor:
        def drawn(part: Tensor) -> list[Tensor]:
            run = self._filter(part, 2 * _PARTICLES)
            return [
                self.problem.groups[0].write(part, run.draw(torch.zeros_like(part[:, 0], dtype=torch.long)))
            ]

        self.problem.budget.charge(microseconds(self._work, self.problem.engine, 2 * len(states), eager=True))
        return _in_batches(drawn, batch_size(self._work) // 2 + 1, states)[0]


def averaged(
    problem: Problem, quadratures: Sequence[Quadrature | None], searching: bool, gradient: bool
) -> Objective | None:
    """The parameters' objective, or None. A filter's is compiled only for a warm-up that is `searching`."""
    if not problem.groups:
        return Density(problem, gradient)
    if quadratures[0]:
        return ByQuadrature(problem, quadratures, gradient)
    return (
        ByFilter(problem)
        if searching and len(problem.index) and not problem.groups[0].filter_obstacle()
        else None
    )
