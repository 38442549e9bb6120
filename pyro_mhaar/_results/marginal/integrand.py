"""Evaluates the units' log-density terms on a grid, as tables over the few slots that each depends on.

Slots are graph-coloured: those of one colour share no term, and so can share one axis of the grid. A Markov
chain of any length then needs two axes, and one run of a tape evaluates all steps of all units.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._model.density.fast import as_log_density
from pyro_mhaar._model.factors.arrays import distinct_rows, rank_within
from pyro_mhaar._model.factors.buckets import Scope
from pyro_mhaar._model.factors.colouring import colours
from pyro_mhaar._model.program.assembly import Flat, Sum, build_tape
from pyro_mhaar._model.program.graph import Input, Node
from pyro_mhaar._results.recorded import AT_ONCE, Reading

from .grid_sums import GridSum
from .links import Links
from .mixtures import parts_of
from .units import Units

#: A categorical slot. Its values have no order, so all are enumerated.
CATEGORIES = "categories"
#: An ordered integer slot, which is summed over a window of its values.
COUNTS = "counts"
#: A continuous slot, which is integrated by the trapezoid rule.
REALS = "reals"
_KINDS = CATEGORIES, COUNTS, REALS
#: The most entries in the tables of one draw, or in one slice of its grid. It bounds memory.
MOST_NUMBERS = 1 << 24
# The most latent coordinates in one unit. Set-up and elimination loop over them in Python.
_MOST_SLOTS = 2000
# The most axes of the grid, whose size grows exponentially with them.
_MOST_COLOURS = 20
# The nodes assumed for a count or a real before its grid is known, to order the elimination and to check that
# it fits in memory.
_USUAL_NODES = 20


class Probe(NamedTuple):
    """Elements of `mixtures.Parts` that depend on the same slots, all in the clique of slot `within`."""

    is_threshold: bool
    scope: Scope
    within: int


class Integrand:
    """The joint density of the units' latents and data. Without `data`, the latents' prior alone."""

    def __init__(
        self, links: Links, units: Units, latents: list[str], draws: Mapping[str, Tensor], data: bool = True
    ) -> None:
        self._links, self.layout, self.name, self.units = links, links.layout, units.name, units.size
        #: The sites that these units have coordinates of.
        self.sites = units.sites_among(latents, self.layout)
        self._arrange(units.of_coordinate)
        unit_of = units.of_element if data else np.where(links.is_data, -1, units.of_element)
        self._scopes, scope_of = self._find_scopes(unit_of >= 0, lambda own: links.reach(own)[1])
        self._colour()
        spans = np.where(self.present, self.layout.high[self.table] - self.layout.low[self.table] + 1, 1).max(
            1
        )
        usual = [int(span) if kind == CATEGORIES else _USUAL_NODES for span, kind in zip(spans, self.kinds)]
        self.elimination = GridSum(self._scopes, usual)
        self._elements = int((unit_of >= 0).sum())
        if len(self.slots_by_colour) > _MOST_COLOURS or not self.fits(
            [max(usual[i] for i in slots) for slots in self.slots_by_colour]
        ):
            raise self.too_wide()
        self._build(unit_of, scope_of, latents, draws)

    def too_wide(self) -> ModelError:
        return ModelError(
            f"The latents {name_some(self.sites)} cannot be integrated out of '{self.name}': a unit has "
            f"{len(self.table)} of them, and a grid over those that are tied together is too large. Name "
            "fewer sites in `latents`, write a series so that each state is a site that reads only the one "
            "before, or use `log_likelihood=True`."
        )

    def _arrange(self, unit_of: np.ndarray) -> None:
        """Fill `table` `[slot, unit]` with coordinates, or the layout's scratch one where there is none."""
        tables, self.kinds = [], list[str]()
        for family in self._links.families(self.sites):
            own = self.layout.coordinates(family)
            own = own[unit_of[own] >= 0]
            ranks = rank_within(unit_of[own])
            tables.append(np.full((ranks.max() + 1, self.units), self.layout.size - 1))
            tables[-1][ranks, unit_of[own]] = own
            kind = (
                CATEGORIES
                if self.layout.categorical[own].all()
                else COUNTS
                if self.layout.discrete[own[0]]
                else REALS
            )
            self.kinds += [kind] * len(tables[-1])
        self.table = np.concatenate(tables)
        self.present = self.table < self.layout.size - 1
        if len(self.table) > _MOST_SLOTS:
            raise self.too_wide()

    def _find_scopes(
        self, used: np.ndarray, reach: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[list[Scope], np.ndarray]:
        """The distinct scopes of the `used` elements, and each element's index among them, or -1."""
        scopes: list[Scope] = [()]
        numbers = np.zeros(len(used), dtype=int)
        for slot, (row, present) in enumerate(zip(self.table, self.present)):
            reads = used & (reach(row[present]) >= 0)
            before, which = np.unique(numbers[reads], return_inverse=True)
            numbers[reads] = len(scopes) + which
            scopes += [(*scopes[i], slot) for i in before]
        found, numbers[used] = np.unique(numbers[used], return_inverse=True)
        return [scopes[i] for i in found], np.where(used, numbers, -1)

    def _colour(self) -> None:
        """Colour the slots, so that those of one colour are of one kind and share no term."""
        pairs = [(number, slot) for number, scope in enumerate(self._scopes) for slot in scope]
        scope, slot = np.array(pairs, np.int64).reshape(-1, 2).T
        kinds = np.unique(self.kinds, return_inverse=True)[1]
        found = colours(scope * len(_KINDS) + kinds[slot], slot, len(kinds)) * len(_KINDS) + kinds
        self.colours: list[int] = distinct_rows(found[:, None])[1].tolist()
        #: The slots of each colour.
        self.slots_by_colour = [
            np.flatnonzero(np.equal(self.colours, colour)).tolist() for colour in range(max(self.colours) + 1)
        ]

    def _build(
        self, unit_of: np.ndarray, scope_of: np.ndarray, latents: list[str], draws: Mapping[str, Tensor]
    ) -> None:
        """Build the tape that evaluates all tables and probes."""
        links, model = self._links, self._links.model
        # An output for each set of colours keeps a table from being spread over the whole grid.
        by_colours, self._places = defaultdict(list), []
        for number, scope in enumerate(self._scopes):
            by_colours[key := frozenset(self.colours[slot] for slot in scope)].append(number)
            self._places.append((list(by_colours).index(key), len(by_colours[key]) - 1))
        outputs = [Sum([], [], len(members) * self.units) for members in by_colours.values()]
        output_of, row_of = np.array([*self._places, (-1, 0)])[scope_of].T
        bindings, mixed = self._bind([*latents, *links.idle])
        used = np.unique(links.term_of[scope_of >= 0])
        for term, node in zip(used, model.graph.substitute([links.nodes[term] for term in used], mixed)):
            span = slice(links.ends[term], links.ends[term + 1])
            for number in np.setdiff1d(output_of[span], [-1]):
                own = np.flatnonzero(output_of[span] == number)
                outputs[number].add(
                    model.graph.take(node, own), row_of[span][own] * self.units + unit_of[span][own]
                )
        #: In the tape's outputs, those of the probes follow those of the terms.
        self.probes: list[Probe] = []
        if set(self.kinds) != {CATEGORIES}:
            parts = parts_of(model.graph, [links.nodes[term] for term in used])
            outputs += self._probe(parts.responsibilities, False, mixed)
            outputs += self._probe(parts.thresholds, True, mixed) if REALS in self.kinds else []
        self.reading = Reading(
            model, [node for out in outputs for node in out.nodes], draws, {*latents, *links.idle}
        )
        if self.reading.lacking:
            raise ModelError(
                f"The likelihood of '{self.name}' cannot be computed from the draws of "
                f"{name_some(self.reading.lacking)}, since the model reads a sampled value into Python. Use "
                "tensor operations such as `torch.where` there, or `log_likelihood=True`."
            )
        sizes = [self.reading.size, *[len(slots) * self.units for slots in self.slots_by_colour]]
        self.tape = build_tape(outputs, self.reading.bindings | bindings, sizes, self.layout.device)

    def _probe(self, nodes: list[Node], is_threshold: bool, mixed: dict[Node, Node]) -> list[Sum]:
        """Add probes for the elements that depend on one unit. Returns an output `[row * unit]` for each."""
        if not nodes:
            return []
        model = self._links.model
        tape, outputs = model.tape([Flat(nodes)]), []

        def reach(coordinates: np.ndarray, labels: np.ndarray | int = 0) -> tuple[np.ndarray, np.ndarray]:
            full = np.full(self.layout.size, -1)
            full[coordinates] = labels
            return tape.reach(full)

        least, unit_of = reach(self.table[self.present], self.present.nonzero()[1])
        scopes, scope_of = self._find_scopes((unit_of >= 0) & (least == unit_of), lambda own: reach(own)[1])
        ends, nodes = np.cumsum([0] + [node.size for node in nodes]), model.graph.substitute(nodes, mixed)
        for number, scope in enumerate(scopes):
            kinds, within = [self.kinds[slot] for slot in scope], self.elimination.slot_over(scope)
            # Between two reals, a threshold has no fixed place on either's grid.
            if within is None or (kinds.count(REALS) != 1 if is_threshold else set(kinds) == {CATEGORIES}):
                continue
            own = np.flatnonzero(scope_of == number)
            rows, source = rank_within(unit_of[own]), np.searchsorted(ends, own, side="right") - 1
            outputs.append(Sum([], [], (int(rows.max()) + 1) * self.units))
            for i in np.unique(source):
                taken = model.graph.take(nodes[i], own[source == i] - ends[i])
                outputs[-1].add(taken, (rows * self.units + unit_of[own])[source == i])
            self.probes.append(Probe(is_threshold, scope, within))
            self._elements += len(own)
        return outputs

    def _bind(self, names: list[str]) -> tuple[dict[Node, tuple[int, np.ndarray]], dict[Node, Node]]:
        """Bind the latents to the tape's inputs, one input for each colour.

        Returns the bindings, and for each site of several colours a replacement node joined from its parts.
        """
        model = self._links.model
        colour_of, place_of = np.full(self.layout.size, -1), np.zeros(self.layout.size, dtype=int)
        for colour, slots in enumerate(self.slots_by_colour):
            colour_of[self.table[slots]] = colour
            place_of[self.table[slots].ravel()] = np.arange(len(slots) * self.units)
        bindings, mixed = {}, {}
        for name in names:
            leaf, own = model.latents[name].unconstrained, self.layout.sites[name].coordinates
            # No element that is used reads a coordinate outside the table, so any value will do there.
            colours = np.where(colour_of[own] < 0, colour_of[own].max(initial=0), colour_of[own])
            if len(found := np.unique(colours)) <= 1:
                bindings[leaf] = 1 + int(colours.max(initial=0)), place_of[own]
                continue
            parts = [Node(Input(), (), (int((colours == colour).sum()),), leaf.dtype) for colour in found]
            bindings |= {
                part: (1 + int(colour), place_of[own[colours == colour]])
                for part, colour in zip(parts, found)
            }
            back = np.argsort(np.argsort(colours, kind="stable"))
            mixed[leaf] = model.graph.take(model.graph.join(parts), back.reshape(leaf.shape))
        return bindings, mixed

    def numbers(self, sizes: Sequence[int]) -> int:
        """The number of entries in memory for one draw, with `sizes` nodes for each colour."""
        tables = self.units * self.elimination.size([sizes[colour] for colour in self.colours])
        return max(tables, self._elements * math.prod(sizes) // max(sizes))

    def fits(self, sizes: Sequence[int]) -> bool:
        return self.numbers(sizes) <= MOST_NUMBERS

    def work(self, sizes: Sequence[int]) -> int:
        """The number of density elements evaluated for one draw, with `sizes` nodes for each colour."""
        return self._elements * math.prod(sizes)

    def tables(self, rows: Tensor, nodes: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        """A table for each scope, and one with a leading axis of rows for each probe.

        Each colour's `nodes` are `[node, draw, slot, unit]`.
        """
        count, sizes = len(nodes), [len(each) for each in nodes]
        inputs = [rows[(None,) * count]]
        for colour, each in enumerate(nodes):
            inputs.append(each.flatten(2)[(None,) * colour + (slice(None),) + (None,) * (count - colour - 1)])
        long = sizes.index(max(sizes))
        length = max(1, 4 * AT_ONCE * sizes[long] // max(len(rows) * self.work(sizes), 1))
        pieces = [
            self.tape(*inputs[: long + 1], part, *inputs[long + 2 :])
            for part in inputs[long + 1].split(length, long)
        ]
        outputs = []
        for parts in zip(*pieces):
            # Slices of one node look alike whether or not the output depends on them.
            whole = parts[0] if len(parts) == 1 or parts[0].shape[long] < length else torch.cat(parts, long)
            outputs.append(as_log_density(whole).unflatten(-1, (-1, self.units)))

        def over(scope: Scope, output: Tensor) -> Tensor:
            colours = [self.colours[slot] for slot in scope]
            table = output.expand(*sizes, len(rows), -1, -1)
            table = table[tuple(slice(None) if colour in colours else 0 for colour in range(count))]
            return table.permute(-2, *[sorted(colours).index(colour) for colour in colours], -3, -1)

        tables = [over(scope, outputs[i])[row] for scope, (i, row) in zip(self._scopes, self._places)]
        probed = outputs[len(outputs) - len(self.probes) :]
        return tables, [over(probe.scope, output) for probe, output in zip(self.probes, probed)]
