"""`BatchedMCMC`: the interface of Pyro's `MCMC`, over groups of chains that each run as one tensor batch."""

import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from numbers import Real
from typing import Any

import numpy as np
import torch
from pyro.infer.mcmc.util import select_samples
from torch import Tensor

from pyro_mhaar._diagnostics.mixing import poor_mixing
from pyro_mhaar._errors import MixingWarning
from pyro_mhaar._kernels.contract import Kernel
from pyro_mhaar._kernels.draws import as_sites
from pyro_mhaar._kernels.lifetime import begin_fit, end_fit
from pyro_mhaar._model.progress import announced
from pyro_mhaar._problem.options import check_count

from . import randomness
from .checkpoint import Checkpoint
from .group import Job
from .ledger import split_sites
from .session import Session
from .summary import diagnostics, print_summary

# The default number of groups with an executor. It is fixed, and not the number of workers, because the draws
# depend on it.
_GROUPS_ON_AN_EXECUTOR = 4
# The longest default warm-up with `target_ess`, where `num_samples` is a ceiling and may be huge.
_WARMUP_FOR_A_TARGET = 1000


class BatchedMCMC:
    """Pyro's `MCMC`, with all chains in one tensor batch. They start apart and pool their warm-up.

    >>> import pyro, pyro.distributions as dist, torch
    >>> from pyro_mhaar import MHAARKernel
    >>> def model(count):
    ...     rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    ...     pyro.sample("count", dist.Poisson(rate), obs=count)
    >>> pyro.set_rng_seed(0)
    >>> mcmc = BatchedMCMC(MHAARKernel(model), 100, num_chains=8, disable_progbar=True)
    >>> mcmc.run(torch.tensor(3.0))
    >>> mcmc.get_samples(group_by_chain=True)["rate"].shape
    torch.Size([8, 100])

    :param kernel: Any kernel of this package.
    :param num_samples: The draws to keep from each chain. With `target_ess`, the most that it may take.
    :param warmup_steps: By default `num_samples`, but at most 1,000 with `target_ess`; or what the checkpoint
        was begun with.
    :param num_chains: The number of chains.
    :param target_ess: Stop once every kept parameter has this bulk and tail effective sample size, over all
        chains, and an R-hat under 1.01. A `MixingWarning` says if `num_samples` came first.
    :param initial_params: Unconstrained starting values, with the chain first if there are several.
    :param save_params: The latent sites, deterministic sites and stems of loops to keep. By default all
        latent sites.
    :param thinning: Steps for each draw that is kept. Warm-up is not thinned.
    :param checkpoint: A directory to save the run in, and to carry on from if it holds one.
    :param checkpoint_every: Seconds between saves.
    :param executor: A `concurrent.futures.Executor` to run the groups on.
    :param num_groups: The batches to split the chains into, each with a warm-up of its own. By default one,
        or up to four with an executor, or what the checkpoint was begun with.
    :param hook_fn: Called after every step with `(kernel, samples, stage, i)`. `samples` has the kept sites,
        with the chain first.
    :param disable_progbar: Whether to hide the progress bar.
    """

    _target_ess: float | None = None

    def __init__(
        self,
        kernel: Kernel,
        num_samples: int,
        warmup_steps: int | None = None,
        num_chains: int = 1,
        *,
        target_ess: float | None = None,
        initial_params: Mapping[str, Tensor] | None = None,
        save_params: Sequence[str] | None = None,
        thinning: int = 1,
        checkpoint: str | os.PathLike | None = None,
        checkpoint_every: float = 60.0,
        executor: Executor | None = None,
        num_groups: int | None = None,
        hook_fn: Callable | None = None,
        disable_progbar: bool = False,
    ) -> None:
        if not isinstance(kernel, Kernel):
            raise ValueError(
                f"`kernel` must be one of pyro_mhaar's, such as `MHAARKernel(model)`: {kernel!r}."
            )
        check_count("num_samples", num_samples)
        check_count("warmup_steps", 0 if warmup_steps is None else warmup_steps, 0)
        check_count("num_chains", num_chains)
        check_count("thinning", thinning)
        check_count("num_groups", 1 if num_groups is None else num_groups)
        if num_groups and num_groups > num_chains:
            raise ValueError(
                f"`num_groups` is {num_groups}, but there are only {num_chains} chains to share."
            )
        seconds: Any = checkpoint_every
        if not (isinstance(seconds, Real) and float(seconds) >= 0):
            raise ValueError(f"`checkpoint_every` must be seconds, 0 or more, but is {checkpoint_every!r}.")
        size: Any = target_ess
        if size is not None and (
            isinstance(size, bool) or not (isinstance(size, Real) and 1 <= float(size) < math.inf)
        ):
            raise ValueError(f"`target_ess` must be a number, 1 or more, but is {target_ess!r}.")
        if checkpoint is not None and not (isinstance(checkpoint, str | os.PathLike) and checkpoint):
            raise ValueError(f"`checkpoint` must be a path, but is {checkpoint!r}.")
        if executor is not None and not isinstance(executor, Executor):
            raise ValueError(
                f"`executor` must be a `concurrent.futures.Executor`, but is a {type(executor).__name__}. "
                "For Dask, pass `client.get_executor()`."
            )
        if executor and hook_fn:
            raise ValueError(
                "`hook_fn` cannot see the steps that an `executor` makes. Give only one of them."
            )
        if save_params is not None:
            save_params = [save_params] if isinstance(save_params, str) else list(save_params)
            if not save_params:
                raise ValueError("`save_params` names no site. Leave it out to keep them all.")
        self.kernel, self.num_samples, self.num_chains = kernel, int(num_samples), int(num_chains)
        self._target_ess = None if target_ess is None else float(target_ess)
        usual = min(num_samples, _WARMUP_FOR_A_TARGET) if target_ess else num_samples
        self.warmup_steps = int(usual if warmup_steps is None else warmup_steps)
        self._default_warmup = warmup_steps is None
        self._given = _by_chain(initial_params or {}, num_chains)
        self._save_params, self._thinning, self._num_groups = save_params, int(thinning), num_groups
        self._checkpoint, self._interval = checkpoint, float(checkpoint_every)
        self._executor, self._hook, self._disable_progbar = executor, hook_fn, disable_progbar
        self._samples: dict[str, Tensor] = {}
        #: "accepted", "log_ratio" and "diverging", each `[chain, draw]`.
        self._stats: dict[str, Tensor] = {}
        self._rates: list[float] = []

    def run(self, *args: Any, **kwargs: Any) -> None:
        """Sample, with these arguments for the model. If it is interrupted, the draws so far are kept."""
        self._args = tuple(arg.detach() if isinstance(arg, Tensor) else arg for arg in args)
        self._kwargs, self._samples = kwargs, {}
        begin_fit()
        with Checkpoint(self._checkpoint) if self._checkpoint else nullcontext() as checkpoint:
            header = next(checkpoint.read("run"), None) if checkpoint else None
            job = self._job(header or {})
            with announced(not self._disable_progbar):
                session = Session(job, checkpoint, header, self._interval, self._executor, self._hook)
            try:
                session.run(self._disable_progbar)
            finally:
                self._collect(session)
        self.kernel._explanation = session.latest[0].explanation
        lasts = [session.latest[group] for group in sorted(session.latest)]
        shortfall = session.rule.shortfall() if session.rule else []
        del session
        end_fit()
        concerns = sorted({concern for last in lasts for concern in last.concerns})
        for concern in concerns + poor_mixing([last.mixing for last in lasts]) + shortfall:
            warnings.warn(concern, MixingWarning, stacklevel=2)

    def _job(self, header: Mapping[str, Any]) -> Job:
        if self._default_warmup:
            self.warmup_steps = header.get("warmup_steps", self.warmup_steps)
        groups = self._num_groups or header.get("num_groups", _GROUPS_ON_AN_EXECUTOR if self._executor else 1)
        parts = np.array_split(np.arange(self.num_chains), min(groups, self.num_chains))
        return Job(
            self.kernel,
            self._args,
            self._kwargs,
            self.num_samples,
            self.warmup_steps,
            self._thinning,
            self._save_params,
            [[self._given[chain] for chain in part] for part in parts],
            # Drawn in any case, so that a resumed script goes on with the same random numbers.
            header.get("seed", randomness.draw_seed()),
            self._target_ess,
        )

    def _collect(self, session: Session) -> None:
        self._stats = session.ledger.drain(session.draws)
        if self._stats:
            sites = split_sites(self._stats.pop("values"), session.sites)
            transforms = self.kernel._constraining or {}
            sites |= {
                name: transforms[name].inv(draws) for name, draws in sites.items() if name in transforms
            }
            self._samples = as_sites(sites)
            # A resumed group may not have reported a rate yet. The rates then come from the kept draws.
            reported = [session.latest[group].acceptance_rate for group in sorted(session.latest)]
            whole = len(reported) == len(session.job.given)
            self._rates = (
                torch.cat(reported) if whole else self._stats["accepted"].double().mean(1)
            ).tolist()

    def _draws(self) -> dict[str, Tensor]:
        if not self._samples:
            raise RuntimeError("There are no draws yet: `run` has not been called, or stopped in warm-up.")
        return self._samples

    def get_samples(self, num_samples: int | None = None, group_by_chain: bool = False) -> dict[str, Tensor]:
        """The draws, on the CPU. With `num_samples`, that many picked at random, with replacement."""
        return select_samples(self._draws(), num_samples, group_by_chain)

    def diagnostics(self) -> dict[str, Any]:
        """Each site's effective sample size and split R-hat; each chain's acceptance and divergences."""
        chains = [f"chain {chain}" for chain in range(self.num_chains)]
        return diagnostics(self._draws()) | {
            "acceptance rate": dict(zip(chains, self._rates)),
            "divergences": {
                chain: row.nonzero()[:, 0].tolist() for chain, row in zip(chains, self._diverging())
            },
        }

    def _diverging(self) -> Tensor:
        """Which draws diverged, `[chain, draw]`. Results of releases without HMC have no such entry."""
        return self._stats.get("diverging", torch.zeros_like(self._stats["accepted"]))

    def summary(self, prob: float = 0.9) -> None:
        """Print Pyro's table of the posterior, with intervals of mass `prob`."""
        print_summary(self._draws(), prob=prob)

    def __getstate__(self) -> dict[str, Any]:
        # An executor cannot be pickled, and a finished run should be.
        return {**vars(self), "_executor": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _samples=as_sites(state["_samples"]))


def _by_chain(params: Mapping[str, Tensor], chains: int) -> list[dict[str, Tensor]]:
    if chains == 1:
        return [dict(params)]
    for name, value in params.items():
        if (shape := tuple(torch.as_tensor(value).shape))[:1] != (chains,):
            raise ValueError(
                f"`initial_params` has shape {shape} at site '{name}'. With {chains} chains, its first "
                f"dimension must be {chains}."
            )
    return [{name: value[chain] for name, value in params.items()} for chain in range(chains)]
