"""The linear Gaussian series, Tables 3 and 4: MHAAR-RB, MHAAR-S and particle Gibbs."""

import math
from collections.abc import Sequence

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from pyro_mhaar import MHAARKernel, MHAARRBKernel, MHAARSKernel
from pyro_mhaar.baselines import MwPGKernel

from .autocorrelation import Estimate, autocorrelation_time
from .lab import Lab, panels, plot_times

MEMORY, NOISE, PRIOR = 0.95, math.sqrt(0.1), 100.0
INNOVATION = math.sqrt(1 - MEMORY**2)
PARTICLES, PATHS = (5, 10, 20, 50), (10, 20, 40, 60)
TABLE_3 = {
    "MHAAR-RB": (4180, 1497, 471, 158),
    "MHAAR-RB-R": (1767, 1156, 433, 152),
    "MwPG": (4252, 3854, 3534, 3250),
}
TABLE_4 = (2038, 1577, 1551, 1405)
#: The draws in each chain, for each M or N: over ten autocorrelation times.
STEPS = {
    "MHAAR-RB": (80_000, 30_000, 12_000, 3_000),
    "MHAAR-RB-R": (40_000, 20_000, 8_000, 3_000),
    "MwPG": (70_000,) * 4,
    "MHAAR-S": (30_000, 25_000, 25_000, 25_000),
}
CHAINS = 6


def model(y: Tensor) -> None:
    theta = pyro.sample("theta", dist.Normal(0.0, PRIOR))
    law = dist.Normal(0.0, 1.0)
    for t in pyro.markov(range(len(y))):
        z = pyro.sample(f"z_{t}", law)
        pyro.sample(f"y_{t}", dist.Normal(z + theta, NOISE), obs=y[t])
        law = dist.Normal(MEMORY * z, INNOVATION)


def simulate(length: int) -> Tensor:
    """With θ = 1."""
    first, noise = np.random.default_rng(0).standard_normal((2, length))
    for t in range(1, length):
        first[t] = MEMORY * first[t - 1] + INNOVATION * first[t]
    return torch.tensor(1 + first + NOISE * noise)


def posterior(y: Tensor) -> dist.MultivariateNormal:
    """The exact law of θ, then z."""
    times = torch.arange(len(y), dtype=y.dtype)
    prior = torch.block_diag(torch.tensor([[PRIOR**2]]), MEMORY ** (times[:, None] - times).abs())
    design = torch.cat([torch.ones(len(y), 1), torch.eye(len(y))], 1) / NOISE
    covariance = torch.linalg.inv(torch.linalg.inv(prior) + design.T @ design)
    return dist.MultivariateNormal(covariance @ design.T @ y / NOISE, (covariance + covariance.T) / 2)


def kernel_for(name: str, particles: int, paths: int | None = None) -> MCMCKernel:
    options = {"num_particles": particles, "step_size": 0.3, "adapt": False}
    if name == "MwPG":
        return MwPGKernel(model, **options)
    if name == "MHAAR-S":
        return MHAARSKernel(model, candidates="prior", num_paths=paths, **options)
    return MHAARRBKernel(model, candidates="prior", refresh=name == "MHAAR-RB-R", **options)


def main(arguments: Sequence[str] | None = None) -> None:
    lab = Lab("series", __doc__, arguments)
    y = simulate(10 if lab.quick else 100)
    exact, rows = posterior(y), []
    starts = dict(zip(["theta", *[f"z_{t}" for t in range(len(y))]], exact.sample((CHAINS,)).T))

    def measure(label: str, kernel: MCMCKernel, paper: int | str, **size: int) -> Estimate:
        run = lab.run(label, kernel, [y], ["theta"], starts=starts, chains=CHAINS, **size)
        draws = run.draws["theta"]
        time = autocorrelation_time(draws, float(exact.variance[0]))
        shape = "{} × {}".format(*draws.shape)
        rows.append([label, shape, run.move_rate("theta"), time, paper, time.times(run.seconds)])
        return time

    figure, (by_particles, by_paths) = panels(1, 2)
    for name, paper in TABLE_3.items():
        times = [
            measure(f"{name}, M={count}", kernel_for(name, count), theirs, steps=steps)
            for count, theirs, steps in zip(lab.some(PARTICLES), paper, STEPS[name])
        ]
        plot_times(by_particles, name, lab.some(PARTICLES), times, paper)
    times = [
        measure(f"MHAAR-S, M=20, N={count}", kernel_for("MHAAR-S", 20, count), theirs, steps=steps)
        for count, theirs, steps in zip(lab.some(PATHS), TABLE_4, STEPS["MHAAR-S"])
    ]
    plot_times(by_paths, "MHAAR-S, M=20", lab.some(PATHS), times, TABLE_4)
    measure("defaults", MHAARKernel(model), "", steps=5000, warmup=500)
    header = ["sampler", "chains × draws", "share of moves", "time", "paper's time", "time × CPU s a draw"]
    lab.table(f"Autocorrelation time of θ, whose posterior sd is {exact.stddev[0]:.3f}.", header, rows)
    by_particles.set(xlabel="particles, M", title="solid: ours; dotted: the paper's")
    by_paths.set(xlabel="paths, N")
    by_paths.sharey(by_particles)
    by_particles.legend()
    by_paths.legend()
    lab.save(figure)


if __name__ == "__main__":
    main()
