"""Results for ArviZ. The model is run again, to learn its plates, loops, data and deterministic sites."""

import importlib.util
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from pyro.infer import MCMC
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_mhaar._batched import BatchedMCMC
from pyro_mhaar._batched.group import isolated
from pyro_mhaar._batched.probes import any_value, device_of
from pyro_mhaar._errors import user_frames
from pyro_mhaar._jump.padding import corner, filler
from pyro_mhaar._model.program.assembly import Flat, NotReal, build_tape
from pyro_mhaar._model.program.graph import Graph, Input, Node, Noise, ancestors
from pyro_mhaar._model.record.memory import Escape
from pyro_mhaar._model.record.tracer import Tracer
from pyro_mhaar._model.sites import anatomy, supports
from pyro_mhaar._model.sites.anatomy import Weighted
from pyro_mhaar._model.sites.handlers import Run
from pyro_mhaar._model.sites.intake import Program

_STEP = re.compile(r"(.+?)_?(\d+)")
_DRAWS_AT_ONCE = 256
_HOST = torch.device("cpu")


class _Site(NamedTuple):
    """`role` is "latent", "deterministic" or "observed". `axes` has a plate's name, "" or None for each.

    None marks an axis of size 1 that only puts a plate in its place.
    """

    role: str
    value: Tensor
    axes: list[str | None]
    integer: bool
    origin: Hashable


def _axes(message: Any, shape: torch.Size, deterministic: bool) -> list[str | None]:
    plates = {frame.dim: frame for frame in message["cond_indep_stack"] if frame.vectorized}
    events = message["fn"].event_dim
    # By default `pyro.deterministic` calls all dimensions events, even those of its plates.
    for count in range(events + 1) if deterministic and events == len(shape) else [events]:
        found = [plates.get(axis + count) for axis in range(-len(shape), 0)]
        names = [plate.name if plate and plate.size == size else "" for plate, size in zip(found, shape)]
        if any(names):
            spacers = range(min(i for i, name in enumerate(names) if name), len(shape) - count)
            return [name or (None if i in spacers and shape[i] == 1 else "") for i, name in enumerate(names)]
    return [""] * len(shape)


class _Replay(Run):
    """Runs the model at one draw. Sites that were not kept take values from their priors."""

    def __init__(self, program: Program, draw: Mapping[str, Tensor], tracer: Tracer | None = None) -> None:
        super().__init__()
        self._draw, self._tracer = draw, tracer
        self.sites: dict[str, _Site] = {}
        self.leaves: dict[str, Node] = {}
        #: The sites that come before any that was not kept.
        self.certain: set[str] = set()
        self._complete, self._latent = True, ""
        self.execute(program)

    def latent(self, message: Any, site: Weighted) -> Tensor:
        name, base = message["name"], site.base
        self._latent, self._complete = name, self._complete and name in self._draw
        with Tracer.paused() if self._tracer else nullcontext():
            if name in self._draw:
                # Draws of varying size come padded.
                value = self._draw[name][corner(base.batch_shape + base.event_shape)]
            else:
                value = any_value(base)
            value = value.to(device_of(base), copy=True)
            if self._tracer:
                kind = Input() if name in self._draw else Noise(name)
                self.leaves[name] = Node(kind, (), tuple(value.shape), value.dtype)
                self._tracer.memory.bind(value, self.leaves[name])
        return value

    def observed(self, message: Any, site: Weighted) -> None:
        pass

    def _pyro_post_sample(self, message: Any) -> None:
        if site_is_subsample(message) or isinstance(base := anatomy.unwrap(message).base, dist.Unit):
            return
        name, value = message["name"], torch.as_tensor(message["value"]).clone()
        fixed = message["infer"].get("_deterministic") or not message["is_observed"]
        role = "latent" if name == self._latent else "deterministic" if fixed else "observed"
        origin = tuple((frame.f_code, frame.f_lineno) for frame in user_frames())
        axes = _axes(message, value.shape, role == "deterministic")
        self.sites[name] = _Site(role, value, axes, supports.is_discrete(base), origin)
        if self._complete:
            self.certain.add(name)

    def deterministic(self) -> dict[str, Tensor]:
        return {name: site.value for name, site in self.sites.items() if site.role == "deterministic"}


def _at(draws: Mapping[str, Tensor], row: int) -> dict[str, Tensor]:
    return {name: values[row] for name, values in draws.items()}


def _by_record(program: Program, draws: Mapping[str, Tensor], last: _Replay) -> dict[str, Tensor]:
    """The deterministic sites that read only kept sites, in batches. `last` is the last draw's run."""
    tracer = Tracer(Graph())
    with tracer.tracing():
        run = _Replay(program, _at(draws, 0), tracer)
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
            raise Escape  # a value has left the record unseen
    return found


def _by_running(program: Program, draws: Mapping[str, Tensor], count: int) -> dict[str, Tensor]:
    """The same, one draw at a time. Sites of varying size are padded as the latent ones are."""
    values: dict[str, dict[int, Tensor]] = defaultdict(dict)
    for row in range(count):
        run = _Replay(program, _at(draws, row))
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


def _loops(names: list[str], sites: Mapping[str, _Site]) -> dict[str, dict[int, str]]:
    """By stem and step, the names that one line numbers. `b_0` and `b_1` on two lines are no loop."""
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
    """Makes the data sets. A dimension's name means one set of coordinates in all of them."""

    def __init__(self, sites: Mapping[str, _Site]) -> None:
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

    def _array(self, name: str, value: Tensor) -> np.ndarray:
        array = value.detach().cpu().numpy()
        # Pyro's counts are floats. They stay so if NaN pads or masks some of them.
        counts = name in self._sites and self._sites[name].integer and array.dtype.kind == "f"
        return (
            array.astype(np.int64) if counts and np.isfinite(array).all() and not (array % 1).any() else array
        )


def to_arviz(mcmc: MCMC | BatchedMCMC) -> Any:
    """The results of a run: `InferenceData` with ArviZ 0.x, and a `DataTree` with ArviZ 1.x.

    Plates name the dimensions, and a loop's sites `z_0, z_1, ...` become `z` with a time dimension. The
    posterior also has the deterministic sites that the kept sites decide.
    """
    if not isinstance(mcmc, MCMC | BatchedMCMC):
        raise ValueError(f"`mcmc` must be Pyro's `MCMC` or a `BatchedMCMC`, but is {mcmc!r}.")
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
        first, last = (_Replay(program, _at(draws, row)) for row in (int(padding.argmin()), -1))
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
    return assemble(groups)


def _statistics(mcmc: MCMC | BatchedMCMC, size: torch.Size) -> dict[str, Tensor]:
    if isinstance(mcmc, BatchedMCMC):
        chances = mcmc._stats["log_ratio"].clamp(max=0).exp()
        return mcmc._stats | {"acceptance_rate": chances, "diverging": mcmc._diverging()}
    diverging = torch.zeros(size, dtype=torch.bool, device=_HOST)
    for row, figures in zip(diverging, mcmc._diagnostics):
        row[(figures or {}).get("divergences", [])] = True
    return {"diverging": diverging}


def _assembler() -> Any:
    """What makes the installed ArviZ's container from a data set for each group."""
    if importlib.util.find_spec("arviz"):
        import arviz

        if arviz.__version__.startswith("0."):
            return lambda groups: arviz.InferenceData(**groups)
    elif not importlib.util.find_spec("arviz_base"):
        raise ImportError("`to_arviz` needs ArviZ. Install it with `pip install arviz`.")
    import xarray

    return xarray.DataTree.from_dict
