"""The model at one value of the index: a model of fixed size, with what jumps need to know of it."""

import contextlib
import functools
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._audit.auditor import Auditor, Mismatch, audited, slow_after
from pyro_mhaar._core.variates import normal, uniform_like
from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.density.loading import Model, load_model
from pyro_mhaar._model.density.slow import SlowModel
from pyro_mhaar._model.isolation import forked_generator
from pyro_mhaar._model.sites import coordinates, supports
from pyro_mhaar._model.sites.anatomy import Weighted
from pyro_mhaar._model.sites.handlers import Run
from pyro_mhaar._model.sites.layout import Layout, Site
from pyro_mhaar._model.sites.samplers import draw_unconstrained
from pyro_mhaar._model.sites.survey import survey

from .fields import Packing, joined
from .index import Finished, Index
from .multiple_jump import Point
from .tracing import Batched

#: Gives a site its unconstrained coordinates, knowing its distribution.
Choice = Callable[[Site, Any], Tensor]
# The scattered states kept for each model, to test jumps at and to find starts among. More cost more set-up.
_EXAMPLES = 128
# The audit's budget at hard (extreme) points. It is small, since it is spent anew for each model.
_HARD_MICROSECONDS = 1.5e4


class _Walk(Run):
    """A run of the model as far as the last of the sites `wanted`, with coordinates from `choose`."""

    def __init__(self, layout: Layout, wanted: Collection[str], choose: Choice) -> None:
        super().__init__(layout)
        self._waiting, self._choose = set(wanted), choose
        self.distributions: dict[str, Any] = {}
        self.unconstrained: dict[str, Tensor] = {}
        self.values: dict[str, Tensor] = {}
        self.jacobians: dict[str, Tensor | None] = {}

    def latent(self, message: Any, site: Weighted) -> Tensor:
        name, base = message["name"], site.base
        known = self.expected(name, base)
        self.distributions[name], self.unconstrained[name] = base, self._choose(known, base).to(known.device)
        self.values[name], self.jacobians[name] = coordinates.constrain(
            base, self.unconstrained[name], known.dtype
        )
        self._waiting.discard(name)
        if not self._waiting:
            raise Finished
        return self.values[name].clone()

    def observed(self, message: Any, site: Weighted) -> None:
        pass


