"""One traced run of the model, with its branch variables held at given values.

The variables remain graph nodes and do not become constants, so different runs share most of their nodes.
"""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from pyro_mhaar._compat import DisableTorchFunction
from pyro_mhaar._model.program.graph import Graph, Input, Node, ancestors
from pyro_mhaar._model.program.ranges import UNKNOWN
from pyro_mhaar._model.record.memory import Memory, storage_of
from pyro_mhaar._model.record.model_run import ModelRun
from pyro_mhaar._model.record.templates import Templates
from pyro_mhaar._model.record.tracer import Tracer
from pyro_mhaar._model.sites import supports
from pyro_mhaar._model.sites.anatomy import Weighted
from pyro_mhaar._model.sites.layout import Layout

from .branch_variables import Bounds, BranchVariables, TooMany

# Rough microseconds to trace a site. These four costs estimate a run's time for the budget in `recording`.
_SITE = 150
# Further microseconds for a latent site, which also has its coordinates and its proposal traced.
_LATENT = 700
# Microseconds to trace one tensor operation.
_OPERATION = 60
# Microseconds for each element of a node, since merging works element by element.
_ELEMENT = 2


class RuledOut(Exception):
    """A factor is minus infinity at the held values, so the rest of the model need not be traced at them."""


class SharedGraph(Graph):
    """A graph shared by all runs. Equal constants are one node, though each run makes its own tensors."""

    def __init__(self) -> None:
        super().__init__()
        #: The nodes that the present run has made or reused.
        self.used: set[Node] = set()

    def add(self, op: Any, args: Sequence[Node], shape: Sequence[int], dtype: torch.dtype) -> Node:
        node = super().add(op, args, shape, dtype)
        self.used.add(node)
        return node

    def const(self, value: Tensor) -> Node:
        if value.numel() == 1:
            return super().const(value)
        flat = value.detach().resolve_conj().cpu().reshape(-1).clone(memory_format=torch.contiguous_format)
        key = (
            hashlib.blake2b(flat.view(torch.uint8).numpy().data).digest(),
            value.shape,
            value.dtype,
            value.device,
        )
        if key not in self._made:
            self._made[key] = super().const(value)
        return self._made[key]

    def keep(self, outputs: Iterable[Node]) -> None:
        """Forget all nodes but `outputs` and their ancestors."""
        kept = set(ancestors(outputs))
        self._made = {key: node for key, node in self._made.items() if node in kept}
        self._ends, self.used = {}, set()


class SharedRecord:
    """What all the runs have in common."""

    def __init__(self, layout: Layout, state: Tensor) -> None:
        self.layout, self.state, self.graph = layout, state, SharedGraph()
        self.branch_variables = BranchVariables(self.graph, layout.device)
        self.templates = Templates(self.graph, Memory(self.graph))
        self.leaves = {
            name: Node(Input(), (), tuple(site.unconstrained_shape), torch.float64)
            for name, site in layout.sites.items()
        }


class _HeldMemory(Memory):
    """Overwrites each branch variable with its held value, and binds sites to the shared input nodes."""

    def __init__(self, graph: Graph, held: dict[Node, np.ndarray], leaves: dict[int, Node]) -> None:
        super().__init__(graph)
        self._held, self._leaves = held, leaves

    def bind(self, tensor: Tensor, node: Node) -> None:
        if node in self._held:
            with DisableTorchFunction():
                tensor.copy_(torch.from_numpy(self._held[node]).reshape(tensor.shape))
        super().bind(tensor, self._leaves.get(storage_of(tensor), node))


class _HeldTracer(Tracer):
    """A tracer that lets the model read into Python any function of the branch variables."""

    def __init__(self, memory: Memory, branch_variables: BranchVariables) -> None:
        super().__init__(memory.graph)
        self.memory, self._branch_variables = memory, branch_variables
        #: The nodes that decided the run's path through the code, with the values that the model saw.
        self.reads: dict[Node, np.ndarray] = {}
        self.operations = 0
        #: Once the cases are merged, as when a guide runs, nothing more may be read.
        self.closed = False

    def operation(self, function: Any, args: Sequence, kwargs: dict) -> Any:
        self.operations += 1
        return super().operation(function, args, kwargs)

    def holds_fixed(self, tensors: Sequence[Tensor]) -> bool:
        with DisableTorchFunction():
            for tensor in filter(self.memory.varies, tensors):
                node = self.memory.node(tensor)
                try:
                    if self.closed or node.dtype.is_complex or not self._branch_variables.decide(node):
                        return False
                except TooMany as reason:
                    raise self.escaped(f"a sampled value is read into Python, and {reason}") from None
                if self._branch_variables.grown:
                    raise self.escaped("a pivot is not held yet")
                self.reads[node] = tensor.detach().cpu().double().numpy().ravel().copy()
        return True


