"""The last check of HMC's step size: a run of the final plan, which counts divergent trajectories.

The trials that tuned the step are too few to see a rare divergence, and were all made in one mode.
"""

import torch
from torch import Tensor

from pyro_mhaar._core.integrator import DIVERGENT
from pyro_mhaar._fitting.step_size import StepSizes
from pyro_mhaar._plan.binding import Binder
from pyro_mhaar._plan.sweeps import Sweeps, run_chains
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning
from pyro_mhaar._samplers.base import Move
from pyro_mhaar._samplers.hmc import HMC, MOST_LEAPFROGS

# The most trajectories in a check. They show a divergence that is as rare as a run's warning allows.
_MOST_TRAJECTORIES = 2000
# The fewest that are worth a check.
_FEWEST_TRAJECTORIES = 48
# The most microseconds for one check, so that it adds little to the wait.
_MICROSECONDS = 6e4
# The chains of a check, which start from different states of the last window.
_CHAINS = 8
# The most checks. Divergences that so many shorter steps do not cure are left to the run's warning.
_MOST_CHECKS = 5
# The factor on the step after a check with a few divergences.
_SHORTER = 0.7
# With more than this share of them, the step is halved.
_MANY = 0.03


def without_divergences(
    problem: Problem, tuning: Tuning, plan: list[Move], sizes: StepSizes, states: Tensor
) -> list[Move]:
    """Shorten the leading HMC move's step until it seldom diverges, and take more steps to match."""
    move, binder = plan[0], Binder(problem, tuning)
    assert isinstance(move, HMC)
    chains = min(_CHAINS, *map(binder.batch, plan))
    state = states[torch.arange(chains, device=states.device) * len(states) // chains]
    step, best = sizes.steps[move.key].random_walk_step, None
    for _ in range(_MOST_CHECKS):
        cost = binder.sweep_cost(plan, chains)
        count = int(min(min(problem.budget.room, _MICROSECONDS) / cost, _MOST_TRAJECTORIES / chains))
        if count * chains < _FEWEST_TRAJECTORIES:
            return plan
        problem.budget.charge(count * cost)
        _, log_ratios = run_chains(
            Sweeps(binder, plan, sizes.rows).draw(), state, sizes.table, count, problem.engine
        )
        diverged = int((log_ratios < DIVERGENT).sum())
        if (share := diverged / (count * chains)) * _MOST_TRAJECTORIES <= 1:
            return plan
        if best is None or share < _SHORTER * best[0]:
            best = share, plan, float(step)
        factor = 0.5 if share > _MANY else _SHORTER
        step.mul_(factor)
        move = move.but(leapfrogs=min(round(move.leapfrogs / factor), MOST_LEAPFROGS))
        plan = [move, *plan[1:]]
    # No step was short enough, so take the longest that did about as well as any.
    assert best is not None
    step.fill_(best[2])
    return best[1]
