"""`save_params` keeps deterministic sites, and takes the stems of loops."""

import math
from concurrent.futures import ProcessPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import SIGMAS, assert_moments, run
from natively import on_the_cpu
from pyro.infer.mcmc.api import StreamingMCMC
from pyro.infer.reparam import LocScaleReparam

from pyro_mhaar import (
    BatchedMCMC,
    CheckpointError,
    MHAARKernel,
    MHAARRBKernel,
    MHAARSKernel,
    ModelError,
    ReversibleJumpKernel,
    SlowPathWarning,
    baselines,
)
from pyro_mhaar._audit.auditor import Auditor, Mismatch
from pyro_mhaar._chains.sweeper import Sweeper
from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.sites.names import named_by
from pyro_mhaar._model.structure.marginal_target import MarginalTarget

pytestmark = on_the_cpu
SEEN = [[3.0, 0, 2, 7], [2.0, 1, 2, 5]]
Y = torch.linspace(-2, 4, 12, dtype=torch.float64)


def ponds(years=2, unit=1.0):
    rate = pyro.sample("rate", dist.Gamma(2.0, 0.5))
    for t in range(years):
        with pyro.plate(f"ponds_{t}", 4):
            frogs = pyro.sample(f"frogs_{t}", dist.Poisson(rate))
            pyro.sample(f"seen_{t}", dist.Binomial(frogs, 0.5), obs=torch.tensor(SEEN[t]))
        pyro.deterministic(f"total_{t}", unit * frogs.sum())
    pyro.deterministic("crowded", frogs > 4)
    pyro.deterministic("fullest", frogs.argmax())
    pyro.deterministic("small", (frogs < 3).sum().byte())


def short(kernel, *args, names, runner=None, draws=20, warmup=10, **options):
    if runner is None:
        return run(kernel, *args, draws=draws, warmup=warmup, save_params=names, **options).get_samples()
    mcmc = runner(kernel, draws, warmup, save_params=names, disable_progbar=True, **options)
    mcmc.run(*args)
    return mcmc.get_samples()


def check_ponds(draws):
    frogs = draws["frogs_1"]
    assert torch.equal(draws["total_1"], frogs.sum(1)) and len(frogs.unique(dim=0)) > 1
    assert draws["crowded"].dtype == torch.bool and torch.equal(draws["crowded"], frogs > 4)
    assert draws["fullest"].dtype == torch.long and torch.equal(draws["fullest"], frogs.argmax(1))
    assert draws["small"].dtype == torch.int32 and torch.equal(draws["small"], (frogs < 3).sum(1).int())


ALL = ["total", "frogs", "crowded", "fullest", "small"]


def test_a_site_of_that_very_name_comes_before_a_stem():
    sites = ["x", "x_1", "y_1", "y[2]", "y_3_1", "y_observed", "z_1", "z_10"]
    assert named_by(["x", "y", "z_1"], sites) == ["x", "y_1", "y[2]", "y_3_1", "z_1"]


@pytest.mark.parametrize("runner, options", [(None, {}), (BatchedMCMC, {"num_chains": 2, "thinning": 2})])
def test_kept_sites_are_functions_of_the_same_draw(runner, options, each_dtype):
    draws = short(MHAARKernel(ponds), names=ALL, runner=runner, **options)
    assert list(draws) == ["crowded", "frogs_0", "frogs_1", "fullest", "small", "total_0", "total_1"]
    check_ponds(draws)


@pytest.mark.quick_one_in(3)
@pytest.mark.parametrize(
    "kind",
    [
        baselines.PseudoMarginalKernel,
        baselines.MwGKernel,
        baselines.MwPGKernel,
        baselines.AISKernel,
        MHAARRBKernel,
        MHAARSKernel,
    ],
)
def test_every_kernel_of_fixed_size(kind):
    check_ponds(short(kind(ponds, params=["rate"]), names=ALL, draws=60))


def test_naming_them_changes_no_draw_and_the_default_leaves_them_out():
    plain = short(MHAARKernel(ponds), names=None)
    pyro.set_rng_seed(0)
    alone = short(MHAARKernel(ponds), names=["total_1"])
    assert list(plain) == ["frogs_0", "frogs_1", "rate"] and list(alone) == ["total_1"]
    assert torch.equal(alone["total_1"], plain["frogs_1"].sum(1))


def test_a_population_size_alone_has_its_exact_posterior():
    # The rate is Gamma(24, 4.5), and the frogs missed in a year are Poisson with twice that mean.
    total = short(MHAARKernel(ponds, jit_compile=True), names=["total_1"], draws=3000, warmup=150)["total_1"]
    assert_moments(total, 10 + 2 * 24 / 4.5, math.sqrt(2 * 24 / 4.5 + 4 * 24 / 4.5**2))


