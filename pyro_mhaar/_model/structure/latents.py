"""A group of latents as tensor functions: the log factors of all candidates at all steps, in one batch."""

import copy
import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.density.fast import RecordedModel, cost_of
from pyro_mhaar._model.program.assembly import Bindings, Flat, Sum
from pyro_mhaar._model.program.graph import Input, Node
from pyro_mhaar._model.program.operations import pick
from pyro_mhaar._model.program.staging import EAGER
from pyro_mhaar._model.program.tape import Tape

from .grouping import LatentGroup
from .steps.carried import CarriedSteps
from .steps.lookahead import Lookahead
from .steps.markov import MarkovSteps
from .steps.splitting import Splitter
from .steps.timeline import Timeline, Unsupported


def _filled(units: np.ndarray) -> np.ndarray:
    """The unit of each element, flattened, with one assigned to those that read none, as under a mask.

    Any unit would be correct. That of the element's row keeps the sum regular.
    """
    for axis in range(units.ndim) if units.min(initial=0) < 0 else ():
        rows = units.max(axis, keepdims=True)
        if ((units == rows) | (units < 0)).all():
            units = np.broadcast_to(rows, units.shape)
    return np.maximum(units, 0).ravel()


def combinations(widths: Sequence[int], like: Tensor) -> Tensor:
    """Every integer vector below `widths`: `[candidate, coordinate, 1]`, the last coordinate fastest."""
    offsets = torch.cartesian_prod(*[torch.arange(width) for width in widths]).to(like)
    return offsets.reshape(math.prod(widths), -1, 1)


