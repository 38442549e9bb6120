"""Hamiltonian moves follow the true gradient of the averaged target, and leave exact posteriors invariant."""

import dataclasses
import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL
from scipy import special, stats
from toys import Gaussian, analyse, invariance, variant

from pyro_mhaar._core import hamiltonian_target, integrator, trellis
from pyro_mhaar._core.candidates import Enumeration, Grid, Stratified
from pyro_mhaar._core.marginal_density import Shortcuts
from pyro_mhaar._core.refresh import refresh_only
from pyro_mhaar._core.transforms import base
from pyro_mhaar._core.transforms.latents import AffineFit, Learned
from pyro_mhaar._core.transforms.metric import Metric
from pyro_mhaar._core.transforms.non_centring import Centring, all_levels, centred, fit_centring, non_centred
from pyro_mhaar._fitting.directions import GRADIENTS_EACH, sharpened, starting_directions
from pyro_mhaar._fitting.skew import skew_transform, with_skew
from pyro_mhaar._samplers import hmc


class Hidden:
    """A real θ above integers: a Markov chain of labels, or with fewer steps, unbounded counts."""

    def __init__(self, steps):
        self.chain, self.y = steps > 2, np.array([1.0, 0.0, 2.0, 1.0])[:steps]
        self.grid = np.linspace(-6, 6, 2401)
        self.paths = np.array(list(itertools.product(range(2 if self.chain else 25), repeat=steps)))
        theta, z = self.grid[:, None, None], self.paths[None]
        if self.chain:
            before = np.concatenate([0 * z[..., :1], z[..., :-1]], -1)
            terms = stats.bernoulli.logpmf(z, special.expit(2 * theta + before - 0.5))
            terms = terms + stats.norm.logpdf(self.y, z + theta / 2)
        else:
            terms = stats.poisson.logpmf(z, np.exp(theta)) + stats.binom.logpmf(self.y, z, 0.5)
        self.joint = special.softmax(terms.sum(-1) + stats.norm.logpdf(self.grid)[:, None])
        self.edges = self.grid[np.searchsorted(self.joint.sum(1).cumsum(), [0.1, 0.5, 0.9])] + 0.0025
        cells = self._cells(self.grid[:, None], self.paths[None])
        self.exact = np.bincount(cells.ravel(), self.joint.ravel(), 16)
        self.problem = analyse(self.model, params=["theta"])
        (self.latents,) = self.problem.groups

    def model(self):
        theta, z = pyro.sample("theta", dist.Normal(0.0, 1.0)), 0.0
        for t, y in enumerate(torch.tensor(self.y)):
            law = dist.Bernoulli(logits=2 * theta + z - 0.5) if self.chain else dist.Poisson(theta.exp())
            z = pyro.sample(f"z_{t}", law)
            pyro.sample(
                f"y_{t}", dist.Normal(z + theta / 2, 1.0) if self.chain else dist.Binomial(z, 0.5), obs=y
            )

    def _cells(self, theta, z):
        return 4 * np.digitize(theta, self.edges) + 2 * (z[..., 0] % 2) + (z[..., -1] > 0)

    def cells(self, state):
        return self._cells(state[:, 0].cpu().numpy(), state[:, 1:-1].round().long().cpu().numpy())

    def start(self, chains):
        picks = np.random.default_rng(0).choice(self.joint.size, chains, p=self.joint.ravel())
        theta, path = np.unravel_index(picks, self.joint.shape)
        state = torch.tensor(np.c_[self.grid[theta], self.paths[path], 0 * theta])
        return state + (torch.rand_like(state) - 0.5) * torch.tensor([0.005] + [1] * len(self.y) + [0])

    def propose(self, state):
        return None

    def source(self, kind):
        base = torch.zeros(4, 1, self.latents.units)
        base[0] = 0.5 if self.chain else 2.0
        frame = AffineFit(torch.zeros(0, dtype=torch.long), torch.zeros(0), base, base[None][:0], None)
        if kind == "grid" and self.chain:
            return Enumeration.of(self.latents)
        if kind == "grid":
            return Grid.around(self.latents, frame, [3])
        return Stratified(Learned(self.latents, frame), 3)