def test_pyros_summaries_take_every_type():
    mcmc = run(MHAARKernel(ponds), draws=20, warmup=5, num_chains=1, save_params=["crowded", "small"])
    mcmc.summary()
    assert mcmc.diagnostics()["crowded"]["n_eff"].shape == (4,)
    assert 0 < mcmc.get_samples()["crowded"].mean() < 1
    pyro.set_rng_seed(0)
    streaming = StreamingMCMC(MHAARKernel(ponds), 20, 5, disable_progbar=True, save_params=["small"])
    streaming.run()
    (mean,) = [each["mean"] for each in streaming.get_statistics().values()]
    assert mean == pytest.approx(float(mcmc.get_samples()["small"].mean()))


def test_a_stem_is_read_anew_in_each_run():
    mcmc = run(MHAARKernel(ponds), 1, draws=2, warmup=0, save_params=["total"])
    assert list(mcmc.get_samples()) == ["total_0"]
    mcmc.run(2)
    assert list(mcmc.get_samples()) == ["total_0", "total_1"]


@pytest.mark.filterwarnings("ignore:.*fork.*", "ignore:num_chains=2 is more")
@pytest.mark.parametrize(
    "cores, context",
    [(1, None), *[pytest.param(8, how, marks=pytest.mark.slow) for how in ("fork", "spawn")]],
)
def test_several_chains_under_pyros_runner(cores, context, monkeypatch):
    if context and (
        torch.cuda.is_available() or context not in torch.multiprocessing.get_all_start_methods()
    ):
        pytest.skip("CUDA does not survive a fork, and Windows has none")
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: cores)
    draws = short(MHAARKernel(ponds), names=ALL, num_chains=2, mp_context=context)
    assert len(draws["total_0"]) == 40
    check_ponds(draws)


def mixture():
    mean = pyro.sample("mean", dist.Normal(2.0, 0.5))
    with pyro.plate("units", len(Y)):
        z = pyro.sample("z", dist.Bernoulli(0.5))
        pyro.sample("y", dist.Normal(mean * z, 1.0), obs=Y)
    pyro.deterministic("members", z.sum())
    pyro.deterministic("twice", 2 * mean)


def staleness():
    """Two standard scores that are normal if each count is a fresh draw given its mean."""
    kernel = MHAARKernel(mixture, jit_compile=True, samplers={"HMC": True})
    draws = short(kernel, names=["members", "twice"], draws=1500, warmup=120)
    chance = torch.sigmoid((Y**2 - (Y - draws["twice"][:, None] / 2) ** 2) / 2)
    error = (draws["members"] - chance.sum(1)) / (chance * (1 - chance)).sum(1).sqrt()
    return torch.stack([error.sum(), (error[1:] * error[:-1]).sum()]).abs() / len(error) ** 0.5


def test_latents_that_hmc_sums_out_are_fresh_where_a_kept_site_reads_them(monkeypatch):
    assert staleness().max() < SIGMAS
    monkeypatch.setattr(MarginalTarget, "unread_by", lambda self, names: self.summed.names)
    assert staleness().max() > 2 * SIGMAS


def test_they_are_still_spared_where_none_does(monkeypatch):
    calls, completed = [], Sweeper.completed
    monkeypatch.setattr(Sweeper, "completed", lambda *args: calls.append(0) or completed(*args))
    kernel = MHAARKernel(mixture, jit_compile=True, samplers={"HMC": True})
    short(kernel, names=["twice"], draws=1500, warmup=120)
    assert 0 < len(calls) < 200


def change_point(y):
    tau = pyro.sample("tau", dist.Categorical(torch.ones(len(y))))
    jump = pyro.sample("jump", dist.Normal(0.0, 1.0))
    means = torch.stack([jump * (t >= int(tau)) for t in range(len(y))])
    pyro.sample("y", dist.Normal(means, 1.0).to_event(1), obs=y)
    pyro.deterministic("before", y[:tau].sum() + jump)
    pyro.deterministic("year", torch.tensor(1990 + int(tau)))


def test_integers_that_are_read_into_python():
    kernel, y = MHAARKernel(change_point), torch.tensor([0.1, -0.3, 0.4, 0.6, 0.2, 0.9, 1.1, 0.8])
    draws = short(kernel, y, names=["tau", "jump", "before", "year"], draws=60)
    assert "recorded" in kernel.explain() and len(draws["tau"].unique()) > 4
    assert torch.equal(draws["year"], 1990 + draws["tau"])
    assert torch.allclose(draws["before"], (y.cumsum(0) - y)[draws["tau"]] + draws["jump"])


