"""Export to ArviZ. The model is run again, to find its plates, loops, data and deterministic sites."""

import importlib.util
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import torch
from pyro.infer import MCMC
from torch import Tensor

from pyro_mhaar._batched import BatchedMCMC
from pyro_mhaar._batched.group import isolated
from pyro_mhaar._jump.padding import corner, filler
from pyro_mhaar._kernels.draws import Divergences
from pyro_mhaar._model.program.assembly import Flat, NotReal, build_tape
from pyro_mhaar._model.program.graph import Graph, Noise, ancestors
from pyro_mhaar._model.record.memory import Escape
from pyro_mhaar._model.record.tracer import Tracer
from pyro_mhaar._model.sites.intake import Program

from .likelihood import check_request, log_likelihoods
from .observed import LogLikelihood
from .replay import ModelReplay, ReplayedSite, draw_at

# Splits a name such as `z_3` into its stem and step number, to recognise the sites of a loop.
_STEP = re.compile(r"(.+?)_?(\d+)")
# Draws in one batch when deterministic sites are computed. It trades memory for the overhead of each call.
_DRAWS_AT_ONCE = 256
# Results are computed on the CPU, since ArviZ takes NumPy arrays.
_HOST = torch.device("cpu")


def _by_record(program: Program, draws: Mapping[str, Tensor], last: ModelReplay) -> dict[str, Tensor]:
    """The deterministic sites that depend only on kept sites, computed in batches by a recorded model.

    `last` is a plain run at the last draw, which checks the result. Raises `Escape` if the recording cannot
    be used.
    """
    tracer = Tracer(Graph())
    with tracer.tracing():
        run = ModelReplay(program, draw_at(draws, 0), tracer)
    leaves = {name: leaf for name, leaf in run.leaves.items() if name in draws}
    if any(leaf.shape != draws[name].shape[1:] for name, leaf in leaves.items()):
        raise Escape
    nodes = {name: tracer.memory.node(value) for name, value in run.deterministic().items()}
    # Sites that were not kept count as noise. Other noise is the model's own, and differs at each draw.
    noisy = {name for name, node in nodes.items() if any(isinstance(x.op, Noise) for x in ancestors([node]))}
    if noisy & run.certain or not leaves:
        raise Escape
    nodes = {name: node for name, node in nodes.items() if name not in noisy}
    ends = np.cumsum([0] + [leaf.size for leaf in leaves.values()])
    bindings = {leaf: (0, np.arange(ends[i], ends[i + 1])) for i, leaf in enumerate(leaves.values())}
    tape = build_tape([Flat(list(nodes.values()))], bindings, [int(ends[-1])], _HOST)
    rows = torch.cat([draws[name].reshape(len(draws[name]), -1).double() for name in leaves], 1)
    flat = torch.cat([tape(part)[0].expand(len(part), -1) for part in rows.split(_DRAWS_AT_ONCE)])
    found = {}
    for (name, node), part in zip(nodes.items(), flat.split([node.size for node in nodes.values()], 1)):
        found[name] = part.reshape(len(flat), *node.shape).to(node.dtype)
        pair = found[name][-1].double(), last.sites[name].value.cpu().double()
        if not torch.allclose(*pair, rtol=1e-4, atol=1e-6, equal_nan=True):
            raise Escape  # the recording has missed a dependence on the draws
    return found


def _by_running(program: Program, draws: Mapping[str, Tensor], count: int) -> dict[str, Tensor]:
    """The deterministic sites, by one run of the model for each draw. Those of varying size are padded."""
    values: dict[str, dict[int, Tensor]] = defaultdict(dict)
    for row in range(count):
        run = ModelReplay(program, draw_at(draws, row))
        for name, value in run.deterministic().items():
            if name in run.certain:
                values[name][row] = value.cpu()
    found = {}
    for name, rows in values.items():
        first, shape = next(iter(rows.values())), map(max, zip(*[value.shape for value in rows.values()]))
        found[name] = first.new_full((count, *shape), filler(first.dtype))
        for row, value in rows.items():
            found[name][row][corner(value.shape)] = value
    return found


