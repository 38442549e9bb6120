"""Gaussian-process regression, Table 2: slow variables θ, which need an eigendecomposition, and fast ones."""

import math
from collections.abc import Sequence

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor
from torch.distributions import constraints

from pyro_mhaar import MHAARKernel, MHAARRBKernel
from pyro_mhaar.baselines import AISKernel, MwGKernel

from .autocorrelation import autocorrelation_time, memory_lost
from .lab import Lab, panels, plot_times

COVARIATES, COUNTS, SITES = 12, (10, 100), ("log_theta", "log_tau", "log_sigma")
TABLE_2 = {"MHAAR-RB": (2330, 1050), "MwG": (5120, 4300), "AIS": (2240, 1220)}
CHAINS, LAG = 6, 100


def model(x: Tensor, y: Tensor) -> None:
    prior = dist.MultivariateNormal(
        torch.full((COVARIATES,), math.log(0.5)), 0.69 + 0.31 * torch.eye(COVARIATES)
    )
    log_theta = pyro.sample("log_theta", prior)
    log_tau = pyro.sample("log_tau", dist.Normal(0.0, 1.5))
    log_sigma = pyro.sample("log_sigma", dist.Normal(math.log(0.5), 1.5))
    distances = (x[:, None] - x).square() @ (2 * log_theta).exp()
    # This reads θ alone, so all the candidates for τ and σ share it.
    spectrum, basis = torch.linalg.eigh((-distances).exp() + (1 + 0.01 * torch.eye(len(y))))
    variances = (2 * log_tau).exp() * spectrum + (2 * log_sigma).exp()
    pyro.factor("y", -0.5 * (variances.log() + (y @ basis).square() / variances).sum())


def simulate(size: int) -> tuple[Tensor, Tensor]:
    """Three covariates matter. Three are near copies of those, three are loose ones, three are noise."""
    correlation = torch.tensor([1.0, 0.99, 0.9, 0.0]).repeat_interleave(3)
    x = correlation * torch.randn(size, 3).tile(4) + (1 - correlation**2).sqrt() * torch.randn(
        size, COVARIATES
    )
    a, b, c = x[:, :3].T
    # So rough that it can pass for noise.
    waves = 0.8 * (0.3 + (4.5 + 0.5 * a) * b).sin() + 0.85 * (0.1 + 5 * c + 0.1 * b**2).cos()
    return x, 0.7 * a**2 + waves + 0.4 * torch.randn(size)


class OneComponent(dist.TorchDistribution):
    """The paper's proposal: a step of standard deviation 2 in one component, picked at random."""

    arg_constraints, support = {}, constraints.real_vector

    def __init__(self, centre: Tensor) -> None:
        self.centre = centre
        super().__init__(centre.shape[:-1], centre.shape[-1:])

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        picked = torch.eye(COVARIATES)[torch.randint(COVARIATES, (*sample_shape, *self.batch_shape))]
        return self.centre + 2 * picked * torch.randn_like(picked)

    def log_prob(self, value: Tensor) -> Tensor:
        return dist.Normal(0.0, 2.0).log_prob((value - self.centre).sum(-1)) - math.log(COVARIATES)


def kernel_for(name: str, count: int) -> MCMCKernel:
    def proposal(current: dict[str, Tensor]) -> dict[str, OneComponent]:
        return {"log_theta": OneComponent(current["log_theta"])}

    options = {"params": ["log_theta"], "proposal": proposal, "adapt": False}
    if name == "MwG":
        return MwGKernel(model, latent_step_size=0.6, num_latent_steps=count, **options)
    if name == "AIS":
        return AISKernel(model, latent_step_size=0.6, num_bridges=count, **options)
    return MHAARRBKernel(model, candidates="prior", num_particles=count, **options)


def main(arguments: Sequence[str] | None = None) -> None:
    lab = Lab("gaussian_process", __doc__, arguments)
    data = simulate(15 if lab.quick else 100)
    runs = {
        "defaults": lab.run("defaults", MHAARKernel(model), data, SITES, chains=CHAINS, steps=120, warmup=200)
    }
    # There is no exact answer, so the defaults' last draws serve as starts in equilibrium.
    starts = {name: draws[:, -1] for name, draws in runs["defaults"].draws.items()}
    for name in TABLE_2:
        for count in lab.some(COUNTS):
            label, kernel = f"{name}, {count}", kernel_for(name, count)
            runs[label] = lab.run(label, kernel, data, SITES, chains=CHAINS, steps=12_000, starts=starts)
    means = {label: run.draws["log_theta"].exp().mean(-1) for label, run in runs.items()}
    variance = float(torch.cat(list(means.values()), 1).var())
    times = {label: autocorrelation_time(draws, variance) for label, draws in means.items()}
    paper = {f"{name}, {count}": time for name, row in TABLE_2.items() for count, time in zip(COUNTS, row)}
    rows = [
        [label, "{} × {}".format(*means[label].shape), run.move_rate("log_theta"), times[label]]
        + [paper.get(label, ""), memory_lost(means[label], variance, LAG), f"{1000 * run.seconds:.1f}"]
        for label, run in runs.items()
    ]
    header = ["sampler, M or L", "chains × draws", "share of moves", "time", "paper's time"]
    header += [f"lost in {LAG} draws", "CPU ms a draw"]
    lab.table("Autocorrelation time of the mean of θ's components.", header, rows[1:] + rows[:1])
    figure, (by_count, by_rate) = panels(1, 2)
    for name, theirs in TABLE_2.items():
        labels = [f"{name}, {count}" for count in lab.some(COUNTS)]
        plot_times(by_count, name, lab.some(COUNTS), [times[label] for label in labels], theirs)
        values, errors, _ = zip(*[runs[label].move_rate("log_theta") for label in labels])
        by_rate.errorbar(lab.some(COUNTS), values, errors, marker="o", markersize=4, capsize=2)
    by_count.set(xlabel="M or L", title="solid: ours; dotted: the paper's")
    by_rate.set(xlabel="M or L", ylabel="acceptance rate")
    by_count.legend()
    lab.save(figure)


if __name__ == "__main__":
    main()
