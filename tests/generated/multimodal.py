"""Random models whose posteriors have several modes, or now and then one, with exact answers.

A family returns a model without arguments, its exact posterior, and statistics that tell its modes apart.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from exact_posteriors import (
    NormalMixture,
    Posterior,
    Regression,
    Statistic,
    backward_draw,
    event,
    forward,
    midpoints,
    quantity,
    smoothed,
)
from scipy import special, stats


@dataclass
class Case:
    family: str
    model: Callable
    posterior: Posterior | NormalMixture
    statistics: list[Statistic]


def tensors(*arrays):
    return [torch.tensor(array, dtype=torch.get_default_dtype()) for array in arrays]


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def pick(rng, *options):
    return options[rng.integers(len(options))]


def log_odds(rng):
    """Between two modes: equal, unequal, or with one negligible."""
    return pick(rng, 0.0, 0.0, 0.5, 1.0, 1.5, 2.5, 8.0) * pick(rng, -1, 1)


def coefficients(count, scale):
    return pyro.sample("beta", dist.Normal(0.0, scale).expand([count]).to_event(1))


def observe(law, y):
    with pyro.plate("data", len(y)):
        pyro.sample("y", law, obs=y)


def frequency(rng):
    """A sinusoid that is seen at nearly regular times, so that its frequency has aliases."""
    n, top, true = int(rng.integers(10, 30)), pick(rng, 0.5, 1.0, 1.0, 1.5, 2.0), rng.uniform(0.1, 0.4)
    noise, scale = log_uniform(rng, 0.3, 1.0), pick(rng, 2.0, 10.0)
    t = np.arange(n) + rng.normal(size=n) * pick(rng, 0.0, 0.01, 0.03, 0.06)
    y = 1.5 * np.sin(2 * np.pi * true * t + rng.uniform(0, 6)) + noise * rng.normal(size=n)
    times, data = tensors(t, y)

    def model():
        angle = 2 * torch.pi * pyro.sample("frequency", dist.Uniform(0.0, top)) * times
        beta = coefficients(2, scale)
        observe(dist.Normal(beta[0] * angle.sin() + beta[1] * angle.cos(), noise), data)

    grid = midpoints(0, top, int(4000 * top))
    angle = 2 * np.pi * grid[:, None] * t
    exact = Regression({"frequency": grid}, 0.0, np.stack([np.sin(angle), np.cos(angle)], 2), y, noise, scale)
    return model, exact, [exact.above("frequency", 0.5), exact.value("frequency"), exact.coefficient(0)]


def square(rng):
    """A slope that is the square of a parameter, whose sign only the prior tells."""
    n, true, scale = int(rng.integers(8, 40)), log_uniform(rng, 0.4, 4), pick(rng, 3.0, 10.0, 30.0)
    noise, x = log_uniform(rng, 0.3, 2), rng.normal(size=n)
    centre = float(np.clip(log_odds(rng) * scale**2 / (2 * true), -2 * scale, 2 * scale))
    y = 1 + true**2 * x + noise * rng.normal(size=n)
    predictor, data = tensors(x, y)

    def model():
        root = pyro.sample("root", dist.Normal(centre, scale))
        observe(dist.Normal(coefficients(1, 10.0) + root**2 * predictor, noise), data)

    grid = midpoints(-6, 6, 6000)
    prior, rest = stats.norm.logpdf(grid, centre, scale), y - grid[:, None] ** 2 * x
    exact = Regression({"root": grid}, prior, np.ones((len(grid), n, 1)), rest, noise, 10.0)
    return model, exact, [exact.above("root", 0), exact.value("root")]


def clusters(rng):
    """A Cauchy or Student-t location, with data in clusters."""
    count, size, gap = pick(rng, 1, 2, 2, 2, 2, 3, 3), int(rng.integers(3, 12)), log_uniform(rng, 4, 60)
    df, scale = pick(rng, 1.0, 1.0, 2.0, 4.0), pick(rng, 30.0, 100.0, 1000.0)
    centres = gap * (np.arange(count) + rng.uniform(-1.5, 0.5))
    y = np.concatenate([rng.normal(at, 0.4, size + (rng.random() < 0.1)) for at in centres])
    (data,) = tensors(y)

    def model():
        observe(dist.StudentT(df, pyro.sample("location", dist.Normal(0.0, scale)), 1.0), data)

    grid = midpoints(y.min() - 80, y.max() + 80, 8000)
    density = stats.norm.logpdf(grid, 0, scale) + stats.t.logpdf(y - grid[:, None], df).sum(1)
    exact = Posterior({"location": grid}, density)
    return model, exact, [exact.above("location", centres[0] + gap / 2), exact.value("location")]


def conflict(rng):
    """A heavy-tailed prior, and an estimate with a heavy-tailed error that contradicts it."""
    df, y = pick(rng, 2.0, 3.0, 5.0, 10.0), log_uniform(rng, 3, 80) * pick(rng, -1, 1)
    noise = float(np.exp(log_odds(rng) / df).clip(0.1, 3))
    (data,) = tensors([y])

    def model():
        observe(dist.StudentT(df, pyro.sample("effect", dist.StudentT(df, 0.0, 1.0)), noise), data)

    grid = midpoints(-600, 600, 60_000)
    exact = Posterior({"effect": grid}, stats.t.logpdf(grid, df) + stats.t.logpdf(y, df, grid, noise))
    return model, exact, [exact.above("effect", y / 2), exact.value("effect")]


def gaussians(rng):
    """A prior that mixes Gaussians of unequal widths, and one noisy measurement."""
    size, count = pick(rng, 1, 2, 3, 5, 8, 15), pick(rng, 1, 2, 2, 2, 2, 3, 3, 4)
    gap = log_uniform(rng, 3, 30)
    centres = rng.normal(size=(count, size))
    centres *= gap / np.linalg.norm(centres, axis=1, keepdims=True) * rng.uniform(0.3, 1, (count, 1))
    widths = np.array([log_uniform(rng, 0.2, 2) for _ in centres])
    shares, noise = special.softmax([log_odds(rng) / 2 for _ in centres]), 2 * gap
    y = rng.normal(centres[0], noise)
    probs, means, scales, data = tensors(shares, centres, widths[:, None], y)

    def model():
        parts = dist.Normal(means, scales).to_event(1)
        x = pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(probs), parts))
        observe(dist.Normal(x, noise), data)

    total = widths[:, None] ** 2 + noise**2
    weights = special.softmax(np.log(shares) + stats.norm.logpdf(y, centres, total**0.5).sum(1))
    shrunk = centres + widths[:, None] ** 2 / total * (y - centres)
    exact = NormalMixture(weights, shrunk, widths * noise / total[:, 0] ** 0.5)
    statistics = [quantity("x[0]", lambda draws: draws["x"][:, 0], weights, shrunk[:, 0], exact.widths**2)]
    main, *others = np.argsort(-weights)
    for other in others[:2]:
        direction, middle = shrunk[other] - shrunk[main], (shrunk[other] + shrunk[main]) / 2
        statistics.append(exact.beyond(f"x nearer to {other} than to {main}", direction, middle @ direction))
    return model, exact, statistics


def change_point(rng):
    """One change of level, fitted to a series that changes and then changes back."""
    n, height, scale = int(rng.integers(20, 100)), log_uniform(rng, 1, 6), pick(rng, 5.0, 30.0, 100.0)
    edge, t = int(n * rng.uniform(0.2, 0.4)), np.arange(n)
    y = height * ((t >= edge) & (t < pick(rng, n, *[n - edge] * 5))) + rng.normal(size=n)
    # The two ends have nearly one mean, or chance would nearly always leave one mode negligible.
    if y[-edge:].mean() < height / 2:
        y[-edge:] += y[:edge].mean() - y[-edge:].mean() + log_odds(rng) / (edge * height)
    times, data = tensors(t, y)

    def model():
        change = pyro.sample("change", dist.Categorical(torch.ones(n - 1)))
        beta = coefficients(2, scale)
        observe(dist.Normal(torch.where(times <= change, beta[0], beta[1]), 1.0), data)

    before = t <= t[:-1, None]
    exact = Regression({"change": t[:-1]}, 0.0, np.stack([before, ~before], 2) * 1.0, y, 1.0, scale)
    return model, exact, [exact.above("change", n // 2), exact.coefficient(0)]


def rivals(rng, n, count):
    """Predictors in unlike units, each of which explains the response about as well."""
    signal = rng.normal(size=n)
    slope = log_uniform(rng, 1, 8)
    units = rng.choice([-1, 1], (count, 1)) * np.exp(rng.normal(0, 0.6, (count, 1)))
    blur = pick(rng, 0.05, 0.1, 0.2, 0.6) / slope
    return units * (signal + blur * rng.normal(size=(count, n))), slope * signal + rng.normal(size=n)


def choice(rng):
    """A choice between regressions that share their coefficients."""
    n, count, scale = int(rng.integers(15, 80)), int(rng.integers(2, 5)), pick(rng, 5.0, 30.0, 100.0)
    x, y = rivals(rng, n, count)
    x = x + rng.normal(size=(count, 1))
    predictors, data = tensors(x, y)

    def model():
        which = pyro.sample("which", dist.Categorical(torch.ones(count)))
        beta = coefficients(2, scale)
        observe(dist.Normal(beta[0] + beta[1] * predictors[which], 1.0), data)

    exact = Regression({"which": np.arange(count)}, 0.0, np.stack([np.ones_like(x), x], 2), y, 1.0, scale)
    best = exact.weights.argmax()
    return model, exact, [exact.event(f"which = {best}", lambda d: d["which"] == best), exact.coefficient(1)]


def inclusion(rng):
    """Variable selection, where the first few predictors are collinear."""
    n, size, copies = int(rng.integers(20, 80)), int(rng.integers(3, 10)), pick(rng, 1, 2, 2, 2, 3, 3)
    share, scale = pick(rng, 0.05, 0.2, 0.5), pick(rng, 3.0, 10.0, 100.0)
    x, y = rivals(rng, n, copies)
    x = np.r_[x, rng.normal(size=(size - copies, n))].T
    predictors, data = tensors(x, y)

    def model():
        with pyro.plate("predictors", size):
            included = pyro.sample("included", dist.Bernoulli(share))
            beta = pyro.sample("beta", dist.Normal(0.0, scale))
        observe(dist.Normal(predictors @ (included * beta), 1.0), data)

    subsets = np.array(list(itertools.product([0.0, 1.0], repeat=size)))
    prior = subsets.sum(1) * special.logit(share)
    exact = Regression({"included": subsets}, prior, x * subsets[:, None], y, 1.0, scale)
    events = [exact.event(f"included[{j}]", lambda d, j=j: d["included"][:, j] == 1) for j in range(3)]
    return model, exact, events


def two_labels(rng, n, stay):
    """Data of two classes, a prior that slightly prefers one order of their means, and the posterior."""
    gap, scale = rng.uniform(1, 7), pick(rng, 2.0, 3.0)
    tilt = float(np.clip(log_odds(rng) * scale**2 / (2 * gap), -scale, scale))
    centres, transition = np.array([-tilt, tilt]), np.array([[stay, 1 - stay], [1 - stay, stay]])
    y = rng.normal(gap * (np.cumsum(rng.random(n) > stay) % 2 - 0.5))
    # The midpoint rule is accurate for a Gaussian up to steps of about one standard deviation.
    axis = midpoints(-5.5 * scale, 5.5 * scale, int(10 * scale * n**0.5))
    index = np.stack(np.indices([len(axis)] * 2), 2).reshape(-1, 2)
    pairs, likelihood = axis[index], stats.norm.pdf(y[:, None], axis)
    evidence = forward(0.5, transition, (each[index] for each in likelihood))[1]

    def labels(cell, rng):
        filters = forward(0.5, transition, likelihood[:, index[cell]])[0]
        path, density = backward_draw(filters, transition, rng)
        return {"z": path} if stay == 0.5 else {f"z_{t}": z for t, z in enumerate(path)}, density

    exact = Posterior({"means": pairs}, evidence + stats.norm.logpdf(pairs, centres, scale).sum(1), labels)
    # A smooth indicator of the order keeps the accuracy of the quadrature.
    functions = {
        "order": lambda draws: np.tanh(draws["means"][:, 1] - draws["means"][:, 0]),
        "means[0]": lambda draws: draws["means"][:, 0],
    }
    statistics = [quantity(name, of, exact.weights, of(exact.cells)) for name, of in functions.items()]
    return *tensors(y, centres, transition), scale, exact, statistics


def mixture(rng):
    """The two labellings of a mixture."""
    data, centres, _, scale, exact, statistics = two_labels(rng, int(rng.integers(10, 40)), 0.5)

    def model():
        means = pyro.sample("means", dist.Normal(centres, scale).to_event(1))
        with pyro.plate("data", len(data)):
            z = pyro.sample("z", dist.Categorical(torch.ones(2)))
            pyro.sample("y", dist.Normal(means[z], 1.0), obs=data)

    return model, exact, statistics


def hidden_markov(rng):
    """The two labellings of a hidden Markov model."""
    n, stay = int(rng.integers(12, 36)), rng.uniform(0.7, 0.9)
    data, centres, transition, scale, exact, statistics = two_labels(rng, n, stay)

    def model():
        means = pyro.sample("means", dist.Normal(centres, scale).to_event(1))
        z = None
        for t in pyro.markov(range(n)):
            z = pyro.sample(f"z_{t}", dist.Categorical(transition[z] if t else torch.ones(2)))
            pyro.sample(f"y_{t}", dist.Normal(means[z], 1.0), obs=data[t])

    return model, exact, statistics


def folded_units(rng):
    """Random effects that are seen through a square or an absolute value. Each has two signs."""
    n, true, power = int(rng.integers(3, 25)), pick(rng, 0.0, 0.7, 1.5, 3.0), pick(rng, 1, 2)
    noise, scale = log_uniform(rng, 0.15, 0.8), pick(rng, 2.0, 10.0)
    centre = float(np.clip(log_odds(rng) * scale**2 / (2 * max(true, 1)), -scale, scale))
    y = np.abs(rng.normal(true, 1, n)) ** power + noise * rng.normal(size=n)
    (data,) = tensors(y)

    def model():
        mean = pyro.sample("mean", dist.Normal(centre, scale))
        with pyro.plate("units", n):
            z = pyro.sample("z", dist.Normal(mean, 1.0))
            pyro.sample("y", dist.Normal(z.abs() if power == 1 else z**2, noise), obs=data)

    grid, z = midpoints(-9, 9, 300), midpoints(-10, 10, 2000)
    prior, seen = stats.norm.pdf(z - grid[:, None]), stats.norm.pdf(y[:, None], np.abs(z) ** power, noise)
    evidence = prior @ seen.T

    def effects(cell, rng):
        laws = prior[cell] * seen / evidence[cell, :, None]
        index = (laws.cumsum(1) < rng.random((n, 1))).sum(1)
        return {"z": z[index]}, np.log(laws[np.arange(n), index]).sum()

    exact = Posterior(
        {"mean": grid}, stats.norm.logpdf(grid, centre, scale) + np.log(evidence).sum(1), effects
    )
    i = np.argsort(y)[n // 2]
    positive = prior @ (seen[i] * (z > 0)) / evidence[:, i]
    agrees = exact.weights @ np.where(grid > 0, positive, 1 - positive)
    statistics = [
        exact.event("mean > 0", lambda d: d["mean"] > 0),
        event(f"z[{i}] > 0", lambda d: d["z"][:, i] > 0, exact.weights @ positive),
        event(f"z[{i}] has the mean's sign", lambda d: d["z"][:, i] * d["mean"] > 0, agrees),
    ]
    return model, exact, statistics


def robust_series(rng):
    """A level with heavy-tailed steps and errors. A stretch of the data is either a shift or outliers."""
    n, length, jump = int(rng.integers(15, 40)), int(rng.integers(2, 7)), log_uniform(rng, 4, 14)
    start, df, step, noise = int(rng.integers(3, n - length - 3)), pick(rng, 2.0, 3.0), 0.3, 0.5
    # Two steps of the level cost about as much as all the outliers.
    step_df = (df + 1) * length / 2 * rng.uniform(0.65, 1.0) - 1
    y = np.cumsum(0.1 * rng.normal(size=n)) + noise * rng.normal(size=n)
    y[start : start + length] += jump
    (data,) = tensors(y)

    def model():
        level = None
        for t in pyro.markov(range(n)):
            law = dist.StudentT(step_df, level, step) if t else dist.Normal(0.0, 10.0)
            level = pyro.sample(f"level_{t}", law)
            pyro.sample(f"y_{t}", dist.StudentT(df, level, noise), obs=data[t])

    grid, middle = midpoints(y.min() - 10, y.max() + 10, 500), start + length // 2
    transition = stats.t.pdf(grid - grid[:, None], step_df, scale=step)
    filters = forward(stats.norm.pdf(grid, 0, 10), transition, stats.t.pdf(y[:, None], df, grid, noise))[0]

    def path(cell, rng):
        index, density = backward_draw(filters, transition, rng)
        return {f"level_{t}": level for t, level in enumerate(grid[index])}, density

    site = f"level_{middle}"
    marginal = Posterior({site: grid}, np.log(smoothed(filters, transition, middle) + 1e-300))
    cut = y[start : start + length].mean() - jump / 2
    return model, Posterior({}, np.zeros(1), path), [marginal.above(site, cut), marginal.value(site)]


FAMILIES = [
    frequency,
    square,
    clusters,
    conflict,
    gaussians,
    change_point,
    choice,
    inclusion,
    mixture,
    hidden_markov,
    folded_units,
    robust_series,
]


def generate(seed):
    """The families take turns. The data are in torch's default dtype at the time of this call."""
    family = FAMILIES[seed % len(FAMILIES)]
    return Case(family.__name__, *family(np.random.default_rng(seed)))
