"""The rules that name a model's plans from its structure and the size of its counts, the best first.

Warm-up begins with the first plan. If that proves slow, `race` compares it with the other two.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.limits import has_memory
from pyro_mhaar._model.medians import median
from pyro_mhaar._model.structure.bands import may_have_bands
from pyro_mhaar._model.structure.relaxation import relaxable
from pyro_mhaar._model.structure.residuals import residuals_of
from pyro_mhaar._problem.costs import elements
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._samplers.base import Learner, Move
from pyro_mhaar._samplers.conjugate import ConjugateDraw
from pyro_mhaar._samplers.hmc import HMC
from pyro_mhaar._samplers.laplace_series import LaplaceSeries
from pyro_mhaar._samplers.nuts import NUTS
from pyro_mhaar._samplers.relaxed_hmc import RelaxedHMC

#: The most plans that are named. Each one that is raced must be fitted, traced and compiled.
MOST_PLANS = 3
# Beyond this many real latents, the trajectories of HMC cost more than averaging over them.
_MANY_LATENTS = 400
# Eager microseconds of a density's operations that mark a long recursion, such as an ODE solver. Its gradient
# costs many densities, and takes seconds to trace and check.
_LONG_RECURSION = 2000.0
# Bytes that the trace of a gradient holds for each element of the sum over categories.
_GRADIENT_BYTES = 40
# A count above this is large: its distribution is nearly continuous, and it is seldom at a bound.
_LARGE_COUNT = 8.0


class Recipe(Protocol):
    """A fixed list of moves, in place of the rules."""

    def plan(self, problem: Problem) -> list[Move]: ...


class Plan(NamedTuple):
    """A plan before it is fitted: the samplers that lead it, or with none the averaged moves.

    `rank` picks among the candidates that each group is offered, from 0 for the most promising.
    """

    name: str
    leaders: tuple[type[Learner], ...] = ()
    rank: int = 0


HAMILTONIAN = Plan("HMC", (HMC,))
NO_U_TURN = Plan("NUTS", (NUTS,))
THROUGH_COUNTS = Plan("HMC through counts", (RelaxedHMC,))
LAPLACE = Plan("Laplace series", (LaplaceSeries,))
GIBBS = Plan("Gibbs", (ConjugateDraw, HMC))
AVERAGED = Plan("MHAAR")
SECOND = Plan("MHAAR with second candidates", rank=1)
THIRD = Plan("MHAAR with third candidates", rank=2)
PLANS = {
    plan.name: plan
    for plan in (HAMILTONIAN, NO_U_TURN, THROUGH_COUNTS, LAPLACE, GIBBS, AVERAGED, SECOND, THIRD)
}


def has_gradients(problem: Problem) -> bool:
    """Whether the moves are left to warm-up, and the real coordinates have a gradient."""
    return bool(problem.learns_from_states and problem.marginal and problem.differentiable)


def _filters_integers(problem: Problem) -> bool:
    """Whether there are discrete latents that only a particle filter can sum out."""
    return any(latents.kind == "carried" and latents.has_discrete for latents in problem.groups)


def sums_exactly(problem: Problem) -> bool:
    """Whether the gradient is that of the posterior itself, with no fit to the latents first.

    It is if the largest discrete group is categorical, and no other integer is on a scale with the reals.
    """
    if not has_gradients(problem) or not problem.real.all() or problem.ties or problem.unit_ties:
        return False
    if _filters_integers(problem):
        return False
    if any((found := residuals_of(latents)) and found.narrow for latents in problem.groups):
        return False  # under a narrow ABC kernel, the posterior is a thin curved sheet
    assert problem.marginal is not None
    if (summed := problem.marginal.summed) is None:
        return True
    count = HMC.categories(summed)
    return bool(count) and has_memory(_GRADIENT_BYTES * elements(summed, count), problem.layout.device)


def few_parameters(problem: Problem) -> bool:
    """Whether one proposal can move all the parameters, with all the latents averaged over."""
    return len(problem.blocks) <= 1 and len(problem.groups) <= 1


def is_long_recursion(problem: Problem) -> bool:
    """Whether the model has no latents, and so many operations in a row that its gradient is dear."""
    return not problem.groups and problem.model.cost[0] > _LONG_RECURSION


def _has_real_chain(problem: Problem) -> bool:
    return any(latents.steps > 1 and not latents.has_discrete for latents in problem.groups)


def _averaging_leads(problem: Problem) -> bool:
    """Whether there are few parameters, and HMC would need long trajectories or dear gradients."""
    reals = sum(latents.group.size for latents in problem.groups if not latents.has_discrete)
    dear = is_long_recursion(problem) or not problem.engine.native
    return few_parameters(problem) and (dear or reals > _MANY_LATENTS or _has_real_chain(problem))


def _has_series(problem: Problem) -> bool:
    model = problem.model
    return (
        has_gradients(problem) and isinstance(model, RecordedModel) and may_have_bands(model, problem.groups)
    )


def _can_relax(problem: Problem) -> bool:
    """Whether the moves are left to warm-up, and there are counts that no exact observation ties together."""
    free = (
        problem.learns_from_states
        and problem.relaxed
        and not problem.model.gaps(problem.example[None]).numel()
    )
    return bool(free and problem.differentiable)


def _has_large_counts(problem: Problem) -> bool:
    """Whether most counts are so large, in the latest state, that a smooth density can follow them."""
    written = problem.model.written
    if problem.options.forbids(HMC.name) or not isinstance(written, RecordedModel):
        return False
    if not (names := relaxable(written)):
        return False
    counts = problem.model.outward(problem.example[None])[0, problem.index_of(tuple(names))]
    return bool(median(counts.abs(), 0) > _LARGE_COUNT) and _can_relax(problem)


def _averages_counts_well(problem: Problem) -> bool:
    """Whether there are few parameters, and a few candidates can cover each unit of the latents."""
    return few_parameters(problem) and all(each.dimension == each.steps == 1 for each in problem.groups)


def _counts_lead(problem: Problem) -> bool:
    """Whether there are large counts that candidates cover poorly, and the gradient sees all that they do."""
    if not _has_large_counts(problem) or _averages_counts_well(problem):
        return False
    assert problem.relaxed is not None
    return problem.relaxed.is_smooth


def _overloads_a_filter(problem: Problem) -> bool:
    """Whether many parameters are beside filtered integers, and HMC cannot go through those."""
    many = has_gradients(problem) and _filters_integers(problem) and not few_parameters(problem)
    return many and not _counts_lead(problem)


def _has_categories(problem: Problem) -> bool:
    return has_gradients(problem) and bool(problem.layout.categorical.any())


def _has_tables(problem: Problem) -> bool:
    layout = problem.layout
    counts = (layout.discrete & ~layout.categorical).any()
    return has_gradients(problem) and not counts and ConjugateDraw.suffices(problem)


def _hmc_leads(problem: Problem) -> bool:
    return sums_exactly(problem) and not _averaging_leads(problem) and not problem.options.forbids(HMC.name)


def _needs_candidates(problem: Problem) -> bool:
    return bool(problem.groups) and not problem.simulator and not _hmc_leads(problem)


#: Each plan, and when it is named. They are read in order, until `MOST_PLANS` have been named.
RULES: list[tuple[Plan, Callable[[Problem], bool]]] = [
    # Given any labels, a sweep draws large conjugate tables for less than one trajectory would cost.
    (GIBBS, _has_tables),
    # Gradients serve any number of real coordinates, with the categories summed out.
    (HAMILTONIAN, lambda problem: sums_exactly(problem) and not _averaging_leads(problem)),
    # They serve large counts too, which candidates and particles cover poorly in several dimensions.
    (THROUGH_COUNTS, _counts_lead),
    # A filter cannot carry many parameters, so they follow their gradient given its latents.
    (HAMILTONIAN, _overloads_a_filter),
    # The averaged moves apply to every model.
    (AVERAGED, lambda problem: True),
    # Where large counts can be averaged over, or jump, gradients through them are only tried.
    (THROUGH_COUNTS, _has_large_counts),
    # A Laplace approximation integrates out a series with a banded Hessian.
    (LAPLACE, _has_series),
    # A particle filter follows a series that no Gaussian fits.
    (SECOND, lambda problem: _has_real_chain(problem) and _needs_candidates(problem)),
    # Otherwise HMC on counts does better with candidates that the averaged moves have fitted first.
    (HAMILTONIAN, lambda problem: has_gradients(problem) and not _filters_integers(problem)),
    # Given the categories, many full conditionals are conjugate.
    (GIBBS, _has_categories),
    # Where the curvature varies, no one length suits every trajectory. An eager batch would wait for its
    # longest.
    (NO_U_TURN, lambda problem: _hmc_leads(problem) and problem.engine.native),
    # Other candidates may suit the latents better, or more particles.
    (SECOND, _needs_candidates),
    (THIRD, _needs_candidates),
]


def named_plans(problem: Problem, learning: bool = True) -> list[Plan]:
    """The plans that the rules name, less those that the option `samplers` rules out.

    Without `learning` there are no warm-up states to fit a leader to.
    """
    options = problem.options
    forced = tuple(
        kind for kind in (ConjugateDraw, LaplaceSeries, HMC, NUTS, RelaxedHMC) if options.forces(kind.name)
    )
    if forced:
        return [Plan(" and ".join(kind.name for kind in forced), forced)] * (
            learning and (_can_relax(problem) if RelaxedHMC in forced else has_gradients(problem))
        )
    plans: list[Plan] = []
    for plan, applies in RULES:
        allowed = not plan.leaders or (learning and not options.forbids(plan.leaders[0].name))
        if len(plans) < MOST_PLANS and plan not in plans and allowed and applies(problem):
            plans.append(plan)
    return plans
