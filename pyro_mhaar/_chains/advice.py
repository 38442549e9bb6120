"""The advice in `explain()`: rewrites of the model that keep its posterior and make it faster."""

import re
from collections.abc import Container, Iterator

import numpy as np
import torch

from pyro_mhaar._errors import name_some
from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.isolation import forked_generator
from pyro_mhaar._model.program.assembly import Flat
from pyro_mhaar._model.program.graph import Call, Cast, Const, Graph, Node, Pointwise, Reshape, ancestors
from pyro_mhaar._model.record.cases.pooling import is_sum
from pyro_mhaar._model.structure.grouping import Arranger
from pyro_mhaar._model.structure.network import Network
from pyro_mhaar._problem.problem import Problem

from .site_roles import Family, series_of

# A loop of this many sites takes seconds to set up. A shorter one is not worth a rewrite.
_MANY_SITES = 500
# The least factor by which a plate must reduce their number, to be worth it.
_FEWER_SITES = 10
# This many recordings of a model take several times as long as the rest of its set-up.
_MANY_CASES = 50
# The standard deviation of the step to the state at which a covariance is tested. It leaves any start at 0.
_JITTER = 0.1

_WHERE = "write `torch.where(condition, a, b)` in place of `if`, `max` or `min`"
_MASK = "compute every element, and choose with `torch.arange(len(y)) < n` in place of `y[:n]` or `range(n)`"
# For each cause of the slow path, as a pattern in its reason, the rewrite that removes it.
_REWRITES = {
    "too many values": f"{_WHERE}; or {_MASK}",
    "by `bool`": _WHERE,
    "by `(int|index)`": _MASK,
    "by `(repr|format)`": "do not print or format sampled values",
    "by `(numpy|array|dlpack)`": "turn arrays into tensors with `torch.as_tensor`, and use torch's functions",
    "by `(item|float|tolist)`|as by `if`": "keep the value a tensor, as in `z.exp()` for `math.exp(z)`",
    "shape depends|picks the elements": "write `torch.where(mask, x, 0.0)` in place of `x[mask]`",
    "catches an error|goes on after": "use `cholesky_ex`, or `clamp` the index, in place of `try`",
}


def rewrites(problem: Problem, families: list[Family]) -> list[str]:
    """A sentence or two for each rewrite that would help."""
    model = problem.model.written
    if not isinstance(model, RecordedModel):
        cause = (problem.slow_reason or "").partition(", at ")[0]
        found = [rewrite for pattern, rewrite in _REWRITES.items() if re.search(pattern, cause)]
        return [f"To leave the slow path, {rewrite}." for rewrite in found[:1]]
    return [
        *_summed_factors(problem, families),
        *_diagonal_normals(problem, model),
        *_loops_over_units(families),
        *_many_cases(model),
    ]


def _summed_factors(problem: Problem, families: list[Family]) -> Iterator[str]:
    """For integers that only the sum in a `pyro.factor` ties together. The search for units confirms it."""
    model, factors = problem.model, problem.model.written.factors
    for sites, _ in families if factors else ():
        names = [site.name for site in sites]
        if not (sites[0].discrete and names[0] in problem.structure.obstacles):
            continue
        assert isinstance(model, RecordedModel)
        reading = {model.latents[name].unconstrained for name in names}
        terms, split = dict(model.nodes), []
        for name in factors:
            if (term := terms.get((name, "density"))) is None:
                continue
            parts = _summands(term, reading)
            if any(part.size > term.size for part in parts):
                del terms[name, "density"]
                terms |= {(name, f"summand {i}"): part for i, part in enumerate(parts)}
                split.append(name)
        if split:
            arranger = Arranger(model.with_terms(terms), names)
            if (group := arranger.in_time("chain") or arranger.independent()) and group.table[0].size > 1:
                yield (
                    f"To have {name_some(names)} averaged over, leave out the `sum` in {name_some(split)}: "
                    "`pyro.factor` takes a tensor of terms, and adds them itself."
                )


def _summands(term: Node, leaves: Container[Node]) -> list[Node]:
    """The tensors whose elements add up to `term`, but for addends and multipliers that read no `leaves`."""
    graph, found, pending = Graph(), [], [term]

    def reads(node: Node) -> bool:
        return any(each in leaves for each in ancestors([node]))

    while pending:
        node = pending.pop()
        run = node.op.run if isinstance(node.op, Pointwise) else None
        varying = [arg for arg in node.args if reads(arg)]
        scaled = (run is torch.mul and len(varying) == 1) or (run is torch.div and varying == [node.args[0]])
        if isinstance(node.op, Call):
            pending.append(graph.inline(node))
        elif run is torch.where and isinstance(node.args[2].op, Const) and node.size == 1:
            pending.append(node.args[1])  # a guard
        elif scaled or is_sum(node) or isinstance(node.op, Reshape) or isinstance(run, Cast):
            pending += varying
        elif run in (torch.add, torch.sub, torch.neg) and node.size == 1:
            pending += varying
        else:
            found.append(node)
    return found


def _diagonal_normals(problem: Problem, model: RecordedModel) -> Iterator[str]:
    """For large multivariate normals whose elements are independent, near the state of the chains."""
    if not model.scale_trils:
        return
    state, names = problem.model.outward(problem.example[None]), []
    with forked_generator():
        state = state + _JITTER * torch.randn_like(state) * model.layout.tensor(~model.layout.discrete)
    nodes = list(model.scale_trils.values())
    for name, node, flat in zip(
        model.scale_trils, nodes, model.tape([Flat([node]) for node in nodes])(state)
    ):
        if not flat.reshape(node.shape).tril(-1).any():
            names.append(name)
    if names:
        yield (
            f"The covariance of {name_some(names)} is diagonal. `Normal(mean, sd).to_event(1)` is the same "
            "distribution, and is faster than a `MultivariateNormal`."
        )


def _loops_over_units(families: list[Family]) -> Iterator[str]:
    """For long loops over units or series that are independent."""
    for sites, latents in families:
        if len(sites) >= _MANY_SITES and latents and not isinstance(latents, Network):
            series = np.concatenate([each.ravel() for each in series_of(sites, latents)])
            if len(np.unique(series)) >= _FEWER_SITES * max(site.size for site in sites):
                over = "units" if latents.steps == 1 else "series"
                yield (
                    f"{name_some([site.name for site in sites])} are {len(sites):,} sites. A `pyro.plate` in "
                    f"place of the loop over {over} would set up faster."
                )


def _many_cases(model: RecordedModel) -> Iterator[str]:
    count, cause = model.cases
    if count >= _MANY_CASES:
        yield f"It took {count:,} recordings, since {cause}. To set up faster, {_WHERE}; or {_MASK}."
