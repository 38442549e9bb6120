"""What warm-up learns by optimising: the chains' start, the posterior's modes, and a mixture proposal."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._core.mixture import Mixture, Modes
from pyro_mhaar._core.proposals import Gaussian
from pyro_mhaar._fitting.quadrature import Quadrature
from pyro_mhaar._fitting.step_size import StepSizes
from pyro_mhaar._plan.binding import Binder
from pyro_mhaar._plan.rules import THROUGH_COUNTS, Plan, sums_exactly
from pyro_mhaar._plan.sweeps import Sweeps, run_chains
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning
from pyro_mhaar._samplers.base import Move
from pyro_mhaar._samplers.hmc import HMC
from pyro_mhaar._samplers.mixture_proposals import IndependenceSampler, fit_mixture
from pyro_mhaar._samplers.spike_and_slab import SpikeAndSlabFlip

from .climbing import Climber, Peak
from .initialisation import MOST_OWN, find_peaks, spread_chains
from .mode_decision import FAR_BETTER, Finding, ModeDecision
from .mode_search import MOST_MODES, ModeSearch
from .objectives import Joint, Objective, averaged

# The share of the budget for finding a start. Nothing else works from a bad one.
_START_SHARE = 0.35
# The same with no gradient. It is larger, since the proposals rest on the population's fit.
_POPULATION_SHARE = 0.6
# A climb is of no use if it is cut to less than its usual length over this.
_SHORTEST_CLIMB = 6.0
# The share of what is then left for the search for modes.
_SEARCH_SHARE = 0.5
# A safe first step for a real latent. The parameters' come from the first Gaussian fit.
_FIRST_STEP = 0.1
# The fewest and the most states around a peak, from which the leader of a plan is first fitted.
_AROUND = (32, 128)
# The most coordinates for which the parameters' covariance is read off a peak's fit exactly.
_LARGEST_LINEARISED = 1000
# The fewest and the most sweeps of a run that tells modes apart. The budget decides between them.
_SWEEPS = (16, 300)
# The most numbers in the states of those runs, which bounds their memory.
_MOST_NUMBERS = 4_000_000
# The share of what is left for a mixture proposal, where a plain proposal is as cheap as its evaluations.
_MIXTURE_SHARE = 0.3
# The most parameters for a mixture proposal. Importance sampling cannot fit one to more.
_MOST_MIXED = 8


class Found(NamedTuple):
    """The outcome of a search for modes. If the chains must move: their `state`, and states `around` it."""

    modes: Modes | None = None
    findings: list[Finding] = []
    state: Tensor | None = None
    around: Tensor | None = None
    #: Whether the search ended before it had weighed any mode. What an earlier one found then stands.
    inconclusive: bool = False


class Exploration:
    """Optimises for one model, and updates its `tuning`. `pinned` says that the user chose the start."""

    def __init__(
        self,
        problem: Problem,
        tuning: Tuning,
        quadratures: Sequence[Quadrature | None],
        thorough: bool,
        pinned: bool,
    ) -> None:
        self._problem, self._tuning, self._quadratures = problem, tuning, quadratures
        self._thorough, self._pinned = thorough, pinned

    def _objective(self, whole: bool, gradient: bool = True) -> Objective | None:
        """The objective over the `whole` state or over the parameters, or None if there is none."""
        problem = self._problem
        if problem.simulator or callable(problem.options.proposal):
            return None
        if whole:
            assert problem.marginal is not None
            summed = problem.marginal.summed
            return Joint(
                problem, HMC(count=HMC.categories(summed), widths=summed.category_counts) if summed else HMC()
            )
        return (
            averaged(problem, self._quadratures, self._thorough, gradient)
            if self._tuning.fit.scale_tril.dim() == 2
            else None
        )

    def _climber(self, objective: Objective) -> Climber:
        fit = self._tuning.fit
        # Given the others, a parameter may be much less free than it is alone.
        given = fit.scale if fit.scale_tril.dim() == 1 else fit.inverse.norm(dim=0).reciprocal()
        scale = torch.full_like(self._problem.first_state, _FIRST_STEP).index_copy(0, fit.index, given)
        return Climber(objective, scale[objective.index])

    def initialise(self, state: Tensor, length: int, plans: Sequence[Plan]) -> tuple[Tensor, Tensor | None]:
        """The chains' starts for a warm-up of `length` draws, and states around them to fit a leader to."""
        problem, budget = self._problem, self._problem.budget
        led, around = bool(plans and plans[0].leaders), None
        needs_states = led or problem.options.forces(SpikeAndSlabFlip.name)
        whole = sums_exactly(problem) and (led or not problem.groups) and bool(plans)
        # Under HMC through counts, `relaxed_start` has already moved the chains.
        climbs = (whole or len(problem.index)) and THROUGH_COUNTS not in plans[:1]
        with budget.optional("finding a start", 1.0), problem.exploring():
            objective = self._objective(whole) if climbs else None
        if objective:
            budget.expected = length * objective.sweep_cost(len(state))
            share = _START_SHARE if objective.has_gradient else _POPULATION_SHARE
            with budget.optional("finding a start", share), problem.exploring():
                climber = self._climber(objective)
                if not climber.affordable(_SHORTEST_CLIMB) and not whole and sums_exactly(problem):
                    # Integrating the latents out costs too much, so they climb with the parameters.
                    climber = self._climber(self._objective(whole=True) or objective)
                with budget.part(0.85):
                    main, homes = find_peaks(climber, state, self._thorough, self._pinned)
                if main:
                    state, around = spread_chains(climber, state, homes), self._adopt(climber, main, led)
                budget.excuse_excess()
        if around is None and needs_states:
            real = problem.layout.tensor(~problem.layout.discrete)
            around = state[0] + 0.01 * real * torch.randn(_AROUND[0], len(real)).to(state)
        return state, around

    def _adopt(self, climber: Climber, peak: Peak, led: bool) -> Tensor | None:
        """Centre the tuning on a peak. Returns states around it, if the plan has a leader to fit to them."""
        tuning, objective, index = self._tuning, climber.objective, self._tuning.fit.index
        count = min(max(2 * len(objective.index), _AROUND[0]), _AROUND[1])
        exact = len(objective.index) <= _LARGEST_LINEARISED and tuning.fit.scale_tril.dim() == 2
        around = climber.scattered(peak, count) if led or not exact else None
        if len(index):
            if around is None or exact:
                factor = climber.linearised(peak)[index]
            else:
                factor = around[:, index].std(0).clamp(min=1e-12)
                factor = factor.diag() if tuning.fit.scale_tril.dim() == 2 else factor
            fit = Gaussian.of(index, peak.state[index], factor)
            tuning.fit = fit if fit.inverse.isfinite().all() else tuning.fit._replace(centre=fit.centre)
        tuning.steps, tuning.affine_fits[:] = {}, [None] * len(tuning.affine_fits)
        comparable = peak.converged and objective.whole and not len(objective.held)
        tuning.origin = [peak.value, peak.log_mass + peak.error] if comparable else []
        if around is None or not led:
            return None
        # A leader sums over the categories, so one draw of them serves all the states.
        if objective.whole:
            return objective.placed(objective.completed(peak.state[None]), objective.position(around))
        return objective.completed(around[: _AROUND[0]])

    def search(self, state: Tensor, plan: Sequence[Move], sizes: StepSizes) -> Found:
        """Search for modes: over the parameters with the latents integrated out, and over the whole state."""
        problem, found = self._problem, Found(inconclusive=True)
        whole = sums_exactly(problem)
        # Integrating real latents out shows modes that the peaks of their joint density would hide.
        averaging = bool(problem.groups) and not any(move.is_hamiltonian for move in plan)
        kinds = [False] * (not whole or (averaging and not problem.groups[0].all_categorical)) + [
            True
        ] * whole
        # Each objective starts from the peaks of an earlier search, though the first may not tell them apart.
        earlier = self._tuning.peaks
        for left, kind in zip(range(len(kinds), 0, -1), kinds):
            with (
                problem.budget.optional("searching for modes", _SEARCH_SHARE / left**0.5),
                problem.exploring(),
            ):
                if (objective := self._objective(kind)) and len(objective.index) + len(objective.held):
                    found = self._search(objective, state, plan, sizes, earlier)
            if found.modes or found.findings or found.state is not None:
                break
        return found

    def _search(
        self,
        objective: Objective,
        state: Tensor,
        plan: Sequence[Move],
        sizes: StepSizes,
        earlier: Tensor | None,
    ) -> Found:
        problem, binder = self._problem, Binder(self._problem, self._tuning)

        def sample(states: Tensor) -> Tensor | None:
            cost = binder.sweep_cost(plan, len(states))
            count = int(min(problem.budget.room / cost, _SWEEPS[1], _MOST_NUMBERS / states.numel()))
            if count < _SWEEPS[0] or len(states) > min(map(binder.batch, plan)):
                return None
            problem.budget.charge(count * cost)
            return run_chains(
                Sweeps(binder, plan, sizes.rows).draw(), states, sizes.table, count, problem.engine
            )[0]

        if objective.whole:
            objective.refitted(state[0])
        search = ModeSearch(climber := self._climber(objective), sample, binder.sweep_cost(plan, 16) / 16)
        first, known = self._tuning.first_scale, self._tuning.peaks if earlier is None else earlier
        assert first is not None
        search.run(
            state[:MOST_OWN],
            state[:0] if known is None else known,
            torch.full_like(state[0], _FIRST_STEP).index_copy(0, problem.index, first)[objective.index],
        )
        decision = ModeDecision(search, self._pinned)
        self._tuning.modes_in_units = sorted({*self._tuning.modes_in_units, *decision.groups})
        problem.budget.climbs += search.climbs
        problem.budget.whole_climbs += search.climbs * objective.whole
        main, away = decision.main, [home not in (decision.main, None) for home in search.homes]
        if main and self._is_stranded(objective, state[:1], main.peak):
            away = [True] * len(away)
        moving = main is not None and not self._pinned and away[0]
        # A search that was cut short, or began in a minor mode, goes on after the next window.
        peaks = [mode.peak.state for mode in search.weighty()[:MOST_MODES]]
        self._tuning.peaks = torch.stack(peaks) if peaks and (moving or search.unfinished) else None
        if main is None:
            return Found(inconclusive=True)
        if self._pinned or not any(away):
            return Found(decision.modes, decision.findings)
        moved = spread_chains(climber, state, [main.peak if each else None for each in away])
        if not moving:  # the tuning suits the mode, and other chains join the first there
            return Found(decision.modes, decision.findings, moved, None)
        around = self._adopt(climber, main.peak, led=True)
        return Found(decision.modes, decision.findings, moved, around)

    def _is_stranded(self, objective: Objective, state: Tensor, peak: Peak) -> bool:
        """Whether the chain has not risen above the peak at which it began, and this one has far more mass.

        From a plateau a climb may reach the main mode, though the sampler does not.
        """
        if not (self._tuning.origin and objective.whole) or len(objective.held):
            return False
        value, log_mass = self._tuning.origin
        if peak.value < value or peak.log_mass - peak.error < log_mass + FAR_BETTER:
            return False
        rows = torch.zeros_like(state[:, 0], dtype=torch.long)
        return bool(objective.given(state)(objective.position(state), rows)[0] < value)

    def mixture(self, state: Tensor) -> Mixture | None:
        """A mixture proposal that is fitted to the marginal posterior, or None.

        It is tried only for a few real parameters, whose marginal density is exact or is estimated by a
        filter.
        """
        problem, fit, options, modes = (
            self._problem,
            self._tuning.fit,
            self._problem.options,
            self._tuning.modes,
        )
        known = len(problem.groups) <= 1 and all(
            latents.kind == "carried" or (latents.all_categorical and quadrature)
            for latents, quadrature in zip(problem.groups, self._quadratures)
        )
        free = options.proposal == options.candidates == "auto" and not options.forbids(
            IndependenceSampler.name
        )
        if not (known and free and 0 < len(fit.index) <= _MOST_MIXED and problem.real.all()):
            return None
        covariance = fit.scale_tril @ fit.scale_tril.mT
        first = Mixture.of(fit.index, fit.centre[None], covariance[None], fit.centre.new_zeros(1))
        first = modes.mixture if modes and torch.equal(modes.mixture.index, fit.index) else first
        with (
            problem.budget.optional("fitting a mixture", 1.0 if problem.groups else _MIXTURE_SHARE),
            problem.exploring(),
        ):
            if objective := self._objective(whole=False, gradient=False):
                function, each = objective.given(state[:1]), objective.cost(2) - objective.cost(1)
                # A few hundred weights can miss a thin curved tail, which a filter has no gradient to follow.
                always = (
                    objective.noise > 1 and len(fit.index) > 1 or options.forces(IndependenceSampler.name)
                )
                return fit_mixture(
                    lambda points: function(points, torch.zeros_like(points[:, 0], dtype=torch.long))[0],
                    first,
                    int(problem.budget.room / (each + 0.01)),
                    always,
                )
        return None
