"""Splits the posterior of each count or real latent into cases, and searches each for missed peaks.

A case is one value of the categorical and count latents that share a clique with the latent, or one component
of a mixture that depends on it. Other real latents are summed out.
"""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_mhaar._model.factors.buckets import Scope

from .grids import QuadratureGrid
from .integrand import CATEGORIES, COUNTS, REALS, Integrand
from .peaks import Peaks, at_thresholds, between_nodes, beyond_nodes, joined, on_flanks

# The fewest nodes on which peaks are sought. Four give two curvatures, and so show whether it grows or
# shrinks.
_FEWEST_NODES = 4
# Refinement at a threshold stops once the gap there is this share of the widest gap. It trades nodes for
# accuracy at a jump in the density.
_FINEST = 1e-6


class MissedPeaks:
    """Collects the possibly missed peaks over one pass of the elimination.

    `grids` has each slot's grid, without the slot axis. `probed` has the tables of the integrand's probes.
    Where `enclosed` `[draw, unit]` is true, peaks beyond the grids are ignored.
    """

    def __init__(
        self,
        integrand: Integrand,
        grids: dict[int, QuadratureGrid],
        probed: Sequence[Tensor],
        enclosed: Tensor,
    ) -> None:
        self._integrand, self._kinds, self._grids = integrand, integrand.kinds, grids
        self._enclosed = enclosed.flatten()
        self._probes, self._thresholds = defaultdict(list), defaultdict(list)
        for probe, table in zip(integrand.probes, probed):
            if probe.is_threshold:
                (axis,) = (axis for axis, slot in enumerate(probe.scope) if self._kinds[slot] == REALS)
                self._thresholds[probe.scope[axis]].append(_by_node(table, axis + 1))
            else:
                self._probes[probe.within].append((probe.scope, table))
        self._peaks: dict[int, list[Peaks]] = defaultdict(list)
        self._unseen: dict[int, Tensor] = {}

    def see(self, slot: int, clique: Scope, joint: Tensor) -> None:
        """Search `joint`, the posterior log-probabilities over the clique of `slot`, for peaks."""
        self._split(clique, joint[None], mixture=False)
        for scope, responsibilities in self._probes[slot]:
            others = [axis for axis, each in enumerate(clique) if each not in scope]
            self._split(
                scope, responsibilities + (joint.logsumexp(others) if others else joint), mixture=True
            )

    def _split(self, scope: Scope, table: Tensor, mixture: bool) -> None:
        """Find the peaks along each count or real slot of `table` `[component, *node, draw, unit]`."""
        for axis, slot in enumerate(scope, 1):
            grid = self._grids[slot]
            reals = [i for i, other in enumerate(scope, 1) if other != slot and self._kinds[other] == REALS]
            single = not mixture and len(reals) == len(scope) - 1
            if single or self._kinds[slot] == CATEGORIES or len(grid.nodes) < _FEWEST_NODES:
                continue
            masses = _by_node(table.logsumexp(reals, keepdim=True) if reals else table, axis)
            nodes, weights = grid.nodes.flatten(1), grid.weights.flatten(1)
            self._peaks[slot] += [beyond_nodes(nodes, weights, masses, side) for side in (-1, 1)]
            if not grid.exact.all():
                found = joined([find(nodes, weights, masses) for find in (between_nodes, on_flanks)])
                self._peaks[slot].append(found.only(~grid.exact.flatten()[found.owner]))
            if slot in self._thresholds:
                self._unseen[slot] = masses.amax(0).isneginf().any(0) | self._unseen.get(slot, False)

    def peaks(self, masses: dict[int, Tensor], floor: float) -> dict[int, Peaks]:
        """Each slot's peaks whose log mass may exceed `floor`. `masses` are `[node, draw, unit]`."""
        for slot, tables in self._thresholds.items():
            nodes, own = self._grids[slot].nodes.flatten(1), masses[slot].flatten(1)
            unseen = ~own.isfinite().any(0) | self._unseen.get(slot, False)
            finest = _FINEST * nodes.diff(dim=0).amax(0)
            self._peaks[slot].append(at_thresholds(nodes, own, torch.cat(tables, 1), unseen, finest))
        found = {slot: self._possible(slot, joined(lists)) for slot, lists in self._peaks.items()}
        # A case that is narrow in several latents is underestimated in all at once, so add the others' rises.
        highest = {
            slot: peaks.rise.new_zeros(masses[slot][0].numel()).scatter_reduce(
                0, peaks.owner, peaks.rise, "amax"
            )
            for slot, peaks in found.items()
        }
        if not highest:
            return {}
        rises, kept = torch.stack(list(highest.values())), {}
        padded = torch.nn.functional.pad(rises, (0, 0, 1, 1))
        elsewhere = padded.cumsum(0)[:-2] + padded.flip(0).cumsum(0).flip(0)[2:]
        for (slot, peaks), more in zip(found.items(), elsewhere):
            peaks = peaks._replace(rise=peaks.rise + more[peaks.owner])
            kept[slot] = peaks.only(peaks.mass + peaks.rise > floor)
        return kept

    def _possible(self, slot: int, peaks: Peaks) -> Peaks:
        """The peaks, less those of units that lack the slot or are enclosed, or beyond a count's bounds."""
        layout, table = self._integrand.layout, self._integrand.table[slot]
        unit = peaks.owner % self._integrand.units
        kept = layout.tensor(self._integrand.present[slot])[unit]
        kept &= (peaks.side == 0) | ~self._enclosed[peaks.owner]
        if self._kinds[slot] == COUNTS:
            ends = self._grids[slot].nodes.flatten(1)[[0, -1]][:, peaks.owner]
            kept &= (peaks.side >= 0) | (ends[0] > layout.tensor(layout.low[table])[unit])
            kept &= (peaks.side <= 0) | (ends[-1] < layout.tensor(layout.high[table])[unit])
        return peaks.only(kept)


def _by_node(table: Tensor, axis: int) -> Tensor:
    """The table as `[node, case, draw * unit]`, with the nodes of the slot on `axis`."""
    return table.movedim(axis, 0).reshape(table.shape[axis], -1, table.shape[-2] * table.shape[-1])
