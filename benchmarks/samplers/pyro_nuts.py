"""Pyro's NUTS, on models vectorised for it. Options go to `NUTS`.

It is too slow for a full warm-up within the benchmark's time. So it warms up briefly, from the exact
posterior mean where that is known, which flatters its figures with warm-up.
"""

import contextlib
import math
from time import perf_counter

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_sample, init_to_value
from torch import Tensor

from benchmarks.cases import ALL_CASES, CASES, COUNT_CUTOFF, MICE_CUTOFF, Data
from benchmarks.job import Chain, Job
from benchmarks.samplers.torch_setup import prepare
from examples.gallery import occupancy
from examples.gallery.n_mixture import YEARS


def linear_gaussian(y: Tensor, root: Tensor) -> None:
    """Non-centred: `root` is the Cholesky factor of the path's prior covariance."""
    theta = pyro.sample("theta", dist.Normal(0.0, 100.0))
    noise = pyro.sample("noise", dist.Normal(torch.zeros_like(y), 1.0).to_event(1))
    pyro.sample("y", dist.Normal(root @ noise + theta, math.sqrt(0.1)).to_event(1), obs=y)


def private_release(y: Tensor) -> None:
    """Non-centred."""
    mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
    sigma = pyro.sample("sigma", dist.LogNormal(0.0, 0.5))
    noise = pyro.sample("noise", dist.Normal(torch.zeros_like(y), 1.0).to_event(1))
    pyro.sample("y", dist.Laplace(torch.clamp(mu + sigma * noise, -2, 2), 0.8).to_event(1), obs=y)


def abundance(y: Tensor, seen: Tensor) -> None:
    rate = pyro.sample("rate", dist.Gamma(2.0, 0.25))
    p = pyro.sample("p", dist.Beta(2.0, 2.0))
    logits = dist.Poisson(rate).log_prob(torch.arange(COUNT_CUTOFF, dtype=y.dtype))
    with pyro.plate("sites", y.size(0), dim=-2):
        animals = pyro.sample("animals", dist.Categorical(logits=logits), infer={"enumerate": "parallel"})
        with pyro.plate("visits", y.size(1), dim=-1), pyro.poutine.mask(mask=seen):
            pyro.sample("y", dist.ExtendedBinomial(animals.to(y.dtype), p), obs=y)


def n_mixture(fenced: Tensor, year: Tensor, visited: Tensor, counts: Tensor) -> None:
    mean = pyro.sample("mean", dist.Normal(0.0, 1.5))
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    fence = pyro.sample("fence", dist.Normal(0.0, 1.5))
    detection = pyro.sample("detection", dist.Beta(1.0, 1.0))
    levels = pyro.sample("levels", dist.Normal(mean, spread).expand([len(YEARS)]).to_event(1))
    rate = torch.exp(levels[year] + fence * fenced)
    logits = dist.Poisson(rate[:, None]).log_prob(torch.arange(MICE_CUTOFF, dtype=rate.dtype))
    with pyro.plate("sites", visited.size(1)):
        mice = pyro.sample("mice", dist.Categorical(logits=logits))
        with pyro.plate("visits", visited.size(0)), pyro.poutine.mask(mask=visited):
            pyro.sample("counts", dist.ExtendedBinomial(mice.to(rate.dtype), detection), obs=counts)


def capture_recapture(seen: Tensor) -> None:
    stations, fish = seen.shape
    detection = pyro.sample("detection", dist.Beta(1.0, 1.0))
    survival = pyro.sample("survival", dist.Beta(1.0, 1.0).expand([stations]).to_event(1))
    with pyro.plate("fish", fish):
        alive = 1.0
        for t in pyro.markov(range(len(seen))):
            alive = pyro.sample(f"alive_{t}", dist.Bernoulli(alive * survival[t]))
            pyro.sample(f"seen_{t}", dist.Bernoulli(alive * detection), obs=seen[t])


MODELS = {
    "linear_gaussian": linear_gaussian,
    "private_release": private_release,
    "abundance": abundance,
    "occupancy": occupancy.model,
    "n_mixture": n_mixture,
    "capture_recapture": capture_recapture,
}


class OutOfTime(Exception):
    """Raised from the hook, since `MCMC` has no other way to stop early."""


def run(job: Job, data: Data) -> Chain:
    arguments = prepare(job, data)
    if job.case == "linear_gaussian":
        times = torch.arange(len(arguments["y"]))
        arguments["root"] = torch.linalg.cholesky(0.95 ** (times - times[:, None]).abs())
    exact = CASES[job.case].exact if job.case in CASES else {}
    means = {name: torch.tensor(mean) for name, (mean, _) in exact.items()}
    init = init_to_value(values=means, fallback=init_to_sample)
    free: dict[str, list[Tensor]] = {name: [] for name in ALL_CASES[job.case].parameters}
    start = warmed_up = perf_counter()

    def keep(kernel: NUTS, params: dict[str, Tensor], stage: str, step: int) -> None:
        nonlocal warmed_up
        if stage.startswith("Warmup"):
            warmed_up = perf_counter()
            return
        for name, values in free.items():
            values.append(params[name].detach())
        if perf_counter() - warmed_up > job.seconds or step + 1 == job.draws:
            # Also at the last draw: a finished run would clear the transforms and the divergences.
            raise OutOfTime

    kernel = NUTS(MODELS[job.case], init_strategy=init, ignore_jit_warnings=True, **job.options)
    mcmc = MCMC(kernel, job.draws, job.warmup, hook_fn=keep, save_params=sorted(free), disable_progbar=True)
    with contextlib.suppress(OutOfTime):
        mcmc.run(*arguments.values())
    end = perf_counter()
    return Chain(
        {name: kernel.transforms[name].inv(torch.stack(values)).numpy() for name, values in free.items()},
        warmup_seconds=warmed_up - start,
        sampling_seconds=end - warmed_up,
        divergences=len(kernel.diagnostics()["divergences"]),
    )
