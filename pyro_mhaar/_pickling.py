"""Keeps users' pickles independent of the package's layout.

Public classes pickle under their public names. The few private objects that a kernel holds pickle as a label
and plain data, through `restore`. Pickles of 0.1.0 and 0.2.0 name private modules, so those names are kept.
"""

import copyreg
import dataclasses
import functools
import sys
from types import ModuleType
from typing import Any

from . import baselines
from ._batched import BatchedMCMC
from ._jump import Jump
from ._jump.link import JumpOptions
from ._kernels import MHAARKernel, MHAARRBKernel, MHAARSKernel, ReversibleJumpKernel
from ._kernels.draws import Divergences, Retype
from ._model.sites.unnormalized import Unnormalized
from ._problem.options import Options
from ._results.table import SummaryTable
from .baselines._annealing import Annealing
from .baselines._gibbs import Gibbs

#: By a label that is stored in pickles, and so must never change.
_PRIVATE: dict[str, Any] = {
    "options": Options,
    "jump options": JumpOptions,
    "site type": Retype,
    "divergences": Divergences,
    "gibbs": Gibbs,
    "annealing": Annealing,
    "summary": SummaryTable,
}
_KERNELS = {"MHAARKernel": MHAARKernel, "MHAARRBKernel": MHAARRBKernel, "MHAARSKernel": MHAARSKernel}
#: What earlier releases had in each private module that their pickles name.
_FORMER: dict[str, dict[str, Any]] = {
    "_batched.runner": {"BatchedMCMC": BatchedMCMC},
    "_draws": {"Retype": Retype},
    "_jump.custom": {"Jump": Jump},
    "_jump.kernel": {"ReversibleJumpKernel": ReversibleJumpKernel},
    "_jump.link": {"JumpOptions": JumpOptions},
    "_kernels": _KERNELS,
    "_kernels.draws": {"Divergences": Divergences, "Retype": Retype},
    "_kernels.fixed_size": _KERNELS,
    "_kernels.reversible_jump": {"ReversibleJumpKernel": ReversibleJumpKernel},
    "_model.sites.unnormalized": {"Unnormalized": Unnormalized},
    "_model.unnormalized": {"Unnormalized": Unnormalized},
    "_options": {"Options": Options},
    "_sampler.options": {"Options": Options},
    "baselines._kernels": {name: getattr(baselines, name) for name in baselines.__all__},
    "baselines._recipes": {"Annealing": Annealing, "Gibbs": Gibbs},
}


def restore(label: str, fields: dict[str, Any]) -> Any:
    """Rebuilds a private object. Pickles name this function, so it must stay here."""
    return _PRIVATE[label](**fields)


def _reduce(label: str, value: Any) -> tuple:
    if isinstance(value, list):
        return restore, (label, {}), vars(value), iter(value)
    if dataclasses.is_dataclass(value):
        return restore, (
            label,
            {field.name: getattr(value, field.name) for field in dataclasses.fields(value)},
        )
    return restore, (label, value._asdict() if hasattr(value, "_asdict") else dict(vars(value)))


def install(package_name: str) -> None:
    """Call it once, with the name of the package whose `__all__` lists the public names."""
    package = sys.modules[package_name]
    for public in (package, baselines):
        for name in public.__all__:
            getattr(public, name).__module__ = public.__name__
    for label, kind in _PRIVATE.items():
        copyreg.pickle(kind, functools.partial(_reduce, label))
    for former, names in _FORMER.items():
        path = f"{package.__name__}.{former}"
        module = sys.modules.setdefault(path, ModuleType(path))
        for name, value in names.items():
            vars(module).setdefault(name, value)
