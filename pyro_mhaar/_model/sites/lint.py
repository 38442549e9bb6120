"""Model lint: warnings about code that is valid Pyro but is probably a mistake.

It looks for tensors changed in place after their site, observations repeated by broadcasting, and names in
`condition`, `do` or `init_to_value` that match no site.
"""

import functools
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
import torch
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.do_messenger import DoMessenger
from torch import Tensor

from pyro_mhaar._compat import PYRO_STACK
from pyro_mhaar._errors import ModelWarning, name_some

from .anatomy import Weighted, nested
from .unnormalized import Unnormalized


def given_values(strategy: Callable | None) -> dict[str, Any]:
    """The values in an `init_to_value`, and in those that it falls back on."""
    if (
        not isinstance(strategy, functools.partial)
        or getattr(strategy.func, "__name__", "") != "init_to_value"
    ):
        return {}
    return given_values(strategy.keywords.get("fallback")) | dict(strategy.keywords.get("values", {}))


def _tensors(site: Weighted, value: Tensor) -> Iterator[tuple[str, Tensor]]:
    yield "value", value
    yield from (("mask", mask) for mask in site.masks)
    if isinstance(site.scale, Tensor):
        yield "scale", site.scale
    for part in nested(site.base):
        yield from (
            ("distribution's parameter", held) for held in vars(part).values() if isinstance(held, Tensor)
        )


def _differs(now: Tensor, then: Tensor) -> bool:
    return now.shape != then.shape or bool(((now != then) & ~((now != now) & (then != then))).any())


class ModelLint:
    """Collects the warnings over one run, or several runs that have different sites.

    Call `see` at each site, `end_run` after each run, and `warn` at the end.
    """

    def __init__(self) -> None:
        self._held: list[tuple[str, str, Tensor, Tensor]] = []
        self._changed: dict[str, str] = {}
        self._repeated: dict[str, str] = {}
        self._set: dict[int, Any] = {}
        self._effective: set[str] = set()

    def see(self, message: Any, site: Weighted, observed: bool) -> None:
        name, value = message["name"], message["value"]
        for handler in PYRO_STACK:
            if isinstance(handler, ConditionMessenger | DoMessenger) and isinstance(handler.data, dict):
                self._set[id(handler.data)] = handler.data
        if not message["infer"].get("_deterministic") or not site.ignored:
            self._effective |= {name, name.removesuffix("__CF")}  # how `do` renames a site
        if not site.ignored:
            strided = [(part, x) for part, x in _tensors(site, value) if x.layout == torch.strided]
            self._held += [(name, part, tensor, tensor.clone()) for part, tensor in strided]
            if observed and not isinstance(site.base, Unnormalized) and (cause := _repetition(message, site)):
                self._repeated[name] = cause

    def end_run(self) -> None:
        for name, part, tensor, before in self._held:
            if not torch.equal(tensor, before) and _differs(tensor, before):
                self._changed.setdefault(name, part)
        self._held = []

    def warn(self, strategy: Callable | None, latent: Collection[str]) -> None:
        found = []
        if self._changed:
            found.append(
                f"The {next(iter(self._changed.values()))} at site {name_some(list(self._changed))} is "
                "changed in place after the site. These draws use it as it was at the site, but Pyro's own "
                "samplers would use it as it is when the model ends. To make them agree, write `x = x + y` "
                "for `x += y`, and the same for `|=`."
            )
        if self._repeated:
            found.append(
                f"Each observation at site {name_some(list(self._repeated))} is counted several times: "
                f"{next(iter(self._repeated.values()))}. If one of them is a column, flatten it with "
                "`.squeeze(-1)`. If this is meant, give the extra dimension a `pyro.plate`."
            )
        if idle := [name for data in self._set.values() for name in data if name not in self._effective]:
            found.append(
                f"`condition` or `do` names {name_some(list(dict.fromkeys(idle)))}, which is no sampled "
                "site, so it says nothing of the posterior. Correct the name. A deterministic site cannot "
                "be conditioned on."
            )
        if unknown := [name for name in given_values(strategy) if name not in latent]:
            found.append(
                f"`init_to_value` names {name_some(unknown)}, which has no effect: the model's latent sites "
                f"are {name_some(list(latent))}. Correct the name."
            )
        for message in found:
            warnings.warn(message, ModelWarning, stacklevel=2)


def _repetition(message: Any, site: Weighted) -> str | None:
    """A description of how broadcasting repeats the data, or None if it does not or plates account for it."""
    value, base = message["value"], site.base
    data = value.shape[: max(value.dim() - len(base.event_shape), 0)]
    if data.numel() <= 1:
        return None
    others = [base.batch_shape, *[x.shape for x in (*site.masks, site.scale) if isinstance(x, Tensor)]]
    shape = torch.Size(np.broadcast_shapes(data, *others))
    if shape.numel() == data.numel():
        return None
    reopened = len(message["fn"].event_shape) - len(base.event_shape)
    declared = {frame.dim - reopened for frame in message["cond_indep_stack"] if frame.vectorized}
    declared |= set(range(-reopened, 0))
    long = [dim for dim in range(-len(shape), 0) if shape[dim] > 1]
    if set(long) <= declared and not (reopened and data[-1] == 1):
        return None
    return f"the data have shape {tuple(data)}, and broadcast against the distribution to {tuple(shape)}"