class Funnel:
    """Three levels of a prior, with no data: the standardised values are independent."""

    exact = np.full(16, 1 / 16)

    def __init__(self):
        self.problem = analyse(self.model)

    @staticmethod
    def model():
        top = pyro.sample("top", dist.Normal(0.0, 1.0))
        middle = pyro.sample("middle", dist.Normal(top, (top / 2).exp()))
        with pyro.plate("units", 3):
            pyro.sample("low", dist.Normal(middle, (top / 3).exp()))

    def start(self, chains):
        top, noise = torch.randn(chains, 1), torch.randn(chains, 4)
        middle = top + (top / 2).exp() * noise[:, :1]
        return torch.cat([top, middle, middle + (top / 3).exp() * noise[:, 1:], 0 * top], 1)

    def propose(self, state):
        return None

    def cells(self, state):
        top, middle, low = state[:, :1], state[:, 1:2], state[:, 2:-1]
        radius = torch.cat([(middle - top) / (top / 2).exp(), (low - middle) / (top / 3).exp()], 1).square()
        levels = stats.norm.cdf(top[:, 0].cpu()), stats.chi2.cdf(radius.sum(1).cpu(), 4)
        return 4 * (4 * levels[0]).astype(int) + (4 * levels[1]).astype(int)


def poor_centring(count):
    share, pull = torch.linspace(0.3, 1, count), torch.linspace(-0.5, 0.5, count)
    return Centring(share, 1.1 - share, pull, torch.zeros(1, count), torch.full((1, count), 0.2))


def flights(toy, source=None, wrong=(), step=0.9, transition=None, leapfrogs=2, **size):
    """With a poor metric and a poor centring. A right move does not need good ones."""
    module, targets = (
        variant(each, *wrong[1:]) if each in wrong else each for each in (hmc, hamiltonian_target)
    )
    smooth = toy.problem.marginal
    count = len(smooth.index)
    centring = poor_centring(count)
    metric = Metric(torch.linspace(0.6, 0.8, count), torch.ones(1, count) / count**0.5, torch.tensor([2.0]))
    target = targets.Target(smooth, all_levels(smooth, centring), source)

    def move(state, _):
        steps = torch.full((len(state), 1), step)
        state = (transition or module.hmc)(state, steps, leapfrogs, target, metric)[0]
        return (
            refresh_only(state, smooth.summed, source) if isinstance(source, Enumeration) else (state, None)
        )

    return invariance(toy, move, **size)


@pytest.mark.parametrize("steps", [2, 4], ids=["counts", "chain"])
@pytest.mark.parametrize("kind", ["grid", "scattered"])
def test_it_is_invariant_with_integers_summed_out(steps, kind):
    toy = Hidden(steps)
    assert flights(toy, toy.source(kind)) > LEVEL


@pytest.mark.parametrize("shape", [(1, 3, 2), (5, 2, 1)])
def test_it_is_invariant_with_no_integers(shape):
    assert flights(Gaussian(*shape), step=0.4) > LEVEL


@pytest.mark.parametrize(
    "wrong",
    [
        (
            hamiltonian_target,
            "if self.is_exact:\n            return state, info",
            "if True:\n            return state, info",
        ),
        (hamiltonian_target, "(found.values, found.log_proposal)", "(found.values,)"),
        (hmc, "(last - first - kinetic)", "(last - first)"),
    ],
    ids=["keeps the old path", "ignores the candidates' law", "no kinetic energy"],
)
def test_wrong_forms_are_caught(wrong):
    toy = Hidden(2)
    toy.propose = lambda state: state[:, 1:-1].copy_(state[:, 1:-1].round() + torch.rand(len(state), 2) - 0.5)
    right, other = (flights(toy, toy.source("scattered"), w, chains=6000) for w in [(), wrong])
    assert other < LEVEL < right


