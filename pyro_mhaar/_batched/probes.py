"""Probes: the model's log-density terms, and the deterministic sites that are kept, at a few stored points.

Evaluating them again detects changes to the model's code, and to data in its closures or globals.
"""

import contextlib
import platform
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._model.sites import densities
from pyro_mhaar._model.sites.anatomy import Weighted
from pyro_mhaar._model.sites.handlers import Run

from . import randomness
from .group import ChainGroup, isolated
from .ledger import split_sites

# The most starting points that are probed. Each probe costs a run of the model, and space in the checkpoint.
_STARTS_PROBED = 2
# The number of prior draws that are probed, to cover points away from the starts.
_PRIOR_DRAWS_PROBED = 2
# The errors that a model may raise where its density is zero. They only end a probe early.
_FAILURES = (ArithmeticError, LookupError, RuntimeError, ValueError)
# Tolerances in double and in single precision on the same machine, where rounding should be the same.
_STRICT = (1e-10, 1e-5)
# The same on another machine, where rounding may differ.
_LOOSE = (1e-6, 2e-3)


def device_of(distribution: Any) -> torch.device:
    """The device of a distribution's parameters, or the default one if it has none."""
    for held in vars(distribution).values():
        if isinstance(held, Tensor):
            return held.device
        if isinstance(held, torch.distributions.Distribution):
            return device_of(held)
    return torch.get_default_device()


def any_value(distribution: Any) -> Tensor:
    """A draw, or for an improper prior some point in the support."""
    try:
        return distribution.sample()
    except NotImplementedError:
        link = torch.distributions.biject_to(distribution.support)
        return link(torch.rand(link.inverse_shape(distribution.batch_shape + distribution.event_shape)))


class _Probe(Run):
    """One run of the model that collects its log-density terms at the given values.

    A site with no given value of the right shape is drawn from its prior. Terms are in the model's own
    precision, as in the probes that earlier releases stored.
    """

    def __init__(self, group: ChainGroup, given: Mapping[str, Tensor]) -> None:
        super().__init__()
        job, self._given, self._derived = group.job, given, group.chains.derived
        self.values: dict[str, Tensor] = {}
        self.terms: dict[str, Tensor] = {}
        try:
            self.execute(job.kernel._program(job.args, job.kwargs, job.given[0][0]))
        except _FAILURES:
            pass  # a model may fail where its density is zero, and the terms so far still count

    def latent(self, message: Any, site: Weighted) -> Tensor:
        name, base = message["name"], site.base
        value = self._given.get(name)
        if value is None or value.shape != base.batch_shape + base.event_shape:
            value = any_value(base)
        self.values[name] = value.cpu().clone()
        value = value.to(device_of(base), copy=True)
        self.terms[name] = (
            value[None][:0] if site.ignored else densities.observed_term(site, value, widen=False)
        )
        return value

    def observed(self, message: Any, site: Weighted) -> None:
        term = densities.observed_term(site, message["value"], widen=False)
        self.terms[message["name"]] = term

    def determined(self, message: Any, site: Weighted) -> None:
        pass

    def named_value(self, name: str, value: Tensor) -> None:
        if name in self._derived:
            self.terms[name] = value.clone() if value.is_floating_point() else value.double()

    def record(self) -> dict[str, Any]:
        """The values and the terms, each joined in one tensor, since a long series has thousands of sites."""
        return {"values": _pack(self.values), "terms": _pack(self.terms)}


def _pack(tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    flat = [tensor.flatten().to("cpu", torch.float64) for tensor in tensors.values()]
    sites = {name: (list(tensor.shape), tensor.dtype) for name, tensor in tensors.items()}
    return {"sites": sites, "flat": torch.cat([*flat, torch.zeros(0, dtype=torch.float64, device="cpu")])}


def _unpack(packed: Mapping[str, Any]) -> dict[str, Tensor]:
    return split_sites(packed["flat"], packed["sites"])


def _processor() -> str | None:
    if hasattr(torch.cpu, "get_capabilities"):
        return torch.cpu.get_capabilities().get("cpu_name")
    # Older torch does not name it. Makers' libraries round differently on one instruction set.
    with contextlib.suppress(OSError), open("/proc/cpuinfo", errors="replace") as lines:
        for line in lines:
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return f"{platform.processor()} with {torch.backends.cpu.get_cpu_capability()}"


def _machine(group: ChainGroup) -> str:
    """A description of what determines rounding: the torch version, the processor and the threads."""
    device, name = group.device, _processor()
    if device.type == "cuda":
        name = torch.cuda.get_device_properties(device).name
    return f"torch {torch.__version__} on {name}, {torch.get_num_threads()} threads"


def take_probes(group: ChainGroup) -> dict[str, Any]:
    """Probes at the first chains' starts and at prior draws. `group` must not have made a step yet."""
    job, outputs = group.job, group.chains.outputs
    with isolated():
        randomness.reseed(job.seed, len(job.given))
        starts = group.chains.reader(list(outputs))()[-1, :_STARTS_PROBED]
        return {
            "machine": _machine(group),
            "zeros": True,
            "starts": [_Probe(group, split_sites(start, outputs)).record() for start in starts],
            "prior draws": [_Probe(group, {}).record() for _ in range(_PRIOR_DRAWS_PROBED)],
        }


def changed_sites(probes: Mapping[str, Any], group: ChainGroup) -> list[str]:
    """The sites whose density or value in the model of `group` is not the one that `take_probes` found."""
    # Prior draws can be so extreme that another machine's rounding changes all their digits.
    here = probes["machine"] == _machine(group)
    for probe in probes["starts"] + (probes["prior draws"] if here else []):
        values, before = _unpack(probe["values"]), _unpack(probe["terms"])
        with isolated():
            now = _Probe(group, values).terms
        single = any(x.dtype == torch.float32 for x in (*values.values(), *before.values()))
        tolerance = (_STRICT if here else _LOOSE)[single]
        same = _same if probes.get("zeros") else _same_where_positive
        if changed := [name for name in before | now if not same(before.get(name), now.get(name), tolerance)]:
            return changed
    return []


def _same(then: Tensor | None, now: Tensor | None, tolerance: float) -> bool:
    if then is None or now is None or then.shape != now.shape:
        return False
    return torch.allclose(then, now.to(then), rtol=tolerance, atol=tolerance, equal_nan=True)


def _same_where_positive(then: Tensor | None, now: Tensor | None, tolerance: float) -> bool:
    """`_same` for probes of format 1, compared only where the density is now positive.

    That format missed some zero densities, and unwrapped the subclasses of `Independent`.
    """
    if then is None or now is None or then.dim() != now.dim():
        return then is not None and now is not None and then.shape[: now.dim()] == now.shape
    return then.shape == now.shape and _same(then, torch.where(now.isfinite(), now, then.to(now)), tolerance)
