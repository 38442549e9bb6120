"""Pyro's distributions and reparameterizers are recorded with Pyro's density, or refused with the reason."""

import math
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from catalogue import DATA, DISTRIBUTIONS, REPARAMETERIZERS, STRATEGIES, TRANSFORMS
from checks import assert_moments, run
from natively import assert_native_is_eager, on_the_cpu
from pyro.infer import reparam
from pyro.util import warn_if_inf, warn_if_nan
from scipy import stats
from toys import analyse

from pyro_mhaar import MHAARKernel, ModelError
from pyro_mhaar._audit.reference import ReferenceDensity
from pyro_mhaar._model.density.fast import RecordedModel

pytestmark = pytest.mark.filterwarnings("ignore:.*LKJCorrCholesky", "ignore:Singular sample")

NO_MAP, NO_SUPPORT, ATOMS = "has no smooth map", "declares no support", "has mass on single values"
REFUSED_AS_LATENT = {
    **dict.fromkeys(
        ["CoalescentTimes", "CoalescentTimesWithRate", "OneOneMatching", "OneTwoMatching"], NO_MAP
    ),
    **dict.fromkeys(["ProjectedNormal", "VonMises3D"], NO_MAP),
    **dict.fromkeys(["GaussianScaleMixture", "Rejector"], NO_SUPPORT),
    **dict.fromkeys(["RelaxedBernoulliStraightThrough", "RelaxedOneHotCategoricalStraightThrough"], ATOMS),
    "Empirical": ATOMS,
    "GroupedNormalNormal": "same shape as group_idx",
    "SpanningTree": "finite off its support",
}
# Pyro does not let these be observed.
LATENT_ONLY = {"GumbelSoftmaxReparam", "LatentStableReparam", "ProjectedNormalReparam"}


