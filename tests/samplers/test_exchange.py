import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL, assert_moments, moments, p_value, run
from pyro.infer import NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from scipy import stats
from toys import analyse, variant

from pyro_mhaar import MHAARKernel, MHAARRBKernel, ModelError, Unnormalized
from pyro_mhaar._samplers import exchange

WEIGHTS = [[5.0, 1.0, 0.05, 0.0], [1.0, 6.0, 20.0, 3.0]]


@pytest.mark.parametrize(
    "wrong", [(), ("len(state)) < 0.5", "len(state)) < 2")], ids=["right", "one mechanism"]
)
def test_invariance(wrong):
    weights, move = (
        torch.tensor([[1.0, 0.02, 0.3, 0.0], [1.0, 4.0, 0.1, 0.5]]),
        variant(exchange, *wrong),
    )
    exact = (weights[:, 0] / weights.sum(1)) * torch.tensor([1.0, 4.0])

    def simulator(state, given, count):
        row = weights[int(state[0])]
        drawn = {"y": torch.multinomial(row, count, True)} if count else {}
        return drawn, row[torch.cat([*given.values(), *drawn.values()])].log()

    state = torch.multinomial(exact, 4000, True)[:, None].double()
    for _ in range(3):
        both = state, 1 - state
        opened = move.opening(*both, torch.zeros(len(state)), lambda x: x[..., 0] * np.log(4))
        state = move.closing(*both, *opened, move.simulated(*both, *opened, simulator, 4))[0]
    assert (p_value(state[:, 0].long(), exact) < LEVEL) == bool(wrong)


def draw_exponentials(rate, shape):
    return torch.empty(*shape, 5).exponential_() / rate


def exponentials(rate, **options):
    """Five exponentials, with the constant rate**5 left out."""
    return Unnormalized(lambda x: -rate * x.sum(-1), functools.partial(draw_exponentials, rate), **options)


Y = [0.3, 1.2, 0.5, 0.1, 0.9]


def simple(y, law=exponentials):
    pyro.sample("y", law(pyro.sample("rate", dist.Gamma(2.0, 1.0))), obs=y)


@pytest.mark.slow
@pytest.mark.usefixtures("in_float32")
def test_several_sites_beside_latents_and_ordinary_observations():
    y = torch.tensor(Y)

    def model():
        for i in range(2):
            # Both closures share this variable, so they are right only while their own site runs.
            rate = pyro.sample(f"rate_{i}", dist.Gamma(2.0, 1.0))
            law = Unnormalized(lambda x: -rate * x.sum(-1), lambda shape: draw_exponentials(rate, shape))  # noqa: B023
            with pyro.plate(f"repeats_{i}", 2):
                pyro.sample(f"y_{i}", law, obs=(i + 1) * y.expand(2, 5))
        with pyro.plate("data", 9):
            count = pyro.sample("count", dist.Poisson(rate))
            pyro.sample("seen", dist.Binomial(count, 0.5), obs=torch.ones(9))

    kernel = MHAARKernel(model)
    samples = run(kernel, draws=3500).get_samples()
    assert "latent, 9 independent units" in kernel.explain()
    for name, shape, rate in [("rate_0", 12, 7.0), ("rate_1", 21, 17.5)]:
        assert_moments(samples[name], shape / rate, shape**0.5 / rate)


@pytest.mark.usefixtures("in_float32")
def test_a_discrete_parameter():
    def model():
        row = torch.tensor(WEIGHTS)[pyro.sample("which", dist.Categorical(torch.ones(2)))]
        pyro.sample(
            "y", Unnormalized(lambda x: row[x].log(), dist.Categorical(row).sample), obs=torch.tensor(1)
        )

    exact = np.log([row[1] / sum(row) for row in WEIGHTS])
    assert_moments(
        run(MHAARKernel(model), draws=500, warmup=20).get_samples()["which"], *moments(np.arange(2), exact)
    )


