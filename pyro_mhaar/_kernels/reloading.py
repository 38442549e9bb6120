"""Restores the `IntegerDraws` of an unpickled `MCMC`, without which its summary fails.

Draws are pickled as plain tensors, so that `torch.load` opens a file of them without this package. `MCMC`
gives a kernel no hook when it is unpickled or copied, so this module patches its `__setstate__`. That serves
the pickles of earlier releases too, since loading their kernel imports this module before the `MCMC` is
filled.
"""

from typing import Any

from pyro.infer import MCMC

from .contract import Kernel
from .draws import as_sites

# Pyro's own `__setstate__`, or Python's default behaviour. The patch calls it first.
_PYROS = getattr(MCMC, "__setstate__", lambda mcmc, state: mcmc.__dict__.update(state))


def _set_state(mcmc: MCMC, state: dict[str, Any]) -> None:
    _PYROS(mcmc, state)
    if isinstance(state.get("kernel"), Kernel) and (samples := state.get("_samples")):
        mcmc._samples = as_sites(samples)


MCMC.__setstate__ = _set_state  # type: ignore[attr-defined]
