"""Finds the kernel of an approximate Bayesian computation (ABC) model in its graph.

The result is each unit's residuals, the differences between its simulated and its observed outputs, and the
tolerances that the kernel allows them. Only proposals rely on this, so a mistake would cost speed and could
not change the posterior.
"""

import heapq
import weakref
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.density.fast import cost_of
from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.assembly import Sum
from pyro_mhaar._model.program.graph import Call, Cast, Expand, Node, Reshape, ancestors, rounded_to_single
from pyro_mhaar._model.program.staging import EAGER

from .latents import Latents
from .steps.timeline import Timeline

# Operations by which a hard kernel compares a value with a limit.
_COMPARISONS = {"lt", "le", "gt", "ge"}
# Even functions. A value that is read only through these is taken for a residual.
_EVEN = {"abs", "square", "linalg_vector_norm"}
# Step functions, which show that a simulator rounds its outputs.
_STEPS = {"floor", "ceil", "round", "trunc", "floor_divide"}
# Most nodes to visit on the way back from a term to its residual. A kernel is a short expression.
_DEEPEST = 60
# Most observed sites in a model. Each is searched separately, so this bounds the set-up time.
_MOST_SITES = 2000
# Most outputs in a unit. Each adds a constraint that the proposals must meet.
_MOST_OUTPUTS = 4
# A soft kernel's width is where its logarithm has fallen by this: one standard deviation, if Gaussian.
_DROP = 0.5
# Logarithm of the smallest width that is sought, far below any plausible tolerance.
_NARROWEST = -40.0
# Logarithm of the largest width that is sought, far above any plausible tolerance.
_WIDEST = 24.0
# Bisection steps, which find the logarithm of the width to about 1e-8.
_HALVINGS = 32

# A soft kernel is narrow if the central 80% of the residuals span more than this many widths. A heuristic for
# when general-purpose moves become slow.
_NARROW = 12.0


class _Kernel(NamedTuple):
    """A term that is greatest where `residual` is zero. `tolerance` is set if the graph states it."""

    term: Node
    residual: Node
    tolerance: Node | None = None


def _name(node: Node) -> str:
    """The name of the torch function that a node applies, with `x * x` and `x ** 2` as "square"."""
    run: Any = getattr(node.op, "run", None)
    squared = isinstance(run, ops.Bound) and run.args[1:] == (2,)
    name = ops.function_name(run)
    twice = name == "mul" and len(node.args) == 2 and node.args[0] is node.args[1]
    return "square" if twice or (name == "pow" and squared) else name


def _bare(node: Node) -> Node:
    """The node without its casts, and without changes of shape that broadcasting would make."""
    while True:
        run = getattr(node.op, "run", None)
        lifted = isinstance(node.op, Reshape) and node.args[0].size == 1
        if not (lifted or isinstance(node.op, Expand) or isinstance(run, Cast) or run is rounded_to_single):
            return node
        node = node.args[0]


def _spreads(node: Node, over: Node) -> bool:
    """Whether the first broadcasts to the shape of the second."""
    sizes = zip(node.shape[::-1], over.shape[::-1])
    return len(node.shape) <= len(over.shape) and all(own in (1, other) for own, other in sizes)


