"""Each baseline keeps the exact posterior, and its known wrong variant does not."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL, p_value
from scipy import stats

from pyro_mhaar._core.acceptance import choose
from pyro_mhaar._core.smc import Filter
from pyro_mhaar.baselines import (
    AISKernel,
    MwGKernel,
    MwPGKernel,
    PseudoMarginalKernel,
    _annealing,
    _pseudo_marginal,
)

CHAINS, SWEEPS, Y = 40_000, 12, (1.8, -0.4, 1.1, 0.5)
NAMES = ["theta", "z_0", "z_1", "z_2", "z_3"]


class Gaussian:
    """θ is in both the latents' law and the observations'. With `memory` the latents are a series."""

    def __init__(self, memory):
        self.memory, unit = memory, np.eye(5)
        terms = [(unit[0], 0.0, 1.0)]
        for t, z in enumerate(unit[1:]):
            before = memory * unit[t] * (t > 0)
            terms += [(z - before - 0.7 * unit[0], 0.0, 1.0), (z + 0.8 * unit[0], Y[t], 0.6)]
        design, values = (np.array([np.divide(term[i], term[2]) for term in terms]) for i in (0, 1))
        self.mean = torch.tensor(np.linalg.lstsq(design, values, rcond=None)[0])
        self.root = torch.tensor(np.linalg.cholesky(np.linalg.inv(design.T @ design)))

    def __call__(self):
        theta, z = pyro.sample("theta", dist.Normal(0.0, 1.0)), 0.0
        for t, y in enumerate(Y):
            z = pyro.sample(f"z_{t}", dist.Normal(0.7 * theta + (self.memory * z if self.memory else 0), 1.0))
            pyro.sample(f"y_{t}", dist.Normal(z + 0.8 * theta, 0.6), obs=torch.tensor(y))

    def draw(self):
        return self.mean + torch.randn(CHAINS, 5) @ self.root.mT

    def p_value(self, values):
        white = torch.linalg.solve(self.root, (values - self.mean).mT).mT.cpu().numpy()
        levels = [stats.norm.cdf(white[:, 0]), stats.norm.cdf(white[:, 1:].sum(1) / 2)]
        levels.append(stats.chi2.cdf(4 * white[:, 1:].var(1), 3))
        cells = np.ravel_multi_index(
            [(level * n).astype(int).clip(max=n - 1) for level, n in zip(levels, (3, 3, 2))], (3, 3, 2)
        )
        return p_value(cells, np.ones(18))


class Labels:
    """A hidden Markov model whose one parameter is a label."""

    stay, hit = (0.2, 0.6, 0.9), (0.9, 0.3, 0.7)

    def __init__(self):
        self.states = torch.tensor(list(itertools.product(range(3), *[range(2)] * 4)))
        traces = [
            pyro.poutine.trace(
                pyro.condition(self, dict(zip(NAMES, [row[0], *row[1:].double()])))
            ).get_trace()
            for row in self.states
        ]
        self.chances = torch.stack([trace.log_prob_sum() for trace in traces]).softmax(0)

    def __call__(self):
        theta, chance = pyro.sample("theta", dist.Categorical(torch.tensor([0.5, 0.3, 0.2]))), 0.3
        stay, hit = torch.tensor(self.stay)[theta], torch.tensor(self.hit)[theta]
        for t, y in enumerate((1.0, 1.0, 0.0, 1.0)):
            z = pyro.sample(f"z_{t}", dist.Bernoulli(chance))
            pyro.sample(f"y_{t}", dist.Bernoulli(0.1 + z * (hit - 0.1)), obs=torch.tensor(y))
            chance = z * stay + (1 - z) * (1 - stay)

    def draw(self):
        return self.states[self.chances.multinomial(CHAINS, True)] + torch.rand(CHAINS, 5) - 0.5

    def p_value(self, values):
        return p_value((values.round() @ torch.tensor([16.0, 8, 4, 2, 1])).long(), self.chances.cpu())


MODELS = {"independent": lambda: Gaussian(0.0), "series": lambda: Gaussian(0.6), "labels": Labels}


def keep_old_path(monkeypatch, chains):
    sweep = chains.sweeper.sweep

    def wrong(state, number):
        new, info = sweep(state, number)
        return choose(info.accepted, new, state), info

    monkeypatch.setattr(chains.sweeper, "sweep", wrong)


def asymmetric_bridges(monkeypatch, chains):
    monkeypatch.setattr(_annealing, "schedule", lambda bridges, like: like.new_tensor([1e-3] * bridges + [1]))


def forget_the_estimate(monkeypatch, chains):
    right = _pseudo_marginal.pseudo_marginal

    def wrong(state, estimate, proposal, latents, count):
        fresh = Filter(latents, latents.carried(), state[:, None], count, conditional=False).log_total[:, 0]
        return right(state, fresh, proposal, latents, count)

    monkeypatch.setattr(_pseudo_marginal, "pseudo_marginal", wrong)


CASES = [
    (MwGKernel, "independent", {"num_particles": 4}, keep_old_path),
    (MwGKernel, "independent", {"latent_step_size": 0.9, "num_latent_steps": 3}, keep_old_path),
    (MwPGKernel, "series", {"num_particles": 4}, keep_old_path),
    (AISKernel, "independent", {"num_particles": 4}, asymmetric_bridges),
    (AISKernel, "independent", {"latent_step_size": 0.7, "num_bridges": 2}, asymmetric_bridges),
    (AISKernel, "series", {"num_particles": 3, "num_bridges": 2}, asymmetric_bridges),
    (PseudoMarginalKernel, "independent", {"num_particles": 3}, forget_the_estimate),
    (PseudoMarginalKernel, "series", {"num_particles": 3}, forget_the_estimate),
]


def p_after_sweeps(kernel, model, options, spoil=lambda chains: None):
    model = MODELS[model]()
    chains = kernel(model, params=["theta"], step_size=0.8, adapt=False, **options)._start((), {}, 0, [{}])
    index = chains.problem.layout.tensor(chains.problem.layout.coordinates(NAMES))
    start = state = chains.state.expand(CHAINS, -1).index_copy(1, index, model.draw())
    spoil(chains)
    for number in range(SWEEPS):
        state = chains.sweeper.sweep(state, number)[0]
    # A sampler that never moves keeps every law.
    assert ((state - start)[:, index].abs() > 0.3).double().mean(0).min() > 0.1
    return model.p_value(state[:, index])


@pytest.mark.parametrize("kernel, model, options, wrong", CASES)
def test_the_posterior_is_kept_and_the_wrong_variant_loses_it(kernel, model, options, wrong, monkeypatch):
    assert p_after_sweeps(kernel, model, options) > LEVEL
    assert p_after_sweeps(kernel, model, options, lambda chains: wrong(monkeypatch, chains)) < LEVEL


@pytest.mark.parametrize("kernel", [MwPGKernel, AISKernel, PseudoMarginalKernel])
@pytest.mark.slow
def test_a_label_as_the_parameter(kernel):
    assert p_after_sweeps(kernel, "labels", {"num_particles": 3}) > LEVEL
