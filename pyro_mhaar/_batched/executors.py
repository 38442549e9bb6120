"""Executors, which advance the groups of chains: in turn in this process, or on a pool of workers."""

import pickle
import time
import uuid
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any, NamedTuple

import pyro
import torch

from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._kernels.lifetime import begin_fit
from pyro_mhaar._model.devices import set_default_device

from . import randomness
from .checkpoint import decode, encode
from .group import ChainGroup, Goal, Job, Stretch
from .probes import changed_sites, take_probes

State = dict[str, Any] | None

# Seconds after which control returns to the runner, to draw its progress bar and see if a save is due.
_TICK = 0.2
# Seconds that a worker's first tasks last. Each carries the model and its data, so tasks get longer as the
# run does.
_SHORTEST_TASK = 0.5
# The most seconds that a task lasts. Longer ones cost less to send, but lose more work when interrupted.
_LONGEST_TASK = 20.0


class LocalExecutor:
    """Advances the groups in this process, always the one that is furthest behind.

    `first` is group 0, already set up. No stretch is meant to last more than `longest` seconds.
    """

    def __init__(self, first: ChainGroup, states: list[State], longest: float) -> None:
        self.groups = [first] + [ChainGroup(first.job, index) for index in range(1, len(states))]
        for group, state in zip(self.groups, states):
            if state:
                group.load_state_dict(state)
        self._seconds = min(longest, _TICK)
        #: The groups that have yet to report from the goal.
        self.unfinished: list[int] = []

    def advance(self, goal: Goal, interrupted: Callable[[], bool]) -> list[tuple[int, Stretch]]:
        index = min(self.unfinished, key=lambda index: self.groups[index].done)
        group, end = self.groups[index], time.monotonic() + self._seconds
        stretch = group.advance(
            goal, lambda: interrupted() or time.monotonic() >= end, singly=not self._seconds
        )
        if stretch.done >= goal.steps:
            self.unfinished.remove(index)
        return [(index, stretch)]

    def states(self) -> list[State]:
        return [group.state_dict() for group in self.groups]

    def close(self) -> None:
        pass


class _Setting(NamedTuple):
    """What a worker needs: the job, the global state that its model may read, and probes.

    The probes check that the model has the same density on the worker.
    """

    job: Job
    probes: dict[str, Any]
    params: Any
    dtype: torch.dtype
    device: torch.device


class _Parcel:
    """A `_Setting` that is pickled only once, and unpickled only by a worker that has to set up."""

    def __init__(self, key: str, content: _Setting | bytes) -> None:
        self.key, self._content = key, content
        self._pickled = content if isinstance(content, bytes) else None

    def open(self) -> _Setting:
        return pickle.loads(self._content) if isinstance(self._content, bytes) else self._content

    def __reduce__(self) -> tuple:
        if self._pickled is None:
            try:
                from cloudpickle import dumps  # also takes closures, and functions from a notebook
            except ImportError:
                from pickle import dumps
            self._pickled = dumps(self._content)
        return _Parcel, (self.key, self._pickled)


# The number of recent runs whose groups a worker caches. It trades memory for repeated set-up.
_RUNS_KEPT = 2
# That cache: the setting and the groups, by run. No result depends on it.
_kept: dict[str, tuple[_Setting, dict[int, ChainGroup]]] = {}
# Runs of this process that are over. Their tasks on its threads must leave the generators alone.
_closed: set[str] = set()


def _task(parcel: _Parcel, index: int, state: bytes, goal: Goal, seconds: float) -> bytes:
    """Advance a group from `state` for about `seconds`. Returns the stretch and the new state, encoded.

    It can be repeated on any worker, so a lost worker costs only time.
    """
    with randomness.TURN:
        if parcel.key in _closed:
            return b""
        _kept[parcel.key] = _kept.pop(parcel.key) if parcel.key in _kept else (parcel.open(), {})
        setting, groups = _kept[parcel.key]
        for key in list(_kept)[:-_RUNS_KEPT]:
            del _kept[key]
        dtype, device, saved = torch.get_default_dtype(), torch.get_default_device(), decode(state)
        try:
            _set_defaults(setting.dtype, setting.device)
            with pyro.get_param_store().scope(setting.params):
                # Taken out while it runs, so that an exception cannot leave half a step behind.
                group = groups.pop(index, None)
                if group is None or saved is None:
                    group = _set_up(setting, index)
                if saved and saved["done"] != group.done:
                    group.load_state_dict(saved)
                end = time.monotonic() + seconds
                stretch = group.advance(goal, lambda: parcel.key in _closed or time.monotonic() >= end)
                result = encode((tuple(stretch), group.state_dict()))
        finally:
            _set_defaults(dtype, device)
        if not goal.final or stretch.done < goal.steps:
            groups[index] = group
        return result


def _set_up(setting: _Setting, index: int) -> ChainGroup:
    begin_fit()
    group = ChainGroup(setting.job, index)
    if changed := changed_sites(setting.probes, group):
        raise ModelError(
            f"The density at site {name_some(changed)} is not the same on a worker, so the model reads code "
            "or globals that differ there. Install the same code, and pass data as arguments of `run`."
        )
    return group


def _set_defaults(dtype: torch.dtype, device: torch.device) -> None:
    torch.set_default_dtype(dtype)
    if device != torch.get_default_device():
        set_default_device(device)


class RemoteExecutor:
    """Advances the groups on a `concurrent.futures.Executor`, with one pending task for each.

    Tensors travel as bytes, never through shared memory.
    """

    def __init__(self, first: ChainGroup, states: list[State], longest: float, executor: Executor) -> None:
        job, probes = first.job, take_probes(first)
        # After the probes: running the model leaves weak references on parameters, and this removes them.
        params = pyro.get_param_store().get_state()
        setting = _Setting(job, probes, params, torch.get_default_dtype(), torch.get_default_device())
        self._parcel = _Parcel(uuid.uuid4().hex, setting)
        self._states, self._longest, self._executor = list(states), longest, executor
        self._pending: dict[int, Future] = {}
        self._began = time.monotonic()
        #: The groups that have yet to report from the goal.
        self.unfinished: list[int] = []

    def advance(self, goal: Goal, interrupted: Callable[[], bool]) -> list[tuple[int, Stretch]]:
        seconds = min(
            max((time.monotonic() - self._began) / 10, _SHORTEST_TASK), _LONGEST_TASK, self._longest
        )
        for index in self.unfinished:
            if index not in self._pending:
                state = encode(self._states[index])
                self._pending[index] = self._executor.submit(_task, self._parcel, index, state, goal, seconds)
        completed = wait(self._pending.values(), _TICK, FIRST_COMPLETED).done
        # The signal may have reached the workers too, so their failures are then not reported.
        if not completed or interrupted():
            return []
        index = next(index for index, future in self._pending.items() if future in completed)
        fields, self._states[index] = decode(self._pending.pop(index).result())
        stretch = Stretch(*fields)
        if stretch.done >= goal.steps:
            self.unfinished.remove(index)
        return [(index, stretch)]

    def states(self) -> list[State]:
        return self._states

    def close(self) -> None:
        _closed.add(self._parcel.key)
        for future in self._pending.values():
            future.cancel()
        with randomness.TURN:
            _kept.pop(self._parcel.key, None)