def test_a_series_that_is_sampled_by_its_state_and_its_forecast():
    def model():
        scale, level = pyro.sample("scale", dist.LogNormal(0.0, 0.3)), 0.0
        for t in range(8):
            level = pyro.deterministic(
                f"level_{t}", level + scale * pyro.sample(f"e_{t}", dist.Normal(0.0, 1.0))
            )
            if t < 6:
                pyro.sample(f"y_{t}", dist.Normal(level, 0.5), obs=Y[t])

    kernel = MHAARKernel(model)
    draws = short(kernel, names=["scale", "e", "level"])
    assert "work on the state" in kernel.explain() and "no data depend" in kernel.explain()
    noise, level = (torch.stack([draws[f"{stem}_{t}"] for t in range(8)]) for stem in ("e", "level"))
    assert torch.allclose(level, draws["scale"] * noise.cumsum(0)) and len(noise[-1].unique()) == 20


def test_what_reparam_and_obs_mask_make_deterministic():
    def model():
        mu = pyro.sample("mu", dist.Normal(3.0, 2.0))
        with pyro.plate("rows", 2):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=Y[:2], obs_mask=torch.tensor([True, False]))
        pyro.sample("half", dist.Delta(mu / 2))

    kernel = MHAARKernel(pyro.poutine.reparam(model, {"mu": LocScaleReparam(0.0)}))
    draws = short(kernel, names=["mu", "mu_decentered", "y", "y_unobserved", "half"])
    assert torch.allclose(draws["mu"], 3 + 2 * draws["mu_decentered"])
    assert torch.allclose(draws["half"], draws["mu"] / 2)
    assert (draws["y"][:, 0] == Y[0]).all() and torch.equal(draws["y"][:, 1], draws["y_unobserved"][:, 1])


def squared(predicts=False, slow=False):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(mu, 1.0), obs=Y[0])
    new = pyro.sample("new", dist.Normal(mu, 1.0)) if predicts else 0.0
    pyro.deterministic("square", (torch.tensor(mu.item()) if slow else mu) ** 2 + new)


def test_the_slow_path():
    with pytest.warns(SlowPathWarning):
        draws = short(MHAARKernel(squared), False, True, names=["mu", "square"])
    assert torch.allclose(draws["square"], draws["mu"] ** 2)


@pytest.mark.parametrize("predicts", [False, True])
@pytest.mark.parametrize("late", [False, True])
def test_the_audit_finds_a_wrong_record_of_one(predicts, late, monkeypatch):
    reader, wrong = RecordedModel.reader, [not late]

    def faulty(model, names):
        read, column = reader(model, names), torch.tensor([name == "square" for name in names])
        return lambda states: read(states) * (1 + 0.01 * column * wrong[0])

    def spoil(kernel, draw, stage, step):
        wrong[0] = True

    monkeypatch.setattr(RecordedModel, "reader", faulty)
    kernel, names = MHAARKernel(squared, jit_compile=False), ["mu", "square"] + ["new"] * predicts
    with pytest.warns(SlowPathWarning, match="value differs from Pyro's at site 'square'"):
        draws = short(kernel, predicts, names=names, draws=150, hook_fn=spoil)
    assert torch.allclose(draws["square"], draws["mu"] ** 2 + draws.get("new", 0.0))


@pytest.mark.slow
def test_the_block_in_which_the_audit_switches_is_read_rightly(monkeypatch):
    def model():
        # So many parameters call for HMC, whose warm-up makes draws in blocks.
        beta, level = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([15]).to_event(1)), 0.0
        pyro.sample("sum", dist.Normal(beta.sum(), 1.0), obs=Y[0])
        for t in range(6):
            level = pyro.deterministic(f"level_{t}", level + pyro.sample(f"e_{t}", dist.Normal(0.0, 1.0)))
            pyro.sample(f"y_{t}", dist.Normal(level, 0.05), obs=Y[t])

    def failing(auditor, state, other=None, seed=0):
        if seed == 300 and isinstance(auditor._model, RecordedModel):
            raise Mismatch("the record is wrong", state)

    monkeypatch.setattr(Auditor, "visited", failing)
    kernel, last = MHAARKernel(model, jit_compile=True), []
    with pytest.warns(SlowPathWarning):
        run(
            kernel,
            draws=3,
            warmup=300,
            save_params=["level"],
            hook_fn=lambda _, draw, *__: last.append(draw["level_5"]),
        )
    # The chains hold the levels until the switch, and their increments after it.
    assert (torch.stack(last[250:300]) - Y[5]).abs().max() < 0.05 * SIGMAS


