"""Wraps a `potential_fn` (minus the log-density, as Pyro's NUTS takes it) as a Pyro model."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_mhaar._compat import PotentialMaker
from pyro_mhaar._errors import ModelError, name_some

# The standard deviation around the start within which warm-up looks for other modes. It is the same as under
# any improper prior.
_SPREAD = 10.0


class Potential:
    """A model with a flat prior on sites shaped like those of `start`, and the potential as one factor."""

    def __init__(self, function: Callable, start: Mapping[str, Tensor]) -> None:
        if not start:
            raise ValueError(
                "`potential_fn` needs `initial_params`, which tell its parameters' names and shapes. Pass "
                "them to `MCMC` or `BatchedMCMC`, as a dict of tensors."
            )
        self._function = _without_jit(function)
        self._start = {name: _real(name, value) for name, value in start.items()}
        self._factor = "potential_fn"
        while self._factor in start:
            self._factor += "_"

    def __call__(self) -> None:
        # The mask removes the Normal's density. Its location and scale still tell warm-up where to look.
        params = {
            name: pyro.sample(name, dist.Normal(value, _SPREAD).to_event().mask(False))
            for name, value in self._start.items()
        }
        pyro.factor(self._factor, -self._energy(params))

    def _energy(self, params: dict[str, Tensor]) -> Tensor:
        # It may run a model of its own, as that of `initialize_model` does.
        with pyro.poutine.block():
            energy = self._function(params)
        try:
            energy = energy if isinstance(energy, Tensor) else torch.as_tensor(energy, dtype=torch.float64)
        except (TypeError, ValueError):
            raise ModelError(f"`potential_fn` must return one number, but returned {energy!r}.") from None
        if energy.numel() != 1:
            raise ModelError(
                f"`potential_fn` must return one number, but returned shape {tuple(energy.shape)}. Sum its "
                "terms. With one chain, `initial_params` have no dimension for the chain."
            )
        return energy.reshape(()) if energy.is_floating_point() else energy.reshape(()).double()

    def check_starts(self, starts: Sequence[Mapping[str, Tensor]]) -> None:
        for start in starts:
            with pyro.validation_enabled(False):
                energy = self._energy({name: _real(name, value) for name, value in start.items()})
            if not energy.isfinite():
                raise ModelError(
                    f"`potential_fn` is {energy.item()} at the `initial_params` of {name_some(list(start))}. "
                    "Start every chain where it is finite."
                )


def _without_jit(function: Callable) -> Callable:
    """The plain function behind a jitted potential of `initialize_model`: TorchScript cannot be recorded."""
    if isinstance(function, functools.partial):
        if getattr(function.func, "__func__", None) is PotentialMaker._potential_fn_jit:
            return function.func.__self__.get_potential_fn()  # type: ignore[attr-defined]
    return function


def _real(name: Any, value: Any) -> Tensor:
    if not isinstance(name, str):
        raise ValueError(f"The keys of `initial_params` must be strings, but one is {name!r}.")
    value = torch.as_tensor(value).detach().clone()
    if not value.is_floating_point():
        raise ValueError(
            f"`initial_params` has type {value.dtype} at '{name}', but the parameters of a `potential_fn` "
            "are real. Pass floats, or write a model, which can have integer sites."
        )
    if not value.isfinite().all():
        raise ValueError(f"`initial_params` is not finite at '{name}'. Correct it.")
    return value
