"""`summary`: the figures of every element of a run, and the choice of the rows that fit on a screen."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from pyro.infer import MCMC
from torch import Tensor

from pyro_mhaar._batched import BatchedMCMC
from pyro_mhaar._diagnostics.figures import AGREEING, NAMES, columns_at_once, figures, worst
from pyro_mhaar._errors import name_some
from pyro_mhaar._jump.padding import filler
from pyro_mhaar._model.sites.columns import SHORT, element_names
from pyro_mhaar._model.sites.names import stem

from .derived import derived_quantities
from .finished import FinishedRun
from .observed import in_step_order
from .table import SummaryTable

# The most rows, so that the table with its heading and notes fits a screen of 40 lines.
_MOST_ROWS = 30
# The blocks of the table, in their order.
_PARAMETER, _DERIVED, _LATENT = range(3)


class _Variable(NamedTuple):
    """A site, or all the sites of a loop. `size` counts their elements."""

    name: str
    sites: list[str]
    size: int
    block: int


def summary(mcmc: MCMC | BatchedMCMC, sites: Sequence[str] | None = None) -> SummaryTable:
    """A table of the posterior that fits on a screen: parameters, then derived quantities, then latents.

    Latents and long sites are folded to their worst element: that with the highest R-hat if any is over 1.01,
    and otherwise that with the lowest effective sample size (ESS). The diagnostics are those of Vehtari,
    Gelman, Simpson, Carpenter and Bürkner (2021), as ArviZ computes them.

    `table[site]` has NumPy arrays in the site's shape, for all its elements: "mean", "sd", "5%", "50%",
    "95%", "mcse_mean", "ess_bulk", "ess_tail", "r_hat", and "present", the share of the draws that are not
    padding. `table["z"]` stacks those of a loop's `z_0, z_1, ...`. An element that never changes has NaN for
    its ESS and R-hat.

    :param mcmc: A finished run.
    :param sites: Show only these sites or loops, with a row for every element.
    """
    run = FinishedRun(mcmc)
    sites = [sites] if isinstance(sites, str) else sites
    if sites is not None and not (
        isinstance(sites, Sequence) and sites and all(isinstance(name, str) for name in sites)
    ):
        raise ValueError(f"`sites` must be a list of site names, but is {sites!r}.")
    values = dict(run.draws)
    if not (sites and set(sites) <= values.keys()):
        values |= derived_quantities(run, with_nan=True)
    values = {
        name: torch.view_as_real(x.resolve_conj()) if x.is_complex() else x
        for name, x in values.items()
        if x.numel()
    }
    variables = _variables(run, values)
    if sites:
        variables = _named(variables, sites, values)
    shapes = {name: values[name].shape[1:] for variable in variables for name in variable.sites}
    parts = [
        figures(columns.unflatten(0, run.size))
        for columns in _columns(run, {name: values[name] for name in shapes})
    ]
    found = {key: torch.cat([part[key] for part in parts]) for key in NAMES}
    rows = _Rows(shapes, found)
    shown = (
        [row for variable in variables for row in rows.each(variable)] if sites else rows.fitting(variables)
    )
    loops = {variable.name: variable.sites for variable in variables if variable.name not in shapes}
    return SummaryTable(rows.by_site(), loops, shown, _notes(run, found))


def _variables(run: FinishedRun, values: Mapping[str, Tensor]) -> list[_Variable]:
    """The variables, block by block. Within a block they are in the model's order, short ones first."""
    by_stem = defaultdict(list)
    for name in dict.fromkeys([*run.sites, *values]):
        if name in values:
            by_stem[stem(name)].append(name)
    with_data = {axis for site in run.sites.values() if site.role == "observed" for axis in site.axes if axis}
    found = []
    for name, members in by_stem.items():
        # A loop's sites come from one line. Those of a potential have no line, and go by their names alone.
        lines = Counter(run.sites[each].origin if each in run.sites else None for each in members)
        is_loop = name not in values and max(lines.values()) > 1
        groups = {name: in_step_order(members)} if is_loop else {each: [each] for each in members}
        for label, sites in groups.items():
            size = sum(values[each][0].numel() for each in sites)
            found.append(_Variable(label, sites, size, _block(run, sites, size, with_data)))
    return sorted(found, key=lambda variable: (variable.block, variable.size > SHORT))


def _block(run: FinishedRun, names: list[str], size: int, with_data: set[str]) -> int:
    """A site is latent if it shares a plate with data, or is long and either repeated or discrete."""
    sites = [run.sites[name] for name in names if name in run.sites]
    if names[0] not in run.draws or any(site.role == "deterministic" for site in sites):
        return _DERIVED
    plates = {axis for site in sites for axis in site.axes if axis}
    repeated = len(names) > 1 or plates or any(site.integer for site in sites)
    return _LATENT if plates & with_data or (size > SHORT and repeated) else _PARAMETER


