"""The models in NumPyro, vectorised, each with its latents centred or non-centred."""

import math

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln, logsumexp
from jax.typing import ArrayLike

from benchmarks.cases import COUNT_CUTOFF


def _autoregression(mu: ArrayLike, phi: ArrayLike, sigma: ArrayLike, length: int, centred: bool) -> Array:
    """Sample a stationary AR(1) path, as itself or through its standardised innovations."""
    first_scale = sigma / jnp.sqrt(1 - phi**2)
    if centred:
        path = numpyro.sample("path", dist.ImproperUniform(dist.constraints.real_vector, (), (length,)))
        steps = dist.Normal(mu + phi * (path[:-1] - mu), sigma).log_prob(path[1:])
        numpyro.factor("transitions", dist.Normal(mu, first_scale).log_prob(path[0]) + steps.sum())
        return path

    def advance(previous: Array, shock: Array) -> tuple[Array, Array]:
        current = phi * previous + shock
        return current, current

    noise = numpyro.sample("noise", dist.Normal().expand([length]).to_event(1))
    shocks = (sigma * noise).at[0].set(first_scale * noise[0])
    return mu + jax.lax.scan(advance, jnp.zeros(()), shocks)[1]


def linear_gaussian(y: Array, centred: bool = True) -> None:
    theta = numpyro.sample("theta", dist.Normal(0.0, 100.0))
    state = _autoregression(0.0, 0.95, math.sqrt(1 - 0.95**2), len(y), centred)
    numpyro.sample("y", dist.Normal(state + theta, math.sqrt(0.1)).to_event(1), obs=y)


def private_release(y: Array, centred: bool = True) -> None:
    mu = numpyro.sample("mu", dist.Normal(0.0, 3.0))
    sigma = numpyro.sample("sigma", dist.LogNormal(0.0, 0.5))
    with numpyro.plate("records", len(y)):
        if centred:
            record = numpyro.sample("record", dist.Normal(mu, sigma))
        else:
            record = mu + sigma * numpyro.sample("noise", dist.Normal())
        numpyro.sample("y", dist.Laplace(jnp.clip(record, -2, 2), 0.8), obs=y)


def volatility(y: Array, centred: bool = True) -> None:
    mu = numpyro.sample("mu", dist.Normal(0.0, 2.0))
    phi = numpyro.sample("phi", dist.Beta(20.0, 1.5))
    sigma = numpyro.sample("sigma", dist.HalfNormal(0.5))
    log_variance = _autoregression(mu, phi, sigma, len(y), centred)
    numpyro.sample("y", dist.Normal(0.0, jnp.exp(log_variance / 2)).to_event(1), obs=y)


def discoveries(y: Array, seen: Array, centred: bool = True) -> None:
    mu = numpyro.sample("mu", dist.Normal(0.0, 2.0))
    sigma = numpyro.sample("sigma", dist.LogNormal(-1.0, 0.5))
    level = _autoregression(mu, 0.8, sigma, len(y), centred)
    numpyro.sample("y", dist.Poisson(jnp.exp(level)).mask(seen).to_event(1), obs=y)


def abundance(y: Array, seen: Array) -> None:
    """The counts summed out by hand, up to terms that are free of the parameters."""
    rate = numpyro.sample("rate", dist.Gamma(2.0, 0.25))
    p = numpyro.sample("p", dist.Beta(2.0, 2.0))
    with jax.ensure_compile_time_eval():
        animals = jnp.arange(COUNT_CUTOFF)
        missed = animals - y[..., None]  # [site, visit, count]
        ways = jnp.where(missed >= 0, gammaln(animals + 1) - gammaln(missed + 1), -jnp.inf)
        constant = jnp.where(seen[..., None], ways, 0.0).sum(1) - gammaln(animals + 1)  # [site, count]
        total_missed = (seen[..., None] * missed).sum(1)
        total_found = (seen * y).sum()
    terms = constant + animals * jnp.log(rate) - rate + total_missed * jnp.log1p(-p)
    numpyro.factor("y", logsumexp(terms, axis=1).sum() + total_found * jnp.log(p))
