"""Former names of private modules. Users' pickles hold them, so they must stay importable."""

import importlib
import sys

#: Former module to present one. The classes in it have kept their names.
_MOVED = {
    "_draws": "_kernels.draws",
    "_jump.kernel": "_kernels.reversible_jump",
    "_kernel": "_kernels.contract",
    "_model.unnormalized": "_model.sites.unnormalized",
    "_options": "_sampler.options",
}


def keep_former_names() -> None:
    for former, present in _MOVED.items():
        sys.modules[f"{__package__}.{former}"] = importlib.import_module(f".{present}", __package__)