def model_of(distribution, latent=True, observed=True, data=None, config=None):
    if observed and data is None:
        data = distribution(torch.tensor([0.3, -0.4])).sample()

    @pyro.poutine.reparam(config=config or {})
    def model():
        r = pyro.sample("r", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        if latent:
            pyro.factor("use", -pyro.sample("x", distribution(r)).double().tanh().sum())
        if observed:
            pyro.sample("y", distribution(r), obs=data)

    return model


def assert_recorded(model, states=None):
    """The record agrees with plain Pyro, at some states of which at least one has a density."""
    problem = analyse(model)
    assert isinstance(problem.model, RecordedModel), problem.model.reason
    if states is None:
        states = problem.first_state + torch.randn(8, problem.layout.size) * torch.linspace(0, 1, 8)[:, None]
    states = states.double()
    exact = states.new_tensor(
        [ReferenceDensity(problem.program, problem.layout, state).total for state in states]
    )
    assert exact.isfinite().any()
    tolerance = 1e-7 if torch.get_default_dtype() == torch.float64 else 1e-3
    torch.testing.assert_close(problem.model.log_density(states), exact, rtol=tolerance, atol=tolerance)
    return problem


def test_the_catalogue_is_complete():
    classes = {name: kind for name in dist.__all__ if isinstance(kind := getattr(dist, name), type)}
    names = {name for name, kind in classes.items() if issubclass(kind, torch.distributions.Distribution)}
    assert names - {"ExponentialFamily", "TorchDistribution"} == set(DISTRIBUTIONS)
    assert set(reparam.__all__) == {name.split()[0] for name in REPARAMETERIZERS | STRATEGIES}


@pytest.mark.parametrize("name", [name for name in DISTRIBUTIONS if name != "LinearHMM"])
@on_the_cpu  # several of Pyro's fail on a GPU
def test_distributions(name):
    if name in REFUSED_AS_LATENT:
        with pytest.raises(ValueError, match=REFUSED_AS_LATENT[name]):
            analyse(model_of(DISTRIBUTIONS[name], observed=False))
    data = DATA[name].to(torch.get_default_device()) if name in DATA else None
    if data is not None and data.is_floating_point():
        data = data.double()
    assert_recorded(model_of(DISTRIBUTIONS[name], name not in REFUSED_AS_LATENT, data=data))


@pytest.mark.parametrize("name", TRANSFORMS)
@on_the_cpu
def test_transforms(name):
    transform = TRANSFORMS[name]()
    assert_recorded(
        model_of(lambda r: dist.TransformedDistribution(dist.Normal(r, 1.0).to_event(1), transform))
    )


@pytest.mark.parametrize("name", REPARAMETERIZERS)
def test_reparameterizers(name):
    make, distribution = REPARAMETERIZERS[name]
    assert_recorded(
        model_of(distribution, observed=name not in LATENT_ONLY, config={"x": make(), "y": make()})
    )


@pytest.mark.parametrize("name", STRATEGIES)
def test_reparameterizers_of_whole_models(name):
    assert_recorded(STRATEGIES[name]())


@pytest.mark.parametrize("config", [{}, {"y": reparam.StableReparam()}], ids=["log_prob", "reparam"])
def test_stable_on_both_sides_of_its_special_cases(config):
    """Pyro interpolates where the stability is near 1, and where the value is near the centre."""
    data = torch.tensor([0.0, 2.0])
    model = model_of(
        lambda r: dist.Stable(1 + r[0].tanh() / 2, 0.3, 1.0, r[1].expand(2)), False, True, data, config
    )
    states = 0.3 * torch.randn(12, analyse(model).layout.size)
    states[:, :2] = torch.cartesian_prod(torch.tensor([-0.7, -0.06, 0.004, 0.9]), torch.tensor([-0.28, 0, 1]))
    states[9, 1] = 0.3 * math.tan(math.pi / 2 * (1 + math.tanh(0.9) / 2))
    assert_recorded(model, states)


@pytest.mark.parametrize(
    "distribution, way_out",
    [
        (lambda r: dist.Stable(1.5, 0.3, 1.0, r, coords="S"), "S0"),
        (DISTRIBUTIONS["LinearHMM"], "LinearHMMReparam"),
        (
            lambda r: dist.TransformedDistribution(dist.Normal(r, 1.0), dist.transforms.ELUTransform()),
            "codomain",
        ),
    ],
)
@pytest.mark.parametrize("latent", [False, True])
def test_a_log_prob_that_is_no_density_is_refused(distribution, way_out, latent):
    with pytest.raises(ModelError, match=f"Site '{'x' if latent else 'y'}' .*{way_out}"):
        analyse(model_of(distribution, latent))


@pytest.mark.parametrize("shape", [0.1, -1.0])
@pytest.mark.quick_one_in(2)
def test_generalized_pareto_with_and_without_an_upper_bound(shape):
    torch.set_default_dtype(torch.float32)
    draws = run(MHAARKernel(lambda: pyro.sample("x", dist.GeneralizedPareto(1.0, 2.0, shape))), draws=1500)
    exact = stats.genpareto(shape, 1.0, 2.0)
    assert_moments(draws.get_samples()["x"], exact.mean(), exact.std())


def test_generalized_pareto_is_observed_in_float32():
    torch.set_default_dtype(torch.float32)
    assert_recorded(model_of(DISTRIBUTIONS["GeneralizedPareto"], latent=False))


def test_pyros_warnings_of_nan_and_infinity_read_nothing():
    def model():
        x = warn_if_inf(warn_if_nan(pyro.sample("x", dist.Normal(0.0, 1.0))))
        pyro.sample("y", dist.Normal(warn_if_nan(x.log()), 1.0), obs=torch.tensor(0.5))

    with warnings.catch_warnings(action="ignore"):
        assert_recorded(model, torch.tensor([[0.5, 0.0], [-0.5, 0.0]]))


def test_a_users_own_test_for_nan_is_still_read():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("y", torch.tensor(-1.0) if pyro.util.torch_isnan(x.log()) else x * 0)

    assert not isinstance(analyse(model).model, RecordedModel)


@on_the_cpu
@pytest.mark.parametrize("name", ["DiscreteCosineReparam", "StableReparam"])
def test_reparameterizers_compile_with_no_call_to_torch(name):
    make, distribution = REPARAMETERIZERS[name]
    problem = analyse(model_of(distribution, config={"x": make(), "y": make()}))
    states = torch.randn(3, problem.layout.size)
    assert_native_is_eager(lambda rows: [problem.model.log_density(rows)], states, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:Low df values")
def test_a_wishart_with_sampled_degrees_of_freedom_is_recorded():
    def model():
        freedom = pyro.sample("freedom", dist.Normal(4.0, 2.0))
        pyro.sample("scatter", dist.Wishart(freedom, torch.eye(3)), obs=2 * torch.eye(3) + 1)

    problem, freedoms = analyse(model), torch.tensor([1.5, 2.5, 6.0])
    found = problem.model.log_density(torch.stack([freedoms, 0 * freedoms], 1))
    exact = dist.Wishart(freedoms[1:], torch.eye(3)).log_prob(2 * torch.eye(3) + 1)
    assert not problem.slow_reason and found[0] == -torch.inf
    torch.testing.assert_close(found[1:], exact + dist.Normal(4.0, 2.0).log_prob(freedoms[1:]))
