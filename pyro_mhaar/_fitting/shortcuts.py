"""Finds the `Shortcuts` that make HMC's gradient faster, and that hold where the chains are."""

from torch import Tensor

from pyro_mhaar._core.marginal_density import PLAIN, Attempt, Shortcuts
from pyro_mhaar._model.structure.specialised import is_worth_specialising
from pyro_mhaar._problem.problem import Problem

#: Microseconds of sweeps that repay tracing and compiling the gradient a second time.
REPAYS = 2e6
# The largest share of the work that may remain. Counted work is too rough to trust a smaller gain.
_LARGEST_SHARE = 0.9
# The most states at which they are tried.
_STATES = 16


def find_shortcuts(problem: Problem, states: Tensor, known: Shortcuts) -> Shortcuts:
    """The shortcuts for native code, given typical `states`. The `known` ones are kept if they still hold."""
    marginal, engine = problem.marginal, problem.engine
    if marginal is None or not engine.native:
        return PLAIN
    rest = states[:: -(-len(states) // _STATES)].index_select(1, marginal.rest)

    def holds(shortcuts: Shortcuts) -> bool:
        return bool(engine.of_rows(Attempt(marginal, shortcuts))(rest)[0].isfinite().all())

    def work(shortcuts: Shortcuts) -> float:
        return engine.work(engine.of_rows(Attempt(marginal, shortcuts)), [rest]).native

    if any(known) and holds(known):
        return known
    summed, found = marginal.summed, PLAIN
    applies = {
        "specialised": summed and is_worth_specialising(summed),
        "unguarded": True,
        "probabilities": summed and summed.kind != "network",
    }
    # Each is first tried in torch, which takes less time than to compile it.
    for name in filter(applies.get, applies):
        wider = found._replace(**{name: True})
        found = wider if Attempt(marginal, wider)(rest[:1]).isfinite().all() else found
    for each in dict.fromkeys([found, found._replace(probabilities=False)]):
        if any(each) and holds(each) and 0 < work(each) < _LARGEST_SHARE * work(PLAIN):
            return each
    return PLAIN