def _loops(names: list[str], sites: Mapping[str, ReplayedSite]) -> dict[str, dict[int, str]]:
    """The names of each loop's sites, by stem and step.

    A loop's sites come from one line of the model: `b_0` and `b_1` on two lines are not a loop.
    """
    families = defaultdict(list)
    for name in dict.fromkeys([*sites, *names]):
        if match := _STEP.fullmatch(name):
            families[match[1]].append((int(match[2]), name))
    taken = {*names, *sites, "chain", "draw", *(axis for site in sites.values() for axis in site.axes)}
    loops = {}
    for stem, members in families.items():
        lines = Counter(sites[name].origin for _, name in members if name in sites)
        if max(lines.values(), default=0) > 1 and stem not in taken and len(dict(members)) == len(members):
            loops[stem] = {step: name for step, name in sorted(members) if name in names}
    return loops


class _Labeller:
    """Builds the xarray data sets, so that a dimension's name has the same coordinates in all of them."""

    def __init__(self, sites: Mapping[str, ReplayedSite]) -> None:
        self._sites, self._coords = sites, dict[str, list[int]]()

    def _dimension(self, wanted: str | None, fallback: str, coords: list[int], taken: set[str]) -> str:
        for name in (wanted or fallback, fallback):
            if name not in taken and self._coords.setdefault(name, coords) == coords:
                return name
        return self._dimension(None, fallback + "_", coords, taken)

    def dataset(self, values: Mapping[str, Tensor], leading: list[str]) -> Any:
        import xarray

        arrays, lead = {name: self._array(name, value) for name, value in values.items()}, len(leading)
        entries: dict[str, tuple[np.ndarray, str, list[int]]] = {}
        for stem, steps in _loops(list(arrays), self._sites).items():
            if len({arrays[name].shape for name in steps.values()}) == 1:
                stacked = np.stack([arrays.pop(name) for name in steps.values()], lead)
                entries[stem] = stacked, steps[max(steps)], list(steps)
        entries = {name: (array, name, []) for name, array in arrays.items()} | entries
        variables = {}
        coords: dict[str, Any] = {}
        for name, (array, member, times) in entries.items():
            dims, taken = list(leading), {"chain", "draw", *entries, *self._sites}
            axes = (
                self._sites[member].axes
                if member in self._sites
                else [""] * (array.ndim - lead - bool(times))
            )
            if times:
                dims.append(self._dimension("time", f"{name}_time", times, taken | set(filter(None, axes))))
            for i, axis in enumerate(axes):
                if axis is None and array.shape[len(dims)] == 1:
                    array = array.squeeze(len(dims))
                else:
                    own = list(range(array.shape[len(dims)]))
                    dims.append(self._dimension(axis, f"{name}_dim_{i}", own, taken | set(dims)))
            variables[name] = dims, array
            coords |= {dim: self._coords.get(dim, np.arange(size)) for dim, size in zip(dims, array.shape)}
        return xarray.Dataset(variables, coords, {"inference_library": "pyro_mhaar"})

    def likelihoods(self, by_variable: Mapping[str, LogLikelihood], size: torch.Size) -> Any:
        import xarray

        variables, coords = {}, {"chain": np.arange(size[0]), "draw": np.arange(size[1])}
        for name, likelihood in by_variable.items():
            dims, taken = ["chain", "draw"], {*by_variable, *self._sites}
            for axis in likelihood.axes:
                dims.append(self._dimension(axis.wanted, axis.fallback, axis.coords, taken | set(dims)))
                coords[dims[-1]] = np.array(axis.coords)
            values = likelihood.values.numpy().reshape(*size, *[len(axis.coords) for axis in likelihood.axes])
            variables[name] = dims, values, likelihood.notes
        return xarray.Dataset(variables, coords, {"inference_library": "pyro_mhaar"})

    def _array(self, name: str, value: Tensor) -> np.ndarray:
        array = value.detach().cpu().numpy()
        # Pyro's counts are floats. They stay so if NaN pads or masks some of them.
        counts = name in self._sites and self._sites[name].integer and array.dtype.kind == "f"
        return (
            array.astype(np.int64) if counts and np.isfinite(array).all() and not (array % 1).any() else array
        )


