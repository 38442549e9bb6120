"""The steps of conditional SMC, for a group whose every step reads only the one before.

Each step has two functions of the values before it: one draws new values, and one evaluates the proposal's
and the model's densities of them. Conditional SMC is due to Andrieu, Doucet and Holenstein (2010).
"""

import numpy as np
from torch import Tensor

from pyro_mhaar._model.density.fast import cost_of
from pyro_mhaar._model.program.assembly import Sum
from pyro_mhaar._model.program.graph import Node, Where, ancestors

from .loop_tapes import Contexts, LoopTapes, Static, StepGraph
from .splitting import Splitter, Terms
from .timeline import Timeline, Unsupported


class MarkovSteps:
    """The proposal and the log factors of each step, whose values are `[..., coordinate * series]`."""

    def __init__(self, timeline: Timeline, terms: Terms, guided: bool) -> None:
        model, size = timeline.model, timeline.dimension * timeline.count
        # With one step nothing is resampled, so nothing needs weights.
        proposals, weights = (
            timeline.proposals(guided),
            Splitter(timeline).by_step(terms if timeline.steps > 1 else {}),
        )
        densities = [
            node for step in proposals for site_proposal in step.values() for node in site_proposal.density
        ]
        series = dict(zip(densities, timeline.series(densities)))
        static = Static([model.batch, *[leaf for leaves in timeline.leaves for leaf in leaves]])
        proposal_steps, factor_steps = [], []
        for time, step in enumerate(proposals):
            drawn: dict[Node, Node] = {}
            for leaf, site_proposal in step.items():
                drawn[leaf] = timeline.substitute([site_proposal.draw], dict(drawn))[0]
            if set(step) & set(ancestors(drawn.values(), Where(lambda node: node in static))):
                raise Unsupported("the sites of one step cannot be drawn one after another")
            before = timeline.bindings(time - 1, 1)
            proposal_steps.append(
                StepGraph([timeline.table(drawn)], {**before, model.batch: (1, np.arange(1))}, (size,))
            )
            nodes = [node for site_proposal in step.values() for node in site_proposal.density]
            proposal = Sum(nodes, [series[node] for node in nodes], timeline.count)
            factor_steps.append(
                StepGraph([proposal, weights[time]], before | timeline.bindings(time, 2), (size, size))
            )
        self._proposal_tapes, self._factor_tapes = (
            LoopTapes(model, proposal_steps, static),
            LoopTapes(model, factor_steps, static),
        )
        #: Equal for steps that do the same operations.
        self.kinds = list(zip(self._proposal_tapes.tapes, self._factor_tapes.tapes))
        self.cost = cost_of(
            *self._proposal_tapes.tapes, *self._factor_tapes.tapes, each=self._factor_tapes.cost[1]
        )

    def contexts(self, states: Tensor) -> tuple[Contexts, Contexts]:
        """What `draw` and `log_factors` need of `states`, with as many batch dimensions as the values."""
        return self._proposal_tapes.contexts(states), self._factor_tapes.contexts(states)

    def draw(self, time: int, context: Tensor, before: Tensor) -> Tensor:
        return self._proposal_tapes.tapes[time](context, before)[0].expand(before.shape)

    def log_factors(self, time: int, context: Tensor, before: Tensor, now: Tensor) -> list[Tensor]:
        """The log-densities of the proposal, m_t, and of the model, G_t, each `[..., series]`."""
        return self._factor_tapes.tapes[time](context, before, now)
