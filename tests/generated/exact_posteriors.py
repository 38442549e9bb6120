"""Exact posteriors, by enumeration, quadrature and conjugacy, in NumPy and with none of the package."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats


@dataclass
class Statistic:
    """A function of the draws, `{site: array[draw, ...]}`, with its posterior mean and standard deviation."""

    name: str
    of: Callable
    mean: float
    sd: float
    indicator: bool = False


def event(name, of, probability):
    probability = float(np.clip(probability, 0, 1))
    return Statistic(name, of, probability, (probability * (1 - probability)) ** 0.5, indicator=True)


def quantity(name, of, weights, means, variances=0.0):
    mean = float(weights @ means)
    return Statistic(name, of, mean, float(weights @ ((means - mean) ** 2 + variances)) ** 0.5)


class Posterior:
    """Weighted cells, which are the values of discrete sites or the points of an even grid.

    `rest(cell, rng)` draws the other sites given a cell, and returns them with their conditional log-density.
    """

    def __init__(self, cells, log_weights, rest=lambda cell, rng: ({}, 0.0)):
        self.cells, self.rest = cells, rest
        self.log_weights = special.log_softmax(log_weights)
        self.weights = np.exp(self.log_weights)

    def draw(self, count, rng):
        """Independent draws, and their log-densities up to a constant."""
        rows, densities = [], []
        for cell in rng.choice(len(self.weights), count, p=self.weights):
            others, density = self.rest(cell, rng)
            rows.append({name: values[cell] for name, values in self.cells.items()} | others)
            densities.append(self.log_weights[cell] + density)
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}, np.array(densities)

    def event(self, name, of):
        return event(name, of, self.weights @ of(self.cells))

    def value(self, site):
        return quantity(site, lambda draws: draws[site], self.weights, self.cells[site])

    def above(self, site, cut):
        """The cut moves to the next edge of a cell, so that it splits none."""
        grid = self.cells[site]
        edge = grid[np.abs(grid - cut).argmin()] + (grid[1] - grid[0]) / 2
        return self.event(f"{site} > {edge:.3g}", lambda draws: draws[site] > edge)


class Regression(Posterior):
    """In each cell, y ~ N(design @ beta, noise) with beta ~ N(0, scale). `y` may depend on the cell too."""

    def __init__(self, cells, log_prior, design, y, noise, scale):
        precision = design.swapaxes(1, 2) @ design / noise**2 + np.eye(design.shape[2]) / scale**2
        self.covariance = np.linalg.inv(precision)
        self.mean = (self.covariance @ (y[..., None] * design).sum(1)[..., None])[..., 0] / noise**2
        residual = y - (design @ self.mean[..., None])[..., 0]
        squares = (residual**2).sum(1) / noise**2 + (self.mean**2).sum(1) / scale**2
        super().__init__(cells, log_prior - (squares + np.linalg.slogdet(precision)[1]) / 2, self._beta)

    def _beta(self, cell, rng):
        root = np.linalg.cholesky(self.covariance[cell])
        white = rng.normal(size=len(root))
        return {"beta": self.mean[cell] + root @ white}, -white @ white / 2 - np.log(root.diagonal()).sum()

    def coefficient(self, j):
        moments = self.mean[:, j], self.covariance[:, j, j]
        return quantity(f"beta[{j}]", lambda draws: draws["beta"][:, j], self.weights, *moments)


@dataclass
class NormalMixture:
    """Of the site `x`, with spherical components."""

    weights: np.ndarray
    means: np.ndarray
    widths: np.ndarray

    def draw(self, count, rng):
        which = rng.choice(len(self.weights), count, p=self.weights)
        x = rng.normal(self.means[which], self.widths[which, None])
        parts = stats.norm.logpdf(x[:, None], self.means, self.widths[:, None]).sum(2)
        return {"x": x}, special.logsumexp(parts, axis=1, b=self.weights)

    def beyond(self, name, direction, cut):
        shares = special.ndtr((self.means @ direction - cut) / (self.widths * np.linalg.norm(direction)))
        return event(name, lambda draws: draws["x"] @ direction > cut, self.weights @ shares)


def midpoints(low, high, count):
    return low + (np.arange(count) + 0.5) * (high - low) / count


def forward(first, transition, likelihood):
    """The filters of a hidden Markov model, and its log-evidence. `likelihood` is `[time, ..., state]`."""
    filters, evidence, predicted = [], 0.0, first
    for each in likelihood:
        joint = predicted * each
        total = joint @ np.ones(len(transition)) + 1e-300
        filters.append(joint / total[..., None])
        evidence, predicted = evidence + np.log(total), filters[-1] @ transition
    return filters, evidence


def smoothed(filters, transition, time):
    law = filters[-1]
    for earlier in filters[time:-1][::-1]:
        law = earlier * (transition @ (law / (earlier @ transition + 1e-300)))
    return law


def backward_draw(filters, transition, rng):
    """A path, and its log-probability."""
    path, density = [], 0.0
    for law in filters[::-1]:
        law = law * transition[:, path[-1]] if path else law
        total = law.cumsum()
        path.append(total.searchsorted(rng.random() * total[-1]))
        density += np.log(law[path[-1]] / total[-1])
    return np.array(path[::-1]), density