def to_arviz(
    mcmc: MCMC | BatchedMCMC,
    *,
    log_likelihood: bool | Literal["marginal"] = False,
    latents: Sequence[str] | None = None,
) -> Any:
    """The results of a run: `InferenceData` with ArviZ 0.x, and a `DataTree` with ArviZ 1.x.

    Plates name the dimensions, and a loop's sites `z_0, z_1, ...` become `z` with a time dimension. The
    posterior also has the deterministic sites that the kept sites decide.

    :param mcmc: A finished run.
    :param log_likelihood: Adds the group that `arviz.loo` and `arviz.compare` need. True gives a figure for
        each observation, given all sampled values. "marginal" gives one for each independent unit, with its
        latents summed or integrated out to within 0.001.
    :param latents: The sites that "marginal" integrates out, where `z` stands for a loop's `z_0, z_1, ...`.
        By default those of the smallest units.
    """
    if not isinstance(mcmc, MCMC | BatchedMCMC):
        raise ValueError(f"`mcmc` must be Pyro's `MCMC` or a `BatchedMCMC`, but is {mcmc!r}.")
    check_request(log_likelihood, latents)
    if not mcmc._samples:
        raise RuntimeError("There are no draws yet. Call `run` first.")
    assemble = _assembler()
    posterior = {
        name: x.as_subclass(Tensor).cpu() for name, x in mcmc.get_samples(group_by_chain=True).items()
    }
    size = next(iter(posterior.values())).shape[:2]
    draws = {name: values.flatten(0, 1) for name, values in posterior.items()}
    # A potential has no sites to learn of.
    model = (lambda *_, **__: None) if mcmc.kernel.model is None else mcmc.kernel.model
    program = Program(model, mcmc._args, mcmc._kwargs)
    # With draws of varying size, the one with the least padding shows the most sites.
    padding = torch.stack([x.isnan().reshape(len(x), -1).sum(1) for x in draws.values()]).sum(0)
    with isolated():
        first, last = (ModelReplay(program, draw_at(draws, row)) for row in (int(padding.argmin()), -1))
        sites, derived = last.sites | first.sites, {}
        if first.deterministic() or last.deterministic():
            try:
                derived = _by_record(program, draws, last)
            except (Escape, NotReal):
                derived = _by_running(program, draws, size.numel())
    posterior |= {name: values.unflatten(0, size) for name, values in derived.items()}
    # An observed value that is computed from latent ones is no datum.
    data = {
        name: site.value
        for name, site in sites.items()
        if site.role == "observed"
        and torch.equal(site.value.nan_to_num(), last.sites.get(name, site).value.nan_to_num())
    }
    labeller = _Labeller(sites)
    groups = {"posterior": labeller.dataset(posterior, ["chain", "draw"])}
    groups["sample_stats"] = _Labeller({}).dataset(_statistics(mcmc, size), ["chain", "draw"])
    if data:
        groups["observed_data"] = labeller.dataset(data, [])
    if log_likelihood:
        by_variable = log_likelihoods(mcmc.kernel, program, draws, log_likelihood == "marginal", latents)
        groups["log_likelihood"] = labeller.likelihoods(by_variable, size)
    return assemble(groups)


def _statistics(mcmc: MCMC | BatchedMCMC, size: torch.Size) -> dict[str, Tensor]:
    """The variables of the `sample_stats` group, each `[chain, draw]`."""
    if isinstance(mcmc, BatchedMCMC):
        stats = mcmc._stats | {"diverging": mcmc._diverging()}
    else:
        stats = {"diverging": torch.zeros(size, dtype=torch.bool, device=_HOST)}
        chains = [(report or {}).get("divergences", []) for report in mcmc._diagnostics]
        for row, numbers in zip(stats["diverging"], chains):
            row[list(numbers)] = True
        # Pyro's own kernels, and runs of earlier releases, have only the divergences.
        if all(isinstance(chain, Divergences) for chain in chains):
            for name in chains[0].statistics:
                stats[name] = torch.from_numpy(np.stack([chain.statistics[name] for chain in chains]))
    if "log_ratio" in stats:
        stats["acceptance_rate"] = stats["log_ratio"].clamp(max=0).exp()
    return stats


def _assembler() -> Any:
    """A function that builds the installed ArviZ's container from a data set for each group."""
    if importlib.util.find_spec("arviz"):
        import arviz

        if arviz.__version__.startswith("0."):
            return lambda groups: arviz.InferenceData(**groups)
    elif not importlib.util.find_spec("arviz_base"):
        raise ImportError("`to_arviz` needs ArviZ. Install it with `pip install arviz`.")
    import xarray

    return xarray.DataTree.from_dict
