"""What a run is, so that the checkpoint of another model, other data or other options can be refused.

Data can hide in closures and globals, so the model is also run at a few stored points, the probes.
"""

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._kernel import Kernel
from .._model import densities
from .._model.densities import Weighted
from .._model.handlers import Program, Run, latent_terms
from .._model.layout import name_some
from . import randomness
from .group import Group, Job, isolated
from .ledger import split_sites

_STARTS_PROBED, _PRIOR_DRAWS_PROBED = 2, 2
_FAILURES = (ArithmeticError, LookupError, RuntimeError, ValueError)
_LONGEST_TEXT = 120


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def describe(value: Any) -> str:
    """Short text that is the same in every process, and differs for different data."""
    text = _spell(value)
    return text if len(text) <= _LONGEST_TEXT else f"{text[:40]}... #{_digest(text.encode())}"


def _fields(value: Any) -> dict[str, Any]:
    """Those of a dataclass or a named tuple."""
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value._asdict() if isinstance(value, tuple) and hasattr(value, "_asdict") else {}


def _spell(value: Any) -> str:
    if value is None or isinstance(value, bool | str | bytes | range):
        return repr(value)
    if isinstance(value, Real):
        return repr(int(value) if isinstance(value, Integral) else float(value))
    if isinstance(value, Tensor):
        flat = value.detach().cpu().to_dense().flatten().clone(memory_format=torch.contiguous_format)
        return f"{value.dtype}{list(value.shape)} #{_digest(flat.view(torch.uint8).numpy().tobytes())}"
    if isinstance(value, functools.partial):
        return _spell(value.func) + _spell([*value.args, value.keywords])
    if inspect.isroutine(value) or isinstance(value, type):
        return value.__name__
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        data = _spell(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
        return f"{array.dtype}{list(array.shape)} #{_digest(data)}"
    value = _fields(value) or value
    if isinstance(value, Mapping):
        return "{" + ", ".join(sorted(f"{_spell(key)}: {_spell(item)}" for key, item in value.items())) + "}"
    if isinstance(value, set | frozenset):
        return "{" + ", ".join(sorted(map(_spell, value))) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_spell, value)) + "]"
    return f"a {type(value).__name__}"


def _options(job: Job) -> dict[str, Any]:
    kernel = job.kernel
    # What a kind of kernel holds beyond the plain one is its own options.
    common = {*vars(Kernel(kernel.model, kernel._options)), "save_params"}
    own: dict[str, Any] = {}
    for name, value in vars(kernel).items():
        if name not in common:
            own |= _fields(value) or {name.lstrip("_"): value}
    return {
        "kernel": type(kernel),
        **vars(kernel._options),
        **own,
        "num_chains": sum(map(len, job.given)),
        "num_groups": len(job.given),
        "warmup_steps": job.warmup_steps,
        "thinning": job.thinning,
        "save_params": job.save_params and sorted(set(job.save_params)),
        "initial_params": [values for group in job.given for values in group if values] or None,
    }


def _arguments(job: Job) -> dict[str, Any]:
    try:
        return dict(inspect.signature(job.kernel.model).bind(*job.args, **job.kwargs).arguments)
    except (TypeError, ValueError):
        return {"args": job.args, **job.kwargs}


def _facts(group: Group) -> dict[str, dict[str, str]]:
    outputs = group.chains.outputs
    return {
        "options": {name: describe(value) for name, value in _options(group.job).items()},
        "arguments": {name: describe(value) for name, value in _arguments(group.job).items()},
        "sites": {name: f"{output.dtype}{list(output.shape)}" for name, output in outputs.items()},
    }


def device_of(law: Any) -> torch.device:
    """Where a distribution's values belong."""
    for held in vars(law).values():
        if isinstance(held, Tensor):
            return held.device
        if isinstance(held, torch.distributions.Distribution):
            return device_of(held)
    return torch.get_default_device()