def test_the_gradient_between_the_ends_may_be_any():
    toy = Funnel()

    def transition(state, step, leapfrogs, target, metric):
        def gradient(position, constants, start=None, with_density=True):
            density, found = hmc.Target.gradient(lean, position, constants, start, with_density)
            return density, found if with_density else found / 2

        lean = dataclasses.replace(target, shortcuts=Shortcuts(lean=True))
        object.__setattr__(lean, "gradient", gradient)
        return hmc.hmc(state, step, leapfrogs, lean, metric)

    assert flights(toy, step=0.4, transition=transition, leapfrogs=4) > LEVEL


def test_an_integrator_without_its_last_half_step_is_caught(monkeypatch):
    wrong = variant(integrator, "momentum - step / 2 * force", "momentum")
    monkeypatch.setattr(hmc, "integrate", wrong.integrate)
    toy = Hidden(2)
    assert flights(toy, toy.source("scattered"), chains=6000) < LEVEL


def test_only_a_trajectory_that_blows_up_is_a_divergence():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("wall", torch.where(x < 0.1, -x.square().square(), -torch.inf))

    target = hmc.Target(analyse(model).marginal, [], None)
    metric, state = Metric(torch.ones(1), torch.zeros(1, 1), torch.ones(1)), torch.zeros(400, 2)
    short, long = (hmc.hmc(state, torch.tensor([[step]]), 4, target, metric)[1] for step in (0.1, 30.0))
    assert short.log_ratio.min() == integrator.DIVERGENT and 0.3 < short.accepted.double().mean() < 0.8
    assert (long.log_ratio < integrator.DIVERGENT).double().mean() > 0.3


def test_a_hierarchy_may_be_partly_centred_but_needs_its_jacobian(monkeypatch):
    toy = Funnel()
    assert len(toy.problem.marginal.levels) == 2
    assert flights(toy, step=0.5) > LEVEL
    monkeypatch.setattr(base.Affine, "log_det", lambda self, standard: 0 * self.log_scale)
    assert flights(toy, step=0.5) < LEVEL


def assert_slope_is_true(problem, state, source):
    smooth = problem.marginal
    centring = poor_centring(len(smooth.index))
    target = hmc.Target(smooth, all_levels(smooth, centring), source)
    constants, position = target.constants(state), target.position(state)
    slope, steps = target.gradient(position, constants)[1], 1e-6 * torch.eye(position.shape[1])
    ends = [[target.gradient(position + sign * step, constants)[0] for step in steps] for sign in (1, -1)]
    differences = (torch.stack(ends[0], 1) - torch.stack(ends[1], 1)) / 2e-6
    torch.testing.assert_close(slope, differences, rtol=1e-5, atol=1e-6)
    assert slope.ne(0).all()


@pytest.mark.parametrize(
    "steps, largest_tree", [(2, 64), (4, 64), (4, 0)], ids=["counts", "tree", "recursion"]
)
def test_the_gradient_of_the_sum_over_paths_is_true(steps, largest_tree, monkeypatch):
    monkeypatch.setattr(trellis, "_LARGEST_TREE", largest_tree)
    toy = Hidden(steps)
    # Some scattered counts are negative, or below what was seen.
    assert_slope_is_true(toy.problem, toy.start(20), toy.source("scattered"))


