"""The slow, exact path: runs the model's Python code for every density."""

import contextlib
import math
import random
import sys
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._errors import ModelError
from pyro_mhaar._model.aside import borrowed_generators
from pyro_mhaar._model.program.assembly import soften
from pyro_mhaar._model.sites import coordinates, densities
from pyro_mhaar._model.sites.anatomy import Weighted
from pyro_mhaar._model.sites.handlers import Run, if_it_runs, is_undefined
from pyro_mhaar._model.sites.intake import IDLE, Program
from pyro_mhaar._model.sites.layout import AsWritten, Layout

_REMEMBERED = 64


def stray_randomness(where: str) -> ModelError:
    return ModelError(
        f"The model draws random numbers outside `pyro.sample` ({where}), so it has no fixed density. Draw "
        "the noise with `pyro.sample` and compute the rest from it."
    )


def host_random_state() -> Hashable:
    state: Any = np.random.get_state()
    return random.getstate(), state[1].tobytes(), state[2:]


class _Zero(Exception):
    """The density is already zero, and the rest of the model may not cope with the values."""


class _Evaluation(Run):
    def __init__(self, layout: Layout, state: Tensor, stop: bool) -> None:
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
        self._random = torch.get_rng_state()

    def _add(self, terms: dict[tuple, Tensor]) -> None:
        self.terms |= terms
        self.total += sum(term.sum(dtype=torch.float64).item() for term in terms.values())
        if self._stop and not math.isfinite(self.total):
            raise _Zero

    def _pyro_param(self, message: Any) -> None:
        self.has_params = True

    def _pyro_sample(self, message: Any) -> None:
        if self.random_before is None and not torch.equal(self._random, torch.get_rng_state()):
            self.random_before = message["name"]
        super()._pyro_sample(message)

    def latent(self, message: Any, site: Weighted) -> Tensor:
        name = message["name"]
        known = self.expected(name, site.base)
        free = known.read(self._state).to(known.device, copy=True)
        value, jacobian, prior = coordinates.place(site.base, free, known.dtype)
        terms = {} if jacobian is None else {(name, "jacobian"): jacobian}
        if not site.ignored:
            terms[name, "density"] = densities.weigh(prior, site.masks, site.scale)
        if (idle := message["infer"].get(IDLE)) is not None:
            # `obs_mask` discards these values. Their prior keeps them from drifting off.
            terms[name, "idle"] = torch.where(idle[(...,) + (0,) * len(site.base.event_shape)], prior, 0.0)
        self.values[name] = known.inside(value)
        self._add(terms)
        return self.values[name].clone()

    def observed(self, message: Any, site: Weighted) -> None:
        name, value = message["name"], message["value"]
        terms = {(name, "density"): densities.observed_term(site, value)}
        if (gap := densities.gap(site, value)) is not None:
            self.gaps.append(gap)
            terms[name, "gap"] = densities.gap_term(gap)
        self._add(terms)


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
    """`reason` says why the model could not be recorded."""

    def __init__(self, program: Program, layout: Layout, reason: str) -> None:
        self.program, self.layout, self.reason = program, layout, reason
        self._recent: dict[bytes, _Evaluation] = {}
        self._exploring = False
        #: Rough microseconds for one density, and for each further one in a batch.
        self.cost = (0.0, 200.0 + 150.0 * len(layout.sites))

    @contextlib.contextmanager
    def exploring(self) -> Iterator[None]:
        """Meanwhile any error counts as zero density: the points are ours, and no chain may ever go there."""
        before, self._exploring = self._exploring, True
        try:
            yield
        finally:
            self._exploring = before

    def _run(self, state: Tensor, stop: bool) -> _Evaluation:
        run, before = _Evaluation(self.layout, state, stop), host_random_state()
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
        if drew_on_host(before, self.program, self.layout, state):
            raise stray_randomness("from NumPy or `random`")
        # The initial value of a `pyro.param` is often drawn at every run, and never used.
        if run.random_before and not run.has_params:
            raise stray_randomness(f"before site '{run.random_before}'")
        return run

    def _evaluate(self, state: Tensor) -> _Evaluation:
        key = state[:-1].cpu().numpy().tobytes()
        run = self._recent.pop(key, None) or self._run(state, stop=True)
        self._recent[key] = run
        if len(self._recent) > _REMEMBERED:
            del self._recent[next(iter(self._recent))]
        return run

    def check_repeatable(self, state: Tensor) -> None:
        first, second = self.terms(state), self.terms(state)
        for key in first:
            if key not in second or not torch.equal(first[key].nan_to_num(), second[key].nan_to_num()):
                raise stray_randomness(f"or keeps state between runs: the density at site '{key[0]}' varies")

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

    def log_density(self, states: Tensor) -> Tensor:
        runs = map(self._evaluate, states.flatten(0, -2))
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

    def reader(self, names: list[str]) -> Callable[[Tensor], Tensor]:
        def read(states: Tensor) -> Tensor:
            rows = [[self._evaluate(state).values[name] for name in names] for state in states]
            empty = states.new_zeros(0)
            return torch.stack([torch.cat([empty, *[v.reshape(-1).to(states) for v in row]]) for row in rows])

        return read
