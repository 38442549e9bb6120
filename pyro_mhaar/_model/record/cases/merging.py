"""Merges the traces of a model's cases into one graph, site by site."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from pyro_mhaar._model.program.graph import Node
from pyro_mhaar._model.record.model_run import Latent, ModelRun, Observation

from .branch_variables import BranchVariables
from .pooling import MOVES
from .selection import FEW, CaseSelector, Choices
from .totals import totals

# Maximum number of terms that vary widely between cases to merge through their totals. More than this are
# taken to be the steps of a loop, and are merged by selection.
_LOOP = 8
#: Used in place of a site's name, for the terms that say where the model has zero density.
NO_SITE = "(read into Python)"


class Case(NamedTuple):
    """The nodes from the traced run of one case."""

    terms: dict[tuple, Node]
    latents: dict[str, Latent]
    observations: dict[str, Observation]
    gaps: dict[str, Node]
    derived: dict[str, Node]
    #: What the model read into Python, which is the same throughout the case.
    reads: dict[Node, np.ndarray]
    #: False if the run ended in an error. The density is then zero, whatever the sites it did not reach.
    complete: bool


def merge_into(
    run: ModelRun, cases: list[Case], grid: np.ndarray, branch_variables: BranchVariables, common: set[Node]
) -> bool:
    """Replace the nodes of a complete `run` by nodes valid in all cases. Returns whether that was possible.

    `grid` has the case of each cell, and `common` the nodes that every complete run made.
    """
    complete = [case for case in cases if case.complete]
    gaps = {name: [case.gaps.get(name) for case in cases] for case in complete for name in case.gaps}
    if len({_outline(case) for case in complete}) > 1 or not all(map(_one_shape, gaps.values())):
        return False
    common = {node for node in common if not isinstance(node.op, MOVES)}
    selector = CaseSelector(run.graph, grid, branch_variables.places(), common)
    for name in run.latents:
        latents = [case.latents.get(name) for case in cases]
        fields = {
            field.name: _merged(
                selector, [latent and getattr(latent, field.name) for latent in latents], latents
            )
            for field in dataclasses.fields(Latent)
        }
        run.latents[name] = Latent(**fields)
    for name in list(run.observations):
        own = [case.observations.get(name) for case in cases]
        del run.observations[name]
        if all(name in case.observations for case in complete) and _one_shape([o and o.value for o in own]):
            run.observations |= {name: merged} if (merged := _merged(selector, own, own)) else {}
    run.gaps = {name: selector.select(_or_zero(selector, nodes, cases)) for name, nodes in gaps.items()}
    run.terms = _terms(selector, cases)
    run.derived = {name: selector.select([case.derived.get(name) for case in cases]) for name in run.derived}
    if len(complete) < len(cases):
        ends = [run.graph.scalar(0.0 if case.complete else -math.inf, torch.float64) for case in cases]
        run.terms[NO_SITE, "undefined"] = selector.select(ends)
    return True


def _outline(case: Case) -> tuple:
    return tuple([(name, latent.mask is None) for name, latent in case.latents.items()])


def _one_shape(choices: Choices) -> bool:
    return len({node.shape for node in choices if node}) == 1


def _merged(selector: CaseSelector, values: Sequence[Any], reached: Sequence[object]) -> Any:
    """One field of a `Latent` or `Observation`, merged over the cases. None unless all have the same form."""
    given = [value for value, there in zip(values, reached) if there]
    first = given[0]
    if any(type(value) is not type(first) for value in given):
        return None
    if isinstance(first, Node):
        return selector.select(values)
    if not isinstance(first, list | tuple):
        return first if all(value == first for value in given) else None
    if any(len(value) != len(first) for value in given):
        return None
    parts = [_merged(selector, [value and value[i] for value in values], reached) for i in range(len(first))]
    if any(part is None and own is not None for part, own in zip(parts, first)):
        return None
    return first._make(parts) if hasattr(first, "_make") else type(first)(parts)


def _or_zero(selector: CaseSelector, choices: Choices, cases: list[Case]) -> Choices:
    """The choices, with zero for a complete case that has no node."""
    like, graph = next(node for node in choices if node), selector.graph
    zero = graph.expand(graph.scalar(0.0, like.dtype), like.shape)
    return [node or (zero if case.complete else None) for node, case in zip(choices, cases)]


def _terms(selector: CaseSelector, cases: list[Case]) -> dict[tuple, Node]:
    ordered = sorted(cases, key=lambda case: not case.complete)
    keys = dict.fromkeys(key for case in ordered for key in case.terms)
    choices = {key: _or_zero(selector, [case.terms.get(key) for case in cases], cases) for key in keys}
    # Only its total counts, so the term of an observed site need not keep its shape.
    varied = [key for key in keys if key[0] not in ordered[0].latents and len(set(choices[key])) > FEW + 1]
    summed = {key: choices[key] for key in keys if not _one_shape(choices[key])}
    summed |= {key: choices[key] for key in varied} if len(varied) <= _LOOP else {}
    made = dict(zip(summed, totals(selector, list(summed.values()), [case.reads for case in cases])))
    return {key: made.get(key) or selector.select(choices[key]) for key in keys}
