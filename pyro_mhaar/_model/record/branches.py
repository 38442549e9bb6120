"""The places where Pyro's own code tests a sampled value in Python, and one branch serves for every value.

The record follows that branch, so the test is no reason for the slow path. The audit runs the code as it is
written, which would show if a later version of Pyro no longer fitted this table.

What these functions compute from `x[mask]` is elementwise, and goes back by `y[mask] = ...`. So within them
`x[mask]` stands for all of `x`, and the assignment is a `torch.where`.
"""

import enum
import sys
from types import FrameType

from pyro_mhaar._model.sites.quirks import ASSERTING, function_of


class Branch(enum.Enum):
    #: `if bad: warn(...)`. The values are the same either way.
    WARNS = enum.auto()
    #: `if special.any():` guards code that is right for the other elements too.
    SHORTCUT = enum.auto()
    #: `assert good`. Where it fails, the density is zero.
    ASSERTS = enum.auto()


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
    """The entry for the function that called torch, if it has one."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        if (name := function_of(frame)) in _BRANCHES or not name.startswith(("torch.", "pyro_mhaar.")):
            return _BRANCHES.get(name)
        frame = frame.f_back
    return None
