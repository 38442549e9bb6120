"""Finds the `Shortcuts` that make HMC's gradient faster, and that hold where the chains are."""

import torch
from torch import Tensor

from pyro_mhaar._core.marginal_density import PLAIN, Attempt, Shortcuts, suits_probabilities
from pyro_mhaar._engine.engine import Engine
from pyro_mhaar._model.structure.marginal_target import MarginalTarget
from pyro_mhaar._model.structure.specialised import is_worth_specialising

#: Microseconds of sweeps that repay tracing and compiling the gradient a second time.
REPAYS = 2e6
# The largest share of the work that may remain. Counted work is too rough to trust a smaller gain.
_LARGEST_SHARE = 0.9
# The most states at which they are tried.
_STATES = 16


def find_shortcuts(
    engine: Engine, marginal: MarginalTarget, states: Tensor, known: Shortcuts, interior: float = 0.0
) -> Shortcuts:
    """The shortcuts for native code, given typical `states`. The `known` ones are kept if they still hold.

    `interior` is the share of the gradients at which the density is not needed.
    """
    if not engine.native:
        return PLAIN
    rest = marginal.read_rest(states[:: -(-len(states) // _STATES)])

    def holds(shortcuts: Shortcuts) -> bool:
        return bool(engine.of_rows(Attempt(marginal, shortcuts))(rest)[0].isfinite().all())

    def work(shortcuts: Shortcuts, with_density: bool = True) -> float:
        return engine.work(engine.of_rows(Attempt(marginal, shortcuts, with_density)), [rest]).native

    found = known._replace(lean=False)
    if not (any(known) and holds(found)):
        choices = [each for each in _that_hold_in_torch(marginal, rest[:1]) if any(each)]
        found = next(
            (each for each in choices if holds(each) and 0 < work(each) < _LARGEST_SHARE * work(PLAIN)), PLAIN
        )
    # Sums in probabilities have few logarithms left to save.
    lean = interior > 0.5 and not found.probabilities
    return found._replace(
        lean=lean and interior * (1 - work(found, False) / (work(found) or 1)) > 1 - _LARGEST_SHARE
    )


def linear_form(marginal: MarginalTarget, states: Tensor) -> Shortcuts:
    """The shortcuts for counts whose log factors are linear, or none unless that holds at the `states`."""
    if marginal.log_linear is None:
        return PLAIN
    guarded, rest = Shortcuts(log_linear=True), marginal.read_rest(states)
    if not (found := Attempt(marginal, guarded)(rest)).isfinite().all():
        return PLAIN
    unguarded = guarded._replace(unguarded=True)
    return unguarded if torch.allclose(Attempt(marginal, unguarded)(rest), found) else guarded


def _that_hold_in_torch(marginal: MarginalTarget, rest: Tensor) -> list[Shortcuts]:
    """What is worth compiling, the most promising first. A trial in torch takes far less time than that."""
    summed, found = marginal.summed, PLAIN
    applies = {
        "specialised": summed and is_worth_specialising(summed),
        "unguarded": True,
        "probabilities": summed and suits_probabilities(summed),
    }
    for name in filter(applies.get, applies):
        wider = found._replace(**{name: True})
        found = wider if Attempt(marginal, wider)(rest).isfinite().all() else found
    return list(dict.fromkeys([found, found._replace(probabilities=False)]))
