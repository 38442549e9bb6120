"""The log-density of a recorded model as a batched function, and the coordinates that each term reads."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.program.assembly import Bindings, Flat, Sum, build_tape
from pyro_mhaar._model.program.graph import Const, Node, ancestors
from pyro_mhaar._model.program.hoisting import hoisted
from pyro_mhaar._model.program.operations import Mapped
from pyro_mhaar._model.program.staging import EAGER
from pyro_mhaar._model.program.tape import Tape
from pyro_mhaar._model.record.model_run import ModelRun, SiteProposal
from pyro_mhaar._model.sites.layout import AsWritten, Layout

# Most masked sites to test one by one in `restore_idle_priors`. Each test is a pass over the whole tape.
_MASKED_SITES_TRIED = 50
# The cost of a `Mapped` operation, in ordinary operations. Most of it is the overhead of batching.
_MAPPED = 30


def as_log_density(total: Tensor) -> Tensor:
    """`total` with NaN and infinite values replaced by -inf, that is by zero density."""
    return total.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def cost_of(*tapes: Tape, each: float | None = None) -> tuple[float, float]:
    """Rough microseconds to run the tapes in turn in eager torch, for one call and for each batch element.

    `each` overrides the second. It counts operations, because timing them would make runs irreproducible.
    """
    mapped = sum(kind.count for tape in tapes for kind in tape.specimens if isinstance(kind.run, Mapped))
    steps, work = sum(map(len, tapes)) + _MAPPED * mapped, sum(tape.work for tape in tapes)
    return 3.0 * steps, 0.001 * work if each is None else each


class RecordedModel(AsWritten):
    """A model as a computation graph. `nodes` holds the terms of its log-density, by `(site name, part)`."""

    #: The value of each deterministic site that is kept.
    derived: Mapping[str, Node] = {}

    def __init__(self, run: ModelRun, layout: Layout) -> None:
        self.layout, self.graph = layout, run.graph
        self.latents, self.batch = run.latents, run.templates.batch
        self.nodes, self.in_constants = dict(run.terms), run.in_constants
        self.observations, self.derived = run.observations, run.derived
        self.factors, self.scale_trils, self.cases = run.factors, run.scale_trils, run.cases
        self.site_count = len(run.seen)
        self._parts: dict[tuple[str, ...], Tape] = {}
        self._gaps = list(run.gaps.values())
        #: The guide's proposal distribution for each site, if there is a guide.
        self.guided: dict[str, SiteProposal | None] = {}
        self.bindings = {
            self.latents[name].unconstrained: (0, site.coordinates) for name, site in layout.sites.items()
        }

    def tape(
        self, outputs: Sequence[Flat | Sum], bindings: Bindings | None = None, *sizes: int, soft: bool = False
    ) -> Tape:
        """A tape for `outputs` whose first input is the state.

        `bindings` takes some nodes from further inputs, which have the given `sizes`. For `soft`, see
        `soften`.
        """
        bound = {**self.bindings, **bindings} if bindings else self.bindings
        outputs = [
            each._replace(nodes=hoisted(each.nodes, bound)) if isinstance(each, Sum) and not soft else each
            for each in outputs
        ]
        return build_tape(outputs, bound, [self.layout.size, *sizes], self.layout.device, soft)

    @functools.cached_property
    def _elements(self) -> Tape:
        return self.tape([Flat(list(self.nodes.values()))])

    @functools.cached_property
    def ends(self) -> np.ndarray:
        """Where each term's elements start and end in what `reach` returns."""
        return np.cumsum([0] + [node.size for node in self.nodes.values()])

    def reach(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each element of each term, the least and greatest label of the coordinates that it reads."""
        return self._elements.reach(labels)

    def with_terms(self, nodes: dict[tuple, Node]) -> "RecordedModel":
        """A copy with other terms, to find the structure that those would have."""
        other = copy.copy(self)
        other.nodes, other._parts = nodes, {}
        for cached in ("_elements", "ends", "_total", "_soft_total"):
            vars(other).pop(cached, None)
        return other

    def per_term(self, elements: np.ndarray) -> list[np.ndarray]:
        return np.split(elements, self.ends[1:-1])

    def elements(self, states: Tensor) -> Tensor:
        """`[state, element]`: all the terms, end to end."""
        return self._elements(states)[0].expand(len(states), -1)

    def terms(self, state: Tensor) -> dict[tuple, Tensor]:
        parts = self._elements(state[None])[0][0].split(np.diff(self.ends).tolist())
        return {key: part.reshape(node.shape) for (key, node), part in zip(self.nodes.items(), parts)}

    @functools.cached_property
    def _total(self) -> Tape:
        return self.tape([Sum(list(self.nodes.values()))])

    @functools.cached_property
    def _soft_total(self) -> Tape:
        return self.tape([Sum(list(self.nodes.values()))], soft=True)

    @property
    def cost(self) -> tuple[float, float]:
        return cost_of(self._total)

    def log_density(self, states: Tensor) -> Tensor:
        """The joint log-density `[*batch]` of states `[*batch, coordinate]`."""
        return as_log_density(self._total(states)[0][..., 0]).expand(states.shape[:-1])

    def total(self, states: Tensor, names: tuple[str, ...] = ()) -> Tensor:
        """The plain sum of the terms, which may be NaN: of all, or of those that read the named sites."""
        return (self.terms_of(names) if names else self._total)(states)[0][..., 0].expand(states.shape[:-1])

    def terms_of(self, names: tuple[str, ...]) -> Tape:
        """A tape for the sum of the terms that read the named sites."""
        if names not in self._parts:
            labels = np.full(self.layout.size, -1)
            labels[self.layout.coordinates(names)] = 0
            with EAGER.set():
                reads = zip(self.nodes.values(), self.per_term(self.reach(labels)[1]))
            self._parts[names] = self.tape([Sum([node for node, read in reads if read.max(initial=-1) >= 0])])
        return self._parts[names]

    @property
    def built_parts(self) -> list[tuple[str, ...]]:
        return list(self._parts)

    def soft_log_density(self, states: Tensor) -> Tensor:
        """The log-density with a finite penalty for each term of zero density, to search for a start."""
        return self._soft_total(states)[0][..., 0].expand(states.shape[:-1])

    def value_of(self, name: str) -> Node:
        """The value of a latent site, or of a deterministic one that is kept."""
        return self.derived.get(name) or self.latents[name].value

    def reader(self, names: list[str]) -> Callable[[Tensor], Tensor]:
        """A function from states `[chain, coordinate]` to the named sites' values, end to end."""
        tape, sites = self.tape([Flat([self.value_of(name) for name in names])]), self.layout.sites
        limits = np.repeat(
            [sites[name].limits if name in sites else (-np.inf, np.inf) for name in names]
            or np.zeros((0, 2)),
            [self.layout.shape_of(name).numel() for name in names],
            0,
        )
        low, high = self.layout.tensor(limits.T)
        if not np.isfinite(limits).any():
            return lambda states: tape(states)[0].expand(len(states), -1)
        return lambda states: tape(states)[0].clamp(low, high).expand(len(states), -1)

    def gaps(self, states: Tensor) -> Tensor:
        """`[state, element]`: the differences that must be zero for the exact observations to hold."""
        return self._gap_tape(states)[0].expand(len(states), -1)

    @functools.cached_property
    def _gap_tape(self) -> Tape:
        return self.tape([Flat(self._gaps)])

    def restore_idle_priors(self) -> None:
        """Give masked latent elements their prior back, where nothing reads them.

        Pyro leaves them with no density, so they would drift without end. A proper prior on values that
        nothing reads changes no other site's posterior.
        """
        hidden = {name: index for name in self.latents if len(index := self._masked(name))}

        def idle(names: Sequence[str]) -> bool:
            labels = np.full(self.layout.size, -1)
            labels[np.concatenate([hidden[name] for name in names])] = 0
            own = {(name, "jacobian") for name in names}
            reads = zip(self.nodes, self.per_term(self.reach(labels)[1]))
            return not any(key not in own and (read >= 0).any() for key, read in reads)

        if not hidden:
            return
        names = list(hidden)
        if not idle(names):
            names = [name for name in names[:_MASKED_SITES_TRIED] if idle([name])]
        for name in names:
            prior = self.latents[name].masked_prior
            assert prior is not None
            self.nodes[name, "idle"] = prior
            for cached in ("_elements", "ends"):
                vars(self).pop(cached, None)

    def _masked(self, name: str) -> np.ndarray:
        """The site's coordinates that lie under a constant mask."""
        latent, site = self.latents[name], self.layout.sites[name]
        if latent.mask is None or latent.masked_prior is None:
            return site.coordinates[:0]
        shape = latent.masked_prior.shape
        fixed = all(node.args or isinstance(node.op, Const) for node in ancestors([latent.mask]))
        if not fixed or site.unconstrained_shape[: len(shape)] != shape:
            return site.coordinates[:0]
        tape = build_tape([Flat([self.graph.expand(latent.mask, shape)])], {}, [1], self.layout.device)
        shown = tape(torch.zeros(1))[0].cpu().numpy()
        return site.coordinates.reshape(len(shown), -1)[shown == 0].ravel()