def _kernel(timeline: Timeline, term: Node) -> _Kernel | None:
    """The term as a kernel, or None. It walks back to a node through which alone the term reads the group."""
    graph = timeline.graph

    def of(run: Any, *nodes: Node) -> Node:
        return graph.pointwise(run, [graph.cast(node, torch.float64) for node in nodes], torch.float64)

    term = graph.inline(term)
    pending = [(-term.id, term)]
    readers: dict[Node, list[Node]] = defaultdict(list)
    # Each value that is compared with a limit, and whether it is tested for lying below.
    edges: dict[tuple[Node, Node], bool] = {}
    for _ in range(_DEEPEST):
        node = heapq.heappop(pending)[1]
        if not pending and readers[node] and all(_name(each) in _EVEN for each in readers[node]):
            limits = [limit for side, limit in edges if side in readers[node] and _name(side) == "abs"]
            limits = [limit for limit in limits if _spreads(limit, node)]
            return _Kernel(term, node, limits[0] if limits else None)
        if not pending and sorted(edges.values()) == [False, True]:
            first, second = (of(torch.sub, *edge) for edge in edges)
            broadcastable = _spreads(first, second) or _spreads(second, first)
            if broadcastable and not any(_name(side) in _EVEN for side, _ in edges):
                half = graph.scalar(0.5, torch.float64)
                middle, apart = (
                    of(torch.mul, of(run, first, second), half) for run in (torch.add, torch.sub)
                )
                return _Kernel(term, middle, of(torch.abs, apart))
        varying = [arg for arg in dict.fromkeys(node.args) if timeline.span(arg)]
        if not varying or isinstance(node.op, Call):
            return None
        if _name(node) in _COMPARISONS and len(varying) == 1 and len(node.args) == 2:
            side, limit = node.args if varying[0] is node.args[0] else node.args[::-1]
            edges.setdefault((_bare(side), _bare(limit)), (side is node.args[0]) == (_name(node)[0] == "l"))
        for arg in varying:
            if not readers[arg]:
                heapq.heappush(pending, (-arg.id, arg))
            readers[arg].append(node)
    return None


class Residuals:
    """The ABC residuals and tolerances of a group of independent units, each `[..., output, unit]`."""

    def __init__(self, timeline: Timeline, kernels: list[_Kernel], slots: list[np.ndarray]) -> None:
        model, graph, units = timeline.model, timeline.graph, timeline.count
        self.outputs = max(int(slot.max()) for slot in slots) // units + 1
        self._shape, size = (self.outputs, units), self.outputs * units
        residuals, stated, others, bindings = Sum([], [], size), Sum([], [], size), [], {}
        unstated = np.ones(size, dtype=bool)
        for (term, residual, tolerance), slot in zip(kernels, slots):
            residuals.add(residual, slot)
            if tolerance:
                stated.add(graph.expand(tolerance, residual.shape), slot)
                unstated[slot] = False
            else:
                others.append(term)
                bindings[residual] = 1, slot
        self._tape = model.tape([residuals, stated], timeline.bindings(0, 1), timeline.dimension * units)
        self._kernel_tape = model.tape([Sum(others, timeline.series(others), units)], bindings, size)
        self._unstated = model.layout.tensor(unstated.reshape(self._shape))
        # Any state serves, but a resumed run must have the same.
        state = model.layout.tensor(np.full((1, model.layout.size), 0.5))
        self._peak = self._log_kernel(state, state.new_zeros(1, size))[0]
        far = self._log_kernel(state, 4 * self._measure(state, _DROP).reshape(1, size))
        #: Whether the kernel has an edge, beyond which the density is zero.
        self.hard = bool(far.isneginf().any())
        self._width = self._measure(state, torch.inf if self.hard else _DROP)
        self.hard |= not unstated.all()
        self._probed = bool(unstated.any())

        read = ancestors([kernel.residual for kernel in kernels])
        sampled = (set(model.bindings) - set(timeline.leaves[0])).__contains__
        #: Whether the outputs are rounded.
        self.rounded = any(_name(node) in _STEPS and timeline.span(node) for node in read)
        #: Whether the kernel holds each unit near one fixed point, which a learned affine transform finds.
        self.pins = not self.hard and timeline.dimension == self.outputs and not any(map(sampled, read))
        off, allowed = self(state, state.new_full((1, timeline.dimension, units), 0.5), self.widths(state))
        low, high = (off / allowed).nanquantile(state.new_tensor([0.1, 0.9]), -1)
        #: Whether it is a kernel at all, and not a check that always passes, such as a probability's bounds.
        self.genuine = bool(self._peak.isfinite().all()) and not (
            self.hard and bool((off.abs() <= allowed).all())
        )
        known = not any(map(sampled, ancestors(others, bindings)))
        #: Whether the data show that other moves would be slow, before anything is known of the parameters.
        self.narrow = self.hard or (known and not self.pins and bool((high - low).max() > _NARROW))
        #: Rough work for each state.
        self.cost = cost_of(self._tape)

    def _log_kernel(self, states: Tensor, residuals: Tensor) -> Tensor:
        """The log of the kernels with no stated tolerance at these residuals, `[..., unit]`."""
        return self._kernel_tape(states, residuals)[0]

    def _measure(self, state: Tensor, drop: float) -> Tensor:
        """The residual `[output, unit]` at which the log-kernel has fallen by `drop`, found by bisection."""
        peak = self._log_kernel(state, state.new_zeros(1, self._unstated.numel()))
        alone = torch.eye(self.outputs).to(state)[..., None]
        low, span = state.new_full(self._shape, _NARROWEST), _WIDEST - _NARROWEST
        for _ in range(_HALVINGS):
            span /= 2
            inside = self._log_kernel(state, (alone * (low + span).exp()).flatten(1)) > peak - drop
            low = low + span * inside
        return low.exp() * self._unstated

    def widths(self, states: Tensor) -> Tensor | None:
        """The tolerances that the graph does not state, or None if it states them all.

        A width that depends on sampled values is inferred from the peak: a normalised kernel is lower by the
        factor by which it is wider.
        """
        if not self._probed:
            return None
        peak = self._log_kernel(states, states.new_zeros(*[1] * (states.dim() - 1), self._unstated.numel()))
        return self._width * ((self._peak - peak) / self.outputs).exp().unsqueeze(-2)

    def __call__(self, states: Tensor, values: Tensor, widths: Tensor | None) -> tuple[Tensor, Tensor]:
        """The residuals and the tolerances at the group's `values`, given the result of `widths`."""
        residual, stated = (
            part.unflatten(-1, self._shape) for part in self._tape(states, values.flatten(-2))
        )
        return residual, stated if widths is None else stated + widths


