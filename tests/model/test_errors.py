"""A model that cannot be sampled exactly gets an error that names the site, the cause and the way out."""

import random

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import run
from toys import analyse
from zoo import ZOO, data, effects, location, observe

from pyro_mhaar import MHAARKernel, MHAARRBKernel, MHAARSKernel, ModelError
from pyro_mhaar._model.density.slow import SlowModel

pytestmark = pytest.mark.filterwarnings("ignore::pyro_mhaar.SlowPathWarning")


def refused(model, match, kernel=MHAARKernel, error=ModelError, **options):
    with pytest.raises(error, match=match):
        kernel(model, **options).setup(10)


@pytest.mark.parametrize(
    "law, values, match",
    [
        (lambda mu: dist.Normal(mu, 1.0), [0.0, np.nan], r"'y' is NaN at index \[1\].*mask"),
        (
            lambda mu: dist.Poisson(mu.exp()),
            [1.0, -1.0],
            r"'y' is outside the support of Poisson at index \[1\]",
        ),
        (lambda mu: dist.Poisson(mu.exp()), [1.5, 1.0], "'y' is outside the support"),
        (lambda mu: dist.Gamma(2.0, mu.exp()), [1.0, -1.0], "'y' is outside the support"),
        (lambda mu: dist.Categorical(logits=mu * torch.ones(3)), [0, 3], "'y' is outside the support"),
        (lambda mu: dist.Binomial(5, logits=mu), [1.0, 6.0], r"site 'y', index \[1\].*outside the support"),
        (lambda mu: dist.Normal(mu * torch.nan, 1.0), [0.0, 1.0], "No start.*site 'y'.*NaN"),
        (lambda mu: dist.Delta(mu), [0.3, 0.3], "No start.*site 'y'.*initial_params"),
    ],
)
def test_bad_observations(law, values, match):
    refused(lambda: pyro.sample("y", law(location()), obs=torch.tensor(values)), match)


def test_an_impossible_step_is_named():
    def model():
        p, count = pyro.sample("p", dist.Beta(2.0, 2.0)), torch.tensor(9.0)
        for t, seen in enumerate([5.0, 4.0, 4.0, 12.0, 1.0]):
            count = pyro.sample(f"count_{t}", dist.Binomial(count, p))
            pyro.sample(f"y_{t}", dist.Binomial(count, 0.5), obs=torch.tensor(seen))

    refused(model, r"No start of positive density.*site '(y_3|count_\d)', time step \d")


def test_initial_params_of_zero_density_are_not_replaced():
    def model():
        pyro.sample(
            "y", dist.Uniform(0.0, pyro.sample("top", dist.LogNormal(0.0, 1.0))), obs=torch.tensor(2.0)
        )

    with pytest.raises(ModelError, match="site 'y'.*Correct `initial_params`"):
        run(MHAARKernel(model), initial_params={"top": torch.tensor(0.0)})


def test_subsampled_plate():
    def model():
        mu = location()
        with pyro.plate("rows", 10, subsample_size=3) as rows:
            pyro.sample("y", dist.Normal(mu, 1.0), obs=data(10)[rows])

    refused(model, "Plate 'rows' is subsampled.*Remove")


@pytest.mark.parametrize("branches", [False, True])
@pytest.mark.parametrize(
    "noise",
    [
        lambda: torch.randn(()),
        lambda: dist.Normal(0.0, 1.0).sample(),
        lambda: torch.nn.functional.dropout(torch.ones(40)).sum(),
        lambda: float(torch.rand(()) < 1e-9),
        lambda: np.random.normal(),
        lambda: np.random.default_rng().normal(),
        random.random,
    ],
)
def test_randomness_outside_pyro_sample(noise, branches):
    def model():
        mu = location()
        observe((mu if not branches or mu > 0 else -mu) + noise())

    refused(model, "random numbers outside `pyro.sample`.*Draw the noise")


