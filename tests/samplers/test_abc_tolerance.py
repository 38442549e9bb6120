"""Candidates that are solved to lie within a simulator's kernel leave its posterior invariant."""

import math
from unittest import mock

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL
from toys import analyse, invariance, variant

from pyro_mhaar._core import tolerance_candidates
from pyro_mhaar._core.acceptance import Proposal
from pyro_mhaar._fitting.tolerance_lines import Scan, region_of
from pyro_mhaar._model.structure.residuals import residuals_of
from pyro_mhaar._samplers import abc_tolerance

SIMULATORS = {
    "curved": lambda theta, z: (0.5 * theta + (0.4 * theta).exp() * z[..., :1]).sinh(),
    "sum": lambda theta, z: (0.5 * theta + z[..., :2]).exp().sum(-1, keepdim=True) - 1,
    "folded": lambda theta, z: (0.7 * theta + z[..., :1]).square(),
    "count": lambda theta, z: (0.5 * theta).exp() * z[..., :1] + z[..., 1:] - 1,
    "pair": lambda theta, z: z.cumsum(-1) * (theta / 2).exp() + theta,
}


class Simulator:
    """One unit under a uniform kernel, so that rejection gives exact draws. Another unit makes it a group."""

    def __init__(self, name):
        self.simulate, self.count = SIMULATORS[name], name == "count"
        self.width, self.tolerance = 1 if name in ("curved", "folded") else 2, 0.6 if name == "pair" else 0.3
        self.y = torch.tensor([[0.5], [1.2]]).expand(2, 1 + (name == "pair"))
        self.problem = analyse(self.model, params=["theta"])
        (self.latents,) = self.problem.groups
        draws = self.start(60_000)
        self.edges = [draws[:, i].quantile(torch.tensor([0.15, 0.5, 0.85])) for i in (0, 1)]
        self.exact = np.bincount(self.cells(draws), minlength=16) / len(draws)

    def model(self):
        theta = pyro.sample("theta", dist.Normal(0.0, 1.0))
        with pyro.plate("units", 2):
            z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([self.width - self.count]).to_event(1))
            if self.count:
                z = torch.cat([z, pyro.sample("n", dist.Poisson(1.0))[:, None]], -1)
            x = self.simulate(theta, z)
            pyro.sample("y", dist.Uniform(x - self.tolerance, x + self.tolerance).to_event(1), obs=self.y)

    def start(self, chains):
        rows = []
        while sum(map(len, rows)) < chains:
            theta, z = torch.randn(200_000, 1, 1), torch.randn(200_000, 2, self.width)
            if self.count:
                z[..., 1] = torch.poisson(torch.ones_like(z[..., 1]))
            kept = ((self.simulate(theta, z) - self.y).abs() < self.tolerance).all(-1).all(-1)
            theta, z = theta[kept, 0], z[kept]
            if self.count:
                z[..., 1] += torch.rand_like(z[..., 1]) - 0.5
            rows.append(self.latents.write(theta.expand(-1, self.problem.layout.size), z.mT))
        return torch.cat(rows)[:chains]

    def propose(self, state):
        step = torch.zeros_like(state)
        step[:, 0] = torch.randn(len(state))
        return Proposal(state + step, torch.zeros(len(state)))

    def cells(self, state):
        first, second = (torch.bucketize(state[:, i].contiguous(), self.edges[i]) for i in (0, 1))
        return (4 * first + second).cpu().numpy()

    def move(self, steps, *change):
        module, misses = variant(tolerance_candidates, *change), residuals_of(self.latents)
        lines = Scan(self.latents, misses, torch.zeros(self.problem.layout.size)).lines(steps)
        own = region_of(self.latents, misses, lines)

        def move(state, proposal):
            with mock.patch.multiple(abc_tolerance, strata=module.strata, trellis_on=module.trellis_on):
                return abc_tolerance.abc_step(state, proposal, own, 1 if self.width == 1 else 4, 2)

        return move


@pytest.mark.parametrize(
    "name, steps, fault",
    [
        ("curved", 1, ("log_weight + half.log()", "log_weight + 0 * half")),
        ("sum", 6, ("        log_weight = log_weight - log_proposal\n    for", "    for")),
        ("folded", 8, ("(first + second) < second", "(first + second) < 0")),
        ("count", 2, ("own = (uniform_like(current) * count).floor()", "own = 0 * current")),
        ("pair", 2, ("middle[:, :1, :1])", "middle[:, -1:, :1])")),
    ],
)
def test_invariance_whether_or_not_the_search_converges(name, steps, fault):
    toy = Simulator(name)
    assert invariance(toy, toy.move(steps), chains=1500, steps=5) > LEVEL
    assert invariance(toy, toy.move(steps, *fault), chains=1500, steps=5) < LEVEL


KERNELS = {
    "normal": (lambda x, y: dist.Normal(x, 0.02).log_prob(y), False),
    "square": (lambda x, y: -0.5 * ((x - y) / 0.02) ** 2, False),
    "laplace": (lambda x, y: dist.Laplace(x, 0.04).log_prob(y), False),
    "distance": (lambda x, y: torch.where((x - y).abs() < 0.02, 0.0, -math.inf), True),
    "bounds": (lambda x, y: ((x > y - 0.02) & (x <= y + 0.02)).to(x).log(), True),
    "parabola": (lambda x, y: (1 - ((y - x) / 0.02).square()).clamp(min=0).log(), True),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_is_found_however_it_is_written(name, dtype):
    torch.set_default_dtype(dtype)
    (kernel, hard), y = KERNELS[name], torch.linspace(1, 3, 12)

    def model():
        theta = pyro.sample("theta", dist.Normal(0.0, 1.0))
        with pyro.plate("units", len(y)):
            pyro.factor("y", kernel(theta + pyro.sample("z", dist.Normal(0.0, 1.0)) ** 2, y))

    problem = analyse(model)
    misses, states = residuals_of(problem.groups[0]), torch.ones(1, problem.layout.size).double()
    off, allowed = misses(states, problem.groups[0].read(states), misses.widths(states))
    assert misses.narrow and misses.hard == hard
    torch.testing.assert_close((off / allowed).abs()[0, 0], (y.double() - 2).abs() / 0.02, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    "law",
    [
        lambda x: dist.Poisson(x.square()),
        lambda x: dist.Binomial(5, x.sigmoid()),
        lambda x: dist.Binomial(x.exp().ceil(), 0.5),
        lambda x: dist.Bernoulli(x.sigmoid()),
        lambda x: dist.Normal(0.0, x.abs()),
        lambda x: dist.Normal(x, 1.0),
    ],
)
def test_ordinary_observations_are_no_narrow_kernel(law):
    def model():
        theta = pyro.sample("theta", dist.Normal(0.0, 1.0))
        with pyro.plate("units", 12):
            pyro.sample("y", law(theta + pyro.sample("z", dist.Normal(0.0, 1.0))), obs=torch.arange(12.0) % 2)

    misses = residuals_of(analyse(model).groups[0])
    assert not (misses and misses.narrow)