def test_a_site_that_only_the_constant_reads_is_a_parameter():
    def model():
        weights = [pyro.sample(f"weight_{i}", dist.Normal(0.0, 1.0)) for i in range(12)]
        logits = torch.stack(weights)
        pyro.sample(
            "y",
            Unnormalized(lambda x: logits[x], dist.Categorical(logits=logits).sample),
            obs=torch.tensor(0),
        )

    assert not analyse(model).groups


def by_seed(rate, shape, seed):
    return torch.as_tensor(np.random.default_rng(seed).exponential(1 / float(rate), 5))


def by_global_numpy(rate, shape):
    return np.random.exponential(1 / float(rate), 5)


@pytest.mark.parametrize("simulate", [by_seed, pytest.param(by_global_numpy, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:.*fork.*")
@pytest.mark.usefixtures("in_float32")
@pytest.mark.slow
def test_executors_give_independent_streams_that_depend_on_the_seed_alone(simulate):
    def draws(executor, count):
        def law(rate):
            return Unnormalized(
                lambda x: -rate * x.sum(-1), functools.partial(simulate, rate.cpu()), executor
            )

        pyro.set_rng_seed(0)
        with executor:
            assert len(law(torch.tensor(1.0)).sample((20,)).unique()) == 100
            return run(
                MHAARKernel(simple, num_particles=3), torch.tensor(Y), law, draws=count, warmup=120
            ).get_samples()["rate"]

    threaded = draws(ThreadPoolExecutor(3), 3600)
    assert_moments(threaded, 7 / 4, 7**0.5 / 4)
    if "fork" in multiprocessing.get_all_start_methods() and not torch.cuda.is_available():
        pool = ProcessPoolExecutor(2, multiprocessing.get_context("fork"))
        assert torch.equal(threaded[:25], draws(pool, 25))


def test_predictive_simulates():
    data = Predictive(simple, {"rate": torch.full((400,), 2.0)})(None)["y"]
    assert data.shape == (400, 5)
    assert stats.kstest(data.cpu().numpy().ravel(), "expon", (0, 0.5)).pvalue > LEVEL


def test_other_inference_gets_an_error():
    with pytest.raises(ValueError, match="no normalised density"):
        run(NUTS(simple), torch.tensor(Y))
    with pytest.raises(ValueError, match="no normalised density"):
        SVI(simple, AutoNormal(simple), pyro.optim.Adam({}), Trace_ELBO()).step(torch.tensor(Y))
    with pytest.raises(ModelError, match="'y' is `Unnormalized`.*Use `MHAARKernel`"):
        run(MHAARRBKernel(simple), torch.tensor(Y))


@pytest.mark.parametrize(
    "log_density, simulate, match",
    [
        (
            lambda x: -x.sum(-1),
            lambda shape: torch.ones(5),
            r"'y', `simulate\(\(3,\)\)` returns shape \(5,\)",
        ),
        (lambda x: -x.sum(), lambda shape: torch.rand(*shape, 5), "'y', `log_density` does not batch"),
        (lambda x: -x[0], lambda shape: torch.rand(*shape, 5), "'y', `log_density` does not batch"),
        (lambda x: x.log().sum(-1), lambda shape: -torch.rand(*shape, 5), "'y', `log_density` is NaN"),
    ],
)
def test_bad_simulators_and_densities(log_density, simulate, match):
    with pytest.raises(ModelError, match=match):
        run(MHAARKernel(simple), torch.tensor(Y), lambda rate: Unnormalized(log_density, simulate))


def test_latent_or_scaled_sites_are_refused():
    with pytest.raises(ModelError, match="'y' is `Unnormalized` but latent"):
        run(MHAARKernel(simple), None)
    with pytest.raises(ModelError, match="'y' is `Unnormalized` and masked or scaled"):
        run(MHAARKernel(pyro.poutine.scale(simple, 0.5)), torch.tensor(Y))
