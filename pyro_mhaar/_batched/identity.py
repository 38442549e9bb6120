"""Fingerprints a run, so that a checkpoint of another model, other data or other options is refused."""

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

from pyro_mhaar._errors import name_some
from pyro_mhaar._kernels.contract import Kernel

from .group import ChainGroup, Job
from .probes import changed_sites, take_probes
from .upgrade import upgraded_options

# Longer descriptions are cut and given a hash, so that error messages stay readable.
_LONGEST_TEXT = 120


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def describe(value: Any) -> str:
    """A short description of `value`, the same in every process and different for different data."""
    text = _spell(value)
    return text if len(text) <= _LONGEST_TEXT else f"{text[:40]}... #{_digest(text.encode())}"


def _fields(value: Any) -> dict[str, Any]:
    """The fields of a dataclass or a named tuple, by name. Empty for anything else."""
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
    # Attributes that a subclass has beyond those of `Kernel` are its own options.
    common = {*vars(Kernel(kernel.model, kernel._options, kernel.potential_fn)), "save_params"}
    own: dict[str, Any] = {}
    for name, value in vars(kernel).items():
        if name not in common:
            own |= _fields(value) or {name.lstrip("_"): value}
    return {
        "kernel": type(kernel),
        **{name: value for name, value in _fields(kernel._options).items() if name != "chooses_sweeps"},
        **own,
        "num_chains": sum(map(len, job.given)),
        "num_groups": len(job.given),
        "warmup_steps": job.warmup_steps,
        "thinning": job.thinning,
        "save_params": job.save_params and sorted(set(job.save_params)),
        "initial_params": [values for group in job.given for values in group if values] or None,
    }


def _arguments(job: Job) -> dict[str, Any]:
    if job.kernel.model is None:
        return {}
    try:
        return dict(inspect.signature(job.kernel.model).bind(*job.args, **job.kwargs).arguments)
    except (TypeError, ValueError):
        return {"args": job.args, **job.kwargs}


def _facts(group: ChainGroup) -> dict[str, dict[str, str]]:
    outputs = group.chains.outputs
    options = _options(group.job)
    return {
        "options": {name: describe(value) for name, value in options.items()},
        "arguments": {name: describe(value) for name, value in _arguments(group.job).items()},
        "sites": {name: f"{output.dtype}{list(output.shape)}" for name, output in outputs.items()},
    }


def identify(group: ChainGroup) -> dict[str, Any]:
    """The fingerprint that a checkpoint stores: options, arguments, sites and probes of the density.

    `group` must not have made a step yet.
    """
    kept = {name: (list(output.shape), output.dtype) for name, output in group.saved.items()}
    return _facts(group) | {"kept": kept, "probes": take_probes(group)}


def differences(stored: Mapping[str, Any], group: ChainGroup) -> list[str]:
    """How the run of `group` differs from the one that `identify` described."""
    facts, found = _facts(group), []
    stored = {**stored, "options": upgraded_options(stored["options"])}
    # An option that the checkpoint does not know came with a later release.
    facts["options"] = {name: facts["options"].get(name, "absent") for name in stored["options"]}
    # Format 1 stored whether the model took the slow path. That may change between releases, and like
    # `jit_compile` it does not change the target distribution.
    facts["options"] |= {
        name: text for name, text in stored["options"].items() if name in ("slow path", "jit_compile")
    }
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
    # The saved state and tuning are laid out by the order of the sites.
    if list(stored["sites"]) != list(facts["sites"]):
        return [f"the sites came in the order {name_some(list(stored['sites']))}"]
    if changed := changed_sites(stored["probes"], group):
        what = "value" if changed[0] in group.chains.derived else "density"
        return [f"the {what} at site {name_some(changed)} has changed, so the model or its data have"]
    return []
