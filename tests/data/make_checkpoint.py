"""The runs behind the stored checkpoints. Run this file once for each new version of the format.

The models are here, and not shared with other tests, because they must never change.
"""

import contextlib
from pathlib import Path
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch

from pyro_mhaar import BatchedMCMC, MHAARKernel, ReversibleJumpKernel

FOLDER = Path(__file__).parent / "checkpoint-1"
WARMUP = 60


def mixed(y):
    rate, level = pyro.sample("rate", dist.Gamma(4.0, 1.0)), 0.0
    with pyro.plate("units", len(y)):
        animals = pyro.sample("animals", dist.Poisson(rate))
        pyro.sample("seen", dist.Binomial(animals, 0.5), obs=y)
    for t in range(len(y)):
        level = pyro.sample(f"level_{t}", dist.Normal(0.5 * level, 1.0))
        pyro.sample(f"y_{t}", dist.Normal(rate + level, 2.0), obs=y[t])


def varying(y):
    k = pyro.sample("k", dist.Categorical(torch.ones(3)))
    parts = pyro.sample("parts", dist.Exponential(1.0).expand([int(k) + 1]).to_event(1))
    pyro.sample("y", dist.Normal(parts.sum(), 1.0), obs=y[0])


class Stored(NamedTuple):
    kernel: type
    model: object
    #: The draws that the checkpoint has. With none, it was stopped in warm-up.
    draws: int


RUNS = {
    "warming": Stored(MHAARKernel, mixed, 0),
    "sampling": Stored(MHAARKernel, mixed, 10),
    "jumping": Stored(ReversibleJumpKernel, varying, 10),
}


def run(name, draws, path, hook=None):
    kernel = RUNS[name].kernel(RUNS[name].model)
    mcmc = BatchedMCMC(kernel, draws, WARMUP, 2, checkpoint=path, hook_fn=hook, disable_progbar=True)
    mcmc.run(torch.tensor([2.0, 1.0, 3.0]))
    return mcmc


def stop_in_warm_up(kernel, samples, stage, step):
    if step == 40:
        raise InterruptedError


if __name__ == "__main__":
    FOLDER.mkdir()  # fails if it exists: stored checkpoints are never replaced
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    for name, stored in RUNS.items():
        for draws in (stored.draws // 2, stored.draws) if stored.draws else (1,):
            with contextlib.suppress(InterruptedError):
                run(name, draws, FOLDER / name, None if stored.draws else stop_in_warm_up)
        (FOLDER / name / "lock").unlink(missing_ok=True)