class Space:
    """The model with its index at `k`. States are `[row, coordinate]`, as in any model of fixed size."""

    def __init__(self, index: Index, k: int) -> None:
        self.k, self.program, self.fields = k, index.fixed(k), index.fields[k]
        self.fixed, self.label = {index.name: index.tensor(k)}, f"{index.name}={k}"
        self.model: Model
        with forked_generator(), index.noting(k):
            if any(field.shape.numel() for field in self.fields.values()):
                self.layout, state = survey(self.program, strict=False)
                self.model = audited(self.program, load_model(self.program, self.layout, state), state)
            else:
                self.layout, state = Layout([], index.device), index.tensor(0).double()[None]
                self.layout.derived = index.derived[k]
                self.model = SlowModel(self.program, self.layout, "")
                self._constant = self.model.log_density(state[None])[0]
            others = state + normal(state, _EXAMPLES - 1, len(state))
            others = others.clamp(self.layout.tensor(self.layout.low), self.layout.tensor(self.layout.high))
            #: Scattered states, whose density may be zero. The model is known to run at the first.
            self.examples = torch.cat([state[None], others])
            if isinstance(self.model, RecordedModel):
                try:
                    Auditor(self.program, self.model).hard(state, self.layout.prior[1], _HARD_MICROSECONDS)
                except Mismatch as mismatch:
                    self.model = slow_after(mismatch, self.program, self.model, state)
        self.discrete = self.layout.tensor(self.layout.discrete)
        self.packing = Packing(self.fields, self.layout.device)

    @property
    def slow_reason(self) -> str | None:
        return (self.model.reason or None) if isinstance(self.model, SlowModel) else None

    def log_density(self, states: Tensor) -> Tensor:
        return (
            self.model.log_density(states) if self.layout.sites else self._constant.expand(states.shape[:-1])
        )

    def point(self, states: Tensor) -> Point:
        return Point(states, self.log_density(states))

    def jittered(self, states: Tensor) -> Tensor:
        """`states` with each integer coordinate redrawn uniformly from the real numbers that round to it."""
        if not self.layout.discrete.any():
            return states
        return torch.where(self.discrete, states.round() + uniform_like(states) - 0.5, states)

    def _walk(self, wanted: Collection[str], choose: Choice) -> _Walk:
        walk = _Walk(self.layout, wanted, choose)
        if wanted:
            with contextlib.suppress(Finished):
                walk.execute(self.program)
        return walk

    def _state(self, parts: list[Tensor]) -> Tensor:
        return joined([*parts, self.examples.new_zeros(1)], self.layout.device)

    def priors(self, names: Collection[str]) -> Batched:
        """A function from a state to the prior log-density of the sites `names`, by coordinate.

        Each term includes its Jacobian, and is split evenly among its unconstrained coordinates, so that a
        mask can select elements.
        """

        def share(walk: _Walk, site: Site) -> Tensor:
            if site.name not in names or not site.size:
                return self.examples.new_zeros(site.size)
            _, jacobian, prior = coordinates.place(
                walk.distributions[site.name], walk.unconstrained[site.name], site.dtype
            )
            term = prior.reshape(-1, 1)
            if jacobian is not None:
                term = term + jacobian.reshape(len(term), -1).sum(-1, keepdim=True)
            width = site.size // len(term)
            return (term / width).expand(-1, width)

        def priors(state: Tensor) -> Tensor:
            walk = self._walk(names, lambda site, _: site.read(state))
            return self._state([share(walk, site) for site in self.layout.sites.values()])

        return Batched(priors, self.examples)

    def filler(self, names: Collection[str]) -> Batched:
        """A function that redraws the sites `names` from their prior, where a mask is set.

        It takes a state and the mask, concatenated, and returns a state.
        """

        def fill(both: Tensor) -> Tensor:
            state, mask = both[: self.layout.size], both[self.layout.size :]

            def choose(site: Site, base: Any) -> Tensor:
                if site.name not in names:
                    return site.read(state)
                drawn = draw_unconstrained(base).to(state)
                return torch.where(site.read(mask) > 0, drawn, site.read(state))

            unconstrained = self._walk(names, choose).unconstrained
            return self._state(
                [unconstrained.get(name, site.read(state)) for name, site in self.layout.sites.items()]
            )

        return Batched(fill, torch.cat([self.examples, torch.ones_like(self.examples)], 1), random=True)

    def _log_jacobian(self, walk: _Walk) -> Tensor:
        terms = [term for term in walk.jacobians.values() if term is not None]
        return joined(terms, self.layout.device).sum()

    @functools.cached_property
    def leave(self) -> Batched:
        """A function from a state to its packed constrained values, followed by the log Jacobian."""

        def leave(state: Tensor) -> Tensor:
            walk = self._walk(self.layout.sites, lambda site, _: site.read(state))
            values = {name: walk.values.get(name, state[:0]) for name in self.fields}
            return torch.cat([self.packing.pack(values), self._log_jacobian(walk)[None]])

        return Batched(leave, self.examples)

    @functools.cached_property
    def enter(self) -> Batched:
        """The inverse of `leave`. Its last element is the log Jacobian of `leave`, or NaN off the support."""

        def enter(packed: Tensor) -> Tensor:
            values, faults = self.packing.unpack(packed), []

            def choose(site: Site, base: Any) -> Tensor:
                value = values[site.name].to(site.device)
                inside = supports.support_of(base).check(value).all()
                faults.append(torch.where(inside, 0.0, torch.nan))
                return torch.where(inside, coordinates.unconstrain(base, value), site.read(self.examples[0]))

            walk = self._walk(self.layout.sites, choose)
            log_jacobian = self._log_jacobian(walk) + joined(faults, packed.device).sum()
            return joined(
                [*[walk.unconstrained[name] for name in self.layout.sites], log_jacobian], packed.device
            )

        return Batched(enter, self.leave(self.examples[:4])[:, :-1])