def test_masked_fillers_and_unused_branches_leave_the_gradient_true():
    y = torch.tensor([1.0, torch.nan, 2.0, -1.0])

    def model():
        a, b = pyro.sample("both", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        scale = torch.where(a > 0, a.sqrt(), 1 - a) + 0.5
        with pyro.plate("units", 4), pyro.poutine.mask(mask=y > 0):
            pyro.sample("y", dist.LogNormal(b, scale), obs=y)

    assert_slope_is_true(analyse(model), torch.tensor([[-0.7, 0.3, 0.0], [0.9, -0.2, 0.0]]), None)


def test_few_draws_and_their_slopes_give_a_badly_scaled_covariance():
    root = (torch.eye(5) + 2 * torch.ones(5, 5).tril(-1)) * torch.logspace(-3, 3, 5)[:, None]
    draws = 0.1 * torch.randn(200, 5) @ root.mT  # from a chain that has not spread out
    metric = Metric.fit(draws, -torch.cholesky_solve(draws.mT, root).mT)
    whitened = torch.linalg.solve(root, torch.linalg.solve(root, metric.velocity(torch.eye(5))).mT)
    torch.testing.assert_close(whitened, torch.eye(5), rtol=0, atol=0.1)


def fitted_form(smooth, states):
    def slopes_at(states, form):
        target = hmc.Target(smooth, all_levels(smooth, form), None)
        return target.gradient(target.position(states), [states])[1]

    centring = fit_centring(smooth, states, slopes_at)
    return base.inverse(all_levels(smooth, centring), states)[0][:, smooth.index], centring


def test_a_funnel_without_data_is_not_centred():
    toy = Funnel()
    _, centring = fitted_form(toy.problem.marginal, toy.start(200))
    assert centring.share[1:].eq(1).all()
    assert centring.precision[2:].max() < 1e-9 and centring.linear_term[2:].abs().max() < 1e-9


def test_nested_effects_whose_sum_the_data_pin_become_independent():
    plot, y, noise = torch.arange(12) // 4, torch.randn(12), 0.05

    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 0.01))
        with pyro.plate("plants", 12):
            own = pyro.sample("own", dist.Normal(0.0, scale))
        with pyro.plate("plots", 3):
            shared = pyro.sample("shared", dist.Normal(0.0, scale))
        pyro.sample("y", dist.Normal(own + shared[plot], noise).to_event(1), obs=y)

    design, count = torch.cat([torch.eye(12), torch.eye(3)[plot]], 1) / noise, 2000
    precision = torch.eye(15) + design.mT @ design
    law = dist.MultivariateNormal(precision.inverse() @ design.mT @ y / noise, precision_matrix=precision)
    states = torch.nn.functional.pad(law.sample((count,)), (1, 1))
    assert states[:, 1:-1].mT.corrcoef().min() < -0.95
    positions = fitted_form(analyse(model).marginal, states)[0][:, 1:]
    # A variance has a standard error of sqrt(2 / count), and so has the fit of it.
    torch.testing.assert_close(positions.mT.cov(), torch.eye(15), rtol=0, atol=4 * (4 / count) ** 0.5)


def test_the_centred_form_is_the_state_itself():
    toy = Funnel()
    smooth, state = toy.problem.marginal, toy.start(3)
    torch.testing.assert_close(base.inverse(all_levels(smooth, centred(smooth, state)), state)[0], state)


@pytest.mark.parametrize("leapfrogs", [1, 2, 5])
def test_leaving_out_the_density_between_the_ends_changes_no_draw(leapfrogs):
    toy, found = Funnel(), []
    marginal, state = toy.problem.marginal, toy.start(20)
    metric = Metric(torch.ones(5), torch.zeros(1, 5), torch.ones(1))
    for lean in (False, True):
        torch.manual_seed(0)
        target = hmc.Target(marginal, all_levels(marginal, poor_centring(5)), None, Shortcuts(lean=lean))
        found.append(hmc.hmc(state, torch.tensor([[0.3]]), leapfrogs, target, metric))
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("wide, rank", [(5, 12), (20, 48)])
def test_a_large_metric_keeps_only_as_many_directions_as_matter(wide, rank):
    axes = torch.linalg.qr(torch.randn(300, wide)).Q
    root = torch.eye(300) + 3 * axes @ axes.mT
    draws = torch.randn(400, 300) @ root
    assert len(Metric.fit(draws, -torch.linalg.solve(root @ root, draws.mT).mT).basis) == rank


