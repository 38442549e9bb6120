"""The log-density of a model that cannot be recorded. It is exact, but runs the model for every state."""

import contextlib
import math
import random
import sys
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_mhaar._errors import ModelError
from pyro_mhaar._model.isolation import (
    borrowed_generators,
    generator_states,
    has_drawn_since,
    restore_generators,
)
from pyro_mhaar._model.program.assembly import soften
from pyro_mhaar._model.sites import coordinates, densities
from pyro_mhaar._model.sites.anatomy import Weighted
from pyro_mhaar._model.sites.handlers import Run, if_it_runs, is_undefined
from pyro_mhaar._model.sites.intake import IDLE, Program
from pyro_mhaar._model.sites.layout import AsWritten, Layout

# Evaluations to cache, since moves often ask again for a recent state. It trades memory for model runs.
_REMEMBERED = 64
# The constant of the normal log-density, computed once.
_LOG_TWO_PI = math.log(2 * math.pi)


def stray_randomness(where: str) -> ModelError:
    return ModelError(
        f"The model draws random numbers outside `pyro.sample` ({where}), so it has no fixed density. Draw "
        "the noise with `pyro.sample` and compute the rest from it."
    )


def random_derived(name: str, cause: str) -> ModelError:
    return ModelError(
        f"`save_params` names the deterministic site '{name}', but the latent sites do not determine it: "
        f"{cause}. Draw all noise with `pyro.sample`, which costs little where no data depend on it."
    )


def host_random_state() -> Hashable:
    """The states of Python's and NumPy's global random number generators."""
    state: Any = np.random.get_state()
    return random.getstate(), state[1].tobytes(), state[2:]


class _Zero(Exception):
    """The density is already zero, and the rest of the model may not cope with the values."""


def _total(term: Tensor) -> float:
    return float(term) if term.numel() == 1 else term.sum(dtype=torch.float64).item()


def _is_one_normal(site: Weighted) -> bool:
    """Whether the site is a scalar normal with no mask or scale.

    Loops over these make up most of many slow models, and Python's arithmetic is far faster on one number.
    """
    plain = not (site.masks or site.ignored or isinstance(site.scale, Tensor)) and site.scale == 1
    return plain and type(site.base) is dist.Normal and not site.base.batch_shape


def _normal_term(distribution: Any, value: Tensor) -> float:
    if not (scale := distribution.scale.item()) > 0:
        return math.nan
    distance = (value.item() - distribution.loc.item()) / scale
    return -(distance * distance + _LOG_TWO_PI) / 2 - math.log(scale)


