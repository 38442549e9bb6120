"""Units with the same data share one sum, which gives the density and the gradient of all."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL
from scipy import special, stats
from toys import analyse, invariance, variant

from pyro_mhaar._audit.auditor import Mismatch
from pyro_mhaar._core import hamiltonian_target, marginal_density
from pyro_mhaar._core.candidates import Enumeration
from pyro_mhaar._core.marginal_density import PLAIN, Attempt
from pyro_mhaar._core.refresh import refresh_only
from pyro_mhaar._core.transforms.non_centring import all_levels, centred
from pyro_mhaar._samplers import hmc

UNITS, YEARS = 48, 3


def captures(form):
    """Four histories for each of two covariate values: 8 kinds of animal, of unequal numbers."""
    number = torch.arange(UNITS)
    group, history = (number % 3 == 0).long(), (number % 5).clamp(max=3)
    seen = torch.stack([history % 2, history // 2, 0 * history], 1).double()
    design = torch.stack([1.0 + 0 * group, group - 0.3], 1).double()
    if form == "own covariates":
        design[:, 1] += number / 100

    def model():
        beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        table = pyro.sample("table", dist.Beta(2.0, 2.0).expand([2, 2]).to_event(2))
        with pyro.plate("animals", UNITS):
            logits = beta[group] if form == "index" else design @ beta
            if form == "own effects":
                logits = logits + pyro.sample("effects", dist.Normal(0.0, 1.0))
            alive, chances = 1.0, []
            for t in range(1 if form == "one year" else YEARS):
                alive = pyro.sample(f"alive_{t}", dist.Bernoulli(logits=logits + alive))
                chances.append(table[group, alive.long()])
                if form != "stacked":
                    law = dist.Bernoulli(chances[-1]).mask((group <= t) | (form != "masked"))
                    pyro.sample(f"seen_{t}", law, obs=seen[:, t])
            if form == "stacked":
                pyro.sample("seen", dist.Bernoulli(torch.stack(chances, -1)).to_event(1), obs=seen)

    return analyse(model, params=["beta", "table"] + ["effects"] * (form == "own effects"))


@pytest.mark.parametrize("form", ["product", "index", "masked", "stacked", "one year"])
def test_one_unit_of_each_kind_gives_the_whole_gradient(form):
    problem = captures(form)
    smooth = problem.marginal
    assert smooth.duplicates.series <= 9  # what no unit's latents enter may set the first one apart
    states = problem.first_state + 0.4 * (2 * torch.rand(3, problem.layout.size) - 1)
    states = torch.where(problem.layout.tensor(problem.layout.discrete), problem.first_state, states)
    rest = smooth.read_rest(states)
    found = Attempt(smooth, PLAIN)(rest)
    smooth.duplicates = None
    expected = Attempt(smooth, PLAIN)(rest)
    assert expected.ne(0).all()
    torch.testing.assert_close(found, expected)


def test_the_audit_sees_a_wrong_number_of_copies():
    problem = captures("product")
    attempt, state = Attempt(problem.marginal, PLAIN), problem.first_state
    problem.auditor.watch(attempt)
    problem.auditor.visited(state, state)
    problem.marginal.duplicates.copies[0] += 1
    with pytest.raises(Mismatch, match="summed out"):
        problem.auditor.visited(state, state)


@pytest.mark.parametrize("form", ["own covariates", "own effects"])
def test_units_that_differ_are_not_pooled(form):
    assert captures(form).marginal.duplicates is None


class Occupancy:
    """16 sites with three kinds of count, below a level whose scale is sampled."""

    y = np.array([0] * 10 + [1] * 4 + [2] * 2)

    def __init__(self):
        self.grid = np.linspace(-6, 6, 401)
        log_scale, level = self.grid[:, None], self.grid[None]
        self.present = special.expit(self.grid)[:, None] * stats.binom.pmf(self.y, 2, 0.5)
        each = self.present + special.expit(-self.grid)[:, None] * stats.binom.pmf(self.y, 2, 0.1)
        self.present /= each
        self.joint = special.softmax(
            stats.norm.logpdf(log_scale, 0, 0.7)
            + stats.norm.logpdf(level, 0, np.exp(log_scale))
            + np.log(each).sum(1)
        )
        quadrants = (4 * (log_scale > 0.015) + 2 * (level > -0.495)).ravel()
        first = (self.joint * self.present[:, 0]).ravel()
        self.exact = np.bincount(np.r_[quadrants, quadrants + 1], np.r_[self.joint.ravel() - first, first])
        self.problem = analyse(self.model, params=["log_scale", "level"])

    def model(self):
        level = pyro.sample("level", dist.Normal(0.0, pyro.sample("log_scale", dist.Normal(0.0, 0.7)).exp()))
        with pyro.plate("sites", len(self.y)):
            present = pyro.sample("present", dist.Bernoulli(logits=level))
            pyro.sample("y", dist.Binomial(2, 0.1 + 0.4 * present), obs=torch.tensor(self.y).double())

    def start(self, chains):
        rng = np.random.default_rng(0)
        i, j = np.unravel_index(rng.choice(self.joint.size, chains, p=self.joint.ravel()), self.joint.shape)
        present = rng.random((chains, len(self.y))) < self.present[j]
        state = torch.tensor(np.c_[self.grid[i], self.grid[j], present, 0 * i])
        return state + (torch.rand_like(state) - 0.5) * torch.tensor([0.03] * 2 + [1] * len(self.y) + [0])

    def cells(self, state):
        return (4 * (state[:, 0] > 0.015) + 2 * (state[:, 1] > -0.495) + (state[:, 2] > 0.5)).cpu().numpy()

    def propose(self, state):
        return None


@pytest.mark.parametrize(
    "change, invariant",
    [
        ((), True),
        (("part * duplicates.counts if duplicates", "part if duplicates"), True),
        (("log_sums * duplicates.copies", "log_sums"), False),
    ],
    ids=["as it is", "with a wrong gradient", "with each kind counted once"],
)
def test_invariance(change, invariant, monkeypatch):
    toy = Occupancy()
    monkeypatch.setattr(
        hamiltonian_target, "exact_marginal", variant(marginal_density, *change).exact_marginal
    )
    smooth = toy.problem.marginal
    assert smooth.duplicates.series == 3
    centring = centred(smooth, toy.start(2))._replace(share=torch.ones(2), precision=torch.zeros(2))
    target = hmc.Target(smooth, all_levels(smooth, centring), Enumeration.of(smooth.summed))
    metric = hmc.Metric(torch.full((2,), 0.6), torch.zeros(1, 2), torch.ones(1))

    def move(state, _):
        state, _ = hmc.hmc(state, torch.full((len(state), 1), 0.9), 2, target, metric)
        return refresh_only(state, smooth.summed, target.source)

    assert (invariance(toy, move) > LEVEL) == invariant