def _named(variables: list[_Variable], names: Sequence[str], values: Mapping[str, Tensor]) -> list[_Variable]:
    known = {name: _Variable(name, [name], x[0].numel(), _PARAMETER) for name, x in values.items()}
    known |= {variable.name: variable._replace(block=_PARAMETER) for variable in variables}
    if unknown := [name for name in names if name not in known]:
        present = name_some([variable.name for variable in variables])
        raise ValueError(
            f"`sites` names {name_some(unknown)}, but the run has {present}. "
            "Correct the name, or run again with the site in `save_params`."
        )
    return [known[name] for name in dict.fromkeys(names)]


def _columns(run: FinishedRun, values: Mapping[str, Tensor]) -> Iterator[Tensor]:
    """The sites' elements as float64 `[draw, column]`, a few at a time, with NaN for padding."""
    room, waiting, count = columns_at_once(run.size.numel()), [], 0
    for name, draws in values.items():
        padded = run.index not in (None, name) and name in run.draws and draws.dtype == torch.long
        for part in draws.reshape(len(draws), -1).split(room, 1):
            waiting.append(
                part.double().masked_fill(part == filler(part.dtype), torch.nan) if padded else part.double()
            )
            if (count := count + part.shape[1]) >= room:
                yield torch.cat(waiting, 1)
                waiting, count = [], 0
    if waiting:
        yield torch.cat(waiting, 1)


class _Rows:
    """Makes the table's rows from the figures `found` for the elements of all sites, end to end."""

    def __init__(self, shapes: Mapping[str, torch.Size], found: dict[str, Tensor]) -> None:
        self._shapes, self._found, self._names = shapes, found, list(shapes)
        self._starts = np.cumsum([0] + [shape.numel() for shape in shapes.values()])
        self._spans = {name: slice(*self._starts[i : i + 2]) for i, name in enumerate(shapes)}

    def by_site(self) -> dict[str, dict[str, np.ndarray]]:
        arrays = {key: column.numpy() for key, column in self._found.items()}
        return {
            name: {key: array[self._spans[name]].reshape(shape)[()] for key, array in arrays.items()}
            for name, shape in self._shapes.items()
        }

    def _places(self, variable: _Variable) -> np.ndarray:
        return np.concatenate([np.r_[self._spans[name]] for name in variable.sites])

    def _row(self, place: int, block: int, note: str = "") -> dict:
        name = self._names[np.searchsorted(self._starts, place, "right") - 1]
        (label,) = element_names(name, self._shapes[name], np.array([place - self._spans[name].start]))
        return {"label": label, "block": block, "note": note} | {
            key: float(column[place]) for key, column in self._found.items()
        }

    def each(self, variable: _Variable) -> list[dict]:
        """A row for each element that exists in some draw."""
        return [
            self._row(place, variable.block)
            for place in self._places(variable)
            if self._found["present"][place]
        ]

    def folded(self, variable: _Variable, note: str = "") -> dict:
        places = self._places(variable)
        place = places[worst({key: column[places] for key, column in self._found.items()})]
        return self._row(place, variable.block, note or f"worst of {variable.size:,}")

    def fitting(self, variables: list[_Variable]) -> list[dict]:
        """At most `_MOST_ROWS` rows. Short parameters and derived quantities are unfolded while they fit."""
        last = []
        if len(variables) > _MOST_ROWS:
            variables, rest = variables[: _MOST_ROWS - 1], variables[_MOST_ROWS - 1 :]
            sites = [name for variable in rest for name in variable.sites]
            last = [self.folded(_Variable("", sites, 0, _LATENT + 1), f"worst of {len(sites):,} more sites")]
        room, unfolded = _MOST_ROWS - len(variables) - len(last), set()
        for variable in sorted(variables, key=lambda variable: variable.size):
            if variable.size <= (1 if variable.block == _LATENT else min(SHORT, room + 1)):
                unfolded.add(variable.name)
                room -= variable.size - 1
        rows = [self.each(each) if each.name in unfolded else [self.folded(each)] for each in variables]
        return [row for part in rows for row in part] + last


def _notes(run: FinishedRun, found: Mapping[str, Tensor]) -> list[str]:
    chains, draws = run.size
    note = f"{chains:,} chain{'s' * (chains > 1)} of {draws:,} draw{'s' * (draws > 1)}."
    if judged := int((~found["r_hat"].isnan()).sum()):
        high = int((found["r_hat"] > AGREEING).sum())
        note += f" R-hat is over {AGREEING} for {high:,} of the {judged:,} elements that vary."
    if run.divergences:
        note += f" {run.divergences:,} of the draws had a divergent trajectory."
    return [note]
