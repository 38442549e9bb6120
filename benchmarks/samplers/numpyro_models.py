"""The models in NumPyro, vectorised, with their latents centred, non-centred or summed out by hand."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln, logsumexp
from jax.typing import ArrayLike
from scipy import special

from benchmarks.cases import COUNT_CUTOFF, MICE_CUTOFF, MONITORING_CUTOFF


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


def occupancy(fenced: Array, decade: Array, visited: Array, seen: Array) -> None:
    intercept = numpyro.sample("intercept", dist.Normal(0.0, 1.5))
    fence = numpyro.sample("fence", dist.Normal(0.0, 1.5))
    trend = numpyro.sample("trend", dist.Normal(0.0, 1.5))
    logits = intercept + fence * fenced + trend * decade
    p = numpyro.sample("detection", dist.Beta(1.0, 1.0))
    visits, hits = np.asarray(visited).sum(0), np.asarray(seen).sum(0)
    present = logits + hits * jnp.log(p) + (visits - hits) * jnp.log1p(-p)
    either = jnp.where(hits > 0, present, jax.nn.softplus(present))
    numpyro.factor("seen", (either - jax.nn.softplus(logits)).sum())


def n_mixture(fenced: Array, year: Array, visited: Array, counts: Array) -> None:
    """Up to terms that are free of the parameters."""
    mean = numpyro.sample("mean", dist.Normal(0.0, 1.5))
    spread = numpyro.sample("spread", dist.HalfNormal(1.0))
    levels = numpyro.sample("levels", dist.Normal(mean, spread).expand([np.asarray(year).max() + 1]))
    log_rate = levels[year] + numpyro.sample("fence", dist.Normal(0.0, 1.5)) * fenced
    p = numpyro.sample("detection", dist.Beta(1.0, 1.0))
    visited, counts, mice = np.asarray(visited), np.asarray(counts), np.arange(MICE_CUTOFF)
    # A missed visit has a count of 0, which adds nothing here.
    ways = (special.gammaln(mice + 1) - special.gammaln(mice - counts[..., None] + 1)).sum(0)
    slope = log_rate + visited.sum(0) * jnp.log1p(-p)
    terms = ways - special.gammaln(mice + 1) + mice * slope[:, None]  # [site, mice]
    caught = counts.sum() * (jnp.log(p) - jnp.log1p(-p))
    numpyro.factor("counts", (logsumexp(terms, axis=1) - jnp.exp(log_rate)).sum() + caught)


def capture_recapture(seen: Array) -> None:
    """By counts for each station, and the chance of never being detected after it."""
    seen = np.asarray(seen)
    stations, fish = seen.shape
    p = numpyro.sample("detection", dist.Beta(1.0, 1.0))
    survival = numpyro.sample("survival", dist.Beta(1.0, 1.0).expand([stations]).to_event(1))
    known_alive = (seen[::-1].cumsum(0)[::-1] > 0).sum(1)
    last_seen = -np.diff([fish, *known_alive, 0])  # at the release, and at each station
    never_again = [jnp.ones(())]
    for t in reversed(range(stations)):
        never_again.insert(0, 1 - survival[t] + survival[t] * (1 - p) * never_again[0])
    detections = seen.sum() * jnp.log(p) + (known_alive.sum() - seen.sum()) * jnp.log1p(-p)
    numpyro.factor(
        "seen", known_alive @ jnp.log(survival) + detections + last_seen @ jnp.log(jnp.stack(never_again))
    )


def monitoring(forest: Array, counts: Array) -> None:
    """By the forward algorithm, with one transition matrix for all sites."""
    level = numpyro.sample("level", dist.Normal(0.0, 2.0))
    slope = numpyro.sample("slope", dist.Normal(0.0, 2.0))
    survival = numpyro.sample("survival", dist.Beta(1.0, 1.0))
    arrivals = numpyro.sample("arrivals", dist.Gamma(1.0, 0.5))
    p = numpyro.sample("detection", dist.Beta(1.0, 1.0))
    counts, animals = np.asarray(counts), np.arange(MONITORING_CUTOFF)
    gain = animals - animals[:, None]
    staying = (
        special.comb(animals[:, None], animals) * survival**animals * (1 - survival) ** -gain.clip(max=0)
    )
    arriving = jnp.exp(dist.Poisson(arrivals).log_prob(animals))[gain.clip(0)] * (gain >= 0)
    ways = special.comb(animals, counts[..., None]).prod(1)  # [year, site, animals]
    unseen = (1 - p) ** (counts.shape[1] * animals)
    belief = jnp.exp(dist.Poisson(jnp.exp(level + slope * forest)[:, None]).log_prob(animals))
    total, transition = counts.sum() * (jnp.log(p) - jnp.log1p(-p)), staying @ arriving
    for own in ways:
        joint = belief * own * unseen
        mass = joint.sum(1, keepdims=True)
        total, belief = total + jnp.log(mass).sum(), joint / mass @ transition
    numpyro.factor("counts", total)


def registry(x: Array, hospital: Array, died: Array) -> None:
    level = numpyro.sample("level", dist.Normal(0.0, 2.0))
    spread = numpyro.sample("spread", dist.HalfNormal(1.0))
    beta = numpyro.sample("beta", dist.Normal(0.0, 1.0).expand([x.shape[1]]))
    effect = numpyro.sample("effect", dist.Normal(level, spread).expand([np.asarray(hospital).max() + 1]))
    logits = x @ beta + effect[hospital]
    numpyro.factor("died", (died * logits - jax.nn.softplus(logits)).sum())
