"""A small model for every kernel and kind of move, and short runs of them."""

import functools
import math
import random
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from pyro_mhaar import (
    BatchedMCMC,
    MHAARKernel,
    MHAARRBKernel,
    MHAARSKernel,
    MixingWarning,
    ReversibleJumpKernel,
    SlowPathWarning,
    Unnormalized,
    baselines,
)

DATA = (1.0, 3.0, 0.0, 2.0)
#: Values of `samplers` for small models, whose plans would otherwise do without these.
WITH_HMC = {"HMC": True}
WITH_LEARNERS = {"HMC": True, "conjugate": True}
WITH_BANDS = {"Laplace series": True}


def conjugate(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("units", len(y)):
        pyro.sample("y", dist.Normal(mu, 1.0), obs=y)


def plate(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("units", len(y)):
        z = pyro.sample("z", dist.Normal(mu, 1.0))
        pyro.sample("y", dist.Normal(z, 1.0), obs=y)


def plate_guide(y):
    with pyro.plate("units", len(y)):
        pyro.sample("z", dist.Normal(y / 2, 1.0))


def counts(y):
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    with pyro.plate("units", len(y)):
        animals = pyro.sample("animals", dist.Poisson(rate))
        with pyro.poutine.mask(mask=y > 0):
            pyro.sample("y", dist.Binomial(animals, 0.7), obs=y)


def labels(y):
    means = pyro.sample("means", dist.Normal(0.0, 2.0).expand([2]).to_event(1))
    weights = pyro.sample("weights", dist.Dirichlet(y.new_ones(2)))
    wide = pyro.sample("wide", dist.Bernoulli(0.5))
    with pyro.plate("units", len(y)):
        label = pyro.sample("label", dist.Categorical(weights))
        pyro.sample("y", dist.Normal(means[label], 1 + wide), obs=y)


def hidden_states(y):
    stay, seen = pyro.sample("chances", dist.Beta(2.0, y.new_full((2,), 2.0)).to_event(1))
    with pyro.plate("units", 10 * len(y)):
        present = 1.0
        for t in range(5):
            present = pyro.sample(f"present_{t}", dist.Bernoulli(0.2 + 0.7 * stay * present))
            data = (y.repeat(10) * torch.arange(10 * len(y), device=y.device) + t).sin() > 0.3
            pyro.sample(f"y_{t}", dist.Bernoulli(0.05 + 0.9 * seen * present), obs=data.to(y))


def series(y):
    scale, z = pyro.sample("scale", dist.LogNormal(0.0, 0.5)), 0.0
    for t in range(len(y)):
        z = pyro.sample(f"z_{t}", dist.Normal(0.5 * z, scale))
        pyro.sample(f"y_{t}", dist.Normal(z, 1.0), obs=y[t])


def running_sum(y):
    rate, total = pyro.sample("rate", dist.Gamma(2.0, 1.0)), 0.5
    for t in range(len(y)):
        total = total + pyro.sample(f"new_{t}", dist.Poisson(rate))
        pyro.sample(f"y_{t}", dist.Poisson(total), obs=y[t])


def large_counts(y):
    rate, total = pyro.sample("rate", dist.Gamma(20.0, y.new_tensor(20.0))), 0.0
    for t, size in enumerate([200, 0.3, 300, 100]):
        total = total + pyro.sample(f"new_{t}", dist.Poisson(size * rate))
        pyro.sample(f"y_{t}", dist.Normal(total, 20.0), obs=y[0] + 150 * (t + 1))


def coupled(y):
    on = pyro.sample("on", dist.Bernoulli(y.new_full((16,), 0.5)).to_event(1))
    counts = pyro.sample("counts", dist.Poisson(y.new_ones(16)).to_event(1))
    pyro.sample("y", dist.Normal((on * counts).cumsum(0).logsumexp(0), 1.0), obs=y[0])


def modes(y):
    first, second = pyro.sample("factors", dist.Normal(0.0, 2.0).expand([2]).to_event(1))
    pyro.sample("y", dist.Normal(first * second, 0.3), obs=y)


def ties(y):
    parts = pyro.sample("parts", dist.Poisson(2.0).expand([3]).to_event(1))
    pyro.sample("sum", dist.Delta(parts.sum()), obs=y.sum())
    with pyro.plate("units", len(y)):
        both = pyro.sample("first", dist.Poisson(1.0)) + pyro.sample("second", dist.Poisson(2.0))
        pyro.sample("y", dist.Delta(both), obs=y)


def learnable(y):
    """Has a use for every move that is fitted to whole states."""
    share = pyro.sample("share", dist.Beta(2.0, 2.0))
    with pyro.plate("predictors", 2):
        on, slopes = pyro.sample("on", dist.Bernoulli(0.5)), pyro.sample("slopes", dist.Normal(share, 1.0))
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    with pyro.plate("units", len(y)):
        animals = pyro.sample("animals", dist.Poisson(rate))
        pyro.sample("y", dist.Normal(animals + (on * slopes).sum(), 1.0), obs=y)


def banded(y):
    scale = pyro.sample("scale", dist.LogNormal(y.new_zeros(()), 0.5))
    x = pyro.sample("x", dist.Normal(y.new_zeros(14), 1.0).to_event(1))
    pyro.factor("steps", dist.Normal(x[:-1], scale).log_prob(x[1:]).sum() - x.exp().sum())


def panel(y, carried):
    rate, young, adults = pyro.sample("rate", dist.Beta(2.0, y.new_tensor(2.0))), y + 2, y + 2
    with pyro.plate("sites", len(y)):
        for t in range(4):
            stay = pyro.sample(f"stay_{t}", dist.Binomial(adults, rate))
            new = pyro.sample(f"new_{t}", dist.Poisson(1 + young / 4))
            adults = stay + new
            young = young + stay if carried else adults
            pyro.sample(f"y_{t}", dist.Poisson(adults + 1), obs=y)


def narrow_simulator(y):
    level = pyro.sample("level", dist.Normal(y.new_zeros(()), 3.0))
    with pyro.plate("data", len(y)):
        output = level + pyro.sample("noise", dist.Normal(y.new_zeros(()), 1.0)).sinh()
        pyro.sample("y", dist.Uniform(output - 0.01, output + 0.01), obs=y)


def unrecordable(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(math.sinh(mu.item()), 1.0), obs=y[0])


def simulated(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))

    def simulate(shape):
        noise = np.random.normal(size=(*shape, len(y))) + random.gauss(0, 1e-9)
        return mu + y.new_tensor(noise)

    pyro.sample("y", Unnormalized(lambda x: -0.5 * (x - mu).square().sum(-1), simulate), obs=y)


def varying(y):
    k = pyro.sample("k", dist.Categorical(y.new_ones(3)))
    with pyro.plate("terms", int(k) + 1):
        parts = pyro.sample("parts", dist.Exponential(1.0))
    pyro.sample("y", dist.Normal(pyro.deterministic("sums", parts.cumsum(0))[-1], 1.0), obs=y[-1])


def walk(values):
    return {name: dist.Normal(value, 0.5) for name, value in values.items()}


def case(kernel, model, **options):
    return functools.partial(kernel, model, **options)


#: Those whose steps neither run the user's Python nor sort the chains by model.
RECORDED = {
    "no latents": case(MHAARKernel, conjugate),
    "plate": case(MHAARKernel, plate, num_particles=4),
    "counts": case(MHAARKernel, counts),
    "labels": case(MHAARKernel, labels, params=["means", "weights", "wide"]),
    "modes": case(MHAARKernel, modes),
    "ties": case(MHAARKernel, ties),
    "series": case(MHAARKernel, series, num_particles=4),
    "running sum": case(MHAARKernel, running_sum, num_particles=8),
    "algorithm 1": case(MHAARKernel, series, rao_blackwellize=False, num_particles=4),
    "prior": case(MHAARRBKernel, series, candidates="prior", bridge="midpoint", num_particles=65),
    "guide": case(MHAARRBKernel, plate, candidates=plate_guide, num_particles=4),
    "local": case(MHAARRBKernel, series, candidates="local", num_particles=4),
    "some paths": case(MHAARSKernel, plate, num_particles=4),
    "some prior paths": case(MHAARSKernel, series, candidates="prior", num_particles=4),
    "gibbs": case(baselines.MwGKernel, plate, latent_step_size=0.5),
    "particle gibbs": case(baselines.MwPGKernel, series, num_particles=4),
    "annealing": case(baselines.AISKernel, plate, num_particles=4),
    "geometric annealing": case(baselines.AISKernel, plate, latent_step_size=0.5),
    "pseudo-marginal": case(baselines.PseudoMarginalKernel, series, num_particles=8),
}
KERNELS = RECORDED | {
    "own proposal": case(MHAARKernel, conjugate, proposal=walk),
    "jump": case(ReversibleJumpKernel, varying, num_particles=4, annealing_steps=1),
    "slow path": case(MHAARKernel, unrecordable),
    "exchange": case(MHAARKernel, simulated, num_particles=2),
}


class Stop(Exception):
    pass


def stop_at(stage, step):
    def hook(kernel, samples, *now):
        if now == (stage, step):
            raise Stop

    return hook


def sample(kernel, draws=12, warmup=20, chains=3, seed=0, data=DATA, **options):
    """The finished runner. With no `seed` the generators are left as they are."""
    mcmc = BatchedMCMC(kernel, draws, warmup, chains, disable_progbar=True, **options)
    if seed is not None:
        pyro.set_rng_seed(seed)
    with warnings.catch_warnings():
        # The runs are too short to mix.
        warnings.simplefilter("ignore", MixingWarning)
        warnings.simplefilter("ignore", SlowPathWarning)
        mcmc.run(torch.as_tensor(data))
    return mcmc


def with_draws(model, draws, data=DATA):
    """A runner that holds these `draws` `[chain, draw, ...]` of the model, as if it had made them."""
    chains, count = next(iter(draws.values())).shape[:2]
    mcmc = BatchedMCMC(MHAARKernel(model), count, 0, chains)
    mcmc._samples, mcmc._args, mcmc._kwargs = dict(draws), (torch.as_tensor(data),), {}
    mcmc._stats = {"accepted": torch.ones(chains, count, dtype=torch.bool, device="cpu")}
    return mcmc


def assert_same_draws(mcmc, expected):
    ours, theirs = (run.get_samples(group_by_chain=True) | run._stats for run in (mcmc, expected))
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0, equal_nan=True)
