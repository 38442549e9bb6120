"""The models as a Pyro user would first write them: plain loops and plates, nothing rearranged for speed."""

import math

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor


def linear_gaussian(y: Tensor) -> None:
    theta = pyro.sample("theta", dist.Normal(0.0, 100.0))
    law = dist.Normal(0.0, 1.0)
    for t in pyro.markov(range(len(y))):
        state = pyro.sample(f"state_{t}", law)
        pyro.sample(f"y_{t}", dist.Normal(state + theta, math.sqrt(0.1)), obs=y[t])
        law = dist.Normal(0.95 * state, math.sqrt(1 - 0.95**2))


def private_release(y: Tensor) -> None:
    mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
    sigma = pyro.sample("sigma", dist.LogNormal(0.0, 0.5))
    with pyro.plate("records", len(y)):
        record = pyro.sample("record", dist.Normal(mu, sigma))
        pyro.sample("y", dist.Laplace(torch.clamp(record, -2, 2), 0.8), obs=y)


def volatility(y: Tensor) -> None:
    mu = pyro.sample("mu", dist.Normal(0.0, 2.0))
    phi = pyro.sample("phi", dist.Beta(20.0, 1.5))
    sigma = pyro.sample("sigma", dist.HalfNormal(0.5))
    loc, scale = mu, sigma / torch.sqrt(1 - phi**2)
    for t in range(len(y)):
        log_variance = pyro.sample(f"log_variance_{t}", dist.Normal(loc, scale))
        pyro.sample(f"y_{t}", dist.Normal(0.0, torch.exp(log_variance / 2)), obs=y[t])
        loc, scale = mu + phi * (log_variance - mu), sigma


def abundance(y: Tensor, seen: Tensor) -> None:
    rate = pyro.sample("rate", dist.Gamma(2.0, 0.25))
    p = pyro.sample("p", dist.Beta(2.0, 2.0))
    with pyro.plate("sites", y.size(0), dim=-2):
        animals = pyro.sample("animals", dist.Poisson(rate))
        with pyro.plate("visits", y.size(1), dim=-1), pyro.poutine.mask(mask=seen):
            pyro.sample("y", dist.ExtendedBinomial(animals, p), obs=y)


def open_population(y: Tensor) -> None:
    survival = pyro.sample("survival", dist.Beta(3.0, 2.0))
    arrivals = pyro.sample("arrivals", dist.Gamma(3.0, 1.0))
    population = torch.tensor(8.0)
    for t, count in enumerate(y):
        survivors = pyro.sample(f"survivors_{t}", dist.Binomial(population, survival))
        newcomers = pyro.sample(f"newcomers_{t}", dist.Poisson(arrivals))
        population = survivors + newcomers
        pyro.sample(f"y_{t}", dist.ExtendedBinomial(population, 0.7), obs=count)


def epidemic(y: Tensor) -> None:
    contact = pyro.sample("contact", dist.LogNormal(-0.5, 0.5))
    susceptible, infectious = torch.tensor(34.0), torch.tensor(2.0)
    for t, reported in enumerate(y):
        risk = 1 - torch.exp(-contact * infectious / 36)
        infections = pyro.sample(f"infections_{t}", dist.Binomial(susceptible, risk))
        recoveries = pyro.sample(f"recoveries_{t}", dist.Binomial(infectious, 0.25))
        pyro.sample(f"y_{t}", dist.ExtendedBinomial(infections, 0.6), obs=reported)
        susceptible = susceptible - infections
        infectious = infectious + infections - recoveries


def discoveries(y: Tensor, seen: Tensor) -> None:
    mu = pyro.sample("mu", dist.Normal(0.0, 2.0))
    sigma = pyro.sample("sigma", dist.LogNormal(-1.0, 0.5))
    level = pyro.sample("first_level", dist.Normal(mu, sigma / 0.6))
    for t, counted in enumerate(seen.tolist()):
        level = pyro.sample(f"level_{t}", dist.Normal(mu + 0.8 * (level - mu), sigma))
        if counted:
            pyro.sample(f"y_{t}", dist.Poisson(torch.exp(level)), obs=y[t])


def garch(y: Tensor) -> None:
    floor = pyro.sample("floor", dist.HalfNormal(0.1))
    shock, memory, _ = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
    variance = y.var()
    for t, value in enumerate(y):
        pyro.sample(f"y_{t}", dist.Normal(0.0, variance.sqrt()), obs=value)
        variance = floor + shock * value**2 + memory * variance


def logistic_growth(y: Tensor) -> None:
    """By the midpoint rule, with five steps between counts."""
    rate = pyro.sample("rate", dist.LogNormal(-1.0, 0.5))
    capacity = pyro.sample("capacity", dist.LogNormal(2.0, 0.5))
    size, sizes = pyro.sample("first", dist.LogNormal(1.5, 0.5)), []
    for _ in y:
        for _ in range(5):
            half = size + 0.1 * rate * size * (1 - size / capacity)
            size = size + 0.2 * rate * half * (1 - half / capacity)
        sizes.append(size)
    pyro.sample("y", dist.Poisson(torch.stack(sizes)).to_event(1), obs=y)