def any_value(law: Any) -> Tensor:
    """A draw, or for an improper prior some point in the support."""
    try:
        return law.sample()
    except NotImplementedError:
        link = torch.distributions.biject_to(law.support)
        return link(torch.rand(link.inverse_shape(law.batch_shape + law.event_shape)))


class _Probe(Run):
    """The model's terms at the given values. Sites that they do not fit are drawn from the prior."""

    def __init__(self, job: Job, given: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._given = given
        self.values: dict[str, Tensor] = {}
        self.terms: dict[str, Tensor] = {}
        try:
            self.execute(Program(job.kernel.model, job.args, job.kwargs))
        except _FAILURES:
            pass  # a model may fail where its density is zero, and the terms so far still tell

    def latent(self, message: Any, site: Weighted) -> Tensor:
        name, base = message["name"], site.base
        value = self._given.get(name)
        if value is None or value.shape != base.batch_shape + base.event_shape:
            value = any_value(base)
        self.values[name] = value.cpu().clone()
        value = value.to(device_of(base), copy=True)
        self.terms[name] = latent_terms(name, site, value, None).get((name, "density"), value[None][:0])
        return value

    def observed(self, message: Any, site: Weighted) -> None:
        term = densities.observed_term(site.base, message["value"], site.masks, site.scale)
        self.terms[message["name"]] = term

    def record(self) -> dict[str, Any]:
        """Values and terms are each joined in one tensor: a long series has thousands of sites."""
        return {"values": _pack(self.values), "terms": _pack(self.terms)}


def _pack(tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    flat = [tensor.flatten().to("cpu", torch.float64) for tensor in tensors.values()]
    sites = {name: (list(tensor.shape), tensor.dtype) for name, tensor in tensors.items()}
    return {"sites": sites, "flat": torch.cat([*flat, torch.zeros(0, dtype=torch.float64, device="cpu")])}


def _unpack(packed: Mapping[str, Any]) -> dict[str, Tensor]:
    return split_sites(packed["flat"], packed["sites"])


def identify(group: Group) -> dict[str, Any]:
    """`group` has not moved yet."""
    job, outputs = group.job, group.chains.outputs
    with isolated():
        randomness.reseed(job.seed, len(job.given))
        starts = group.chains.reader(list(outputs))()[:_STARTS_PROBED]
        points = [split_sites(start, outputs) for start in starts] + [{}] * _PRIOR_DRAWS_PROBED
        probes = [_Probe(job, point).record() for point in points]
    return _facts(group) | {"probes": probes}


def differences(stored: Mapping[str, Any], group: Group) -> list[str]:
    """How the run of `group` differs from the one that `identify` described."""
    facts, found = _facts(group), []
    # An option that the checkpoint does not know came with a later release.
    facts["options"] = {name: facts["options"].get(name, "absent") for name in stored["options"]}
    for part, label in (
        ("options", "`{}`"),
        ("arguments", "the model's argument `{}`"),
        ("sites", "site '{}'"),
    ):
        for name in stored[part] | facts[part]:
            then, now = stored[part].get(name, "absent"), facts[part].get(name, "absent")
            if then != now:
                found.append(f"{label.format(name)} was {then} and is now {now}")
    if found:
        return found
    for probe in stored["probes"]:
        with isolated():
            terms = _Probe(group.job, _unpack(probe["values"])).terms
        before = _unpack(probe["terms"])
        single = any(dtype == torch.float32 for _, dtype in probe["values"]["sites"].values())
        if changed := [
            name for name in before | terms if not _same(before.get(name), terms.get(name), single)
        ]:
            return [f"the density at site {name_some(changed)} has changed, so the model or its data have"]
    return []


def _same(then: Tensor | None, now: Tensor | None, single: bool) -> bool:
    if then is None or now is None or then.shape != now.shape:
        return False
    # Another processor, or another release of torch, may round differently.
    tolerance = 1e-4 if single or then.dtype != torch.float64 else 1e-9
    return torch.allclose(then, now.to(then), rtol=tolerance, atol=tolerance, equal_nan=True)