def test_rounding_and_overflow_are_no_fault(in_float32):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 30.0).expand([5]).to_event(1))
        pyro.deterministic("zero", (x - x.mean()).sum())
        pyro.deterministic("cancelled", (x + 1e4) - 1e4 - x)
        pyro.deterministic("huge", x.exp().exp())
        pyro.deterministic("undefined", x.log())
        pyro.deterministic("wave", (1e3 * x).sin())

    kernel = MHAARKernel(model)
    short(kernel, names=["zero", "cancelled", "huge", "undefined", "wave"], draws=200, warmup=100)
    assert "recorded" in kernel.explain()


def troubled(noisy=True):
    k = pyro.sample("k", dist.Categorical(torch.ones(3)))
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(x + k, 1.0), obs=Y[0])
    pyro.deterministic("noisy", x + torch.randn(()) if noisy else x)
    pyro.deterministic("complex", torch.complex(x, x))
    pyro.deterministic("ragged", x.expand(int(k) + 1))
    if k > 0:
        pyro.deterministic("part_1", x)
    else:
        pyro.deterministic("part_0", x)


def test_sites_that_cannot_be_kept_do_no_harm_unless_named():
    kernel = MHAARKernel(troubled)
    assert list(short(kernel, names=["x"], draws=2, warmup=0)) == ["x"] and "recorded" in kernel.explain()


@pytest.mark.parametrize(
    "name, says",
    [
        ("noisy", "'noisy', but the latent sites do not determine it.*randn.*`pyro.sample`"),
        ("complex", "'complex', which is complex"),
        ("ragged", "'ragged' changes shape"),
        ("part", "'part_.' comes and goes"),
        ("y", "names 'y', which is not a latent site, a deterministic site or the stem"),
    ],
)
def test_errors_name_the_site(name, says):
    with pytest.raises(ModelError, match=says):
        short(MHAARKernel(troubled), name == "noisy", names=[name])


def test_reversible_jump_pads_them():
    def model():
        k = pyro.sample("k", dist.Categorical(torch.ones(3)))
        parts = pyro.sample("parts", dist.Exponential(1.0).expand([int(k)]).to_event(1))
        pyro.sample("y", dist.Normal(pyro.deterministic("sum", parts.sum()), 1.0), obs=torch.tensor(0.5))
        pyro.deterministic("large", parts > 0.5)
        pyro.deterministic("any", k > 0)
        for i, part in enumerate(parts):
            pyro.deterministic(f"root_{i}", part.sqrt())

    draws = short(ReversibleJumpKernel(model), names=["k", "parts", "sum", "large", "any", "root"], draws=80)
    parts = draws["parts"]
    assert len(draws["k"].unique()) == 3 and torch.allclose(draws["sum"], parts.nansum(1))
    assert torch.equal(draws["large"], torch.where(parts.isnan(), -1, (parts > 0.5).long()))
    assert draws["any"].dtype == torch.bool and torch.equal(draws["any"], draws["k"] > 0)
    assert torch.allclose(draws["root_1"], parts[:, 1].sqrt(), equal_nan=True)


def test_a_checkpoint_resumes_and_notices_another_formula(tmp_path):
    unit = [1.0]

    def draws(count, **options):
        pyro.set_rng_seed(0)
        kernel = MHAARKernel(lambda: ponds(unit=unit[0]))
        return short(kernel, names=["total", "crowded"], runner=BatchedMCMC, draws=count, **options)

    draws(5, checkpoint=tmp_path / "run")
    resumed, unbroken = draws(15, checkpoint=tmp_path / "run"), draws(15)
    assert resumed.keys() == unbroken.keys() and all(torch.equal(resumed[n], unbroken[n]) for n in resumed)
    unit[0] = 2.0
    with pytest.raises(CheckpointError, match="the value at site 'total_0'.* has changed"):
        draws(20, checkpoint=tmp_path / "run")


@pytest.mark.slow
def test_an_executor_gives_the_same_draws():
    def draws(**options):
        pyro.set_rng_seed(0)
        return short(MHAARKernel(ponds), names=ALL, runner=BatchedMCMC, num_chains=2, num_groups=2, **options)

    with ProcessPoolExecutor(1, torch.multiprocessing.get_context("spawn")) as pool:
        there = draws(executor=pool)
    check_ponds(there)
    assert torch.equal(there["total_0"], draws()["total_0"])
