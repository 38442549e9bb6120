"""Conjugate draws, and steps with conjugate sites integrated out, against exact distributions."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL, assert_moments, moments, p_value, run
from scipy import special, stats
from toys import analyse, invariance, variant

from pyro_mhaar import MHAARKernel
from pyro_mhaar._core import exponential_families
from pyro_mhaar._core.acceptance import staying
from pyro_mhaar._model.sites.links import Sticks, Triangle
from pyro_mhaar._model.structure.conjugacy.conditionals import conjugacy_of
from pyro_mhaar._problem.tuning import Tuning
from pyro_mhaar._samplers import conjugate
from pyro_mhaar._samplers.base import Evidence, Situation
from pyro_mhaar._samplers.conjugate import ConjugateDraw


def learned(problem, states):
    tuning = Tuning(None, [])
    return ConjugateDraw.learn(Situation(problem, tuning, 1, None), Evidence(states, None, None)), tuning


def assert_uniform(levels):
    assert p_value(np.minimum(20 * levels, 19).astype(int), np.full(20, 0.05)) > LEVEL


def tables():
    y = torch.tensor([[1.0, 0.0], [2.0, 1.0], [2.0, 0.0]])
    with pyro.plate("columns", 2):
        mean = pyro.sample("mean", dist.Normal(1.0, 2.0))
        rate = pyro.sample("rate", dist.Gamma(0.5, 1.0))
        variance = pyro.sample("variance", dist.InverseGamma(2.0, 1.0))
        chance = pyro.sample("chance", dist.Beta(0.5, 2.0))
        shares = pyro.sample("shares", dist.Dirichlet(torch.tensor([1.0, 2.0, 0.5])))
        other = pyro.sample("other", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3):
            pyro.sample("a", dist.Normal(mean, 1.0), obs=y)
            pyro.sample("b", dist.Poisson(2 * rate), obs=y)
            pyro.sample("c", dist.Normal(0.0, variance.sqrt()), obs=y)
            pyro.sample("d", dist.Binomial(2, chance), obs=y)
            pyro.sample("e", dist.Categorical(shares), obs=y.long())
            pyro.sample("f", dist.Poisson(other.exp()), obs=y)


#: The exact law of each site's last element.
LAWS = {
    "mean": stats.norm(1.25 / 3.25, 3.25**-0.5),
    "rate": stats.gamma(1.5, scale=1 / 7),
    "variance": stats.invgamma(3.5, scale=1.5),
    "chance": stats.beta(1.5, 7),
    "shares": stats.beta(0.5, 6),
}


def test_one_draw_follows_the_exact_conditional():
    problem = analyse(tables, params=[*LAWS, "other"])
    state = torch.randn(5000, problem.layout.size)
    moves, tuning = learned(problem, state)
    assert [move.moves(problem) for move in moves] == [(name,) for name in [*LAWS, "other"]]
    for move, (name, law) in zip(moves, LAWS.items()):
        state, info = move.bind(problem, tuning)(state, None)
        assert info.log_ratio.abs().max() < 1e-8
        assert_uniform(law.cdf(problem.model.reader([name])(state)[:, -1].cpu()))


def test_a_regression_on_raw_covariates_is_drawn_jointly():
    x = np.c_[np.ones(6), 2e3 + np.arange(6), 1e6 * np.array([3, 1, 4, 1, 5, 9])]
    y = x @ [1e4, -2.0, 1e-6] + [0.3, -0.2, 0.1, 0.4, -0.5, 0.0]

    def model():
        level = pyro.sample("level", dist.Normal(0.0, 1e5))
        slopes = pyro.sample("slopes", dist.Normal(0.0, 1e5).expand([2]).to_event(1))
        mean = level + torch.tensor(x[:, 1:]) @ slopes
        pyro.sample("y", dist.Normal(mean, 0.5).to_event(1), obs=torch.tensor(y))

    problem = analyse(model)
    states = torch.randn(4000, 4) * torch.tensor([1e3, 1, 1e-6, 0])
    (move,), tuning = learned(problem, states)
    states, info = move.bind(problem, tuning)(states, None)
    assert info.accepted.double().mean() > 0.99
    basis, factor = np.linalg.qr(np.r_[x / 0.5, np.eye(3) / 1e5])
    white = states[:, :3].cpu().numpy() @ factor.T - basis[:6].T @ y / 0.5
    assert_uniform(stats.chi2.cdf((white**2).sum(1), 3)[info.accepted.cpu()])


def test_a_wishart_draw_follows_the_exact_conditional():
    y = torch.tensor([[1.0, 2.0, 0.5], [-1.0, 0.3, 0.2], [0.4, 1.0, -2.0], [2.0, 2.5, 1.0]])

    def model():
        precision = pyro.sample("precision", dist.Wishart(torch.tensor(4.0), 2 * torch.eye(3)))
        with pyro.plate("rows", 4):
            pyro.sample("y", dist.MultivariateNormal(torch.zeros(3), precision_matrix=precision), obs=y)

    problem, states = analyse(model), 0.3 * torch.randn(4000, 7)
    (move,), tuning = learned(problem, states)
    states, info = move.bind(problem, tuning)(states, None)
    assert info.log_ratio.abs().max() < 1e-8
    drawn = problem.model.reader(["precision"])(states).reshape(-1, 3, 3)
    scale = (torch.eye(3) / 2 + y.T @ y).inverse()
    for along in torch.tensor([[1.0, 0, 0], [0, 0, 1], [1, -2, 1]]):
        assert_uniform(stats.chi2.cdf((along @ drawn @ along / (along @ scale @ along)).cpu(), 8))


def test_what_the_analysis_ignores_can_rule_a_draw_out():
    def model():
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        allowed = dist.Categorical(shares * torch.tensor([1.0, 1.0, 0.0]))  # its sum is not constant
        pyro.sample("y", allowed.expand([9]).to_event(1), obs=torch.arange(9) % 2)

    problem = analyse(model)
    assert conjugacy_of(problem.model).conditionals
    assert not learned(problem, torch.randn(10, 3))[0]


class Truncated:
    """Two normals, each restricted to be positive. The first coordinate is idle."""

    exact, law = np.full(16, 1 / 16), stats.truncnorm(-0.5, np.inf, 0.5)

    def __init__(self):
        self.problem = analyse(self.model)

    def model(self):
        pyro.sample("idle", dist.Cauchy(0.0, 1.0))
        x = pyro.sample("x", dist.Normal(0.5, 1.0).expand([2]).to_event(1))
        pyro.factor("positive", torch.where(x > 0, 0.0, -torch.inf))

    def start(self, chains):
        return torch.tensor(self.law.rvs((chains, 4), random_state=0))

    def propose(self, state):
        return None

    def cells(self, state):
        return np.digitize(self.law.cdf(state[:, 1:3].cpu()), [0.25, 0.5, 0.75]) @ [4, 1]


def test_the_metropolis_test_keeps_a_truncated_conditional_exact():
    def tried(*wrong):
        toy, module = Truncated(), variant(conjugate, *wrong)
        return invariance(toy, module.ConjugateDraw(sites=("x",)).bind(toy.problem, None))

    assert tried("decide(there - here + log_ratio)", "decide(0 * log_ratio)") < LEVEL < tried()


CORRELATED = torch.tensor([[1.0, 0.8], [0.8, 1.0]], dtype=torch.float64)
#: For each family: its prior given t > 0, the coordinates of a value, and a uniform function of the value.
CHILDREN = {
    "Normal": (
        lambda t: dist.Normal(t, t),
        lambda x: x,
        lambda t, x: stats.norm.cdf(x, t, t),
    ),
    "JointNormal": (
        lambda t: dist.MultivariateNormal(
            t[..., None] * t.new_ones(2), t[..., None, None] * CORRELATED.to(t)
        ),
        lambda x: x,
        lambda t, x: stats.norm.cdf(x[:, 0] - x[:, 1], 0, (0.4 * t) ** 0.5),
    ),
    "Gamma": (lambda t: dist.Gamma(t, t), torch.log, lambda t, x: stats.gamma.cdf(x * t, t)),
    "inverse Gamma": (
        lambda t: dist.InverseGamma(1 + t, t),
        torch.log,
        lambda t, x: stats.invgamma.cdf(x / t, 1 + t),
    ),
    "Dirichlet": (
        lambda t: dist.Dirichlet(t[..., None] * t.new_tensor([1.0, 2.0, 3.0])),
        lambda x: Sticks().inv(x),
        lambda t, x: stats.beta.cdf(x[:, 1], 2 * t, 4 * t),
    ),
    "Wishart": (
        lambda t: dist.Wishart(t.new_tensor(4.0), t[..., None, None] * CORRELATED.to(t)),
        lambda x: Triangle(square=True).inv(x),
        lambda t, x: stats.chi2.cdf(x.sum((1, 2)) / (3.6 * t), 4),
    ),
}


class Hierarchy:
    """A log-normal t and one child, with no data, so that a run of the model is an exact draw."""

    exact = np.full(16, 1 / 16)

    def __init__(self, family):
        self.prior, self.coordinates, self.level = CHILDREN[family]
        self.problem = analyse(self.model)
        self.read = self.problem.model.reader(["x"])

    def model(self):
        pyro.sample("x", self.prior(pyro.sample("t", dist.LogNormal(0.0, 0.7))))

    def start(self, chains):
        logs = 0.7 * torch.randn(chains)
        child = self.coordinates(self.prior(logs.exp()).sample()).reshape(chains, -1)
        return torch.cat([logs[:, None], child, torch.zeros(chains, 1)], 1)

    def propose(self, state):
        return None

    def cells(self, state):
        logs, shape = state[:, 0].cpu().numpy(), self.problem.layout.sites["x"].shape
        child = self.level(np.exp(logs), self.read(state).reshape(-1, *shape).cpu().numpy())
        return np.digitize(np.c_[stats.norm.cdf(logs / 0.7), child], [0.25, 0.5, 0.75]) @ [4, 1]

    def move(self, module=conjugate):
        move = module.ConjugateDraw(sites=("x",), walking=("t",))
        return move.bind(
            self.problem,
            Tuning(None, [], learned={move.name: {move._key: torch.tensor([[0.5], [0.8], [1.25]])}}),
        )


@pytest.mark.filterwarnings("ignore:Singular sample")
@pytest.mark.parametrize("family", CHILDREN)
def test_a_step_with_a_child_integrated_out_is_invariant_and_has_the_marginal_ratio(family):
    toy = Hierarchy(family)
    assert invariance(toy, toy.move()) > LEVEL
    old = toy.start(200)
    stepped = old + torch.randn(200, 1) * torch.eye(old.shape[1])[0]
    conditional = conjugate.full_conditional(conjugacy_of(toy.problem.model).conditional(("x",)))
    new, info = conjugate.conjugate_draw(old, staying(stepped), conditional, toy.problem.model.log_density)
    expected = (old[:, 0] ** 2 - new[:, 0] ** 2) / (2 * 0.7**2)
    torch.testing.assert_close(info.log_ratio[info.accepted], expected[info.accepted])


@pytest.mark.filterwarnings("ignore:Singular sample")
@pytest.mark.parametrize(
    "family, wrong",
    [
        ("Normal", ("self.precision.log() - squares", "-squares")),
        ("JointNormal", ("self.factor.mT, white, upper=True", "self.factor, white, upper=False")),
        ("Gamma", ("draw_gamma(shape + 1)", "draw_gamma(shape)")),
        ("inverse Gamma", ("- self.rate.log()) / self.power", "+ self.rate.log()) / self.power")),
        ("Dirichlet", (".unbind(1)) + self.shift", ".unbind(1))")),
        ("Wishart", ("_log_gamma(self._shapes)", "_log_gamma(self._shapes + 0.5)")),
    ],
)
def test_a_wrong_family_is_caught(family, wrong, monkeypatch):
    toy, module = Hierarchy(family), variant(exponential_families, *wrong)
    for name in ("Normal", "JointNormal", "Gamma", "Beta", "Wishart"):
        monkeypatch.setattr(conjugate, name, getattr(module, name))
    assert invariance(toy, toy.move()) < LEVEL


@pytest.mark.parametrize(
    "wrong",
    [("forward.draw()", "backward.draw()"), ("log_ratio + backward", "backward")],
    ids=["a draw given the old values", "no Hastings term"],
)
def test_a_wrong_step_is_caught(wrong):
    toy = Hierarchy("Normal")
    assert invariance(toy, toy.move(variant(conjugate, *wrong))) < LEVEL


@pytest.mark.usefixtures("in_float32")
def test_a_topic_model_has_the_posterior_that_enumeration_gives():
    words, usage = np.array([[0, 0, 1, 0], [2, 2, 2, 1]]), np.array([[2.0, 0.5, 0.3], [0.3, 0.5, 2.0]])

    def model():
        strength = pyro.sample("strength", dist.LogNormal(0.0, 1.0))
        rows = pyro.sample("usage", dist.Dirichlet(torch.tensor(usage).float()).to_event(1))
        with pyro.plate("documents", 2):
            mix = pyro.sample("mix", dist.Dirichlet(strength * torch.ones(2)))
            with pyro.plate("places", 4):
                topic = pyro.sample("topic", dist.Categorical(mix))
                pyro.sample("word", dist.Categorical(rows[topic]), obs=torch.tensor(words.T))

    def log_beta(shapes):
        return (special.gammaln(shapes).sum(-1) - special.gammaln(shapes.sum(-1))).sum(-1)

    grid, logs, shapes = np.linspace(-6, 6, 241), [], []
    for topics in itertools.product([0, 1], repeat=8):
        hot, strength = np.eye(2)[list(topics)], np.exp(grid)[:, None, None] * np.ones((2, 2))
        shapes.append(usage + hot.T @ np.eye(3)[words.ravel()])
        mixes = log_beta(strength + hot.reshape(2, 4, 2).sum(1)) - log_beta(strength)
        logs.append(log_beta(shapes[-1]) + mixes - grid**2 / 2)
    weights, first, total = special.softmax(logs), np.array(shapes)[:, 0, 0], np.array(shapes)[:, 0].sum(1)
    mean = weights.sum(1) @ (first / total)
    square = weights.sum(1) @ (first * (first + 1) / (total * (total + 1)))

    kernel = MHAARKernel(model, samplers={"conjugate": True}, jit_compile=True)
    draws = run(kernel, draws=4000).get_samples()
    assert "Metropolis step of 'strength', with 'mix' integrated out" in kernel.explain()
    assert "HMC" not in kernel.explain()
    assert_moments(draws["strength"].log(), *moments(grid, np.log(weights.sum(0))), least_ess=1000)
    assert_moments(draws["usage"][:, 0, 0], mean, (square - mean**2) ** 0.5, least_ess=1000)


@pytest.mark.parametrize(
    "rates, effects, expected",
    [(60, 2, True), (10, 2, False), (60, 20, False)],
    ids=["large", "small", "others"],
)
def test_draws_suffice_where_tables_hold_nearly_all_the_parameters(rates, effects, expected):
    def model():
        rate = pyro.sample("rate", dist.Gamma(1.0, torch.ones(rates)).to_event(1))
        effect = pyro.sample("effect", dist.Normal(0.0, torch.ones(effects)).to_event(1))
        pyro.sample("y", dist.Poisson(rate * effect.mean().exp()).to_event(1), obs=torch.ones(rates))

    assert ConjugateDraw.suffices(analyse(model)) == expected
