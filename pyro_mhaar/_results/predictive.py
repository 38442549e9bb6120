"""Replicated data, for posterior predictive checks (Gelman, Meng and Stern, 1996).

Each observed site is drawn anew from its distribution at each draw. The model goes on with the real data, so
a site that reads earlier observations is replicated one step ahead.
"""

import contextlib
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_mhaar._batched import randomness
from pyro_mhaar._batched.group import isolated
from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._model.program.assembly import NotReal
from pyro_mhaar._model.program.graph import Graph, Node, Noise, ancestors
from pyro_mhaar._model.record.memory import Escape
from pyro_mhaar._model.record.templates import Templates
from pyro_mhaar._model.record.tracer import Tracer
from pyro_mhaar._model.sites.anatomy import Opaque, Weighted, follows, rebuilt
from pyro_mhaar._model.sites.intake import naming_sites
from pyro_mhaar._model.sites.samplers import exact_draw
from pyro_mhaar._model.sites.supports import all_of
from pyro_mhaar._model.sites.unnormalized import Unnormalized

from .batches import Piece, confirm, evaluate, joined
from .finished import FinishedRun
from .replay import ModelReplay, draw_at

# The number of the replicates' random stream. No group of chains has it.
_STREAM = 2**31
# Stands in for NaN among the parameters of masked elements. It is a valid rate, scale and probability.
_HARMLESS = 0.5


def replicated_data(run: FinishedRun) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The data, and their replicates `[draw, ...]`. Both have NaN where a mask leaves no datum."""
    if not run.data:
        raise ModelError(
            "The model has no data to replicate: a `pyro.factor` or a potential has no sampler, and an `obs` "
            "that is computed from latent values is no datum. Pass the data as the `obs` of `pyro.sample`, "
            "or leave `posterior_predictive` out."
        )
    if run.index and run.index not in run.draws:
        raise _not_kept(next(iter(run.data)), "needs", [run.index])
    pieces: list[Piece] = []
    with isolated(), naming_sites():
        randomness.reseed(randomness.draw_seed(), _STREAM)
        for rows in run.rows_by_model():
            try:
                recorded, rest = _by_record(run, rows)
            except (Escape, NotReal):
                pieces += _by_running(run, rows, run.data, checked=False)
            else:
                pieces += [(rows, recorded), *(_by_running(run, rows, rest, checked=True) if rest else ())]
    found, data, replicates = joined(pieces, run.size.numel(), with_nan=True), {}, {}
    for name, datum in run.data.items():
        datum = datum.cpu()
        # Nothing is drawn at a site that `mask(False)` hides.
        values = (
            found.pop(name)
            if name in found
            else torch.full_like(datum.float(), torch.nan).expand(run.size.numel(), *datum.shape)
        )
        if values[0].numel() == datum.numel():
            values = values.reshape(len(values), *datum.shape)
        replicates[name], masked = values, values.isnan().all(0)
        data[name] = torch.where(masked, torch.nan, datum) if masked.any() else datum.expand(masked.shape)
    return data, replicates


def _not_kept(site: str, verb: str, lacking: Sequence[str]) -> ModelError:
    return ModelError(
        f"A replicate of '{site}' {verb} the draws of {name_some(lacking)}, which were not kept. Values from "
        f"the prior would ignore the data. Run again with {'it' if len(lacking) == 1 else 'them'} in "
        "`save_params`, or leave `posterior_predictive` out."
    )


def _replicate(base: Any, value: Tensor, masks: list[Tensor], missing: Tensor | None) -> list[Tensor]:
    """One replicate of `value`. `masks` are for whole events, and `missing` for single elements."""
    if isinstance(base, Unnormalized):
        return [base.sample().reshape(value.shape)]
    events = len(base.event_shape)
    shapes = [base.batch_shape, value.shape[: value.dim() - events], *(mask.shape for mask in masks)]
    if masks:
        base = _without_nan(base)
    # Data that broadcast against their distribution are independent draws from it.
    if (shape := torch.broadcast_shapes(*shapes)) != base.batch_shape:
        base = base.expand(shape)
    if follows(base, dist.Multinomial):
        draw = _multinomial(base.probs, value)
    elif follows(base, dist.DirichletMultinomial) and not base.is_sparse:
        draw = _multinomial(dist.Dirichlet(base.concentration).sample(), value)
    else:
        draw = exact_draw(base)
    if masks:
        draw = torch.where(all_of(masks)[(...,) + (None,) * events], draw, torch.nan)
    return [draw if missing is None else torch.where(missing, torch.nan, draw)]


def _without_nan(base: Any) -> Any:
    try:
        return rebuilt(base, lambda x: torch.where(x.isnan(), _HARMLESS, x) if x.is_floating_point() else x)
    except Opaque:
        return base


def _multinomial(probs: Tensor, counts: Tensor) -> Tensor:
    """A draw with the totals of `counts`, by a binomial for each category in turn.

    The density reads the totals off the data, so rows may differ in them whatever `total_count` says.
    """
    left = counts.to(probs).sum(-1).nan_to_num(0.0).clamp(min=0).expand(probs.shape[:-1])
    shares, parts = (probs / probs.flip(-1).cumsum(-1).flip(-1)).nan_to_num(0.0).clamp(0, 1), []
    for share in shares.unbind(-1)[:-1]:
        parts.append(torch.binomial(left, share))
        left = left - parts[-1]
    return torch.stack([*parts, left], -1)


class _Replay(ModelReplay):
    """A replay at draw `row`, which hands the arguments of `_replicate` to `take` at the sites `names`."""

    def __init__(
        self, run: FinishedRun, row: int, names: Collection[str], tracer: Tracer | None = None
    ) -> None:
        self._data, self._names = run.data, names
        super().__init__(run.program, draw_at(run.draws, row), tracer, run.index)

    def take(self, name: str, arguments: tuple) -> None:
        raise NotImplementedError

    def _pyro_post_sample(self, message: Any) -> None:
        pass

    def observed(self, message: Any, site: Weighted) -> None:
        if (name := message["name"]) in self._names:
            datum, value = self._data[name], message["value"]
            with self._untraced():
                missing = datum.isnan() if datum.isnan().any() else None
                same = value.shape == datum.shape and ((value == datum) | datum.isnan()).all()
                varies = self._tracer and self._tracer.memory.varies(value)
            if varies and self._event_mask(name) is None:
                raise Escape  # two draws gave the same value, but others may not
            if not same:
                raise ModelError(
                    f"The `obs` at site '{name}' changes from draw to draw, so there are no fixed data to "
                    "replicate. Observe the data themselves, at sites of a fixed shape."
                )
            self.take(name, (site.base, datum, site.masks, missing))


class _Inspection(_Replay):
    """Collects the tensors on which each replicate depends, or their nodes. An opaque site has none."""

    def __init__(self, run: FinishedRun, row: int, tracer: Tracer | None = None) -> None:
        self.parameters: dict[str, list] = {}
        super().__init__(run, row, run.data, tracer)

    def take(self, name: str, arguments: tuple) -> None:
        tensors: list[Tensor] = []
        with self._untraced(), contextlib.suppress(Opaque):
            rebuilt(arguments, lambda x: tensors.append(x) or x)  # type: ignore[func-returns-value]
            self.parameters[name] = [
                self._tracer.memory.node(x) if self._tracer else x.clone() for x in tensors
            ]


class _Recording(_Inspection):
    """Records each replicate as a random node. `unrecorded` lists the sites whose samplers cannot be."""

    def __init__(self, run: FinishedRun, row: int, tracer: Tracer) -> None:
        self.templates = Templates(tracer.memory.graph, tracer.memory)
        self.nodes: dict[str, Node] = {}
        self.unrecorded: list[str] = []
        super().__init__(run, row, tracer)

    def take(self, name: str, arguments: tuple) -> None:
        super().take(name, arguments)
        if name not in self.parameters and self.dropped:
            raise _not_kept(name, "may need", self.dropped)
        with self._untraced():
            nodes = self.templates.apply(_replicate, *arguments, random=True)
        if nodes and nodes[0]:
            self.nodes[name] = nodes[0]
        else:
            self.unrecorded.append(name)


class _Simulation(_Replay):
    """Draws each replicate with its distribution's own sampler."""

    def __init__(self, run: FinishedRun, row: int, names: Collection[str], checked: bool) -> None:
        self.replicates: dict[str, Tensor] = {}
        self._checked = checked
        super().__init__(run, row, names)

    def take(self, name: str, arguments: tuple) -> None:
        if self.dropped and not self._checked:
            raise _not_kept(name, "may need", self.dropped)
        try:
            self.replicates[name] = _replicate(*arguments)[0].cpu()[None]
        except NotImplementedError as error:
            raise ModelError(
                f"Site '{name}' cannot be replicated, since its {type(arguments[0]).__name__} has no exact "
                "sampler. Give the distribution a `sample` method, or leave `posterior_predictive` out."
            ) from error