class _Evaluation(Run):
    """One run of the model at a state, which adds up the log-density.

    With `stop` it ends once the density is zero, and gives only the total and the values, not every term. If
    `random` is given, it checks at each site that torch's generators are still in those states.
    """

    def __init__(self, layout: Layout, state: Tensor, stop: bool, random: list[Tensor] | None = None) -> None:
        super().__init__(layout)
        self._state, self._stop = state, stop
        self.terms: dict[tuple, Tensor] = {}
        self.values: dict[str, Tensor] = {}
        self.total = 0.0
        self.gaps: list[Tensor] = []
        #: What stopped the model, if it is undefined here.
        self.error: Exception | None = None
        self.finished = self.has_params = False
        self.random_before: str | None = None
        self._random = random

    def _add(self, terms: dict[tuple, Tensor]) -> None:
        self.terms |= terms
        self._count(sum(map(_total, terms.values())))

    def _count(self, term: float) -> None:
        self.total += term
        if self._stop and not math.isfinite(self.total):
            raise _Zero

    def _pyro_param(self, message: Any) -> None:
        self.has_params = True

    def _pyro_sample(self, message: Any) -> None:
        if self._random is not None and has_drawn_since(self._random):
            self.random_before, self._random = message["name"], None
        super()._pyro_sample(message)

    def latent(self, message: Any, site: Weighted) -> Tensor:
        name = message["name"]
        known = self.expected(name, site.base)
        unconstrained = known.read(self._state).to(known.device, copy=True)
        if self._stop and _is_one_normal(site) and IDLE not in message["infer"]:
            self.values[name] = unconstrained.to(known.dtype)
            self._count(_normal_term(site.base, unconstrained))
            return self.values[name].clone()
        value, jacobian, prior = coordinates.place(site.base, unconstrained, known.dtype)
        terms = {} if jacobian is None else {(name, "jacobian"): jacobian}
        if not site.ignored:
            terms[name, "density"] = densities.masked_and_scaled(prior, site.masks, site.scale)
        if (idle := message["infer"].get(IDLE)) is not None:
            # `obs_mask` discards these values. Their prior keeps them from drifting off.
            terms[name, "idle"] = torch.where(idle[(...,) + (0,) * len(site.base.event_shape)], prior, 0.0)
        self.values[name] = known.inside(value)
        self._add(terms)
        return self.values[name].clone()

    def observed(self, message: Any, site: Weighted) -> None:
        name, value = message["name"], message["value"]
        if self._stop and _is_one_normal(site) and value.numel() == 1 and value.is_floating_point():
            return self._count(_normal_term(site.base, value))
        terms = {(name, "density"): densities.observed_term(site, value)}
        if (gap := densities.gap(site, value)) is not None:
            self.gaps.append(gap)
            terms[name, "gap"] = densities.gap_term(gap)
        self._add(terms)

    def derive(self, name: str, value: Tensor) -> None:
        self.values[name] = value.clone()


def drew_on_host(before: Any, program: Program, layout: Layout, state: Tensor) -> bool:
    """Whether a run of the model has used NumPy's generator or Python's since `before`.

    Other threads, such as Dask's, use `random` too. So a change there is confirmed by watching this thread.
    """
    now: Any = host_random_state()
    if now[1:] != before[1:] or now[0] == before[0]:
        return now != before
    if sys.getprofile():  # a profiler's hook cannot be put back
        return True
    owners: set[int] = set()

    def watch(frame: Any, event: str, call: Any) -> None:
        if event == "c_call":
            owners.add(id(call.__self__))

    sys.setprofile(watch)
    try:
        for _ in range(2):  # `gauss` draws at every other call
            with if_it_runs(), borrowed_generators():
                _Evaluation(layout, state, stop=True).execute(program)
    finally:
        sys.setprofile(None)
    return id(random.random.__self__) in owners  # type: ignore[attr-defined]