class CaseRun(ModelRun):
    """A `ModelRun` with the branch variables fixed at the values in `held`."""

    tracer: _HeldTracer

    def __init__(self, shared: SharedRecord, held: dict[Node, np.ndarray]) -> None:
        super().__init__(shared.layout, shared.state)
        self._shared, self.held, self.graph = shared, held, shared.graph
        leaves = {storage_of(self.unconstrained[name]): leaf for name, leaf in shared.leaves.items()}
        self.tracer = _HeldTracer(_HeldMemory(self.graph, held, leaves), shared.branch_variables)
        self.templates = Templates(self.graph, self.tracer.memory)
        self.templates.share(shared.templates)
        self.ruled_out = False
        shared.graph.used = set()

    @property
    def work(self) -> float:
        """Rough microseconds for the run, and for its share of the merging."""
        elements = sum(node.size for node in self._shared.graph.used)
        return (
            _SITE * len(self.seen)
            + _LATENT * len(self.latents)
            + _OPERATION * self.tracer.operations
            + _ELEMENT * elements
        )

    def terms_by_value(self) -> list[Node]:
        """The terms, rewritten to read integer branch variables, not the coordinates that round to them."""
        known: dict[Node, Node] = {}
        for site in self.latents.values():
            if (
                site.value in self.held
                and site.value in self._shared.branch_variables.whole
                and site.value.shape == site.unconstrained.shape
            ):
                known |= {
                    site.value: site.value,
                    site.unconstrained: self.graph.cast(site.value, torch.float64),
                }
        return self.graph.substitute(list(self.terms.values()), known)

    def latent(self, message: Any, site: Weighted) -> Tensor:
        name, base = message["name"], site.base
        known = self.expected(name, base)
        with self.tracer.paused():
            discrete = supports.is_discrete(base)
            if discrete != known.discrete or (discrete and supports.fixed_bounds(base) != known.bounds):
                raise self.tracer.escaped(
                    f"a value that is read into Python sets the support of site '{name}'"
                )
        value = super().latent(message, site)
        self.latents[name].unconstrained = self._shared.leaves[name]
        with self.tracer.paused():
            self._shared.branch_variables.bound(self.latents[name].value, self._bounds(site), discrete)
        return value

    def observed(self, message: Any, site: Weighted) -> None:
        super().observed(message, site)
        branch_variables, term = self._shared.branch_variables, self.terms[message["name"], "density"]
        with self.tracer.paused():
            forbids = isinstance(site.base, dist.Unit) and bool(site.base.log_factor.isneginf().any())
            if forbids and self.held and branch_variables.decide(term, add=False):
                self.ruled_out |= not np.isfinite(
                    branch_variables.tables([term])[0][branch_variables.cell(self.held)]
                ).all()
        if self.ruled_out:
            raise RuledOut

    def _bounds(self, site: Weighted) -> Bounds:
        """Bounds on the site's value, valid wherever the density is positive."""
        support = supports.elementwise(supports.support_of(site.base))
        if support in (constraints.simplex, constraints.boolean, constraints.one_hot):
            return 0, 1
        if supports.is_discrete(site.base) and (site.masks or site.ignored):
            return supports.fixed_bounds(site.base)
        memory, branch_variables = self.tracer.memory, self._shared.branch_variables
        ends = [getattr(support, name, end) for name, end in zip(("lower_bound", "upper_bound"), UNKNOWN[:2])]
        low, high = [
            branch_variables.bounds_of(memory.node(end)) if isinstance(end, Tensor) else (end, end)
            for end in ends
        ]
        # An interval whose ends have crossed still maps into their hull.
        return (
            (min(*low, *high), max(*low, *high)) if not supports.is_discrete(site.base) else (low[0], high[1])
        )