def _by_record(run: FinishedRun, rows: Tensor) -> tuple[dict[str, Tensor], list[str]]:
    """The replicates that a recording can draw in batches, and the other sites. May raise `Escape`."""
    if getattr(run.kernel, "_slow_reason", None):  # a recording may have failed the run's audit
        raise Escape
    tracer = Tracer(Graph())
    with tracer.tracing():
        traced = _Recording(run, int(rows[0]), tracer)
    parameters = [node for nodes in traced.parameters.values() for node in nodes]
    read = set(ancestors(parameters))
    if lacking := [name for name in traced.dropped if traced.leaves[name] in read]:
        leaf = traced.leaves[lacking[0]]
        site = next(name for name, nodes in traced.parameters.items() if leaf in ancestors(nodes))
        raise _not_kept(site, "needs", lacking)
    if any(isinstance(node.op, Noise) for node in read):
        raise Escape
    plain = _Inspection(run, int(rows[-1])).parameters
    confirm(
        [value[0] for value in evaluate(parameters, traced.leaves, run, rows[-1:])],
        [tensor for tensors in plain.values() for tensor in tensors],
    )
    values = evaluate(list(traced.nodes.values()), traced.leaves, run, rows, traced.templates.batch)
    return dict(zip(traced.nodes, values)), traced.unrecorded


def _by_running(run: FinishedRun, rows: Tensor, names: Collection[str], checked: bool) -> Iterator[Piece]:
    """By one run of the model for each draw. If `checked`, the sites are known to read only kept ones."""
    for row in rows.split(1):
        yield row, _Simulation(run, int(row), set(names), checked).replicates
