"""The moves that could serve a group of latents, with what each costs."""

import math
import os

import torch

from .._model.latents import Latents
from .._model.layout import name_some
from .._model.timeline import Unsupported
from .._moves.frames import LOCATION, LOG_SCALE
from .._plan import Entry, Tuning
from .._problem import Problem
from .quadrature import elements

# Microseconds for an operation and for an element, on one CPU core. A GPU makes elements far cheaper.
_OPERATION, _ELEMENT, _GPU_GAIN = 3.0, 0.001, 30
_MOST_ELEMENTS = 2e8
_DEFAULT_COUNT = {"filter": 128, "prior": 16, "guide": 16}


def cost(problem: Problem, entry: Entry, chains: int) -> float:
    """Rough microseconds for one move."""
    fixed, each = problem.model.cost
    operations, numbers = 70 + fixed / _OPERATION, (1 + entry.count) * each / _ELEMENT
    for latents in (problem.groups[i] for i in entry.carried):
        operations += 25 + 5 * math.log2(latents.steps)
        numbers += entry.count * latents.group.size * (12 + 4 * math.log2(latents.steps))
    if entry.group >= 0:
        latents = problem.groups[entry.group]
        if entry.kind == "filter":
            fixed, each = latents.carried().cost
            operations = 100 + fixed / _OPERATION + 25 * latents.steps
            numbers = 2 * entry.count * (each / _ELEMENT + (100 + 60 * latents.width) * latents.units)
        else:
            operations = 140 + latents.cost[0] / _OPERATION + 35 * math.log2(latents.steps)
            numbers = 2 * elements(latents, entry.count)
            if entry.candidates in ("prior", "guide"):
                operations += (
                    latents.markov(entry.candidates == "guide").cost[0] / _OPERATION + 70 * latents.steps
                )
                numbers *= 1.5
    gain = 1 if problem.layout.device.type == "cpu" else _GPU_GAIN
    return _OPERATION * operations + _ELEMENT * numbers * chains / gain


def check_memory(problem: Problem, chains: int) -> None:
    """Refuse at once a number of particles that cannot fit."""
    options, device, size = problem.options, problem.layout.device, problem.layout.size
    count = options.num_particles or 4
    needs = [(8 * 6 * chains * options.paths * size, "`num_paths`", "the paths")] * (
        options.method == "some paths"
    )
    for latents in problem.groups:
        linear = options.method == "some paths" and options.candidates == "prior" and latents.covered
        pairs = count if latents.kind == "chain" and not linear else latents.width
        what = f"{count} candidates for each of the {latents.units} units of {name_some(latents.names)}"
        needs.append((8 * 12 * chains * count * pairs * latents.units, "`num_particles`", what))
    if device.type == "cuda":
        available = torch.cuda.get_device_properties(device).total_memory
    elif hasattr(os, "sysconf"):
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    else:
        return
    for need, option, what in needs:
        if need > available:
            raise ValueError(
                f"Weighing {what} in {chains} chain(s) needs about {need / 2**30:,.1f} GB of memory, and the "
                f"device has {available / 2**30:,.1f} GB. Lower {option}, or run fewer chains at once."
            )


def supports(latents: Latents, sequential: str) -> bool:
    """Whether the group can be drawn step by step: "prior" by conditional SMC, or "filter"."""
    try:
        return bool(latents.carried() if sequential == "filter" else latents.markov())
    except Unsupported:
        return False


def _windows(latents: Latents, tuning: Tuning, group: int) -> list[tuple[int, ...]]:
    """Window widths that hold most of each integer's posterior, as the parameters vary."""
    frame = tuning.frames[group]
    assert frame is not None
    variance = (2 * frame.base[LOG_SCALE]).exp()
    if len(frame.index):
        variance = variance + torch.tensordot(tuning.fit.root.mT, frame.slopes[:, LOCATION], 1).square().sum(
            0
        )
    whole = (latents.high - latents.low + 1) * latents.finite
    found = []
    for reach in (5.0, 7.5):
        widths = torch.where(latents.finite, whole, (reach * variance.sqrt() + 1.5).ceil().clamp(max=1e6))
        widths = widths.minimum(latents.high - latents.low + 1) * latents.present
        typical = widths.sort(-1).values[:, int(0.95 * latents.units)]
        found.append(
            tuple(int(width) for width in typical.maximum(whole.nan_to_num(0.0).amax(-1)).clamp(min=1))
        )
    return list(dict.fromkeys(found))


def entry_for(problem: Problem, group: int, candidates: str, count: int | None = None) -> Entry:
    options = problem.options
    count = max(options.num_particles or count or _DEFAULT_COUNT.get(candidates, 8), 2)
    if candidates == "filter":
        return Entry("filter", group, count=count)
    return Entry("some paths" if options.method == "some paths" else "all paths", group, candidates, count)


def menu(problem: Problem, tuning: Tuning, group: int, chains: int) -> list[Entry]:
    """The moves to try first for a group, led by the one to use before any trial."""
    latents, options = problem.groups[group], problem.options
    if latents.kind == "carried":
        return list(
            dict.fromkeys(entry_for(problem, group, "filter", count) for count in (128, 32, 512, 2048))
        )
    asked = "guide" if options.guide else str(options.candidates)
    kinds = {"auto": ["learned", "local"] + ["non-centred"] * latents.has_prior_frame}.get(asked, [asked])
    counts = {
        "learned": (8, 4, 16, 32),
        "non-centred": (8, 32),
        "local": (8,) if asked == "auto" else (8, 4, 16),
    }
    entries = [
        entry_for(problem, group, kind, count) for kind in kinds for count in counts.get(kind, (16, 8, 32))
    ]
    if latents.all_discrete and asked in ("auto", "learned"):
        largest = options.num_particles or (512 if latents.steps == 1 else 48)
        grids = [
            entries[0]._replace(candidates="grid", count=math.prod(widths), widths=widths)
            for widths in _windows(latents, tuning, group)
            if math.prod(widths) <= largest
        ]
        exact = latents.all_finite and grids
        exact = exact and cost(problem, grids[0], chains) < 2 * cost(problem, entries[0], chains)
        entries = grids if exact else grids + entries if grids and grids[0].count <= 24 else entries + grids
    entries = list(dict.fromkeys(entries))
    affordable = [entry for entry in entries if chains * elements(latents, entry.count) < _MOST_ELEMENTS]
    return affordable or [min(entries, key=lambda entry: entry.count)]