def _find(latents: Latents) -> Residuals | None:
    model, most = latents.model, min(latents.dimension, _MOST_OUTPUTS)
    terms = [
        node for (name, part), node in model.nodes.items() if part == "density" and name not in model.latents
    ]
    terms = [term for term in terms if 0 < term.size <= most * latents.units]
    if latents.kind != "independent" or latents.padded or not 0 < len(terms) <= _MOST_SITES:
        return None
    timeline = Timeline(model, latents.group)
    kernels = [kernel for term in terms if timeline.span(term) and (kernel := _kernel(timeline, term))]
    kernels = [kernel for kernel in kernels if kernel.residual.dtype.is_floating_point]
    reads = timeline.units([kernel.residual for kernel in kernels])
    if not kernels or any((low != high).any() or high.min() < 0 for low, high in reads):
        return None
    units = np.concatenate([high for _, high in reads])
    if np.bincount(units).max() > most:
        return None
    order, ranks = np.argsort(units, kind="stable"), np.empty_like(units)
    ranks[order] = np.arange(len(units)) - np.searchsorted(units[order], units[order])
    slots = np.split(
        ranks * latents.units + units, np.cumsum([kernel.residual.size for kernel in kernels])[:-1]
    )
    residuals = Residuals(timeline, kernels, slots)
    return residuals if residuals.genuine else None


# The result for each group, so that the search is made once. Weak keys do not keep a model alive.
_FOUND: weakref.WeakKeyDictionary[Latents, Residuals | None] = weakref.WeakKeyDictionary()


def residuals_of(latents: Latents) -> Residuals | None:
    """The group's `Residuals`, or None unless a kernel holds a few outputs of each unit near the data."""
    if latents not in _FOUND:
        with torch.inference_mode(False), torch.no_grad(), EAGER.set():
            _FOUND[latents] = _find(latents)
    return _FOUND[latents]