class SlowModel(AsWritten):
    """A model that is evaluated by running its Python code. `reason` says why it could not be recorded."""

    def __init__(self, program: Program, layout: Layout, reason: str) -> None:
        self.program, self.layout, self.reason = program, layout, reason
        self._recent: dict[bytes, _Evaluation] = {}
        self._exploring = False
        #: The state of the host's generators after the latest run, and whether any generator has moved since.
        self._host: Hashable = None
        self._stirred = False
        #: Rough microseconds for one density, and for each further one in a batch.
        self.cost = (0.0, 200.0 + 150.0 * len(layout.sites))

    @contextlib.contextmanager
    def exploring(self) -> Iterator[None]:
        """A context in which any error counts as zero density, for trial points that no chain may reach."""
        before, self._exploring = self._exploring, True
        try:
            yield
        finally:
            self._exploring = before

    def _run(self, state: Tensor, stop: bool) -> _Evaluation:
        """Evaluate the model, and raise if it draws random numbers outside `pyro.sample`.

        Usually none are drawn, and one check of the generators after the run shows that.
        """
        random = generator_states(self.layout.uses_gpu)
        if self._host is not None and not self._stirred:
            run = self._execute(_Evaluation(self.layout, state, stop))
            if not has_drawn_since(random) and host_random_state() == self._host:
                return run
            self._stirred = True
            restore_generators(random)
        self._host = host_random_state()
        run = self._execute(_Evaluation(self.layout, state, stop, random))
        if drew_on_host(self._host, self.program, self.layout, state):
            raise stray_randomness("from NumPy or `random`")
        # The initial value of a `pyro.param` is often drawn at every run, and never used.
        if run.random_before and not run.has_params:
            raise stray_randomness(f"before site '{run.random_before}'")
        return run

    def _execute(self, run: _Evaluation) -> _Evaluation:
        try:
            run.execute(self.program)
            run.finished = True
        except ModelError:
            raise
        except _Zero:
            pass
        except Exception as error:
            if not (is_undefined(error) or self._exploring and not isinstance(error, ModelError)):
                raise
            run.error = error
        return run

    def _evaluate(self, states: Tensor) -> Iterator[_Evaluation]:
        for number, row in enumerate(states.numpy(force=True)):
            key = row[:-1].tobytes()
            run = self._recent.pop(key, None) or self._run(states[number], stop=True)
            self._recent[key] = run
            if len(self._recent) > _REMEMBERED:
                del self._recent[next(iter(self._recent))]
            yield run

    def check_repeatable(self, state: Tensor) -> None:
        runs = self._run(state, stop=False), self._run(state, stop=False)
        first, second = (run.terms for run in runs)
        for key in first:
            if key not in second or not torch.equal(first[key].nan_to_num(), second[key].nan_to_num()):
                raise stray_randomness(f"or keeps state between runs: the density at site '{key[0]}' varies")
        for name in self.layout.derived:
            if not torch.equal(*[self._value(run, name, state).nan_to_num() for run in runs]):
                raise random_derived(name, "it differs between two runs at the same values")

    def error(self, state: Tensor) -> Exception | None:
        return self._run(state, stop=False).error

    def gaps(self, states: Tensor) -> Tensor:
        """`[state, element]`: what must be zero for exact observations to hold. NaN if the model fails."""
        rows = [self._run(state, stop=False).gaps for state in states]
        flat = [
            torch.cat([states.new_zeros(0), *[gap.reshape(-1).to(states) for gap in row]]) for row in rows
        ]
        size = max(map(len, flat))
        return torch.stack([row if len(row) == size else states.new_full((size,), torch.nan) for row in flat])

    def terms(self, state: Tensor) -> dict[tuple, Tensor]:
        return self._run(state, stop=False).terms

    def elements(self, states: Tensor) -> Tensor:
        """`[state, element]`: all the terms, end to end. NaN where the model fails."""
        rows = [
            torch.cat(
                [states.new_zeros(0), *[term.reshape(-1).to(states) for term in self.terms(state).values()]]
            )
            for state in states
        ]
        size = max(map(len, rows))
        return torch.stack([row if len(row) == size else states.new_full((size,), torch.nan) for row in rows])

    def log_density(self, states: Tensor) -> Tensor:
        runs = self._evaluate(states.flatten(0, -2))
        totals = [run.total if run.finished and math.isfinite(run.total) else -math.inf for run in runs]
        return states.new_tensor(totals).reshape(states.shape[:-1])

    def soft_log_density(self, states: Tensor) -> Tensor:
        runs = [self._run(state, stop=False) for state in states.flatten(0, -2)]
        totals = [
            sum(soften(term).sum(dtype=torch.float64).item() for term in run.terms.values())
            if run.finished
            else -1e18
            for run in runs
        ]
        return states.new_tensor(totals).reshape(states.shape[:-1])

    def _value(self, run: _Evaluation, name: str, like: Tensor) -> Tensor:
        """A site's flat value. NaN if the run ended before it, at a state of zero density."""
        if name not in run.values:
            return like.new_full((self.layout.shape_of(name).numel(),), torch.nan)
        return run.values[name].reshape(-1).to(like)

    def reader(self, names: list[str]) -> Callable[[Tensor], Tensor]:
        def read(states: Tensor) -> Tensor:
            values = [self._value(run, name, states) for run in self._evaluate(states) for name in names]
            return torch.cat([states.new_zeros(0), *values]).reshape(len(states), -1 if values else 0)

        return read
