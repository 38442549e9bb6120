"""Export to ArviZ. The model is run again, to find its plates, loops, data and deterministic sites."""

import importlib.util
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import torch
from pyro.infer import MCMC
from torch import Tensor

from pyro_mhaar._batched import BatchedMCMC
from pyro_mhaar._kernels.draws import Divergences
from pyro_mhaar._model.sites.names import series_and_step

from .derived import derived_quantities
from .finished import FinishedRun
from .likelihood import check_request, log_likelihoods
from .observed import LogLikelihood
from .predictive import replicated_data
from .replay import ReplayedSite


def _loops(names: list[str], sites: Mapping[str, ReplayedSite]) -> dict[str, dict[int, str]]:
    """The names of each loop's sites, by stem and step.

    A loop's sites come from one line of the model: `b_0` and `b_1` on two lines are not a loop.
    """
    families = defaultdict(list)
    for name in dict.fromkeys([*sites, *names]):
        if found := series_and_step(name):
            families[found[0]].append((found[1], name))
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
            # A value that was broadcast has more axes than its site.
            own_axes = self._sites[member].axes if member in self._sites else []
            axes = [""] * (array.ndim - lead - bool(times) - len(own_axes)) + own_axes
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
    posterior_predictive: bool = False,
    log_likelihood: bool | Literal["marginal"] = False,
    latents: Sequence[str] | None = None,
) -> Any:
    """The results of a run: `InferenceData` with ArviZ 0.x, and a `DataTree` with ArviZ 1.x.

    Plates name the dimensions, and a loop's sites `z_0, z_1, ...` become `z` with a time dimension. The
    posterior also has the deterministic sites that the kept sites decide.

    :param mcmc: A finished run.
    :param posterior_predictive: Adds the group that `arviz.plot_ppc` needs: for each draw, a replicate of
        each observed site, shaped like `observed_data`. Masked elements are then NaN in both.
    :param log_likelihood: Adds the group that `arviz.loo` and `arviz.compare` need. True gives a figure for
        each observation, given all sampled values. "marginal" gives one for each independent unit, with its
        latents summed or integrated out to within 0.001.
    :param latents: The sites that "marginal" integrates out, where `z` stands for a loop's `z_0, z_1, ...`.
        By default those of the smallest units.
    """
    check_request(log_likelihood, latents)
    if not isinstance(posterior_predictive, bool):
        raise ValueError(f"`posterior_predictive` must be True or False, but is {posterior_predictive!r}.")
    run = FinishedRun(mcmc)
    assemble, labeller = _assembler(), _Labeller(run.sites)
    posterior = run.by_chain(run.draws | derived_quantities(run))
    groups = {"posterior": labeller.dataset(posterior, ["chain", "draw"])}
    groups["sample_stats"] = _Labeller({}).dataset(_statistics(mcmc, run.size), ["chain", "draw"])
    if posterior_predictive:
        data, replicates = replicated_data(run)
        observed = labeller.dataset(data, [])
        # ArviZ cannot plot a variable that is masked throughout.
        masked = [name for name, values in observed.items() if values.isnull().all()]
        groups["observed_data"] = observed.drop_vars(masked)
        groups["posterior_predictive"] = labeller.dataset(
            run.by_chain(replicates), ["chain", "draw"]
        ).drop_vars(masked)
    elif run.data:
        groups["observed_data"] = labeller.dataset(run.data, [])
    if log_likelihood:
        by_variable = log_likelihoods(
            run.kernel, run.program, run.draws, log_likelihood == "marginal", latents
        )
        groups["log_likelihood"] = labeller.likelihoods(by_variable, run.size)
    return assemble(groups)


def _statistics(mcmc: MCMC | BatchedMCMC, size: torch.Size) -> dict[str, Tensor]:
    """The variables of the `sample_stats` group, each `[chain, draw]`."""
    if isinstance(mcmc, BatchedMCMC):
        stats = mcmc._stats | {"diverging": mcmc._diverging()}
    else:
        stats = {"diverging": torch.zeros(size, dtype=torch.bool, device="cpu")}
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
