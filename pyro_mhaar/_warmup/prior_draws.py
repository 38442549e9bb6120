"""Starts for the optimiser from runs of the model. Only they find a narrow mode that the prior itself has."""

import contextlib
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._model.sites.handlers import if_it_runs
from pyro_mhaar._model.sites.layout import Layout
from pyro_mhaar._model.sites.survey import Survey
from pyro_mhaar._model.sites.typical import FAILURES, unconstrained_draws

from .objectives import Objective

# Microseconds for a run of the model, besides its sites.
_RUN = 150.0
# Microseconds for each site in it.
_EACH_SITE = 250.0
# The share of the budget's room for the runs of one call.
_SHARE = 0.1


class _PriorRun(Survey):
    """A draw from the prior, but with the `categories` of a state if one is given.

    Each real site is also drawn `count` more times, given its parents' values in this run.
    """

    def __init__(self, layout: Layout, categories: Tensor | None = None, count: int = 0) -> None:
        super().__init__(layout, draws=1)
        self._categories, self._count = categories, count
        #: The further draws `[draw, coordinate]`, with NaN where there are none.
        self.further = torch.full((count, layout.size), torch.nan, dtype=torch.float64, device=layout.device)

    def _choose(self, message: Any, base: Any, dtype: torch.dtype) -> Tensor:
        site = self.expected(message["name"], base)
        if site.categorical and self._categories is not None:
            return site.read(self._categories).round().to(site.device)
        if self._count and not site.discrete:
            with contextlib.suppress(*FAILURES):
                drawn = unconstrained_draws(base, self._count).reshape(self._count, site.size)
                self.further[:, site.start : site.start + site.size] = drawn
        return super()._choose(message, base, dtype)


def _starts(objective: Objective, state: Tensor, runs: list[tuple[Tensor | None, int]]) -> Tensor:
    """The `state` with its optimised coordinates from each run that the budget allows, and that ends."""
    problem, model, drawn = objective.problem, objective.problem.model, [state[None][:0]]
    each = _RUN + _EACH_SITE * len(problem.layout.sites) + 3 * model.cost[1]
    for categories, count in runs[: int(_SHARE * problem.budget.room / each)]:
        problem.budget.charge(each)
        written = None if categories is None else model.outward(categories)
        with torch.inference_mode(False), torch.no_grad(), if_it_runs():
            run = _PriorRun(model.written.layout, written, count)
            own = run.run(problem.program)[1]
            drawn.append(torch.cat([own[None], torch.where(run.further.isfinite(), run.further, own)]))
    if len(drawn) == 1:
        return drawn[0]
    positions = model.inward(torch.cat(drawn[1:]))[:, objective.index]
    return state.expand(len(positions), -1).index_copy(1, objective.index, positions)


def by_runs(objective: Objective, state: Tensor, categories: Tensor, count: int) -> Tensor:
    """Up to `count` draws, from a run each.

    Every second run keeps to one row of `categories`, or a category of small prior probability would seldom
    lead to its own mode.
    """
    return _starts(objective, state, [(categories[i // 2] if i % 2 else None, 0) for i in range(count)])


def in_bulk(objective: Objective, state: Tensor, count: int) -> Tensor:
    """Up to `count` draws from one run. They follow the prior exactly only at sites with no latent parent."""
    return _starts(objective, state, [(None, count - 1)])
