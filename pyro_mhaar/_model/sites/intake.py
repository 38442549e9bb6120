"""Calls the user's model, converts its data to tensors, and adds the site and line to its errors."""

import contextlib
import itertools
import linecache
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_mhaar._errors import ModelError, is_library_model, is_users
from pyro_mhaar._model.limits import out_of_memory
from pyro_mhaar._model.screening import screened

#: The key, in a site's `infer`, of a mask of unused elements: the imputed values where data are observed.
IDLE = "_pyro_mhaar_idle"
# Pyro's own implementation of `obs_mask`, kept because `Program.run` replaces it during a run.
_PYROS_MASKED_OBSERVE = pyro.primitives._masked_observe


class Program(NamedTuple):
    """A model with the arguments to call it with.

    `saved` has the names and stems in `save_params`. Only those deterministic sites are recorded and audited.
    """

    function: Callable
    args: tuple
    kwargs: Mapping[str, Any]
    saved: tuple[str, ...] = ()

    def data_device(self) -> torch.device | None:
        """The device of the arguments, unless all are on the CPU."""
        pending = [*self.args, *self.kwargs.values()]
        for value in pending:
            if isinstance(value, Tensor) and value.device.type != "cpu":
                return value.device
            if isinstance(value, dict | list | tuple):
                pending += itertools.islice(value.values() if isinstance(value, dict) else value, 8)
        return None

    def on_device(self) -> AbstractContextManager:
        """A context in which the arguments' device is the default, so the model's tensors follow its data."""
        return self.data_device() or nullcontext()

    def run(self, handler: Messenger, uses_gpu: bool | None = None) -> bool:
        """Call the model once, with `handler` as the only one outside it. Returns whether it used a GPU.

        Unless an earlier run has shown that it `uses_gpu` or not, it may do so in any process that has one.
        """
        intake, before = _Intake(), pyro.primitives._masked_observe
        # Pyro acts on `obs_mask` before any handler sees the site.
        pyro.primitives._masked_observe = _masked_observe  # type: ignore[assignment]
        try:
            device, had_gpu = self.on_device(), torch.cuda.is_initialized()
            on_gpu = not isinstance(device, nullcontext)
            with pyro.poutine.block(), pyro.validation_enabled(False), torch.no_grad(), device:
                with (
                    screened(on_gpu or (had_gpu if uses_gpu is None else uses_gpu)) as screen,
                    handler,
                    intake,
                ):
                    self.function(*self.args, **self.kwargs)
            return on_gpu or (screen.saw_gpu if screen else torch.cuda.is_initialized() and not had_gpu)
        finally:
            pyro.primitives._masked_observe = before


def as_data(name: str, value: Any) -> Tensor:
    """A tensor from numbers, lists, arrays or pandas columns. `None` and pandas' NA become NaN."""
    if isinstance(value, Tensor):
        return value
    with contextlib.suppress(TypeError, ValueError, RuntimeError):
        if not hasattr(value, "__array__"):
            return torch.as_tensor(value)
    try:
        array = np.array(value)
        if array.dtype.hasobject:
            gaps = np.asarray(value.isna()) if hasattr(value, "isna") else False
            array = np.where(gaps, None, array).astype(float)  # type: ignore[call-overload]
        wide = array.dtype.kind == "u"  # torch can do little with unsigned integers
        return torch.as_tensor(array.astype(np.int64 if wide else array.dtype.newbyteorder("=")))
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"The data at site '{name}' are a {type(value).__name__} that is no array of numbers ({error}). "
            "Code labels as 0, 1, 2, ..., and pad rows of unequal length and mask the padding."
        ) from None


class _Intake(Messenger):
    """Converts observed values to tensors, and remembers the last site for error messages."""

    last: str | None = None

    def _pyro_sample(self, message: Any) -> None:
        if not site_is_subsample(message):
            self.last = message["name"]
            if message["value"] is not None:
                message["value"] = as_data(message["name"], message["value"])


