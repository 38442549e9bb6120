"""Small models whose discrete sites depend on each other, each in a way of its own.

Each has one real parameter, "theta", and few enough discrete states to list them all.
"""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from toys import analyse

from pyro_mhaar._core.acceptance import staying


def _theta():
    return pyro.sample("theta", dist.Normal(0.0, 1.0))


def _data(*shape):
    return torch.arange(1.0, 1 + np.prod(shape)).square().sin().reshape(shape)


def _bits(name, count, logits=0.0):
    return pyro.sample(name, dist.Bernoulli(logits=logits).expand([count]).to_event(1))


def blocks():
    left, right = torch.triu_indices(6, 6, 1)
    chances = torch.stack([_theta().sigmoid(), torch.tensor(0.15)])
    block = pyro.sample("block", dist.Categorical(torch.tensor([0.5, 0.3, 0.2])).expand([6]).to_event(1))
    ties = dist.Bernoulli(chances[(block[left] != block[right]).long()])
    pyro.sample("y", ties.to_event(1), obs=(_data(15) > 0).to(chances))


def lattice():
    """The coupling is a multiple of a sum, within one `factor`."""
    theta, spins = _theta(), 2 * _bits("pixels", 9).reshape(3, 3) - 1
    agreement = (spins[1:] * spins[:-1]).sum() + (spins[:, 1:] * spins[:, :-1]).sum()
    pyro.factor("smooth", 0.4 * theta.tanh() * agreement - (spins - _data(3, 3)).square().sum() / 3)


def adjacency():
    """A ring, written as a dense matrix that is mostly zeros."""
    ring = torch.eye(10).roll(1, 0)
    theta, z = _theta(), _bits("z", 10)
    pyro.factor(
        "ring", theta.tanh() / 2 * (z[:, None] * ring * z).sum() + z @ (ring.roll(2, 0) * _data(10, 10)) @ z
    )


def pedigree():
    """Two cousins have a child, which closes a loop. Some genotypes are impossible."""
    passed = torch.tensor([[1, 0], [0.5, 0.5], [0, 1]])
    one, other = passed[:, None], passed[None]
    mendel = torch.stack(
        [one[..., 0] * other[..., 0], (one * other.flip(-1)).sum(-1), one[..., 1] * other[..., 1]], -1
    )
    allele, genes = _theta().sigmoid(), []
    founders = torch.stack([(1 - allele) ** 2, 2 * allele * (1 - allele), allele**2])
    for i, parents in enumerate([(), (), (0, 1), (0, 1), (), (2, 4), (3, 5)]):
        logits = (mendel[genes[parents[0]], genes[parents[1]]] if parents else founders).log()
        genes.append(pyro.sample(f"gene_{i}", dist.Categorical(logits=logits)))
        pyro.sample(f"trait_{i}", dist.Normal(1.0 * genes[i], 1.0), obs=1 + _data(7)[i])


def entering_once():
    """Three rows that end alike, two of them equal, each carry whether they have yet to enter."""
    seen = torch.tensor([[0.0, 1, 0, 0], [1, 0, 0, 0], [0, 1, 0, 0]])
    survival, alive, waiting = _theta().sigmoid(), torch.zeros(3), torch.ones(3)
    with pyro.plate("rows", 3):
        for t in range(4):
            alive = pyro.sample(f"alive_{t}", dist.Bernoulli(survival * alive + 0.3 * waiting))
            pyro.sample(f"y_{t}", dist.Bernoulli(0.5 * alive), obs=seen[:, t])
            waiting = waiting * (1 - alive)


def semi_markov():
    theta, state, age = _theta(), torch.tensor(0.0), torch.tensor(0.0)
    for t in range(10):
        new = pyro.sample(f"state_{t}", dist.Bernoulli(logits=(1 - 2 * state) * (theta + 0.5 * age - 1)))
        age, state = torch.where(new == state, age + 1, 0.0), new
        pyro.sample(f"y_{t}", dist.Normal(state, 0.8), obs=_data(10)[t])


