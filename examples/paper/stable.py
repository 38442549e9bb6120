"""ABC for an α-stable law, Table 1, with the ensemble burn-in curves.

The stable density has no closed form, so the latents are the noise of the Chambers-Mallows-Stuck sampler.
"""

import math
from collections.abc import Sequence

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor
from torch.distributions import biject_to, constraints

from pyro_mhaar import MHAARKernel, MHAARRBKernel
from pyro_mhaar.baselines import AISKernel, MwGKernel

from .autocorrelation import autocorrelation_time
from .lab import Lab, panels, plot_times

BANDWIDTH, COUNTS = 0.1, (10, 20, 50, 100)
SYMBOLS = {"alpha": "α", "mu": "μ", "sigma": "σ"}
#: A box that holds the posterior, for the grid, and where the burn-in curves start.
LOW, HIGH, FAR = (0.8, -1.5, 1.0), (2.0, 1.5, 3.6), (1.0, 2.0, 4.0)
#: For α, μ and σ in turn. The paper prints 2620 and 23317 in each other's place, as its CPU columns show.
TABLE_1 = {
    "MHAAR-RB-0": ((1043, 244, 46, 21), (15952, 2909, 440, 115), (876, 265, 74, 40)),
    "MwG": ((1679, 1582, 1748, 1103), (11399, 7706, 8041, 17323), (1461, 1175, 990, 1160)),
    "MHAAR-RB-1": ((1504, 883, 250, 251), (7519, 3575, 2093, 2236), (2485, 489, 243, 257)),
    "AIS": ((1550, 1198, 1127, 757), (23317, 9235, 8254, 2665), (2620, 1355, 959, 576)),
}
#: The draws in each chain, for each M. Ten of μ's autocorrelation times are out of reach for some.
STEPS = {
    "MHAAR-RB-0": (120_000, 40_000, 10_000, 4_000),
    "MwG": (200_000, 60_000, 30_000, 25_000),
    "MHAAR-RB-1": (120_000, 60_000, 35_000, 25_000),
    "AIS": (200_000, 100_000, 30_000, 25_000),
}
CHAINS = 4


def noise_laws() -> dict[str, dist.Distribution]:
    return {"angle": dist.Uniform(-math.pi / 2, math.pi / 2), "wait": dist.Exponential(1.0)}


def standard_stable(alpha: Tensor, angle: Tensor, wait: Tensor) -> Tensor:
    log_size = (1 - alpha) * (((1 - alpha) * angle).cos() / wait).log() - angle.cos().log()
    return (alpha * angle).sin() * (log_size / alpha).exp()


def closeness(simulated: Tensor) -> dist.Normal:
    """The ABC kernel, as a law for the arctangent of an observation."""
    return dist.Normal(simulated.atan(), BANDWIDTH, validate_args=False)


def model(y: Tensor) -> None:
    # Flat on the real line and then cut, so that the random walk is in the paper's coordinates.
    alpha, mu, sigma = (pyro.sample(name, dist.ImproperUniform(constraints.real, (), ())) for name in SYMBOLS)
    pyro.factor("bounds", torch.where((alpha > 0) & (alpha <= 2) & (sigma > 0), 0.0, -math.inf))
    with pyro.plate("data", len(y)):
        angle, wait = (pyro.sample(name, law) for name, law in noise_laws().items())
        pyro.sample("y", closeness(mu + sigma * standard_stable(alpha, angle, wait)), obs=y.atan())