def _masked_observe(
    name: str, distribution: Any, obs: Any, obs_mask: Any, *args: Any, **kwargs: Any
) -> Tensor:
    """Pyro's `obs_mask`, extended to masks of any type and to masks that hide single elements of an event."""
    mask: Any = as_data(name, obs_mask).bool()
    if obs is None or args or kwargs:
        return _PYROS_MASKED_OBSERVE(name, distribution, obs, mask, *args, **kwargs)
    obs, events = as_data(name, obs), len(distribution.event_shape)
    observed, unobserved = f"{name}_observed", f"{name}_unobserved"
    if not (events and mask.shape == obs.shape):
        with pyro.poutine.mask(mask=mask):
            obs = pyro.sample(observed, distribution, obs=obs)
        with pyro.poutine.mask(mask=~mask):
            mask = mask[(...,) + (None,) * events]
            filled = pyro.sample(unobserved, distribution, infer={IDLE: mask})  # type: ignore[arg-type]
        return pyro.deterministic(name, _merged(mask, obs, filled), events)
    inner = distribution
    while type(inner) in (dist.Independent, torch.distributions.Independent):
        inner = inner.base_dist
    if not inner.event_shape:
        obs = pyro.sample(observed, inner.mask(mask).to_event(events), obs=obs)
        filled = pyro.sample(unobserved, inner.mask(~mask).to_event(events), infer={IDLE: mask})  # type: ignore[arg-type]
        return pyro.deterministic(name, _merged(mask, obs, filled), events)
    if not _is_real(distribution.support):
        raise ModelError(
            f"`obs_mask` hides single elements at site '{name}', but the support of {type(inner).__name__} "
            "ties them together. Mask whole rows, or sample the missing elements as a site of their own."
        )
    # Missing elements get no density here, since the whole event has one. The unused ones get an arbitrary
    # proper prior.
    known = torch.where(mask, obs, torch.nan)
    centre = torch.where(mask, known, known.nanmean().nan_to_num(0.0))
    filled = pyro.sample(unobserved, dist.Normal(centre, 1.0).mask(mask).to_event(events))
    return pyro.deterministic(
        name, pyro.sample(observed, distribution, obs=_merged(mask, obs, filled)), events
    )


def _merged(mask: Tensor, obs: Tensor, filled: Tensor) -> Tensor:
    return torch.where(mask, obs.to(filled.dtype), filled)


def _is_real(support: Any) -> bool:
    while isinstance(support, torch.distributions.constraints.independent):
        support = support.base_constraint
    return support is torch.distributions.constraints.real


class _TorchModelError(ModelError, RuntimeError):
    """A `ModelError` that is also a `RuntimeError`, so that code which catches torch's errors still does."""


@contextlib.contextmanager
def naming_sites() -> Iterator[None]:
    """Adds the site and the line to an error that comes out of the model."""
    try:
        yield
    except (ModelError, Warning):
        raise
    except Exception as error:
        if out_of_memory(error):
            raise _TorchModelError(
                "The run needs more memory than this process can have. Use part of the data, fewer chains "
                "or a lower `num_particles`."
            ) from error
        if better := located(error):
            raise better from error
        raise


def located(error: Exception) -> ModelError | None:
    """A `ModelError` that names the site and line, to raise in place of `error`; or None to keep `error`.

    An error from the model that is kept gets a note of where it arose.
    """
    site = intake = line = None
    in_users_code = False
    for frame, number in traceback.walk_tb(error.__traceback__):
        code = frame.f_code
        if code is Program.run.__code__:
            intake = frame.f_locals["intake"]
        elif intake and code is pyro.sample.__code__:
            site = frame.f_locals["name"]
        elif intake and (is_users(code) or (is_library_model(code) and not in_users_code)):
            in_users_code = is_users(code)
            line = f"{code.co_filename}:{number} `{linecache.getline(code.co_filename, number).strip()}`"
    if intake is None:
        return None
    where = (
        f"at site '{site}'" if site else f"after site '{intake.last}'" if intake.last else "before any site"
    )
    if not (site or type(error) in (RuntimeError, ValueError)):
        error.add_note(f"The model raised this {where}.")
        return None
    cause = str(error) or "a method that the density needs, such as `log_abs_det_jacobian`, is not defined"
    kind = _TorchModelError if isinstance(error, RuntimeError) else ModelError
    better = kind(
        f"The model fails {where}, in {line}. {type(error).__name__}: {cause.rstrip('.')}. Check the shapes, "
        "types and values there."
    )
    better.__notes__ = getattr(error, "__notes__", [])
    return better