def nested():
    """Households have three kinds, and their members two."""
    theta, home = _theta(), torch.tensor([0, 0, 0, 1, 1, 2])
    kind = pyro.sample("kind", dist.Categorical(torch.ones(3)).expand([3]).to_event(1))
    ill = pyro.sample("ill", dist.Bernoulli(logits=theta * (kind[home] - 1)).to_event(1))
    pyro.sample("y", dist.Normal(ill, 0.7).to_event(1), obs=_data(6))


def absorbing():
    """The state is a cumulative product."""
    alive = _bits("survived", 8, _theta() + 1).cumprod(0)
    pyro.sample("y", dist.Normal(alive, 0.8).to_event(1), obs=_data(8) + 0.5)


def selection():
    """Every indicator is in a long sum in every row."""
    theta, on = _theta(), _bits("on", 10, -0.5)
    pyro.sample("y", dist.Normal(_data(4, 10) @ (on * theta), 1.0).to_event(1), obs=_data(4) * 2)


def sources():
    """A rate that is exactly zero once all the sources are off, with addends of very different sizes."""
    rate = ((_theta() - 3 * torch.arange(10.0)).exp() * _bits("on", 10, -2.0)).sum()
    pyro.sample("y", dist.Poisson(rate), obs=torch.tensor(0.0))


def pointers():
    """One site indexes another, and a row of a softmax is read by several terms."""
    theta, z = _theta(), _bits("z", 4)
    link = pyro.sample("link", dist.Categorical(logits=theta * z).expand([3]).to_event(1))
    pyro.sample("y", dist.Normal(z[link] + 0.2 * link, 0.8).to_event(1), obs=_data(3))


def counts():
    """Counts whose neighbours' totals are observed. Their ranges are too wide to be categories."""
    theta = _theta()
    n = pyro.sample("n", dist.Binomial(17, logits=theta - 1).expand([3]).to_event(1))
    pyro.sample("y", dist.Normal(n + n.roll(1), 2.0).to_event(1), obs=10 + 3 * _data(3))


def quotients():
    """Integer division, along a path whose ends have fewer neighbours than the rest."""
    theta, z = _theta(), pyro.sample("z", dist.Binomial(17, 0.3).expand([3]).to_event(1)).long()
    pyro.sample("y", dist.Normal(theta + z[1:] // z[:-1], 1.0).to_event(1), obs=1 + _data(2))


NARROW = [blocks, lattice, adjacency, pedigree, entering_once, semi_markov, nested, absorbing, pointers]
COUPLED = [*NARROW, selection, sources, counts, quotients]


class Listed:
    """A model with all its discrete `states` listed, at a fixed `theta`. It is a toy for `invariance`."""

    def __init__(self, model, theta=0.7):
        self.problem = analyse(model)
        layout = self.problem.layout
        self.names = tuple(name for name, site in layout.sites.items() if site.discrete)
        self.index = layout.coordinates(self.names)
        ranges = [range(int(layout.low[i]), int(min(layout.high[i], 17)) + 1) for i in self.index]
        self.shape = tuple(map(len, ranges))
        self.states = torch.zeros(np.prod(self.shape), layout.size)
        self.states[:, 0], self.states[:, self.index] = (
            theta,
            torch.tensor([*itertools.product(*ranges)]).double(),
        )
        self.log_densities = self.problem.model.log_density(self.states)
        self.probabilities = self.log_densities.softmax(0)
        # States are pooled into cells of about equal mass, in order of their density.
        order = self.probabilities.argsort(stable=True)
        self._cell = torch.empty_like(order)
        self._cell[order] = (self.probabilities[order].cumsum(0) * 12).ceil().clamp(max=12).long()
        self.exact = np.bincount(self._cell.cpu(), self.probabilities.cpu())

    def start(self, chains):
        state = self.states[torch.multinomial(self.probabilities, chains, replacement=True)]
        state[:, self.index] += torch.rand(chains, len(self.index)) - 0.5
        return state

    def propose(self, state):
        return staying(state)

    def numbers(self, state):
        return np.ravel_multi_index(tuple(state[:, self.index].round().long().cpu().numpy().T), self.shape)

    def cells(self, state):
        return self._cell.cpu().numpy()[self.numbers(state)]
