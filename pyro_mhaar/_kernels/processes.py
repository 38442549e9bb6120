"""Support for chains that Pyro's `MCMC` runs in worker processes.

Each worker has a copy of the kernel. Pyro passes it few settings, and brings back only its draws and
diagnostics. Here settings are read off the call stack, and other messages return through the queue of draws.
"""

import pickle
import queue
import threading
import traceback
import warnings
import weakref
from collections.abc import Mapping
from multiprocessing.context import get_spawning_popen
from typing import Any, NamedTuple, TypeVar

import pyro
import torch
from pyro.infer import MCMC
from torch import Tensor
from tqdm import tqdm

from pyro_mhaar._compat import MultiSampler, PyroWorker
from pyro_mhaar._errors import MixingWarning, ModelWarning, SlowPathWarning
from pyro_mhaar._model.devices import set_default_device

_T = TypeVar("_T")
# The warnings that workers forward to the main process, which shows each only once.
_OUR_WARNINGS = (MixingWarning, ModelWarning, SlowPathWarning)


def running(kind: type[_T]) -> _T | None:
    """The innermost of Pyro's objects of this kind whose `run` is on the stack. A fork keeps the stack."""
    for frame, _ in traceback.walk_stack(None):
        if frame.f_code.co_name == "run" and isinstance(found := frame.f_locals.get("self"), kind):
            return found
    return None


def shows_progress(sampler: MultiSampler) -> bool:
    # Only the thread that draws the bars is told `disable_progbar`. It ends with the first run.
    return not getattr(sampler.log_thread, "_args", [True])[-1]


class Orders(NamedTuple):
    """The settings of a run that a worker needs from the main process."""

    #: `initial_params`, with the chain first.
    starts: Mapping[str, Tensor] | None
    talks: bool
    #: The state of Pyro's parameter store.
    params: Any

    @classmethod
    def of(cls, kernel: Any) -> "Orders | None":
        """The settings of the multi-process run of `kernel` that is on the call stack, if there is one."""
        if (sampler := running(MultiSampler)) is None or sampler.kernel is not kernel:
            return None
        return cls(sampler.initial_params, shows_progress(sampler), pyro.get_param_store().get_state())

    @classmethod
    def to_send(cls, kernel: Any) -> "Orders | None":
        """The settings to pickle with the kernel. None unless it is being pickled for a new process."""
        return cls.of(kernel) if get_spawning_popen() else None


class Worker:
    """The worker's side of a multi-process run: its chain's start, and a channel to the main process."""

    def __init__(self, pyros: PyroWorker, orders: Orders) -> None:
        self._queue, self._chain = pyros.result_queue, pyros.chain_id
        self.num_samples, self.talks = pyros.num_samples, orders.talks
        # Pyro sets each chain's start on one kernel before it copies that, so all would have the last.
        self.start = {name: value[self._chain] for name, value in (orders.starts or {}).items()}
        pyro.get_param_store().set_state(orders.params)
        set_default_device(torch.get_default_device())
        # A fork may have come while Pyro's thread held this lock.
        tqdm.set_lock(threading.RLock())
        self._show, warnings.showwarning = warnings.showwarning, self._forward

    @classmethod
    def of(cls, kernel: Any, sent: Orders | None) -> "Worker | None":
        if (pyros := running(PyroWorker)) is None or pyros.kernel is not kernel:
            return None
        orders = sent or Orders.of(kernel)
        return orders and cls(pyros, orders)

    def _forward(self, message: Any, category: type[Warning], *rest: Any, **options: Any) -> None:
        if category in _OUR_WARNINGS:
            self.post("warning", (str(message), category))
        else:
            self._show(message, category, *rest, **options)

    def post(self, subject: str, content: Any) -> None:
        """Send `content` to the main process, where the `_Inbox` method named `subject` receives it."""
        # Plain pickling copies tensors. The queue's own shares them, and needs this process to live on.
        self._queue.put_nowait(_Letter(pickle.dumps((self._chain, subject, content))))


class _Letter:
    """A message that travels in Pyro's queue of draws. Unpickling it delivers it."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled = pickled

    def __reduce__(self) -> tuple:
        return _deliver, (self._pickled,)


class _Inbox:
    """Handles the messages from one run's workers, in the main process."""

    def __init__(self, chains: int) -> None:
        self._chains, self._begun = chains, False
        self._warned: set[tuple] = set()
        self._endings: dict[int, Any] = {}

    def beginning(self, kernel: Any, chain: int, outputs: Any) -> None:
        if not self._begun:
            self._begun = True
            kernel._begin_elsewhere(outputs, running(MCMC))

    def warning(self, kernel: Any, chain: int, warning: tuple[str, type[Warning]]) -> None:
        if warning not in self._warned:
            self._warned.add(warning)
            warnings.warn(*warning, stacklevel=1)

    def ending(self, kernel: Any, chain: int, ending: Any) -> None:
        self._endings[chain] = ending
        if len(self._endings) == self._chains:
            kernel._conclude([self._endings[chain] for chain in range(self._chains)])


# Each run's inbox, keyed by its first worker process so that it is freed with the workers.
_inboxes: weakref.WeakKeyDictionary[Any, _Inbox] = weakref.WeakKeyDictionary()


def _deliver(pickled: bytes) -> None:
    if sampler := running(MultiSampler):
        chain, subject, content = pickle.loads(pickled)
        inbox = _inboxes.setdefault(sampler.workers[0], _Inbox(sampler.num_chains))
        getattr(inbox, subject)(sampler.kernel, chain, content)
    raise queue.Empty  # so Pyro sees no draw, and asks again