def posterior_draws(y: Tensor, cells: int, count: int) -> Tensor:
    """Draws `[count, 3]` from the ABC posterior by quadrature, with no MCMC."""
    low, width = torch.tensor(LOW), (torch.tensor(HIGH) - torch.tensor(LOW)) / cells
    alphas, mus, sigmas = (low + width * (torch.arange(cells)[:, None] + 0.5)).T
    levels = (torch.arange(20 * cells) + 0.5) / (20 * cells)
    log_likelihood = []
    for alpha in alphas:
        values = standard_stable(alpha, math.pi * (levels[:, None] - 0.5), -levels.log()).flatten().sort()[0]
        quantiles = values[len(levels) // 2 :: len(levels)]
        for mu in mus:
            terms = closeness(mu + sigmas[:, None, None] * quantiles).log_prob(y.atan()[:, None])
            log_likelihood.append(terms.logsumexp(-1).sum(-1))
    picked = torch.cat(log_likelihood).softmax(0).multinomial(count, replacement=True)
    return torch.cartesian_prod(alphas, mus, sigmas)[picked] + width * (torch.rand(count, 3) - 0.5)


def starts_at(thetas: Tensor, y: Tensor, tries: int = 2000) -> dict[str, Tensor]:
    """Each θ with noise from its law given θ and the data, by resampling. The values are unconstrained."""
    laws, rows = noise_laws(), []
    for alpha, mu, sigma in thetas:
        noise = torch.stack([law.sample((tries,)) for law in laws.values()])
        weights = closeness(mu + sigma * standard_stable(alpha, *noise)).log_prob(y.atan()[:, None])
        rows.append(noise[:, dist.Categorical(logits=weights).sample()])
    free = {name: biject_to(laws[name].support).inv(x) for name, x in zip(laws, torch.stack(rows, 1))}
    return dict(zip(SYMBOLS, thetas.T)) | free


def kernel_for(name: str, count: int) -> MCMCKernel:
    options = {"num_particles": count, "step_size": 0.2, "adapt": False}
    if name.startswith("MHAAR"):
        bridge = "current" if name == "MHAAR-RB-0" else "midpoint"
        return MHAARRBKernel(model, candidates="prior", bridge=bridge, **options)
    return (MwGKernel if name == "MwG" else AISKernel)(model, **options)


def main(arguments: Sequence[str] | None = None) -> None:
    lab = Lab("stable", __doc__, arguments)
    y = 2 * standard_stable(torch.tensor(1.8), *[law.sample((100,)) for law in noise_laws().values()])
    exact, rows = posterior_draws(y, 4 if lab.quick else 20, 100_000), []
    starts, far = starts_at(exact[:CHAINS], y), starts_at(torch.tensor(FAR).expand(16, 3), y)

    def measure(label: str, kernel: MCMCKernel, paper: Sequence[int | str], **size: int) -> list:
        run = lab.run(label, kernel, [y], list(SYMBOLS), starts=starts, chains=CHAINS, **size)
        times = [autocorrelation_time(run.draws[name], float(x.var())) for name, x in zip(SYMBOLS, exact.T)]
        cells = [f"{time} ({theirs})" if theirs else time for time, theirs in zip(times, paper)]
        shape = "{} × {}".format(*run.draws["mu"].shape)
        rows.append([label, shape, run.move_rate("mu"), *cells, times[1].times(run.seconds)])
        return times

    figure, (by_count, by_draw) = panels(2, 3)
    for number, (name, paper) in enumerate(TABLE_1.items()):
        times = [
            measure(f"{name}, M={count}", kernel_for(name, count), theirs, steps=steps)
            for count, theirs, steps in zip(lab.some(COUNTS), zip(*paper), STEPS[name])
        ]
        for axes, ours, theirs in zip(by_count, zip(*times), paper):
            plot_times(axes, name, lab.some(COUNTS), ours, theirs)
        for count, style in zip(lab.some((10, 50)), ("--", "-")):
            label, kernel = f"burn-in of {name}, M={count}", kernel_for(name, count)
            run = lab.run(label, kernel, [y], list(SYMBOLS), starts=far, chains=16, steps=1500)
            for axes, site in zip(by_draw, SYMBOLS):
                axes.plot(run.draws[site].mean(0), style, color=f"C{number}")
    measure("defaults", MHAARKernel(model), [""] * 3, steps=2000, warmup=1000)
    header = ["sampler", "chains × draws", "share of moves", *SYMBOLS.values(), "μ's × CPU s a draw"]
    lab.table("Autocorrelation times, with the paper's in brackets.", header, rows)
    moments = [[symbol, f"{x.mean():.3f}", f"{x.std():.3f}"] for symbol, x in zip(SYMBOLS.values(), exact.T)]
    lab.table("The ABC posterior, by quadrature.", ["parameter", "mean", "sd"], moments)
    for top, bottom, symbol, mean in zip(by_count, by_draw, SYMBOLS.values(), exact.mean(0)):
        top.set(xlabel="candidates, M", title=f"{symbol} (dotted: the paper's)")
        bottom.axhline(mean, color="black", linewidth=0.8)
        bottom.set(xlabel="draw", ylabel=f"ensemble mean of {symbol}", title="solid: M=50; dashed: M=10")
    by_draw[0].legend(*by_count[0].get_legend_handles_labels(), loc="center left")
    lab.save(figure)


if __name__ == "__main__":
    main()
