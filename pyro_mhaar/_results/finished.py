"""A finished run of either runner: its draws, and what the model shows of its sites at two of them."""

from collections.abc import Mapping
from typing import Any

import torch
from pyro.infer import MCMC
from torch import Tensor

from pyro_mhaar._batched import BatchedMCMC
from pyro_mhaar._batched.group import isolated
from pyro_mhaar._kernels.reversible_jump import ReversibleJumpKernel
from pyro_mhaar._model.sites.intake import Program

from .replay import ModelReplay, draw_at


class FinishedRun:
    """`draws` are `[draw, ...]` on the CPU, with the chains end to end. `size` is (chains, draws a chain)."""

    def __init__(self, mcmc: Any) -> None:
        if not isinstance(mcmc, MCMC | BatchedMCMC):
            raise ValueError(f"`mcmc` must be Pyro's `MCMC` or a `BatchedMCMC`, but is {mcmc!r}.")
        if not mcmc._samples:
            raise RuntimeError("There are no draws yet. Call `run` first.")
        self.kernel: Any = mcmc.kernel
        samples = mcmc.get_samples(group_by_chain=True)
        self.size = next(iter(samples.values())).shape[:2]
        self.draws = {name: x.as_subclass(Tensor).detach().cpu().flatten(0, 1) for name, x in samples.items()}
        if isinstance(mcmc, BatchedMCMC):
            self.divergences = int(mcmc._diverging().sum())
        else:
            self.divergences = sum(len((each or {}).get("divergences", [])) for each in mcmc._diagnostics)
        #: The site that sets the model's size, in a reversible jump.
        self.index = self.kernel._own.index if isinstance(self.kernel, ReversibleJumpKernel) else None
        # A potential has no sites to learn of.
        model = getattr(self.kernel, "model", None)
        self.program = Program((lambda *_, **__: None) if model is None else model, mcmc._args, mcmc._kwargs)
        # With draws of varying size, the one with the least padding shows the most sites.
        fullest = 0
        if self.index:
            padding = [x.isnan().reshape(len(x), -1).sum(1) for x in self.draws.values() if x.numel()]
            fullest = int(torch.stack(padding).sum(0).argmin())
        with isolated():
            first, last = (ModelReplay(self.program, draw_at(self.draws, row)) for row in (fullest, -1))
        self.sites = first.sites | {
            name: site for name, site in last.sites.items() if name not in first.sites
        }
        #: The observed values. One that is computed from latent values is no datum.
        self.data = {
            name: site.value
            for name, site in self.sites.items()
            if site.role == "observed"
            and torch.equal(site.value.nan_to_num(), last.sites.get(name, site).value.nan_to_num())
        }

    def by_chain(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {name: each.unflatten(0, self.size) for name, each in values.items()}

    def rows_by_model(self) -> list[Tensor]:
        """The numbers of the draws, split by the value of the index if there is one."""
        if self.index not in self.draws:
            return [torch.arange(self.size.numel(), device="cpu")]
        indices = self.draws[self.index].flatten()
        return [(indices == k).nonzero()[:, 0] for k in indices.unique()]
