"""Stored checkpoints of every other kind of move, most stopped in warm-up with the tuning half learned.

Run this file once for each new version of the format, with a folder of its own.
"""

import contextlib
import sys
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from data.make_checkpoint import stop_in_warm_up
from data.make_pickles import counts, kernels

from pyro_mhaar import BatchedMCMC, MHAARKernel, ReversibleJumpKernel


def running_sum(y):
    rate, total = pyro.sample("rate", dist.Gamma(2.0, 1.0)), 0.5
    for t in range(4):
        total = total + pyro.sample(f"new_{t}", dist.Poisson(rate))
        pyro.sample(f"y_{t}", dist.Poisson(total), obs=y[t % 3])


def varying_with_latents(y):
    k = int(pyro.sample("k", dist.Categorical(torch.ones(2))))
    parts = pyro.sample("parts", dist.Normal(0.0, 1.0).expand([k + 2]).to_event(1))
    with pyro.plate("units", 12):
        z = pyro.sample("z", dist.Normal(parts.sum(), 1.0))
        pyro.sample("y", dist.Normal(z, 1.0), obs=y.repeat(4))


class Delayed(dist.TransformedDistribution):
    def __init__(self, delay):
        super().__init__(dist.Exponential(1.0), [dist.transforms.AffineTransform(delay, 1.0)])


def corrected(y):
    """0.1.0 gave it a density where `delay` exceeds the datum, and did not see that the counts are tied."""
    pyro.sample("late", Delayed(pyro.sample("delay", dist.Normal(1.0, 2.0))), obs=y[1])
    parts = pyro.sample("parts", dist.Poisson(1.0).expand([2]).to_event(1))
    pyro.sample("sum", dist.Delta(parts.sum()), obs=y[0])


def two_ridges(y):
    first, second = pyro.sample("factors", dist.Normal(0.0, 2.0).expand([2]).to_event(1))
    pyro.sample("y", dist.Normal(first * second, 0.3), obs=y)


def all_kernels():
    return kernels() | {
        "filter": MHAARKernel(running_sum, num_particles=8),
        "corrected": MHAARKernel(corrected),
        "modes": MHAARKernel(two_ridges),
        "plain": MHAARKernel(counts, rao_blackwellize=False),
        "neighbours": MHAARKernel(counts, params=["rate", "animals"]),
        "jumps-and-latents": ReversibleJumpKernel(varying_with_latents),
    }


def run(name, draws, path, hook=None):
    mcmc = BatchedMCMC(
        all_kernels()[name],
        draws,
        100 if name == "modes" else 60,
        2,
        checkpoint=path,
        hook_fn=hook,
        disable_progbar=True,
    )
    mcmc.run(torch.tensor([2.0, 1.0, 3.0]))
    return mcmc


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()  # fails if it exists: stored checkpoints are never replaced
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    for name in all_kernels():
        with contextlib.suppress(InterruptedError):
            run(name, 5, folder / name, None if name == "modes" else stop_in_warm_up)
        (folder / name / "lock").unlink(missing_ok=True)
