"""A script that was written for NUTS runs with nothing changed but the kernel's name."""

import inspect
import warnings

import pyro
import pyro.contrib.gp as gp
import pyro.distributions as dist
import pytest
import torch
from natively import on_the_cpu
from pyro.infer import MCMC, NUTS
from pyro.infer.mcmc.util import initialize_model
from runs import DATA, conjugate, plate, varying

from pyro_mhaar import (
    BatchedMCMC,
    MHAARKernel,
    MHAARRBKernel,
    MHAARSKernel,
    ModelError,
    ReversibleJumpKernel,
    SlowPathWarning,
    baselines,
)
from pyro_mhaar._engine import declined
from pyro_mhaar._samplers.hmc import HMC
from pyro_mhaar._samplers.laplace_series import LaplaceSeries

pytestmark = pytest.mark.filterwarnings("ignore::pyro_mhaar.MixingWarning")
DEFAULTS = {
    name: parameter.default
    for kind in (NUTS, pyro.infer.HMC)
    for name, parameter in inspect.signature(kind).parameters.items()
    if name not in ("model", "potential_fn")
}


@pytest.mark.parametrize(
    "kind", [MHAARKernel, MHAARRBKernel, MHAARSKernel, ReversibleJumpKernel, baselines.MwGKernel]
)
def test_every_option_is_taken_and_one_warning_names_the_idle_ones(kind):
    with pytest.warns(UserWarning, match="no effect") as caught:
        kernel = kind(varying if kind is ReversibleJumpKernel else plate, **DEFAULTS)
    (warning,) = caught
    idle = {name for name, value in DEFAULTS.items() if value is not None}
    idle -= {"step_size", "jit_compile", "init_strategy", "target_accept_prob" if kind is MHAARKernel else ""}
    assert {name for name in DEFAULTS if f"`{name}`" in str(warning.message)} == idle
    assert warning.filename == __file__
    MCMC(kernel, 3, 3, disable_progbar=True).run(torch.tensor(DATA))
    with pytest.raises(TypeError, match="`max_depth` is no option"):
        kind(plate, max_depth=5)


@pytest.mark.parametrize("options", [{"adapt": False}, {"proposal": "random_walk"}, {"block_size": 2}])
def test_a_target_is_idle_where_the_user_has_ruled_gradients_out(options):
    with pytest.warns(UserWarning, match="`target_accept_prob`"):
        MHAARKernel(plate, target_accept_prob=0.9, **options)


@pytest.mark.parametrize("target", [0, 1, 95, "high"])
def test_a_target_must_be_a_probability(target):
    with pytest.raises(ValueError, match="between 0 and 1"):
        MHAARKernel(plate, target_accept_prob=target)


def heavy_tails():
    pyro.sample("x", dist.StudentT(5.0, 0.0, 1.0).expand([20]).to_event(1))


def counted_series():
    scale, level = pyro.sample("scale", dist.LogNormal(0.0, 0.3)), 0.0
    for t in range(24):
        level = pyro.sample(f"level_{t}", dist.Normal(0.8 * level, scale))
        pyro.sample(f"y_{t}", dist.Poisson(level.exp()), obs=torch.tensor(float(t % 5 == 0)))


@on_the_cpu
@pytest.mark.parametrize("kind, model", [(HMC, heavy_tails), (LaplaceSeries, counted_series)])
def test_a_higher_target_gives_smaller_steps_that_are_accepted_more_often(kind, model):
    steps, rates = [], []
    for target in (0.6, 0.98):
        pyro.set_rng_seed(0)
        kernel = MHAARKernel(
            model, target_accept_prob=target, jit_compile=True, moves_per_draw=1, samplers={kind.name: True}
        )
        chains = kernel._start((), {}, 300, [{}])
        ratios = torch.cat([chains.step().log_ratio for _ in range(700)][300:])
        assert any(isinstance(move, kind) for move in chains.tuner.plan)
        learned = chains.tuner.tuning.learned[kind.name]
        steps.append(float(learned["angle"]) if kind is LaplaceSeries else chains.step_size())
        rates.append(float(ratios.clamp(max=0).exp().mean()))
    assert steps[1] < 0.6 * steps[0] and rates[0] < 0.9 and rates[1] > 0.94


@pytest.mark.parametrize("runner", [MCMC, BatchedMCMC])
def test_the_transforms_of_a_potential_constrain_its_draws(runner):
    start, potential, transforms, _ = initialize_model(lambda: pyro.sample("x", dist.Uniform(5.0, 6.0)))
    with pytest.warns(UserWarning, match="`init_strategy`"):
        kernel = MHAARKernel(
            potential_fn=potential, transforms=transforms, init_strategy=DEFAULTS["init_strategy"]
        )
    mcmc = runner(kernel, 50, 20, initial_params=start, disable_progbar=True)
    mcmc.run()
    draws = mcmc.get_samples()["x"]
    assert 5 < draws.min() < 5.5 < draws.max() < 6


@on_the_cpu
def test_declining_to_compile_is_priced_once_and_only_on_a_long_run(monkeypatch):
    monkeypatch.setattr(declined, "_LONG_RUN", 1e5)

    def warnings_of(draws, **options):
        mcmc = BatchedMCMC(MHAARKernel(conjugate, **options), draws, 0, 2, num_groups=2, disable_progbar=True)
        with warnings.catch_warnings(record=True, action="always") as caught:
            mcmc.run(torch.tensor(DATA))
        return sum(each.category is SlowPathWarning for each in caught)

    assert [warnings_of(draws, jit_compile=False) for draws in (10, 400, 10, 400)] == [0, 1, 0, 1]
    assert warnings_of(400) == 0


def test_a_message_about_one_of_pyros_models_points_into_that_model():
    x = torch.linspace(0, 1, 4)
    process = gp.models.VariationalGP(x, x.round(), gp.kernels.RBF(1), gp.likelihoods.Binary())
    with pytest.raises(ModelError, match=r"contrib.gp.likelihoods.binary\.py:\d+"):
        MCMC(MHAARKernel(process.model), 2, disable_progbar=True).run()


def test_an_error_in_one_of_pyros_models_names_its_line_unless_the_user_has_one():
    process = gp.models.GPRegression(torch.ones(4, 2), torch.ones(4), gp.kernels.RBF(2))
    process.kernel.lengthscale = pyro.nn.PyroSample(dist.LogNormal(torch.zeros(3), 1.0).to_event(1))

    def wrapped():
        process.model()

    for model, line in ((process.model, r"isotropic\.py:\d+"), (wrapped, r"`process\.model\(\)`")):
        with pytest.raises(ModelError, match=line):
            MCMC(MHAARKernel(model), 2, disable_progbar=True).run()
