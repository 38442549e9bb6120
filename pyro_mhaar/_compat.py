"""The private parts of torch and Pyro that this package relies on, and a test that they are still there.

Private functions and classes are imported from here. Private attributes of objects are read where they
are needed, and `_ATTRIBUTES` lists them. Either kind, if it has gone, makes importing the package fail in
words.
"""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import pyro
import torch


def _unsupported(what: str) -> ImportError:
    return ImportError(
        f"pyro-mhaar relies on a private part of torch or Pyro that has changed in torch {torch.__version__} "
        f"or Pyro {pyro.__version__}: {what}. Upgrade pyro-mhaar, or install torch 2.13 and pyro-ppl 1.9.1."
    )


try:
    from pyro.infer.mcmc.api import _gen_samples as draw_loop
    from pyro.infer.mcmc.api import _MultiSampler as MultiSampler
    from pyro.infer.mcmc.api import _UnarySampler as UnarySampler
    from pyro.infer.mcmc.api import _Worker as PyroWorker
    from pyro.infer.mcmc.util import _PEMaker as PotentialMaker
    from pyro.poutine.runtime import _PYRO_STACK as PYRO_STACK
    from torch import _GLOBAL_DEVICE_CONTEXT as DEVICE_CONTEXT
    from torch import _is_all_true as is_all_true
    from torch import _standard_gamma as standard_gamma
    from torch._C import DisableTorchFunction, DisableTorchFunctionSubclass
    from torch._C import _DisableTorchDispatch as DisableTorchDispatch
    from torch._C import _VariableFunctions as VariableFunctions
    from torch._C._functorch import (  # type: ignore[attr-defined]
        _set_vmap_fallback_warning_enabled as set_vmap_fallback_warning,
    )
    from torch.distributions.transforms import _InverseTransform as InverseTransform
    from torch.overrides import _pop_mode as pop_function_mode
    from torch.overrides import _push_mode as push_function_mode
    from torch.utils._python_dispatch import TorchDispatchMode
    from torch.utils._python_dispatch import _disable_current_modes as disable_current_modes
    from torch.utils._python_dispatch import _pop_mode as pop_dispatch_mode
    from torch.utils._python_dispatch import _push_mode as push_dispatch_mode
    from torch.utils._pytree import tree_flatten, tree_leaves, tree_map_only, tree_unflatten
except ImportError as error:
    raise _unsupported(str(error)) from error

__all__ = [
    "DEVICE_CONTEXT", "PYRO_STACK", "PyroWorker", "DisableTorchDispatch", "DisableTorchFunction",
    "DisableTorchFunctionSubclass", "DispatchMode", "InverseTransform", "MultiSampler", "PotentialMaker",
    "TorchDispatchMode", "VariableFunctions", "disable_current_modes", "pop_dispatch_mode",
    "pop_function_mode", "push_dispatch_mode", "push_function_mode", "set_vmap_fallback_warning",
    "standard_gamma", "tree_flatten", "tree_leaves", "tree_map_only", "tree_unflatten",
    "UnarySampler", "draw_loop", "is_all_true",
]  # fmt: skip


class DispatchMode(TorchDispatchMode):
    """The base class of the package's dispatch modes, which intercept tensor operations."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default imports torch's compiler, which takes seconds


def _ones(*shape: int) -> torch.Tensor:
    return torch.ones(shape, device="cpu")


def _normal() -> Any:
    return pyro.distributions.Normal(_ones(1), _ones(1))


def _one_hot() -> Any:
    return pyro.distributions.OneHotCategorical(_ones(1))


#: For each kind of object, a function that makes one, and the private attributes that the package reads.
_ATTRIBUTES: dict[str, tuple[Callable[[], Any], tuple[str, ...]]] = {
    "an operator": (
        lambda: torch.ops.aten.add.Tensor,
        ("_overloadname", "_schema.is_mutable", "_schema.arguments"),
    ),
    "a storage": (lambda: _ones(1).untyped_storage(), ("_cdata",)),
    "a distribution": (_normal, ("_batch_shape", "_validate_args")),
    "a masked distribution": (lambda: _normal().mask(False), ("_mask",)),
    "`OneHotCategorical`": (_one_hot, ("_categorical",)),
    "`MixtureSameFamily`": (
        lambda: pyro.distributions.MixtureSameFamily(pyro.distributions.Categorical(_ones(1)), _normal()),
        ("_mixture_distribution", "_component_distribution"),
    ),
    "`MultivariateNormal`": (
        lambda: pyro.distributions.MultivariateNormal(_ones(1), scale_tril=_ones(1, 1)),
        ("_unbroadcasted_scale_tril",),
    ),
    "a transform": (lambda: torch.distributions.ExpTransform(1), ("_inv", "_cached_x_y", "_call")),
    "Pyro's potential": (lambda: PotentialMaker, ("_potential_fn_jit",)),
    "`pyro.primitives`": (lambda: pyro.primitives, ("_masked_observe",)),
}


def _changes() -> Iterator[str]:
    """A description of each thing that is not as the package expects."""
    for kind, (make, names) in _ATTRIBUTES.items():
        for name in names:
            try:
                functools.reduce(getattr, name.split("."), make())
            except AttributeError:
                yield f"{kind} has no `{name}`"
    # `obs_mask` is replaced during a run, by a function that takes the same arguments.
    observe = getattr(pyro.primitives, "_masked_observe", None)
    if observe and list(inspect.signature(observe).parameters)[:4] != ["name", "fn", "obs", "obs_mask"]:
        yield "`pyro.primitives._masked_observe` takes other arguments"


def self_test() -> None:
    """Raises `ImportError`, naming all that has changed."""
    if changes := list(_changes()):
        raise _unsupported("; ".join(changes))


self_test()