@pytest.mark.parametrize("noise", [lambda: torch.rand(()), np.random.random, random.random])
def test_the_slow_path_sees_randomness_in_a_rare_branch_but_not_between_its_runs(noise):
    def model():
        mu = location()
        observe(mu + noise() if mu > 1000 else mu)

    slow = analyse(model).model
    for stirring in (lambda: None, noise):
        slow = SlowModel(slow.program, slow.layout, "")
        for value in (0.0, 1.0, 2.0):
            stirring()
            assert slow.log_density(torch.tensor([[value, 0.0]])).isfinite()
        with pytest.raises(ModelError, match="random numbers outside"):
            slow.log_density(torch.tensor([[2000.0, 0.0]]))


def test_unused_randomness_is_fine():
    kernel = MHAARKernel(lambda: observe(location() * pyro.param("weight", torch.randn(()))))
    assert kernel.explain().startswith("The model is recorded")


@pytest.mark.parametrize("grows", [False, True])
def test_sites_that_come_and_go(grows):
    def model():
        count = int(pyro.sample("count", dist.Poisson(2.0)))
        if grows:
            effects(count + 1, loc=0.0)
        for i in range(0 if grows else count):
            pyro.sample(f"z{i}", dist.Normal(0.0, 1.0))

    refused(model, r"Site 'z.*(comes and goes|changes shape).*ReversibleJumpKernel")


def test_models_with_nothing_to_sample_or_no_density():
    refused(lambda: observe(data(3)), "no latent site")
    refused(lambda: pyro.sample("z", lambda: torch.randn(())), "'z' has no density")
    refused(lambda: location() + location(), "'mu' is sampled twice")
    refused(lambda: pyro.sample("z", dist.ProjectedNormal(torch.ones(3))), "'z' has the support.*reparam")


def test_unknown_name_in_params():
    refused(ZOO["event_vector"][0], "`params` names 'nu'.*'mu', 'z'", params=["nu"])


@pytest.mark.parametrize(
    "name, value",
    [
        ("num_particles", 1),
        ("num_particles", 2.5),
        ("num_paths", 0),
        ("step_size", 0),
        ("step_size", float("nan")),
        ("moves_per_draw", 0),
        ("block_size", -1),
        ("candidates", "best"),
        ("bridge", "middle"),
        ("proposal", "nuts"),
        ("refresh", "no"),
        ("init_strategy", "median"),
    ],
)
def test_options_out_of_range(name, value):
    with pytest.raises(ValueError, match=f"`{name}` must be"):
        MHAARSKernel(location, **{name: value})


def test_unknown_option():
    with pytest.raises(TypeError, match="`candidates` is no option"):
        MHAARKernel(location, candidates="prior")


@pytest.mark.parametrize("kernel", [MHAARRBKernel, MHAARSKernel])
def test_kernels_that_need_structure_name_what_breaks_it(kernel):
    refused(ZOO["coupled_by_a_mean"][0], "'y' reads several elements of 'z'.*MHAARKernel", kernel)
    refused(ZOO["non_centred_series"][0], r"reads both 'noise0' and.*deterministic updates", kernel)
    refused(lambda: observe(location().item() + torch.zeros(())), "cannot tell.*item", kernel)


def test_guides_that_cannot_serve():
    def peeking():
        pyro.sample("z", dist.Normal(pyro.sample("extra", dist.Normal(0.0, 1.0)), 1.0))

    def coupled():
        pyro.sample("z", dist.MultivariateNormal(torch.zeros(12), torch.eye(12) + 1))

    refused(ZOO["event_vector"][0], "samples 'extra'", MHAARRBKernel, candidates=peeking)
    refused(ZOO["event_vector"][0], "'z' cannot come from.*several series", MHAARRBKernel, candidates=coupled)


def test_a_request_that_cannot_fit_in_memory_is_refused_at_once():
    match = r"needs about [\d,.]+ GB.*Lower `num_particles`"
    refused(ZOO["stacked_observations"][0], match, MHAARRBKernel, ValueError, num_particles=1_000_000)
