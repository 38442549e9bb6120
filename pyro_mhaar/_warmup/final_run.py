"""A run of the final plan at the end of warm-up. It shows HMC's divergences, and how fast the chains mix.

The trials that tuned the moves are too short to see a rare divergence or a rare visit to a tail, and were all
made in one mode.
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

# The sweeps of all chains that show a divergence as rare as a run's warning allows.
_TRAJECTORIES = 2000
# The microseconds for which a run of cheaper sweeps goes on beyond those, to see slower mixing.
_BRIEF = 2e4
# The fewest sweeps that are worth a run.
_FEWEST_SWEEPS = 48
# The most microseconds for one run, so that it adds little to the wait.
_MICROSECONDS = 6e4
# The most numbers in the states of a run, which bounds their memory.
_MOST_NUMBERS = 1 << 21
# The chains of a run, which start from different states of the last window.
_CHAINS = 4
# The most runs. Divergences that so many shorter steps do not cure are left to the run's warning.
_MOST_CHECKS = 5
# The factor on the step after a run with a few divergences.
_SHORTER = 0.7
# With more than this share of them, the step is halved.
_MANY = 0.03


class FinalRun:
    """Runs plans from some of warm-up's `states`, with step sizes that no longer adapt."""

    def __init__(self, problem: Problem, tuning: Tuning, sizes: StepSizes, states: Tensor) -> None:
        self._problem, self._binder, self._sizes, self._starts = (
            problem,
            Binder(problem, tuning),
            sizes,
            states,
        )
        #: The states `[sweep, chain, coordinate]` of the latest run, if the budget has allowed one.
        self.states: Tensor | None = None

    def run(self, plan: list[Move]) -> Tensor | None:
        """Make a run, and return its log acceptance ratios. None if the budget is too short."""
        problem, binder, sizes, starts = self._problem, self._binder, self._sizes, self._starts
        chains = min(_CHAINS, *map(binder.batch, plan))
        state = starts[torch.arange(chains, device=starts.device) * len(starts) // chains]
        cost = binder.sweep_cost(plan, chains)
        wanted = min(max(_TRAJECTORIES / chains * cost, _BRIEF), _MICROSECONDS, problem.budget.room)
        count = int(min(wanted / cost, max(_MOST_NUMBERS / state.numel(), _FEWEST_SWEEPS)))
        if count * chains < _FEWEST_SWEEPS:
            return None
        problem.budget.charge(count * cost)
        draw = Sweeps(binder, plan, sizes.rows).draw()
        self.states, log_ratios = run_chains(draw, state, sizes.table, count, problem.engine)
        return log_ratios

    def without_divergences(self, plan: list[Move]) -> list[Move]:
        """Shorten the leading HMC move's step until it seldom diverges, and take more steps to match."""
        move = plan[0]
        assert isinstance(move, HMC)
        step, best = self._sizes.steps[move.key].random_walk_step, None
        for _ in range(_MOST_CHECKS):
            if (log_ratios := self.run(plan)) is None:
                return plan
            if (share := float((log_ratios < DIVERGENT).double().mean())) * _TRAJECTORIES <= 1:
                return plan
            if best is None or share < _SHORTER * best[0]:
                best = share, plan, float(step), self.states
            factor = 0.5 if share > _MANY else _SHORTER
            step.mul_(factor)
            move = move.but(leapfrogs=min(round(move.leapfrogs / factor), MOST_LEAPFROGS))
            plan = [move, *plan[1:]]
        # No step was short enough, so take the longest that did about as well as any.
        assert best is not None
        _, plan, size, self.states = best
        step.fill_(size)
        return plan
