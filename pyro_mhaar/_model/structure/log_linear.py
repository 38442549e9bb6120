"""Finds whether a group's log factors are linear in its counts, apart from terms that read nothing else.

That holds for Poisson and binomial counts, whether they are successes, trials or part of a rate. Given the
parameters, the counts then form an exponential family: the weight of the values k is a constant times
exp(η·k), and only the natural parameters η must be computed anew at each state.

Each term is first written as a sum of products of a statistic, which reads only the group and the data, and a
coefficient, which does not read the group. The statistics are then evaluated at every value in the windows,
which shows whether they are linear there.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.assembly import Bindings, Flat, Sum
from pyro_mhaar._model.program.graph import (
    Call,
    Cast,
    Const,
    Core,
    Expand,
    Graph,
    Node,
    Pointwise,
    Reshape,
    Take,
    ancestors,
)

from .latents import Latents

#: The largest logarithm of a constant weight, or of a power of exp(η). Their products then cannot overflow.
LARGEST_LOG = 250.0
# A statistic is linear if it differs from its linear fit by less than this, relative to its size.
_ROUNDING = 1e-11
# The most products in one term. A product of sums multiplies their numbers.
_MOST_PRODUCTS = 64
# The type of all arithmetic in a tape.
_DOUBLE = torch.float64


class _NotLinear(Exception):
    pass


class _Product(NamedTuple):
    """A statistic times a coefficient. None stands for 1."""

    statistic: Node | None
    coefficient: Node | None


class _Separator:
    """Writes nodes as sums of products. `group` binds the latents, and `state` all else."""

    def __init__(self, graph: Graph, group: Bindings, state: Bindings) -> None:
        self._graph, self._done = graph, dict[Node, list[_Product]]()
        #: Whether each node reads the group, and whether it reads the rest.
        self._reads = dict.fromkeys(state, (False, True)) | dict.fromkeys(group, (True, False))
        #: Terms that are zero where the products are right, and NaN elsewhere.
        self.conditions: list[Node] = []

    def _apply(self, run: Any, *args: Node | float) -> Node:
        nodes = [arg if isinstance(arg, Node) else self._graph.scalar(arg, _DOUBLE) for arg in args]
        nodes[run is torch.where :] = [
            self._graph.cast(node, _DOUBLE) for node in nodes[run is torch.where :]
        ]
        return self._graph.pointwise(run, nodes, torch.bool if run in (torch.gt, torch.ge) else _DOUBLE)

    def _alone(self, node: Node) -> _Product | None:
        """The node as a statistic or as a coefficient, or None if it reads both the group and the rest."""
        for inner in ancestors([node], self._reads):
            if inner not in self._reads:
                reads = [self._reads[arg] for arg in inner.args]
                self._reads[inner] = any(each[0] for each in reads), any(each[1] for each in reads)
        group, rest = self._reads[node]
        return None if group and rest else _Product(None, node) if rest else _Product(node, None)

    def of(self, node: Node) -> list[_Product]:
        """The products. Each broadcasts to the node's shape."""
        if node not in self._done:
            self._done[node] = [alone] if (alone := self._alone(node)) else self._split(node)
            if len(self._done[node]) > _MOST_PRODUCTS:
                raise _NotLinear
        return self._done[node]

    def _split(self, node: Node) -> list[_Product]:
        graph, op, name = self._graph, node.op, ops.name_of(node)
        if isinstance(op, Call):
            return self.of(graph.inline(node))
        if (
            isinstance(op, Expand)
            or isinstance(getattr(op, "run", None), Cast)
            and node.dtype.is_floating_point
        ):
            return self.of(node.args[0])
        if isinstance(op, Reshape | Take):
            return [
                _Product(*[part and self._moved(part, node) for part in each])
                for each in self.of(node.args[0])
            ]
        if not isinstance(op, Pointwise) or getattr(op.run, "kwargs", None):
            raise _NotLinear
        first, *others = ops.operands(graph, node)
        if name in ("add", "sub", "rsub"):
            first, second = (others[0], first) if name == "rsub" else (first, others[0])
            return self.of(first) + (self.of(second) if name == "add" else self._negated(second))
        if name == "neg":
            return self._negated(first)
        if name == "mul":
            return self._times(self.of(first), self.of(others[0]))
        if name == "div" and self._alone(others[0]):
            return self._times(self.of(first), self.of(self._apply(torch.reciprocal, others[0])))
        if name in ("log", "xlogy"):
            return self._logarithm(others[0], first) if others else self._logarithm(first, None)
        if name == "where":
            return self._either(first, *others)
        raise _NotLinear

    def _moved(self, part: Node, node: Node) -> Node:
        """A part of the argument of a reshape or a selection, after that operation."""
        graph = self._graph
        if part.size == 1:
            return graph.reshape(part, ())
        part = graph.expand(part, node.args[0].shape)
        if isinstance(node.op, Reshape):
            return graph.reshape(part, node.shape)
        return graph.take(part, node.op.index.reshape(node.shape))

    def _negated(self, node: Node) -> list[_Product]:
        return self._times(self.of(node), [_Product(self._graph.scalar(-1.0, _DOUBLE), None)])

    def _times(self, left: Sequence[_Product], right: Sequence[_Product]) -> list[_Product]:
        return [
            _Product(*[self._apply(torch.mul, a, b) if a and b else a or b for a, b in zip(first, second)])
            for first in left
            for second in right
        ]

    def _with_positive_coefficient(self, node: Node) -> tuple[Node | float, Node | None]:
        """The node as one product, on the condition that its coefficient is positive."""
        if len(products := self.of(node)) > 1:
            raise _NotLinear
        statistic, coefficient = products[0]
        if statistic and coefficient:
            positive = self._apply(torch.gt, coefficient, 0.0)
            self.conditions.append(self._apply(torch.where, positive, 0.0, math.nan))
        return statistic or 1.0, coefficient

    def _logarithm(self, node: Node, times: Node | None) -> list[_Product]:
        """A logarithm `times` a statistic, as `torch.xlogy` gives it."""
        statistic, coefficient = self._with_positive_coefficient(node)
        if coefficient is None or (times and self._alone(times) != (times, None)):
            raise _NotLinear
        own = self._apply(torch.xlogy, times or 1.0, statistic)
        return [_Product(own, None), _Product(times, self._apply(torch.log, coefficient))]

    def _either(self, mask: Node, first: Node, second: Node) -> list[_Product]:
        if isinstance(second.op, Const) and second.op.value.isneginf().all():
            return self.of(first) + self._barrier(mask)
        if self._alone(mask) != (mask, None):
            raise _NotLinear
        return [
            _Product(self._apply(torch.where, mask, *[statistic or 1.0, 0.0][::order]), coefficient)
            for node, order in ((first, 1), (second, -1))
            for statistic, coefficient in self.of(node)
        ]

    def _barrier(self, mask: Node) -> list[_Product]:
        """Zero where the mask is true, and minus infinity elsewhere."""
        if self._alone(mask):
            return self.of(self._apply(torch.where, mask, 0.0, -math.inf))
        name = ops.name_of(mask)
        if name in ("bitwise_and", "logical_and"):
            return [each for part in mask.args for each in self._barrier(part)]
        if name not in ("ge", "gt"):
            raise _NotLinear
        value, bound = mask.args
        if not isinstance(bound.op, Const) or bound.op.value.any():
            raise _NotLinear
        # Rounding to float32 keeps a sign.
        value = value.args[0] if ops.name_of(value) == "rounded_to_single" else value
        return self._barrier(self._apply(mask.op.run, self._with_positive_coefficient(value)[0], 0.0))

    def addends(self, node: Node, bins: np.ndarray) -> list[tuple[_Product, tuple[int, ...], np.ndarray]]:
        """The products of a term, each with the shape to which it is broadcast and those elements' bins."""
        if not self._alone(node):
            if isinstance(node.op, Call):
                return self.addends(self._graph.inline(node), bins)
            if isinstance(node.op, Reshape):
                return self.addends(node.args[0], bins)
            if isinstance(node.op, Core) and ops.name_of(node) == "sum":
                return self.addends(node.args[0], np.repeat(bins, node.args[0].size // node.size))
        return [(product, node.shape, bins) for product in self.of(node)]


class _Fit:
    """Linear fits in the `offsets` `[value, coordinate]`, over each unit's `possible` values."""

    def __init__(self, offsets: Tensor, possible: Tensor) -> None:
        self._offsets, self._weights = offsets, possible.double()
        self._centre = self._weights.mT @ offsets / self._weights.sum(0)[:, None]
        centred = (offsets[:, None] - self._centre) * self._weights[..., None]
        # The offsets are integers, so an eigenvalue is either zero or far above rounding.
        gram, (zero, small) = torch.einsum("vui,vuj->uij", centred, centred), offsets.new_tensor([0.0, 1e-9])
        self._inverse = torch.linalg.pinv(gram, atol=zero, rtol=small, hermitian=True)

    def __call__(self, values: Tensor, units: Tensor | slice) -> tuple[Tensor, Tensor, Tensor]:
        """For `values` `[value, element]`: intercepts, slopes `[element, coordinate]`, and residuals."""
        weights = self._weights[:, units]
        values = torch.where(weights > 0, values, 0.0)
        mean = values.sum(0) / weights.sum(0)
        slopes = (self._inverse[units] @ (((values - mean) * weights).mT @ self._offsets)[..., None])[..., 0]
        # Most slopes are small integers, and a zero saves work.
        slopes = torch.where((slopes - slopes.round()).abs() < _ROUNDING, slopes.round(), slopes)
        intercept = mean - (slopes * self._centre[units]).sum(1)
        return intercept, slopes, (values - intercept - self._offsets @ slopes.mT) * weights


class LogLinear:
    """The log factors of `latents` at all their values, in linear form.

    With `offsets` j from 1 in each window, a path's log-density is a term that is the same for all paths,
    plus Σ η·j, plus the logarithms of its entries in `table`. That is `[candidate, unit]`, or for a Markov
    chain `[candidate before, candidate, unit]`.
    """

    def __init__(self, latents: Latents) -> None:
        self.latents, model, values = latents, latents.model, latents.all_values()
        self.offsets = values[:, :, 0] - values[0, :, 0] + 1
        (rest, *sums), bindings = latents.sums(whole=True)
        separator = _Separator(model.graph, bindings, model.bindings)
        addends = [
            [
                part
                for node, bins in zip(each.nodes, each.bins or ())
                for part in separator.addends(node, bins)
            ]
            for each in sums
        ]
        self._rest = Sum([*rest.nodes, *dict.fromkeys(separator.conditions)])
        self._natural = Sum([], [], latents.dimension * latents.units)
        outputs: list[Flat | Sum] = []
        for own in addends:
            constant, statistics = Sum([], [], latents.units), []
            for (statistic, coefficient), shape, bins in own:
                full = model.graph.expand(
                    model.graph.cast(statistic or model.graph.scalar(1, _DOUBLE), _DOUBLE), shape
                )
                if coefficient:
                    statistics.append(full)
                else:
                    constant.add(full, bins)
            outputs += [constant, Flat(statistics)]
        flat, size, count = values.flatten(1), values[0].numel(), len(values)
        state = values.new_zeros(1, 1, model.layout.size)
        found = model.tape(outputs, bindings, size, size)(state, flat[None], flat[:, None])
        logs = sum(found[::2]).nan_to_num(-torch.inf, -torch.inf, -torch.inf)  # type: ignore[union-attr]
        logs = logs.expand(count, count, -1)[: count if latents.steps > 1 else 1]
        possible = logs.isfinite()
        if not possible.flatten(0, 1).any(0).all():
            raise _NotLinear
        fits = [_Fit(self.offsets, possible.any(0))]
        if latents.steps > 1:
            pairs = torch.cat([self.offsets.repeat(count, 1), self.offsets.repeat_interleave(count, 0)], 1)
            fits.append(_Fit(pairs, possible.flatten(0, 1)))
        for rank, (fit, own, values) in enumerate(zip(fits, addends, found[1::2])):
            self._add_varying(fit, own, values.expand(count, count, -1)[: count**rank].flatten(0, 1))
        # With its own slope moved into η, the table stays far from overflow.
        intercept, slopes, residuals = fits[-1](logs.flatten(0, 1), slice(None))
        if not residuals.abs().max() < LARGEST_LOG:
            raise _NotLinear
        self._add(
            model.graph.scalar(1.0, _DOUBLE), (latents.units,), np.arange(latents.units), intercept, slopes
        )
        self.table = (residuals.exp().reshape(possible.shape) * possible).squeeze(0)
        self._tape = model.tape([self._rest, self._natural])

    def _add_varying(self, fit: _Fit, addends: Sequence[tuple], statistics: Tensor) -> None:
        """Add the products that have a coefficient. `statistics` has theirs, end to end."""
        addends = [each for each in addends if each[0].coefficient]
        units = np.concatenate([np.arange(0), *[bins for *_, bins in addends]])
        intercepts, slopes, residuals = fit(statistics, self.latents.model.layout.tensor(units))
        if not (residuals.abs() <= _ROUNDING * (1 + intercepts.abs() + slopes.abs().sum(1))).all():
            raise _NotLinear
        sizes = [len(bins) for *_, bins in addends]
        for (product, shape, bins), *own in zip(addends, intercepts.split(sizes), slopes.split(sizes)):
            self._add(product.coefficient, shape, bins, *own)

    def _add(self, coefficient: Node, shape: tuple[int, ...], units: np.ndarray, *line: Tensor) -> None:
        """Add a coefficient times a `line`: the intercepts and slopes of a statistic of this shape."""
        latents, graph, (intercepts, slopes) = self.latents, self.latents.model.graph, line
        coefficient = graph.with_rank(graph.cast(coefficient, _DOUBLE), len(shape))

        def times(constant: Tensor) -> Node:
            return graph.pointwise(torch.mul, [graph.const(constant.cpu()), coefficient], _DOUBLE)

        self._rest.nodes.append(times(intercepts.reshape(shape).sum_to_size(coefficient.shape)))
        for column, own in enumerate(slopes.mT):
            if own.any():
                earlier, coordinate = divmod(column, latents.dimension)
                # The first step has none before it, and no slope in that.
                places = np.where(units < earlier * latents.series, units, units - earlier * latents.series)
                self._natural.add(times(own.reshape(shape)), coordinate * latents.units + places)

    @classmethod
    def of(cls, latents: Latents) -> "LogLinear | None":
        """The linear form, or None if the graph does not show that there is one."""
        try:
            return cls(latents)
        except (_NotLinear, RecursionError):
            return None

    def __call__(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """The term that all paths share, `[chain]`, and η, `[chain, coordinate, unit]`."""
        rest, natural = (each.expand(len(states), -1) for each in self._tape(states))
        return rest[:, 0], natural.unflatten(1, (self.latents.dimension, -1))
