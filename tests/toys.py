"""Small models with exact posteriors, for checking that a move leaves its target invariant.

Many chains start from the exact posterior, so after any number of right moves they are still an independent
sample from it.
"""

import inspect
import itertools
import types
from unittest import mock

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import stats

from pyro_mhaar._core.acceptance import Proposal
from pyro_mhaar._core.transforms.latents import AffineFit
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._problem.options import Options
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._samplers.base import KINDS


def analyse(model, *args, **options):
    return Problem.analyse(Program(model, args, {}), Options(**options), {})


def variant(module, *change):
    """The module, or with `change` a deliberately wrong copy in which one piece of source is replaced."""
    if not change:
        return module
    source, (old, new) = inspect.getsource(module), change
    assert source.count(old) == 1
    copy = types.ModuleType(module.__name__)
    copy.__package__ = module.__package__
    with mock.patch.dict(KINDS):  # a sampler registers itself when it is declared
        exec(source.replace(old, new), vars(copy))
    return copy


def table(rng, *shape, zeros=0.0):
    """Rows of probabilities with strong contrasts, none of them empty."""
    x = rng.random(shape) ** 3 + 0.02
    x *= (rng.random(shape) >= zeros) | (x == x.max(-1, keepdims=True))
    return x / x.sum(-1, keepdims=True)


def exactly(probabilities):
    # `Categorical(probs=...)` would lift zeros to a small number.
    return dist.Categorical(logits=probabilities.log())


class Finite:
    """θ and each z_t take a few values. With more than two steps, the z_t are a Markov chain."""

    def __init__(self, steps=2, zeros=0.0, states=3, seed=0):
        rng, self.chain = np.random.default_rng(seed), steps > 2
        self.shape = (3,) + (states,) * steps
        prior, self.jump = np.array([0.25, 0.45, 0.3]), torch.tensor(table(rng, 3, 3) / 2 + 1 / 6)
        move, seen, guide = (table(rng, 3, steps, states, states, zeros=share) for share in (zeros, 0, 0))
        self.tables = [torch.tensor(x) for x in (prior, move, seen, guide)]
        self.exact = np.zeros(self.shape)
        for theta, *z in itertools.product(*map(range, self.shape)):
            at = theta, range(steps), [0, *z[:-1]] if self.chain else 0, z
            self.exact[(theta, *z)] = prior[theta] * move[at].prod() * seen[at].prod()
        self.exact /= self.exact.sum()
        self.problem = analyse(self.model, params=["theta"], candidates=self.guide)
        (self.latents,) = self.problem.groups

    def model(self, guided=False):
        prior, move, seen, guide = self.tables
        theta, before = pyro.sample("theta", dist.Categorical(prior)), 0
        for t in range(len(self.shape) - 1):
            z = pyro.sample(f"z_{t}", exactly((guide if guided else move)[theta, t, before]))
            if not guided:
                pyro.factor(f"y_{t}", seen[theta, t, before, z].log())
            before = z if self.chain else 0

    def guide(self):
        self.model(guided=True)

    def start(self, chains):
        cells = torch.multinomial(torch.tensor(self.exact.ravel()), chains, replacement=True)
        state = torch.stack([*torch.unravel_index(cells, self.shape), 0 * cells], 1).double()
        return state + torch.rand_like(state) - 0.5

    def propose(self, state):
        a = state[:, 0].round().long()
        b = torch.multinomial(self.jump[a], 1)[:, 0]
        proposed = torch.cat([(state[:, 0] + b - a)[:, None], state[:, 1:]], 1)
        return Proposal(proposed, (self.jump[b, a] / self.jump[a, b]).log())

    def cells(self, state):
        return np.ravel_multi_index(tuple(state[:, :-1].round().long().cpu().numpy().T), self.shape)


