"""Groups the observed sites into variables: one for a single site, or for all the sites of a loop."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from pyro_mhaar._errors import ModelError
from pyro_mhaar._model.sites.names import stem

from .replay import Term


class Axis(NamedTuple):
    """A labelled dimension.

    Its name is `wanted`, or `fallback` if that is None or has other coordinates elsewhere.
    """

    wanted: str | None
    fallback: str
    coords: list[int]


class LogLikelihood(NamedTuple):
    """One variable's log-likelihoods `[draw, point]`, with the points in the order of the axes."""

    values: Tensor
    axes: list[Axis]
    notes: dict[str, Any]


class Variable(NamedTuple):
    """An observed variable. Its elements are those of its sites, concatenated.

    `axes` has None for an axis of size 1 that only positions a plate. `hidden` marks the masked elements, and
    `factor` is true for a `pyro.factor`.
    """

    name: str
    sites: list[str]
    axes: list[Axis | None]
    hidden: np.ndarray
    factor: bool


def _numbers(name: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", name[len(stem(name)) :])]


def in_step_order(names: list[str]) -> list[str]:
    """The sites of a loop, in the order of their numbers."""
    return sorted(names, key=_numbers)


def listed(name: str, kept: np.ndarray) -> list[Axis]:
    """One flat axis for the `kept` points, when they fill no grid. Each is labelled with its flat index."""
    return [Axis(None, f"{name}_point", np.flatnonzero(kept).tolist())]


def _variable(name: str, sites: list[str], terms: Mapping[str, Term], whole_events: bool) -> Variable:
    masks = [terms[site].hidden.numpy() for site in sites]
    if whole_events:
        masks = [
            np.asarray(mask.all(tuple(range(-terms[site].events, 0)))) for site, mask in zip(sites, masks)
        ]
    last, shape = terms[sites[-1]], masks[-1].shape
    axes = [
        None if axis is None and size == 1 else Axis(axis, f"{name}_dim_{i}", list(range(size)))
        for i, (axis, size) in enumerate(zip(last.axes, shape))
    ]
    if len(sites) == 1:
        return Variable(name, sites, axes, masks[0], last.factor)
    if any(mask.shape != shape for mask in masks):
        hidden = np.concatenate([mask.ravel() for mask in masks])
        return Variable(name, sites, [*listed(name, np.ones_like(hidden))], hidden, last.factor)
    steps = [_numbers(site) for site in sites]
    if all(len(step) == 1 for step in steps):
        loop = Axis(None if "time" in last.axes else "time", f"{name}_time", [step[0] for step in steps])
    else:
        loop = Axis(None, f"{name}_site", list(range(len(sites))))
    return Variable(name, sites, [loop, *axes], np.stack(masks), last.factor)


def variables(terms: Mapping[str, Term], whole_events: bool) -> list[Variable]:
    """The observed variables, except those that are wholly masked.

    With `whole_events`, an element is an event, for which Pyro's `log_prob` gives one number.
    """
    families = defaultdict(list)
    for name in terms:
        families[stem(name)].append(name)
    found = []
    for name, sites in families.items():
        if name not in terms and max(Counter(terms[site].origin for site in sites).values()) > 1:
            found.append(_variable(name, in_step_order(sites), terms, whole_events))
        else:
            found += [_variable(site, [site], terms, whole_events) for site in sites]
    if not (found := [variable for variable in found if not variable.hidden.all()]):
        raise ModelError(
            "The model observes nothing, so it has no likelihood. Pass `obs` to `pyro.sample`, or leave "
            "`log_likelihood` out."
        )
    return found


def is_penalty(variable: Variable, among: list[Variable]) -> bool:
    """Whether the variable counts as part of the prior: a scalar factor, in a model with other data."""
    others = any(not other.factor or other.hidden.size > 1 for other in among)
    return variable.factor and variable.hidden.size == 1 and others
