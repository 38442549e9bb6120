"""Truncated and censored distributions, which stay accurate far into the tails."""

from ._censored import Censored
from ._truncated import Truncated

__all__ = ["Censored", "Truncated"]

# They pickle under their public names.
Censored.__module__ = Truncated.__module__ = __name__
