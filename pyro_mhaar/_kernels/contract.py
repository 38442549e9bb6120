"""The base class of the public kernels: Pyro's `MCMCKernel` interface over this package's samplers."""

import os
import warnings
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from pyro.infer import MCMC
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from pyro_mhaar._chains.predicting import start_sampler
from pyro_mhaar._chains.protocol import Chains
from pyro_mhaar._diagnostics.mixing import poor_mixing
from pyro_mhaar._engine import declined
from pyro_mhaar._engine.engine import torch_on_one_thread
from pyro_mhaar._errors import MixingWarning, ModelError, ModelWarning, SlowPathWarning, name_some
from pyro_mhaar._model.isolation import borrowed_generators, without_collecting
from pyro_mhaar._model.progress import announced
from pyro_mhaar._model.sites.intake import Program, naming_sites
from pyro_mhaar._model.sites.layout import Output
from pyro_mhaar._model.sites.names import named_by, stem
from pyro_mhaar._problem.memory import check_room_for_draws
from pyro_mhaar._problem.options import Options

from .bar import batch_messages
from .draws import Retype
from .lifetime import begin_fit, building_ahead, end_fit
from .potential import Potential
from .processes import Orders, Worker, running
from .run import KernelRun

# The id of the process that imported this module. Any other id means a forked child.
_IMPORTING_PROCESS = os.getpid()
# Rough bytes that torch needs for a tensor besides its elements. Pyro keeps one tensor for each draw.
_TENSOR_BYTES = 500


class _Ending(NamedTuple):
    """A finished chain's report: the text of `explain`, its warnings, and its mixing statistics."""

    explanation: str
    concerns: list[str]
    mixing: dict[str, Any] | None


