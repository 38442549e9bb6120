"""Whole runs on series with carried state, against a forward recursion on a grid."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, moments, run
from runs import WITH_HMC, Stop, assert_same_draws, sample, stop_at
from scipy import stats

from pyro_mhaar import MHAARKernel, MHAARRBKernel, SlowPathWarning
from pyro_mhaar._audit.auditor import Auditor, Mismatch
from pyro_mhaar._model.structure.states import choice
from pyro_mhaar._plan import plans
from pyro_mhaar._problem import problem
from pyro_mhaar._samplers.particle_filter import ParticleFilter

SEEN = np.array([[2, 1, 3, 2, 4], [0, 1, 0, 2, 1], [5, 3, 3, 1, 2], [1, 2, 2, 4, 3]], dtype=float).T


def population(y, breed):
    def model():
        survival, animals = pyro.sample("survival", dist.Beta(2.0, 2.0)), torch.full(y.shape[1:], 4.0)
        with pyro.plate("sites", y.shape[1]):
            for t, seen in enumerate(torch.tensor(y)):
                stay = pyro.sample(f"stay_{t}", dist.Binomial(animals, survival))
                animals = stay + pyro.sample(f"new_{t}", dist.Poisson(1 + breed * animals if breed else 1.0))
                pyro.sample(f"y_{t}", dist.Binomial(animals, 0.6), obs=seen)

    return model


def exact_survival(y, breed):
    grid, n = np.linspace(0.005, 0.995, 100), np.arange(25)
    arrive = stats.poisson.pmf(n - n[:, None], 1 + breed * n[:, None, None])
    step = np.einsum("gns,nsm->gnm", stats.binom.pmf(n, n[:, None], grid[:, None, None]), arrive)
    belief = np.broadcast_to(n == 4, (len(grid), y.shape[1], len(n)))
    for seen in y:
        belief = belief @ step * stats.binom.pmf(seen[:, None], n, 0.6)
    return moments(grid, np.log(belief.sum(-1)).sum(-1) + stats.beta.logpdf(grid, 2, 2))


@pytest.mark.parametrize(
    ("kernel", "sites", "breed", "says"),
    [
        (MHAARKernel, 1, 0.0, "look at the next observation"),
        (MHAARKernel, 4, 0.2, "Hamiltonian"),
        pytest.param(MHAARRBKernel, 4, 0.0, "work on the state", marks=pytest.mark.slow),
    ],
)
@pytest.mark.usefixtures("in_float32")
@pytest.mark.quick_one_in(2)
def test_an_open_population(kernel, sites, breed, says):
    options = {"samplers": WITH_HMC} if says == "Hamiltonian" else {}
    mcmc = run(kernel(population(SEEN[:, :sites], breed), **options), draws=2500, warmup=300)
    assert says in mcmc.kernel.explain()
    samples = mcmc.get_samples()
    assert_moments(samples["survival"], *exact_survival(SEEN[:, :sites], breed))
    assert (samples["new_2"] >= 0).all() and (samples["stay_3"] <= samples["stay_2"] + samples["new_2"]).all()


@pytest.mark.slow
@pytest.mark.usefixtures("in_float32")
def test_the_filter_serves_a_series_that_is_restated(monkeypatch):
    monkeypatch.setattr(choice, "_LONG_SERIES", 0)
    monkeypatch.setattr(plans, "offers", lambda situation, group, _: ParticleFilter.offers(situation, group))

    def model():
        survival, animals = pyro.sample("survival", dist.Beta(2.0, 2.0)), torch.tensor(20.0)
        for t, seen in enumerate(y):
            animals = animals - pyro.sample(f"dead_{t}", dist.Binomial(animals, 1 - survival))
            pyro.sample(f"y_{t}", dist.Binomial(animals, 0.6), obs=torch.tensor(seen))

    y, grid, n = [11.0, 7.0, 8.0, 4.0, 4.0], np.linspace(0.005, 0.995, 100), np.arange(21)
    belief = np.broadcast_to(n == 20, (len(grid), 1, len(n)))
    for seen in y:
        belief = belief @ stats.binom.pmf(n, n[:, None], grid[:, None, None]) * stats.binom.pmf(seen, n, 0.6)
    mcmc = run(MHAARKernel(model), draws=3000, warmup=300)
    assert "work on the state" in mcmc.kernel.explain() and "particle filter over" in mcmc.kernel.explain()
    logs = np.log(belief.sum((1, 2))) + stats.beta.logpdf(grid, 2, 2)
    assert_moments(mcmc.get_samples()["survival"], *moments(grid, logs))


@pytest.mark.slow
@pytest.mark.usefixtures("in_float32")
def test_a_restated_series_that_fails_its_audit_in_warm_up_goes_on_slowly(monkeypatch):
    visited, y = Auditor.visited, torch.tensor([0.1, 0.2, 0.1, 0.3])

    def failing(self, state, other=None, seed=0):
        if seed and self._model.reparameterised:
            raise Mismatch("a fault was planted", state)
        visited(self, state, other, seed)

    monkeypatch.setattr(Auditor, "visited", failing)
    with pytest.warns(SlowPathWarning, match="a fault was planted"):
        draws = run(MHAARKernel(non_centred), y, draws=6000, warmup=1000).get_samples()
    grid, steps = np.linspace(0.005, 4, 400), np.minimum.outer(*[np.arange(1, 5)] * 2)
    logs = [stats.multivariate_normal(cov=s**2 * steps + 0.04 * np.eye(4)).logpdf(y.cpu()) for s in grid]
    masses = np.exp(np.array(logs) + stats.norm.logpdf(grid))
    # A random walk seldom visits the long tail, so its own draws understate the error of their variance.
    # Their values of the exact distribution function are bounded, and must be uniform.
    levels = np.interp(draws["scale"].cpu(), grid + 0.005, masses.cumsum() / masses.sum())
    assert_moments(torch.as_tensor(levels), 0.5, 12**-0.5, least_ess=50)


def non_centred(y):
    scale, level = pyro.sample("scale", dist.HalfNormal(1.0)), 0.0
    for t, seen in enumerate(y):
        level = level + scale * pyro.sample(f"noise_{t}", dist.Normal(0.0, 1.0))
        pyro.sample(f"y_{t}", dist.Normal(level, 0.2), obs=seen)


@pytest.mark.slow
@pytest.mark.usefixtures("in_float32")
def test_a_non_centred_series_gives_draws_of_its_noise():
    y = torch.randn(20).cumsum(0) / 2
    mcmc = run(MHAARKernel(non_centred), y, draws=600)
    assert "Markov chain" in mcmc.kernel.explain()
    grid, steps = np.linspace(0.05, 2, 200), np.minimum.outer(*[np.arange(1, 21)] * 2)
    laws = [stats.multivariate_normal(cov=each**2 * steps + 0.04 * np.eye(20)) for each in grid]
    weights = np.array([law.logpdf(y.cpu()) for law in laws]) + stats.norm.logpdf(grid)
    samples = mcmc.get_samples()
    assert_moments(samples["scale"], *moments(grid, weights))
    last = samples["scale"] * sum(samples[f"noise_{t}"] for t in range(20))
    assert (last - y[-1]).abs().max() < 1.5


def test_a_resumed_run_on_the_state_equals_an_unbroken_one(tmp_path):
    unbroken = sample(MHAARKernel(non_centred))
    with pytest.raises(Stop):
        sample(MHAARKernel(non_centred), checkpoint=tmp_path, hook_fn=stop_at("Warmup", 9))
    assert_same_draws(sample(MHAARKernel(non_centred), checkpoint=tmp_path), unbroken)


def test_a_run_begun_in_other_coordinates_keeps_its_draws_and_goes_on(tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(problem, "in_best_form", lambda model, *_: model)
        first = sample(MHAARKernel(non_centred), 10, 60, checkpoint=tmp_path).get_samples(group_by_chain=True)
    with pytest.warns(UserWarning, match="warmed up again"):
        resumed = sample(MHAARKernel(non_centred), 30, 60, checkpoint=tmp_path)
    draws = resumed.get_samples(group_by_chain=True)
    assert "work on the state" in resumed.kernel.explain() and len(draws["scale"][:, 10:].unique()) > 6
    assert all(torch.equal(draws[name][:, :10], values) for name, values in first.items())


@pytest.mark.slow
@pytest.mark.usefixtures("in_float32")
def test_a_filter_reaches_the_curved_tail_of_a_ridge():
    rng, animals, y = np.random.default_rng(8), 8, []
    for _ in range(40):
        animals = rng.binomial(animals, 0.7) + rng.poisson(3)
        y.append(float(rng.binomial(animals, 0.7)))

    def model():
        survival, rate = (
            pyro.sample("survival", dist.Beta(3.0, 2.0)),
            pyro.sample("rate", dist.Gamma(3.0, 1.0)),
        )
        animals = torch.tensor(8.0)
        for t, seen in enumerate(torch.tensor(y)):
            animals = pyro.sample(f"stay_{t}", dist.Binomial(animals, survival))
            animals = animals + pyro.sample(f"new_{t}", dist.Poisson(rate))
            pyro.sample(f"y_{t}", dist.Binomial(animals, 0.7), obs=seen)

    n, chances, rates = np.arange(40), np.linspace(0.01, 0.99, 50), np.linspace(0.1, 12, 60)
    stay = stats.binom.pmf(n, n[:, None], chances[:, None, None])
    step = stay[:, None] @ stats.poisson.pmf(n - n[:, None], rates[:, None, None])
    belief = 1.0 * (n == 8)[None]
    for seen in y:
        belief = belief @ step * stats.binom.pmf(seen, n, 0.7)
    weights = belief.sum((2, 3)) @ stats.gamma.pdf(rates, 3) * stats.beta.pdf(chances, 3, 2)
    mcmc = run(MHAARKernel(model), draws=12_000, warmup=1000, save_params=["survival"])
    assert "from a mixture" in mcmc.kernel.explain()
    assert_moments(mcmc.get_samples()["survival"], *moments(chances, np.log(weights)))
