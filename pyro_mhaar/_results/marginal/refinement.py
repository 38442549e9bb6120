"""Adaptive quadrature: moves and refines each draw's grid until every unit's estimated error is small."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._model.medians import median
from pyro_mhaar._results.recorded import AT_ONCE

from .cases import MissedPeaks
from .foci import Foci
from .grids import (
    GridWindow,
    QuadratureGrid,
    focused_grid,
    hidden_peaks,
    integer_grid,
    moved,
    nodes_for_foci,
    open_ends,
    roughness,
)
from .integrand import CATEGORIES, COUNTS, REALS, Integrand
from .peaks import Peaks

#: The absolute error allowed in each marginal log-likelihood, as `to_arviz` documents it.
TOLERANCE = 1e-3
# The share of the tolerance that is allowed for mass outside the windows. A smaller one needs wider windows.
_TAILS = 0.01
# An error estimate this large makes the result useless, so it raises an error and not a warning.
_HOPELESS = 0.1
# The nodes of a real grid at the coarsest level. More make each pass dearer, but need fewer refinements.
_NODES = 21
# The factor by which they grow from level to level. A larger one takes fewer passes, but overshoots more.
_GROWTH = 1.4
# The most nodes of a count's grid at first. A wider window is searched in strides, and the limit doubles as
# needed.
_INTEGERS = 128
# The most nodes on one axis of the grid. Refinement gives up beyond it, to bound time and memory.
_MOST_NODES = 1 << 16
# The most passes for one draw, so that a sum that does not converge still ends.
_ROUNDS = 60
# From twice this many passes on, a grid that still fails is refined at this interval, even if its window is
# moving.
_PATIENCE = 5
# Roughly the number of pilot draws. Their final grids give all draws a start, which saves passes.
_PILOTS = 12
# The most draws that are refined together. It trades memory for the overhead of each pass.
_BLOCK = 256
# The first window's half-width, in prior standard deviations. A wider one misses less mass, but is coarser.
_SPAN = 8.0
# A rough number of density elements evaluated per second, used only to forecast the running time.
_SPEED = 5e7
# Users are warned beforehand of a forecast over this many seconds, so that they can ask for less.
_LONG = 300


class _Search(NamedTuple):
    """The grids of some draws.

    It has each colour's window, and for each draw the real grids' level of refinement and the most integer
    nodes.
    """

    windows: list[GridWindow]
    levels: Tensor
    integers: Tensor


class _Leads(NamedTuple):
    """What is known of these draws' modes.

    `foci` has each colour's foci. `enclosed` `[draw, unit]` is true once the windows have contained all
    modes.
    """

    foci: list[Foci]
    enclosed: Tensor


class _Pass(NamedTuple):
    """The result of one pass, each `[draw, unit]`: the log sums and their estimated errors.

    `needs_nodes` and `needs_integers` say where moving the windows is not enough, so that the real or the
    integer grids need more nodes.
    """

    totals: Tensor
    errors: Tensor
    needs_nodes: Tensor
    needs_integers: Tensor


class Refinement:
    """Integrates an `Integrand` at every draw, to within `tolerance` on the log scale."""

    def __init__(self, integrand: Integrand, tolerance: float) -> None:
        self._tolerance = tolerance
        self._integrand, layout = integrand, integrand.layout
        self._kinds = [integrand.kinds[slots[0]] for slots in integrand.slots_by_colour]
        tables = [integrand.table[slots] for slots in integrand.slots_by_colour]
        present = [integrand.present[slots] for slots in integrand.slots_by_colour]
        self._present = [layout.tensor(each) for each in present]
        self._bounds = [
            [layout.tensor(np.where(there, bound[table], 0.0)) for bound in (layout.low, layout.high)]
            for table, there in zip(tables, present)
        ]
        self._priors = [layout.prior[:, layout.tensor(table)] for table in tables]

    def _first_window(self, colour: int) -> GridWindow:
        (middle, spread), bounds = self._priors[colour].nan_to_num(0.0, 0.0, 0.0), self._bounds[colour]
        spread = torch.where(spread > 0, spread, 1.0)
        low, high = middle - _SPAN * spread, middle + _SPAN * spread
        if self._kinds[colour] != REALS:
            low, high = bounds if self._kinds[colour] == CATEGORIES else (low.floor() - 2, high.ceil() + 2)
            low, high = low.clamp(*bounds), high.clamp(*bounds)
        return GridWindow(low[None], high[None], middle[None], 3 * spread[None])

    def _sizes(self, search: _Search, index: Tensor, leads: _Leads | None = None) -> list[int]:
        """The number of nodes for each colour, for the draws at `index`."""
        sizes, growth = [], _GROWTH ** int(search.levels[index].max())
        for colour, (kind, window) in enumerate(zip(self._kinds, search.windows)):
            if kind == REALS:
                more = (
                    nodes_for_foci(window.at(index), self._foci(search, leads, colour, index), growth)
                    if leads
                    else 0
                )
                sizes.append(round(_NODES * growth) + more)
            else:
                width = float((window.high[index] - window.low[index]).max()) + 1
                sizes.append(
                    int(width if kind == CATEGORIES else min(width, int(search.integers[index].max())))
                )
        return sizes

    @staticmethod
    def _foci(search: _Search, leads: _Leads, colour: int, index: Tensor) -> Foci:
        window = search.windows[colour].at(index)
        return leads.foci[colour].at(index).bridged(lambda x: window.density(x, _NODES))

    def _grids(self, search: _Search, leads: _Leads, index: Tensor, sizes: list[int]) -> list[QuadratureGrid]:
        grids, growth = [], _GROWTH ** int(search.levels[index].max())
        for colour, (kind, size) in enumerate(zip(self._kinds, sizes)):
            window = search.windows[colour].at(index)
            if kind == REALS:
                foci, plain = self._foci(search, leads, colour, index), round(_NODES * growth)
                grids.append(focused_grid(window, foci, plain, growth, size, self._present[colour]))
            else:
                grids.append(integer_grid(window, size, self._bounds[colour][1]))
        return grids

    def _sum(
        self, rows: Tensor, grids: list[QuadratureGrid], enclosed: Tensor
    ) -> tuple[Tensor, Tensor, dict[int, Tensor], dict[int, Peaks]]:
        """The log sums and their errors; and by count or real slot, its log masses and unresolved peaks."""
        integrand = self._integrand
        own = {
            slot: QuadratureGrid(grid.nodes[:, :, place], grid.weights[:, :, place], grid.exact[:, place])
            for grid, slots in zip(grids, integrand.slots_by_colour)
            for place, slot in enumerate(slots)
        }
        tables, probed = integrand.tables(rows, [grid.nodes for grid in grids])
        totals, joints = integrand.elimination.run(tables, [own[slot].weights for slot in sorted(own)])
        errors, masses, cases = torch.zeros_like(totals), {}, MissedPeaks(integrand, own, probed, enclosed)
        for slot, clique, joint in joints if set(self._kinds) != {CATEGORIES} else ():
            cases.see(slot, clique, joint)
            if integrand.kinds[slot] != CATEGORIES:
                joint = joint.movedim(clique.index(slot), 0)
                joint = joint.reshape(len(joint), -1, *totals.shape)
                masses[slot] = joint.logsumexp(1) if joint.shape[1] > 1 else joint[:, 0]
            if integrand.kinds[slot] == REALS:
                errors += roughness(joint.exp()) * integrand.layout.tensor(integrand.present[slot])
        return totals, errors, masses, cases.peaks(masses, math.log(_TAILS * self._tolerance / len(own)))

    def _weigh(self, rows: Tensor, search: _Search, leads: _Leads, index: Tensor, sizes: list[int]) -> _Pass:
        """Make one pass: sum over the grids, then update the windows in `search` and the foci in `leads`."""
        integrand, grids = self._integrand, self._grids(search, leads, index, sizes)
        totals, errors, masses, peaks = self._sum(rows[index], grids, leads.enclosed[index])
        rough, lost = errors > (1 - _TAILS) * self._tolerance, ~totals.isfinite()
        moving, strided, uncertain = (torch.zeros_like(lost) for _ in range(3))
        for slot, found in peaks.items():
            errors = errors + found.total(errors.shape)
            moving.view(-1)[found.owner[found.side != 0]] = True
            # Until these are resolved, no sum can say which part of a window does not matter.
            uncertain.view(-1)[found.owner[(found.side != 0) | (integrand.kinds[slot] == REALS)]] = True
        followed = {
            colour: self._follow(
                colour,
                search.windows[colour].at(index),
                grids[colour],
                torch.stack([masses[slot] for slot in slots], 2),
            )
            for colour, slots in enumerate(integrand.slots_by_colour)
            if self._kinds[colour] != CATEGORIES
        }
        for _, opened, _ in followed.values():
            uncertain |= opened.any(1) & ~leads.enclosed[index]
        for colour, (new, opened, unresolved) in followed.items():
            kind, slots = self._kinds[colour], integrand.slots_by_colour[colour]
            old, grid, present = search.windows[colour].at(index), grids[colour], self._present[colour]
            own = {place: peaks[slot] for place, slot in enumerate(slots) if slot in peaks}
            new = self._holding(colour, new, old, uncertain, own) if peaks else new
            for part, values in zip(search.windows[colour], new):
                part[index] = values
            closer = (
                new.spacing < 0.75 * old.spacing
                if kind == REALS
                else 2 * (new.high - new.low) < old.high - old.low
            )
            for place, found in own.items() if kind == REALS else ():
                moving |= leads.foci[colour].add(index, place, found.only(found.side == 0))
            moving |= (opened | closer & present).any(1)
            lost |= (opened | unresolved).any(1)
            rough |= unresolved.any(1) & (kind == REALS)
            if kind == COUNTS:
                strided |= (~grid.exact & present).any(1)
        # Once the windows have held every case's mode, they may shrink to the cases that matter.
        leads.enclosed[index] |= ~uncertain
        errors = torch.where(lost | strided, torch.inf, errors + _TAILS * self._tolerance * bool(masses))
        return _Pass(totals, errors, rough & ~moving, strided & ~moving)

    def _holding(
        self, colour: int, new: GridWindow, old: GridWindow, uncertain: Tensor, peaks: dict[int, Peaks]
    ) -> GridWindow:
        """The new window, widened to hold the peaks. Where `uncertain`, it keeps all of the old one."""
        low = torch.where(uncertain[:, None], new.low.minimum(old.low), new.low)
        high = torch.where(uncertain[:, None], new.high.maximum(old.high), new.high)
        for place, found in peaks.items():
            below, above = found.extent((old.high - old.low)[:, place])
            low[:, place], high[:, place] = low[:, place].minimum(below), high[:, place].maximum(above)
        if self._kinds[colour] == COUNTS:
            low, high = low.floor().clamp(*self._bounds[colour]), high.ceil().clamp(*self._bounds[colour])
        return new._replace(low=low, high=high)

    def _follow(
        self, colour: int, window: GridWindow, grid: QuadratureGrid, masses: Tensor
    ) -> tuple[GridWindow, Tensor, Tensor]:
        """The next window, and masks of where this one may leave out mass, and where it may hide a mode."""
        real, present, bounds = self._kinds[colour] == REALS, self._present[colour], self._bounds[colour]
        # Low enough that as many nodes again at this mass, at both ends of every slot, would be negligible.
        floor = math.log(_TAILS * self._tolerance / (2 * len(masses) * len(self._integrand.table)))
        empty = ~masses.isfinite().any(0)
        below, above = (end | empty for end in open_ends(masses, floor, grid.crowding))
        if not real:
            below, above = below & (grid.nodes[0] > bounds[0]), above & (grid.nodes[-1] < bounds[1])
        peaks = hidden_peaks(grid, masses, floor) & present
        new = moved(window, grid, masses, peaks, floor - 1, (below, above), real)
        if not real:
            low, high = (
                torch.where(empty & ~below, bounds[0], new.low),
                torch.where(empty & ~above, bounds[1], new.high),
            )
            new = new._replace(low=low.clamp(*bounds), high=high.clamp(*bounds))
        return (
            GridWindow(*[torch.where(present, *pair) for pair in zip(new, window)]),
            (below | above) & present,
            peaks.any(0),
        )

    def _settle(self, draws: Tensor, start: _Search) -> tuple[Tensor, Tensor, _Search]:
        """Refine from `start`. Returns these draws' log sums, their errors, and their final grids."""
        integrand, rows = self._integrand, self._integrand.reading.rows(draws)
        same = torch.zeros(len(rows), dtype=torch.long, device=rows.device)
        search = _Search(
            [window.at(same) for window in start.windows], start.levels[same], start.integers[same]
        )
        totals, errors = (
            rows.new_full((len(rows), integrand.units), fill) for fill in (torch.nan, torch.inf)
        )
        foci = [Foci(window.low.new_ones(0, 3, *window.low.shape)) for window in search.windows]
        leads = _Leads(foci, torch.zeros_like(totals, dtype=torch.bool))
        going = torch.ones_like(same, dtype=torch.bool)
        for turn in range(1, _ROUNDS + 1):
            levels = search.levels.clone()
            for level in levels[going].unique():
                pending = (going & (levels == level)).nonzero()[:, 0]
                sizes = self._sizes(search, pending, leads)
                batch = min(
                    4 * AT_ONCE // max(integrand.work(sizes), 1), 4 * AT_ONCE // integrand.numbers(sizes)
                )
                for index in pending.split(max(batch, 1)):
                    sizes = self._sizes(search, index, leads)
                    if max(sizes) > _MOST_NODES or not integrand.fits(sizes):
                        going[index] = False
                        continue
                    found = self._weigh(rows, search, leads, index, sizes)
                    better = (found.errors < errors[index]) & (errors[index] > self._tolerance)
                    totals[index] = torch.where(better, found.totals, totals[index])
                    errors[index] = torch.where(better, found.errors, errors[index])
                    failing = errors[index] > self._tolerance
                    going[index] = failing.any(1)
                    # Windows that keep moving may be misled by too coarse a grid.
                    stuck = turn % _PATIENCE == 0 and turn > _PATIENCE
                    search.levels[index] += (failing & (found.needs_nodes | stuck)).any(1) & (
                        REALS in self._kinds
                    )
                    more = (failing & (found.needs_integers | stuck)).any(1)
                    search.integers[index] *= 1 + more
            if not going.any():
                break
        self._refuse_hopeless(errors)
        return totals, errors, search

    def _refuse_hopeless(self, errors: Tensor) -> None:
        if len(failed := (~(errors < _HOPELESS)).nonzero()):
            integrand, unit = self._integrand, failed[0, 1]
            raise ModelError(
                f"The sum over {name_some(integrand.sites)} does not settle for unit {int(unit)} of "
                f"'{integrand.name}' on any grid that fits in memory. Its prior may be flat or masked, its "
                "tail too heavy, or its latents too many or too tightly tied. Give it a proper prior, name "
                "fewer sites in `latents`, or use `log_likelihood=True`."
            )

    def _hull(self, search: _Search) -> _Search:
        """One starting grid for all draws: a window that covers theirs, with median centre and level."""
        windows = []
        for low, high, centre, scale in search.windows:
            middle = median(centre, 0, keepdim=True)
            spread = median(scale + (centre - middle).abs(), 0, keepdim=True)
            windows.append(GridWindow(low.amin(0, keepdim=True), high.amax(0, keepdim=True), middle, spread))
        return _Search(windows, search.levels.median()[None], search.integers.median()[None])

    def run(self) -> tuple[Tensor, float]:
        """The log sums `[draw, unit]`, and the largest of their estimated errors."""
        integrand, count = self._integrand, self._integrand.reading.count
        windows = [self._first_window(colour) for colour in range(len(self._kinds))]
        start = _Search(windows, *map(integrand.layout.tensor, (np.array([0]), np.array([_INTEGERS]))))
        draws = torch.arange(count, device="cpu")
        if count > 2 * _PILOTS:
            start = self._hull(self._settle(draws[:: count // _PILOTS], start)[2])
            self._tell_if_long(count * integrand.work(self._sizes(start, draws[:1])) / _SPEED)
        totals, worst = torch.empty(count, integrand.units, dtype=torch.float64, device="cpu"), 0.0
        for block in draws.split(max(1, min(_BLOCK, AT_ONCE // integrand.table.size))):
            found, errors, _ = self._settle(block, start)
            totals[block], worst = found.cpu(), max(worst, float(errors.max()))
        return totals, worst

    def _tell_if_long(self, seconds: float) -> None:
        if seconds > _LONG:
            warnings.warn(
                f"Integrating {name_some(self._integrand.sites)} out of '{self._integrand.name}' may take "
                f"{seconds / 60:.0f} minutes or more. Fewer draws, or fewer sites in `latents`, are quicker.",
                RuntimeWarning,
                stacklevel=1,
            )