def log_factors_by(tape: Tape, states: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """`Latents.log_factors`, computed by the given tape."""
    flat = values.flatten(-2)
    rest, single, *pair = tape(states[:, :, None, None], flat[:, :, None], flat[:, :, :, None])
    return rest[:, :, 0, 0, 0], single[:, :, 0], pair[0] if pair else None


class Latents:
    """The views of a `LatentGroup` that samplers use.

    Values have the shape `[..., coordinate, unit]`, where unit = step * series count + series.
    """

    #: If it has only the values `within` windows, the group that has them all.
    whole: "Latents | None" = None

    def __init__(self, model: RecordedModel, group: LatentGroup, params: Sequence[str]) -> None:
        self._place(model, group, params)
        layout = model.layout
        self._timeline = timeline = Timeline(model, group)
        labels = np.full(layout.size, -1)
        labels[layout.coordinates(params)] = 0
        reads = [model.per_term(end) for end in (*model.reach(timeline.unit_labels), model.reach(labels)[1])]
        #: The terms that read the group, with the first and last unit that each element reads.
        self._terms: dict[tuple, tuple[Node, np.ndarray, np.ndarray]] = {}
        self._rest: dict[tuple, Node] = {}
        for (key, node), low, high, param in zip(model.nodes.items(), *reads):
            if high.max(initial=-1) >= 0:
                self._terms[key] = node, low, high
            elif param.max(initial=-1) >= 0:
                self._rest[key] = node
        self._markov: dict[bool, MarkovSteps] = {}
        self._carried: dict[tuple[bool, bool], CarriedSteps] = {}
        if self.kind != "carried":
            self._tape = self._build(soft=False)
        elif not self.looks_ahead:
            self.carried()

    def _place(self, model: RecordedModel, group: LatentGroup, params: Sequence[str]) -> None:
        """Notes where the group lies in the state, and the values that it can take."""
        self.model, self.group, layout = model, group, model.layout
        self.kind, self.names, self._params = group.kind, group.names, params
        self.dimension, self.steps, self.series = group.table.shape
        self.units = self.steps * self.series
        table = group.table.reshape(self.dimension, self.units)
        self.index = layout.tensor(table.ravel())
        self.present = layout.tensor(table != layout.size - 1)
        #: Whether the model has latents outside this group.
        self.beside_others = group.size + len(layout.coordinates(params)) < layout.size - 1
        self.padded = group.filled < 1
        self.discrete, self.categorical = (
            layout.tensor(layout.discrete[table]),
            layout.tensor(layout.categorical[table]),
        )
        self.has_discrete, self.has_categorical = (
            layout.discrete[table].any(),
            layout.categorical[table].any(),
        )
        self.all_discrete = layout.discrete[table].sum() == group.size
        self.all_categorical = layout.categorical[table].sum() == group.size
        self.low, self.high = layout.tensor(layout.low[table]), layout.tensor(layout.high[table])
        #: For each coordinate, the most categories that it has in any unit where it is categorical.
        self.category_counts = tuple(
            np.where(layout.categorical[table], layout.high[table] - layout.low[table] + 1, 1)
            .max(1)
            .astype(int)
            .tolist()
        )
        #: Whether the prior can propose every value that the posterior allows.
        self.covered = all(model.latents[name].mask is None for name in self.names)

    def read(self, states: Tensor) -> Tensor:
        return pick(states, self.index).unflatten(-1, (self.dimension, self.units))

    def write(self, states: Tensor, values: Tensor) -> Tensor:
        if self.padded:
            values = torch.where(self.present, values, 0.0)
        return states.scatter(-1, self.index.expand(*states.shape[:-1], -1), values.flatten(-2))

    def within(self, starts: Tensor, widths: tuple[int, ...]) -> "Latents":
        """A discrete group whose categories are only the values in a window from each of `starts`."""
        windowed = copy.copy(self)
        windowed.low, windowed.high = starts, starts + starts.new_tensor(widths)[:, None] - 1
        windowed.category_counts, windowed.all_categorical, windowed.whole = widths, True, self
        return windowed

    def all_values(self) -> Tensor:
        """Every combination of categories, `[candidate, coordinate, unit]`, the last coordinate fastest."""
        low = torch.where(self.present, self.low, 0.0)
        return low + combinations(self.category_counts, low)

    def contains(self, states: Tensor) -> Tensor:
        """Whether all of each state's values are between `low` and `high`."""
        values = self.read(states).round()
        return ((values >= self.low) & (values <= self.high) | ~self.present).flatten(-2).all(-1)

    def _build(self, soft: bool, whole: bool = False) -> Tape:
        size = self.dimension * self.units
        return self.model.tape(*self.sums(whole), size, size, soft=soft)

    def sums(self, whole: bool) -> tuple[list[Sum], Bindings]:
        """The outputs and bindings of the tape for `log_factors`.

        Input 1 has the candidates, and input 2 those of the step before.
        """
        timeline = self._timeline
        bindings = {leaf: (1, timeline.place(leaf)) for leaves in timeline.leaves for leaf in leaves}
        earlier = {leaf: Node(Input(), (), leaf.shape, leaf.dtype) for leaf in bindings}
        bindings |= {earlier[leaf]: (2, place) for leaf, (_, place) in bindings.items()}
        single, pair, splitter = Sum([], [], self.units), Sum([], [], self.units), Splitter(timeline)
        for node, low, high in self._terms.values():
            if (low == high).all():
                single.add(node, _filled(high.reshape(node.shape)))
                continue
            for time, piece, series in splitter.pieces(node, high):
                before = {leaf: earlier[leaf] for leaf in timeline.leaves[time - 1]} if time else {}
                pair.add(timeline.substitute([piece], before)[0], time * self.series + series)
        others = [node for key, node in self.model.nodes.items() if key not in self._terms]
        outputs = [Sum(others if whole else list(self._rest.values())), single] + [pair] * (self.steps > 1)
        return outputs, bindings

    @functools.cached_property
    def _soft_tape(self) -> Tape:
        return self._build(soft=True)

    @functools.cached_property
    def _whole_tape(self) -> Tape:
        if self.whole:
            return self.whole._whole_tape
        if len(self._terms) + len(self._rest) == len(self.model.nodes):
            return self._tape
        with EAGER.set():
            return self._build(soft=False, whole=True)

    @property
    def built_whole(self) -> bool:
        return "_whole_tape" in vars(self)

    @property
    def cost(self) -> tuple[float, float]:
        return cost_of(self._tape)

    def log_factors(
        self, states: Tensor, values: Tensor, soft: bool = False, whole: bool = False
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Log-density terms at `states` `[chain, point, :]` of `values` `[chain, point, candidate, :, :]`.

        Returns those that read the parameters alone, `[chain, point]`; those that read one unit,
        `[chain, point, candidate, unit]`; and for a chain those that read the step before too,
        `[chain, point, candidate before, candidate, unit]`. Any may hold NaN, or a size of 1 to broadcast.
        For the `whole` density, the first has the terms that read only other groups too.
        """
        tape = self._soft_tape if soft else self._whole_tape if whole else self._tape
        return log_factors_by(tape, states, values)

    @functools.cached_property
    def _prior_moments(self) -> tuple[Tape, Tensor] | None:
        timeline, graph = self._timeline, self.model.graph
        sites = [self.model.latents[name] for name in self.names]
        found = [
            (
                site.unconstrained,
                graph.expand(site.location, site.unconstrained.shape),
                graph.expand(site.scale, site.unconstrained.shape),
            )
            for site in sites
            if site.location
            and site.scale
            and not timeline.span(site.location)
            and not timeline.span(site.scale)
        ]
        if not found or self.steps > 1:
            return None
        size, places = self.dimension * self.units, [timeline.place(leaf) for leaf, _, _ in found]
        known = self.model.layout.tensor(np.isin(np.arange(size), np.concatenate(places)))
        outputs: list[Flat | Sum] = [Sum([row[i] for row in found], places, size) for i in (1, 2)]
        return self.model.tape(outputs), known.reshape(self.dimension, self.units)

    @property
    def has_prior_moments(self) -> bool:
        return self._prior_moments is not None

    def prior_moments(self, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The prior's location and scale `[..., coordinate, unit]`, and a mask of where they are known."""
        assert self._prior_moments is not None
        tape, known = self._prior_moments
        location, scale = (part.unflatten(-1, known.shape) for part in tape(states))
        return location, scale, known

    def markov(self, guided: bool = False) -> MarkovSteps:
        """The steps of conditional SMC, which propose from the prior, or from the guide if `guided`."""
        if guided not in self._markov:
            self._markov[guided] = MarkovSteps(self._timeline, self._terms, guided)
        return self._markov[guided]

    def carried(self, soft: bool = False, ahead: bool = False) -> CarriedSteps:
        """The steps of a particle filter, which propose from the prior or look `ahead` at the data."""
        if (soft, ahead) not in self._carried:
            proposals = self.lookahead.proposals if ahead else self._timeline.proposals(guided=False)
            self._carried[soft, ahead] = CarriedSteps(
                self._timeline, self._terms, self._rest, proposals, soft
            )
        return self._carried[soft, ahead]

    @functools.cached_property
    def as_units(self) -> "Latents":
        """The same coordinates in the same order, with each whole series as one unit."""
        table = self.group.table.reshape(-1, 1, self.series)
        with torch.inference_mode(False), torch.no_grad():
            return Latents(
                self.model,
                LatentGroup("independent", dict.fromkeys(self.names, 0), table, self.group.size),
                self._params,
            )

    @functools.cached_property
    def lookahead(self) -> Lookahead:
        return Lookahead(self._timeline)

    @functools.cached_property
    def looks_ahead(self) -> bool:
        """Whether a particle filter can use each step's observation in its proposals."""
        try:
            return self.covered and self.lookahead.looks and bool(self.carried(ahead=True))
        except Unsupported:
            return False

    def markov_obstacle(self, guided: bool = False) -> str | None:
        """Why candidates cannot be drawn from the prior or the guide, if they cannot."""
        try:
            self.markov(guided)
        except Unsupported as cause:
            return str(cause)
        return None

    def filter_obstacle(self) -> str | None:
        """Why the density cannot be split into the group's prior and a weight, if it cannot."""
        if not self.covered:
            return "their prior is masked"
        try:
            self.carried(ahead=self.steps > 1 and self.looks_ahead)
        except Unsupported as cause:
            return str(cause)
        return None

    @property
    def built_markov(self) -> list[MarkovSteps]:
        return list(self._markov.values())

    @property
    def built_carried(self) -> list[CarriedSteps]:
        return [steps for (soft, _), steps in self._carried.items() if not soft]

    @property
    def cost_of_views(self) -> float:
        """Rough microseconds to evaluate a few states in every view that has been built."""
        loops = [steps.cost for steps in self._markov.values()] + [
            steps.cost for steps in self._carried.values()
        ]
        costs = [(2 * fixed + 150 * self.steps, each) for fixed, each in loops]
        costs += [self.cost] if self.kind != "carried" else []
        return sum(500 + fixed + 30 * each for fixed, each in costs)

    @functools.cached_property
    def _prior(self) -> Tape:
        proposals = [self.model.latents[name].proposal for name in self.names]
        return self.model.tape(
            [Sum([node for proposal in proposals if proposal for node in proposal.density])]
        )

    def log_prior(self, states: Tensor) -> Tensor:
        """The log prior density of the group given the other sites. All its sites must have samplers."""
        return self._prior(states)[0][..., 0]

    @property
    def guide_covers(self) -> bool:
        """Whether the guide is known to be able to propose every value that the model allows."""
        return all(proposal.covers for name in self.names if (proposal := self.model.guided.get(name)))
