"""Pyro's `MCMCKernel` contract, for any of our samplers."""

import os
import traceback
import warnings
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from pyro.infer import MCMC
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from pyro_mhaar._engine.engine import torch_on_one_thread
from pyro_mhaar._errors import MixingWarning, ModelError, SlowPathWarning, name_some
from pyro_mhaar._model.aside import borrowed_generators, without_collecting
from pyro_mhaar._model.progress import announced
from pyro_mhaar._model.sites.intake import Program, naming_sites
from pyro_mhaar._sampler.chains import Sampler
from pyro_mhaar._sampler.checks.mixing import poor_mixing
from pyro_mhaar._sampler.memory import check_room_for_draws
from pyro_mhaar._sampler.options import Options
from pyro_mhaar._sampler.protocol import Chains

from .draws import Retype
from .run import Run

_IMPORTING_PROCESS = os.getpid()
# What torch needs for a tensor besides its elements. Pyro keeps one for each draw.
_TENSOR_BYTES = 500


def _calling_runner() -> MCMC | None:
    """Pyro does not tell a kernel how many draws it will keep, or whether to be quiet."""
    for frame, _ in traceback.walk_stack(None):
        if frame.f_code.co_name == "run" and isinstance(runner := frame.f_locals.get("self"), MCMC):
            return runner
    return None


class Kernel(MCMCKernel):
    """Draws leave the kernel as the model sees them. Pyro's `transforms` are fixed for each site, so they
    could not express a support that depends on another site.
    """

    def __init__(self, model: Callable, options: Options) -> None:
        if not callable(model):
            raise ValueError(f"`model` must be a Pyro model, that is a callable, but is {model!r}.")
        self.model, self._options = model, options
        self.transforms: dict[str, Retype] | None = None
        self._given: Mapping[str, Tensor] = {}
        self._saved: list[str] | None = None
        self._run: Run | None = None
        self._explanation: str | None = None
        self._slow_reason: str | None = None

    def _make_chains(
        self, program: Program, warmup_steps: int, given: Sequence[Mapping[str, Tensor]]
    ) -> Chains:
        return Sampler(program, self._options, warmup_steps, given)

    def _start(
        self, args: tuple, kwargs: dict, warmup_steps: int, given: Sequence[Mapping[str, Tensor]]
    ) -> Chains:
        """One chain for each entry of `given`."""
        if os.getpid() != _IMPORTING_PROCESS:
            torch.set_num_threads(1)  # OpenMP's thread pool does not survive a fork
        # Freeing one large block makes glibc keep its heap. Otherwise it returns every temporary to the
        # system, and a step can spend most of its time in page faults.
        torch.empty(31 << 20, dtype=torch.uint8, device="cpu")
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            naming_sites(),
            without_collecting(),
            torch_on_one_thread(),
        ):
            chains = self._make_chains(Program(self.model, args, kwargs), warmup_steps, given)
        self._tell_if_slow(chains.slow_reason)
        return chains

    def _tell_if_slow(self, reason: str | None) -> None:
        known, self._slow_reason = self._slow_reason, reason
        if reason and reason != known:
            warnings.warn(
                f"The model cannot be recorded: {reason}. Sampling is still exact, but runs the model's "
                "Python code for every density. Tensor operations such as `torch.where` keep it fast.",
                SlowPathWarning,
                stacklevel=1,
            )

    @staticmethod
    def _saved_names(chains: Chains, names: Sequence[str]) -> list[str]:
        if unknown := [name for name in names if name not in chains.outputs]:
            raise ModelError(
                f"`save_params` names {name_some(unknown)}, but the model's latent sites are "
                f"{name_some(list(chains.outputs))}. Use `Predictive` for deterministic sites."
            )
        # Pyro packs draws in this order but unpacks them sorted.
        return sorted(set(names))

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        given, self._given = self._given, {}
        runner = _calling_runner()
        talks = not getattr(runner and runner.sampler, "disable_progbar", False)
        with announced(talks):
            chains = self._start(args, kwargs, warmup_steps, [given])
        if self._saved is not None:
            self._saved = self._saved_names(chains, self._saved)
        if runner:
            numbers = sum(chains.outputs[name].shape.numel() for name in self._saved or chains.outputs)
            check_room_for_draws(runner.num_samples * runner.num_chains, numbers, _TENSOR_BYTES)
        self._run = Run(
            chains, warmup_steps, warmup_steps + runner.num_samples if runner else None, self._saved, talks
        )
        dtypes = {output.dtype for output in chains.outputs.values()}
        mixed = len(dtypes) > 1 or not dtypes.pop().is_floating_point
        self.transforms = {name: Retype(output.dtype) for name, output in chains.outputs.items() if mixed}

    @property
    def save_params(self) -> list[str]:
        """Set by `MCMC`, which reads it back between `setup` and the first draw."""
        if self._run and self._run.packed is not None and not self._run.made:
            return self._run.packed
        if self._saved is None:
            raise AttributeError("save_params")
        return self._saved

    @save_params.setter
    def save_params(self, names: Sequence[str]) -> None:
        self._saved = list(names)

    @property
    def initial_params(self) -> Mapping[str, Tensor]:
        """Set it to unconstrained values, as for NUTS. After `setup` it holds the start, constrained."""
        return self._run.first if self._run and not self._given else self._given

    @initial_params.setter
    def initial_params(self, params: Mapping[str, Tensor] | None) -> None:
        self._given = params or {}

    def sample(self, params: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        if (run := self._run) is None:
            raise RuntimeError("Call `setup` before `sample`, or run the kernel with `MCMC`.")
        if params is not run.last:
            run.restart(params)
        if not run.waiting:
            run.refill()
            self._tell_if_slow(run.chains.slow_reason)
        run.last = draw = run.waiting.pop()
        return draw

    def logging(self) -> Mapping[str, str]:
        return (
            self._run.logging
            if self._run
            else OrderedDict([("step size", "0.00e+00"), ("acc. rate", "0.000")])
        )

    def diagnostics(self) -> dict[str, Any]:
        if self._run is None:
            return {}
        return {"acceptance rate": self._run.acceptance_rate, "divergences": self._run.divergences}

    def cleanup(self) -> None:
        run, self._run = self._run, None
        if run:
            self._explanation = run.chains.explain()
            for concern in run.chains.concerns() + poor_mixing([run.chains.watch.report()]):
                warnings.warn(concern, MixingWarning, stacklevel=2)

    def explain(self, *args: Any, **kwargs: Any) -> str:
        """A short table: each site's role, the moves chosen, and why a faster one was not possible.

        After a run it describes that run. Before one, pass the model's arguments.
        """
        if self._run and not (args or kwargs):
            return self._run.chains.explain()
        if self._explanation and not (args or kwargs):
            return self._explanation
        try:
            with borrowed_generators():
                return self._start(args, kwargs, 0, [{}]).explain()
        except TypeError:
            if args or kwargs:
                raise
            return "The kernel has not run yet. Run it, or call `explain` with the model's arguments."

    def __getstate__(self) -> dict[str, Any]:
        # Parallel chains pickle the kernel. A recorded model cannot be pickled, and each makes its own.
        return {**vars(self), "_run": None}