class Gaussian:
    """A linear Gaussian model with `series` series of `steps` states, each `width` numbers that interact."""

    exact = np.full(16, 1 / 16)

    def __init__(self, steps=1, series=2, width=1, running=False):
        self.shape, self.running = (steps, series, width), running
        self.y = torch.linspace(-1, 2, steps * series).reshape(steps, series)
        size = 1 + steps * series * width
        z = 1 + np.arange(size - 1).reshape(self.shape)
        rows, seen = np.eye(size), np.zeros((steps, series, size))
        for t, s in np.ndindex(steps, series):
            rows[z[t, s], 0] = -0.5
            if t and not running:
                rows[z[t, s], z[t - 1, s]] = -0.7
            seen[t, s, z[0 if running else t : t + 1, s]] = 1 / 0.8
        self.seen = seen = seen.reshape(-1, size)
        self.rows, self.precision = rows, rows.T @ rows + seen.T @ seen
        self.mean = np.linalg.solve(self.precision, seen.T @ self.y.cpu().numpy().ravel() / 0.8)
        self.problem = analyse(self.model, params=["theta"])
        (self.latents,) = self.problem.groups

    def model(self):
        steps, series, width = self.shape
        theta, z, level = pyro.sample("theta", dist.Normal(0.0, 1.0)), torch.zeros(series, width), 0
        with pyro.plate("series", series):
            for t in range(steps):
                z = pyro.sample(f"z_{t}", dist.Normal(0.5 * theta + 0.7 * z, 1.0).to_event(1))
                level = z.sum(-1) + level if self.running else z.sum(-1)
                pyro.sample(f"y_{t}", dist.Normal(level, 0.8), obs=self.y[t])
                z = torch.zeros(series, width) if self.running else z

    def frame(self):
        """A poor fit, in which every part moves with θ. A right move does not need a good one."""
        latents, rng = self.latents, np.random.default_rng(1)
        base, slopes = torch.tensor(0.3 * rng.standard_normal((2, 4, latents.dimension, latents.units)))
        mixing = None
        if latents.dimension > 1:
            root = torch.eye(latents.dimension) + 0.4 * torch.ones(latents.dimension, latents.dimension).tril(
                -1
            )
            mixing = torch.stack([root, root.inverse()])[..., None]
        return AffineFit(torch.tensor([0]), torch.zeros(1), base, slopes[None] + 0.15, mixing)

    def start(self, chains):
        law = dist.MultivariateNormal(torch.tensor(self.mean), precision_matrix=torch.tensor(self.precision))
        return torch.cat([law.sample((chains,)), torch.zeros(chains, 1)], 1)

    def propose(self, state):
        step = torch.zeros_like(state)
        step[:, 0] = torch.randn(len(state))
        return Proposal(state + step, torch.zeros(len(state)))

    def cells(self, state):
        offset = state[:, :-1].cpu().numpy() - self.mean
        theta = offset[:, 0] / np.linalg.inv(self.precision)[0, 0] ** 0.5
        # What is left of the squared Mahalanobis distance is independent of θ.
        radius = stats.chi2.cdf(((offset @ self.precision) * offset).sum(1) - theta**2, len(self.mean) - 1)
        theta = stats.norm.cdf(theta)
        return np.digitize(radius, [0.25, 0.5, 0.75]) * 4 + np.digitize(theta, [0.25, 0.5, 0.75])


def invariance(toy, move, chains=3000, steps=8):
    """The p-value of Hotelling's test that the chains spend the exact share of their time in each cell."""
    state = start = toy.start(chains)
    exact = toy.exact.ravel()
    shares = np.zeros((chains, len(exact)))
    for _ in range(steps):
        state, _ = move(state, toy.propose(state))
        assert not state.isnan().any()
        shares[range(chains), toy.cells(state)] += 1 / steps
    assert ((state - start).abs() > 1e-6)[:, 1:-1].any(1).double().mean() > 0.2
    if shares[:, exact == 0].any():
        return 0.0
    # Rare cells are far from normal. They count through the others, as does one common cell.
    used = np.flatnonzero(exact * chains > 60)[1:]
    errors = shares[:, used] - exact[used]
    mean = errors.mean(0)
    return stats.chi2.sf(chains * mean @ np.linalg.solve(errors.T @ errors / chains, mean), len(used))