class Skewed:
    """A probability that may be near 1, a scale that may be near 0, and an effect on that scale."""

    exact = np.full(16, 1 / 16)

    def __init__(self):
        self.problem = analyse(self.model)

    @staticmethod
    def model():
        pyro.sample("share", dist.Beta(30.0, 1.0))
        pyro.sample("effect", dist.Normal(0.0, pyro.sample("scale", dist.Exponential(1.0))))

    def start(self, chains):
        share, scale = dist.Beta(30.0, 1.0).sample([chains]), dist.Exponential(1.0).sample([chains])
        return torch.stack([share.logit(), scale.log(), scale * torch.randn(chains), 0 * scale], 1)

    def propose(self, state):
        return None

    def cells(self, state):
        share, scale = state[:, 0].sigmoid().cpu().numpy(), state[:, 1].exp().cpu().numpy()
        return 4 * (4 * share**30).astype(int) + (4 * stats.expon.cdf(scale)).astype(int)


@pytest.mark.parametrize(
    "wrong", [(), ("log_det + more", "more + 0 * log_det")], ids=["right", "no Jacobian"]
)
def test_skewed_parameters_are_transformed_and_the_move_is_invariant(wrong):
    toy = Skewed()
    marginal, states = toy.problem.marginal, toy.start(300)
    levels = all_levels(marginal, non_centred(marginal, states))
    plain = hamiltonian_target.Target(marginal, levels, None)
    positions = plain.position(states)
    gradients = plain.gradient(positions, [states])[1]
    metric, fields = with_skew(marginal, positions, gradients, Metric.fit(positions, gradients))
    assert fields[2, 0] < 0 < fields[2, 1]
    target = variant(hamiltonian_target, *wrong).Target(
        marginal, levels, None, skews=[skew_transform(marginal, fields)]
    )

    def move(state, _):
        return hmc.hmc(state, torch.full((len(state), 1), 0.7), 3, target, metric)

    assert (invariance(toy, move) > LEVEL) == (not wrong)


def test_a_normal_ridge_is_not_bent():
    def model():
        first = pyro.sample("first", dist.LogNormal(0.0, 1.0))
        pyro.factor("ridge", -1e4 * (pyro.sample("second", dist.LogNormal(0.0, 1.0)) / first).log().square())

    marginal, common = analyse(model).marginal, torch.randn(300, 1) / 2**0.5
    states = torch.cat([common, common + torch.randn(300, 1) / 2e4**0.5, 0 * common], 1)
    gradients = hamiltonian_target.Target(marginal, [], None).gradient(states[:, :2], [states])[1]
    assert with_skew(marginal, states[:, :2], gradients, Metric.fit(states[:, :2], gradients))[1] is None


@pytest.mark.parametrize("effects, rows, count", [(150, 8, 100), (1000, 0.05, 40)])
def test_few_draws_of_many_effects_give_a_metric_that_follows_their_ridge(effects, rows, count):
    design = torch.cat([torch.ones(effects, 1), torch.eye(effects)], 1)
    precision = torch.diag(torch.tensor([0.01] + [1.0] * effects)) + 100 * rows * design.mT @ design
    draws = dist.MultivariateNormal(torch.zeros(effects + 1), precision_matrix=precision).sample((count,))
    gradients, asked = -draws @ precision, []

    def gradients_at(points, rows):
        asked.append(len(points))
        return -points @ precision

    def condition_number(metric):
        root = metric.forward(torch.eye(effects + 1))
        return torch.linalg.cond(root @ precision @ root.mT)

    fitted = Metric.fit(draws, gradients)
    starts = starting_directions(fitted, draws, gradients)
    sharp = sharpened(fitted, starts, draws, gradients, gradients_at)
    assert condition_number(sharp) < condition_number(fitted) / 2
    assert torch.allclose(sharp.basis @ sharp.basis.mT, torch.eye(len(sharp.basis)), atol=1e-9)
    assert sum(asked) == GRADIENTS_EACH * len(starts)
    assert not len(starting_directions(fitted, draws[:5].repeat(8, 1), gradients[:5].repeat(8, 1)))
    assert not len(starting_directions(fitted, draws.repeat(4 * effects // count + 1, 1), gradients))
