"""A likelihood whose normalising constant is unknown, as in a doubly intractable posterior."""

import contextlib
import inspect
import random
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pyro
import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from pyro_mhaar._errors import ModelError
from pyro_mhaar._model.isolation import borrowed_generators

# Held while a simulation uses the global random generators, which all threads share.
_GLOBAL_STREAMS = threading.Lock()


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the global generators of torch, NumPy and `random`, one thread at a time, then restore them."""
    with _GLOBAL_STREAMS, borrowed_generators():
        python_state, numpy_state = random.getstate(), np.random.get_state()
        torch.manual_seed(seed)
        random.seed(seed)
        np.random.seed([seed & 0xFFFFFFFF, seed >> 32])
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)


def _takes_seed(simulate: Callable) -> bool:
    try:
        return "seed" in inspect.signature(simulate).parameters
    except ValueError:
        return False


def _copied(simulated: Any) -> Tensor:
    """A copy of a simulated data set, since the simulator may reuse its buffer at the next call."""
    return torch.as_tensor(simulated).clone()


def _simulate_one(simulate: Callable, seed: int) -> Tensor:
    if _takes_seed(simulate):
        return _copied(simulate(torch.Size(), seed=seed))
    with _seeded(seed):
        return _copied(simulate(torch.Size()))


class Unnormalized(TorchDistribution):
    """The distribution of an observed site, known only up to a constant that depends on the parameters.

    `MHAARKernel` cancels the constant with simulated data sets. It is exact only if `simulate` is.

    :param log_density: The unnormalised log-density of a data set. It must accept leading batch dimensions.
    :param simulate: `simulate(sample_shape)` draws whole data sets.
    :param executor: Makes each data set in a task of its own, by `simulate(torch.Size())`, with the global
        generators of torch, NumPy and `random` seeded for it. If `simulate` has a parameter `seed`, it gets
        the seed there instead, and then threads can run side by side.
    """

    arg_constraints: dict = {}
    support = constraints.real

    def __init__(
        self, log_density: Callable[[Tensor], Tensor], simulate: Callable, executor: Executor | None = None
    ) -> None:
        if not callable(log_density) or not callable(simulate):
            raise ValueError("`log_density` and `simulate` must both be functions.")
        if executor is not None and not hasattr(executor, "submit"):
            raise ValueError(f"`executor` must be a `concurrent.futures.Executor`, but is {executor!r}.")
        self._log_density, self._simulate, self._executor = log_density, simulate, executor
        super().__init__(validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "Unnormalized":
        expanded = Unnormalized(self._log_density, self._simulate, self._executor)
        expanded._batch_shape = torch.Size(batch_shape)
        return expanded

    def log_prob(self, *args: Any, **kwargs: Any) -> Tensor:
        raise ModelError(
            "An `Unnormalized` distribution has no normalised density, and inference that ignored its "
            "constant would be wrong. Use `MCMC(MHAARKernel(model))`."
        )

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = torch.Size(sample_shape)
        with pyro.poutine.block():
            # In a plate, a simulator draws one member unless its parameters already span the plate.
            if self.batch_shape and not self._log_density(self._draw(torch.Size())).shape:
                shape += self.batch_shape
            return self._draw(shape)

    def _draw(self, shape: torch.Size) -> Tensor:
        if self._executor is None:
            return _copied(self._simulate(shape))
        seeds = torch.randint(2**62, (shape.numel(),), device="cpu").tolist()
        tasks = [self._executor.submit(_simulate_one, self._simulate, seed) for seed in seeds]
        draws = torch.stack([task.result() for task in tasks])
        return draws.reshape(shape + draws.shape[1:])
