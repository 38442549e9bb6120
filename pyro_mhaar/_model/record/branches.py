"""The places where Pyro's code branches on a sampled value, but one branch is valid for all values.

The tracer follows that branch, so the model need not fall back to the slow path (plain Pyro). The audit runs
the code as written, and would reveal a later version of Pyro that no longer fitted this table.

These functions use `x[mask]` only elementwise, and write the result back by `y[mask] = ...`. So within them
`x[mask]` is traced as all of `x`, and the assignment as a `torch.where`.
"""

import enum
import sys
from types import FrameType

from pyro_mhaar._model.sites.quirks import ASSERTING, function_of


class Branch(enum.Enum):
    """The kind of test, which decides the branch that the tracer follows."""

    #: `if bad: warn(...)`. The values are the same either way.
    WARNS = enum.auto()
    #: `if special.any():` guards code that is right for the other elements too.
    SHORTCUT = enum.auto()
    #: `assert good`. Where it fails, the density is zero.
    ASSERTS = enum.auto()


# The kind of test in each library function, keyed by the name that `function_of` gives.
_BRANCHES = {
    "pyro.util.warn_if_nan": Branch.WARNS,
    "pyro.util.warn_if_inf": Branch.WARNS,
    "pyro.distributions.sine_skewed.SineSkewed.__init__": Branch.WARNS,
    # It also raises for too few degrees of freedom, where its declared constraint makes the density zero.
    "torch.distributions.wishart.Wishart.__init__": Branch.WARNS,
    "pyro.distributions.stable._standard_stable": Branch.SHORTCUT,
    "pyro.distributions.stable_log_prob._stable_log_prob": Branch.SHORTCUT,
    "pyro.distributions.stable_log_prob._unsafe_alpha_stable_log_prob_S0": Branch.SHORTCUT,
    "pyro.infer.reparam.stable._safe_shift": Branch.SHORTCUT,
    "pyro.infer.reparam.strategies._minimal_reparam": Branch.SHORTCUT,
    **dict.fromkeys(ASSERTING, Branch.ASSERTS),
}


def calling_branch() -> Branch | None:
    """The table's entry for the function that called torch, or None if it has none."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        if (name := function_of(frame)) in _BRANCHES or not name.startswith(("torch.", "pyro_mhaar.")):
            return _BRANCHES.get(name)
        frame = frame.f_back
    return None