class Kernel(MCMCKernel):
    """An `MCMCKernel` that returns its draws in constrained space, as the model sees them.

    Pyro's `transforms` are fixed for each site, so they could not express a support that depends on another
    site.
    """

    potential_fn: Callable | None = None
    #: For a potential: the transforms whose inverses constrain its draws.
    _constraining: Mapping[str, Any] | None = None
    _orders: Orders | None = None
    _worker: Worker | None = None

    def __init__(
        self,
        model: Callable | None,
        options: Options,
        potential_fn: Callable | None = None,
        transforms: Mapping[str, Any] | None = None,
    ) -> None:
        if potential_fn is None and not callable(model):
            raise ValueError(f"`model` must be a Pyro model, that is a callable, but is {model!r}.")
        self.model, self.potential_fn, self._options = model, potential_fn, options
        self._constraining = transforms
        self._orders = self._worker = None
        self.transforms: dict[str, Any] | None = None
        self._given: Mapping[str, Tensor] = {}
        self._saved: list[str] | None = None
        self._run: KernelRun | None = None
        self._explanation: str | None = None
        self._slow_reason: str | None = None

    def _program(self, args: tuple, kwargs: Mapping[str, Any], start: Mapping[str, Tensor]) -> Program:
        """The model with its arguments. As in NUTS, a potential does not get the arguments."""
        if self.potential_fn is not None:
            return Program(Potential(self.potential_fn, start), (), {})
        assert self.model is not None
        return Program(self.model, args, kwargs)

    def _make_chains(
        self, program: Program, warmup_steps: int, given: Sequence[Mapping[str, Tensor]]
    ) -> Chains:
        return start_sampler(program, self._options, warmup_steps, given)

    def _start(
        self,
        args: tuple,
        kwargs: dict,
        warmup_steps: int,
        given: Sequence[Mapping[str, Tensor]],
        saved: Sequence[str] | None = None,
    ) -> Chains:
        """Set up one chain for each entry of `given`, which holds that chain's initial values.

        The chains can report the deterministic sites that `saved` names, besides all latent ones.
        """
        if os.getpid() != _IMPORTING_PROCESS:
            torch.set_num_threads(1)  # OpenMP's thread pool does not survive a fork
        if self._explanation is None:  # or it is the turn of a later chain, and the count goes on
            declined.count_anew()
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
            program = self._program(args, kwargs, given[0])._replace(saved=tuple(saved or ()))
            if isinstance(program.function, Potential):
                program.function.check_starts(given)
            with building_ahead(self._options.jit_compile, warmup_steps):
                chains = self._make_chains(program, warmup_steps, given)
        if not any(output.shape.numel() for output in chains.outputs.values()):
            raise ModelError(
                f"Site {name_some(list(chains.outputs))} has no elements and the model has no other latent "
                "site, so there is nothing to sample. Check the sizes of its data."
            )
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
    def _saved_sites(chains: Chains, names: Sequence[str]) -> dict[str, Output]:
        """The sites that the names and stems of `save_params` stand for."""
        sites = {**chains.outputs, **chains.derived}
        # Pyro packs draws in this order but unpacks them sorted.
        saved = {name: sites[name] for name in sorted(named_by(names, sites))}
        known = {*saved, *map(stem, saved)}
        if unknown := [name for name in names if name not in known]:
            raise ModelError(
                f"`save_params` names {name_some(unknown)}, which is not a latent site, a deterministic site "
                f"or the stem of a loop's sites. The latent sites are {name_some(list(chains.outputs))}. "
                "Correct the name, or record the value in the model with `pyro.deterministic`."
            )
        return saved

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        given, self._given, self._run = self._given, {}, None
        begin_fit()
        worker = self._worker = self._worker or Worker.of(self, self._orders)
        # Pyro does not tell a kernel how many draws it will keep, or whether to show progress.
        runner = None if worker else running(MCMC)
        talks = worker.talks if worker else not getattr(runner and runner.sampler, "disable_progbar", False)
        with announced(talks):
            chains = self._start(
                args, kwargs, warmup_steps, [(worker and worker.start) or given], self._saved
            )
        saved = None if self._saved is None else list(self._saved_sites(chains, self._saved))
        outputs = {**chains.outputs, **chains.derived}
        self._expect(outputs, runner)
        if worker:
            worker.post("beginning", outputs)
        asking = worker or runner
        total = warmup_steps + asking.num_samples if asking else None
        own = bool(worker or (runner and runner.kernel is self))
        direct = own and getattr(self.sample, "__func__", None) is Kernel.sample
        if own and total and not worker:
            batch_messages(total)
        self._run = KernelRun(chains, warmup_steps, total, saved, talks, direct)

    def _begin_elsewhere(self, outputs: Mapping[str, Output], runner: MCMC | None) -> None:
        """Takes the place of `setup` in the main process, when the chains run in others."""
        self._given, self._run = {}, None
        self._expect(outputs, runner)

    def _expect(self, outputs: Mapping[str, Output], runner: MCMC | None) -> None:
        """Prepare for draws of these sites: check that they fit in memory, and set `transforms`."""
        if runner:
            numbers = sum(outputs[name].shape.numel() for name in named_by(self._saved or outputs, outputs))
            check_room_for_draws(runner.num_samples * runner.num_chains, numbers, _TENSOR_BYTES)
            if self.potential_fn is None:
                _warn_of_transforms(runner.transforms or {}, outputs)
        dtypes = {output.dtype for output in outputs.values()}
        empty = any(not output.shape.numel() for output in outputs.values())
        mixed = empty or len(dtypes) > 1 or not dtypes.pop().is_floating_point
        # `MCMC` keeps the dict from its first run, so it must be changed in place.
        self.transforms = {} if self.transforms is None else self.transforms
        self.transforms.clear()
        self.transforms.update({name: Retype(output.dtype) for name, output in outputs.items() if mixed})
        self.transforms.update(self._constraining or {})

    @property
    def save_params(self) -> list[str]:
        """The latent sites, deterministic sites and stems of loops to keep. By default all latent sites.

        `MCMC` sets it, and reads back the sites that it stands for between `setup` and the first draw.
        """
        if self._run and not self._run.made:
            return self._run.packed
        if self._saved is None:
            raise AttributeError("save_params")
        return self._saved

    @save_params.setter
    def save_params(self, names: Sequence[str]) -> None:
        self._saved = [names] if isinstance(names, str) else list(names)

    @property
    def initial_params(self) -> Mapping[str, Tensor]:
        """Set it to unconstrained values, as for NUTS. After `setup` it holds the start, constrained."""
        return self._run.first if self._run and not self._given else self._given

    @initial_params.setter
    def initial_params(self, params: Mapping[str, Tensor] | None) -> None:
        # Values that Pyro sets for its worker processes reach them through `Orders`. They must not persist in
        # the main process after the run.
        if self._worker or not Orders.of(self):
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
            ending = _Ending(run.chains.explain(), run.chains.concerns(), run.chains.watch.report())
            run.last.fill(alone=True)  # Pyro still holds it
            del run
            end_fit()
            if self._worker:
                self._worker.post("ending", ending)
            else:
                self._conclude([ending])

    def _conclude(self, endings: Sequence[_Ending]) -> None:
        """Keep the first chain's explanation, and issue the warnings of all chains."""
        self._explanation = endings[0].explanation
        concerns = dict.fromkeys(concern for ending in endings for concern in ending.concerns)
        for concern in [*concerns, *poor_mixing([ending.mixing for ending in endings])]:
            warnings.warn(concern, MixingWarning, stacklevel=3)

    def explain(self, *args: Any, **kwargs: Any) -> str:
        """A short table: each site's role, the moves chosen, and why a faster one was not possible.

        After a run it describes that run. Before one, pass the model's arguments, or for a potential set
        `initial_params`.
        """
        if self._run and not (args or kwargs):
            return self._run.chains.explain()
        if self._explanation and not (args or kwargs):
            return self._explanation
        start = {} if self.potential_fn is None else self._given
        if self.potential_fn is not None and not start:
            return "The kernel has not run yet. Run it, or set its `initial_params`."
        begin_fit()
        try:
            with borrowed_generators():
                explanation = self._start(args, kwargs, 0, [start]).explain()
        except TypeError as error:
            if args or kwargs or "missing" not in str(error):
                raise
            explanation = "The kernel has not run yet. Run it, or call `explain` with the model's arguments."
        end_fit()
        return explanation

    def __getstate__(self) -> dict[str, Any]:
        # Parallel chains pickle the kernel. A recorded model cannot be pickled, and each makes its own.
        return {**vars(self), "_run": None, "_worker": None, "_orders": Orders.to_send(self)}


def _warn_of_transforms(transforms: Mapping[str, Any], outputs: Mapping[str, Output]) -> None:
    if names := [name for name in transforms if name in outputs and not isinstance(transforms[name], Retype)]:
        warnings.warn(
            f"`MCMC` will apply its `transforms` to {name_some(names)}, but the draws of a model are already "
            "constrained. Leave `transforms` out: they are for a `potential_fn`.",
            ModelWarning,
            stacklevel=1,
        )
