"""Batched torch on a pretend GPU: nothing is on the wrong device, and no step reads the host."""

import contextlib
import math
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from pretend import CPU, GPU, DeviceFault, pretend_gpu, without_gpu
from pyro.infer import MCMC
from runs import (
    DATA,
    KERNELS,
    RECORDED,
    WITH_BANDS,
    WITH_HMC,
    WITH_LEARNERS,
    Stop,
    assert_same_draws,
    banded,
    counts,
    coupled,
    large_counts,
    learnable,
    narrow_simulator,
    open_population,
    panel,
    sample,
    stop_at,
)

from pyro_mhaar import MHAARKernel, SlowPathWarning, _core, _samplers
from pyro_mhaar._batched import executors
from pyro_mhaar._core import acceptance, proposals
from pyro_mhaar._engine import engine
from pyro_mhaar._kernels import run
from pyro_mhaar._model import screening
from pyro_mhaar._samplers import laplace_series, spike_and_slab
from pyro_mhaar._samplers.griddy_gibbs import GriddyGibbs
from pyro_mhaar._samplers.metropolis import Metropolis
from pyro_mhaar._samplers.particle_filter import ParticleFilter

pytestmark = without_gpu
FOLDERS = [Path(each.__file__).parent for each in (_core, _samplers)]
# What each case must be seen to run on hollow tensors.
REACHES = {
    "no latents": {
        "metropolis.metropolis",
        "griddy_gibbs.griddy_gibbs",
        "proposals.propose",
        "acceptance.decide",
        "variates.normal",
    },
    "plate": {"mhaar_rb.mhaar_rb", "candidates.Stratified.__call__", "latents.FromPrior.given"},
    "labels": {"single_site.SingleSiteChanges.__call__", "candidates.Enumeration.__call__"},
    "modes": {"mixture_proposals.mode_jump", "mixture_proposals.independent", "mixture.Mixture.place"},
    "ties": {"null_space.NullSpaceSteps.__call__", "null_space.NullSpaceCandidates.__call__"},
    "series": {"trellis.Tree.draw", "log_sums.log_matmul", "latents.GaussMarkov.given", "base.forward"},
    "running sum": {"particle_filter.filtered", "smc.Filter.draw"},
    "algorithm 1": {"mhaar.mhaar", "refresh.refresh_only"},
    "prior": {"conditional_smc.ConditionalSMC.__call__", "trellis.Chain.draw"},
    "local": {"candidates.Local.__call__"},
    "some prior paths": {"mhaar_s.mhaar_s", "conditional_smc.ConditionalSMC.paths"},
    "gibbs": {"_gibbs.latent_random_walk"},
    "particle gibbs": {"_gibbs.redraw"},
    "annealing": {"_annealing.along_a_line"},
    "geometric annealing": {"_annealing.geometrically"},
    "pseudo-marginal": {"_pseudo_marginal.pseudo_marginal"},
    "learners": {
        "integrator.integrate",
        "hmc.hmc",
        "hamiltonian_target.Target.gradient",
        "marginal_density.over_candidates",
        "conjugate.conjugate_draw",
        "exponential_families.Gamma.draw",
        "spike_and_slab.Flips.__call__",
    },
    "bands": {
        "laplace_series.split_hmc_step",
        "band_algebra._factored",
        "bordered.BandedCholesky.up",
        "yeo_johnson.YeoJohnson.forward",
    },
    "summed counts": {"hamiltonian_target.Target.ended", "marginal_density.over_candidates"},
    "power series": {"power_series.PowerSeries.means", "power_series.PowerSeries.draw"},
    "chain of counts": {"probabilities.forward_backward"},
    "lineages": {"panel_filter.Lineages.__call__"},
    "sheet": {"abc_tolerance.abc_step", "tolerance_candidates._strata", "root_finding.roots"},
    "network": {"eliminated.Eliminated.draw", "junction_tree.JunctionTree.forward"},
    "coupled": {"local_gibbs.all_categories", "local_gibbs.window"},
    "many indicators": {"local_flips.local_flips"},
    "large counts": {"relaxed_hmc.relaxed_hmc", "rounding.rounded", "small_counts.LatticeSteps.propose"},
    "jump": {"multiple_jump.multiple_jump", "multiple_jump.annealed"},
}


@pytest.fixture(autouse=True)
def in_batched_torch(monkeypatch):
    monkeypatch.setattr(engine, "WORTH_COMPILING", math.inf)


def warmed_up(kernel, warmup=20):
    chains = kernel._start((torch.tensor(DATA, device=GPU),), {}, warmup, [{}, {}])
    for _ in range(warmup):
        chains.step()
    return chains


def step_hollow(gpu, chains):
    """One step, with every move of the plan in it, and those that warm-up could have added."""
    whole, problem = chains.state_dict(), chains.problem
    saved = whole["tuning"]
    saved["plan"] = [move | {"every": 1, "phase": 0} for move in saved["plan"]]
    if saved["plan"] and problem.groups and problem.blocks and saved["affine fits"][0]:
        carry = Metropolis(non_centred_groups=(0,), block=0)
        saved["plan"].append(carry.state_dict())
        saved["steps"][carry.key] = carry.first_steps(problem)._asdict()
    if saved["plan"] and problem.blocks:
        saved["plan"].append(GriddyGibbs(count=4).state_dict())
    assert chains.load_state_dict(whole)
    chains.step()
    read = chains.reader(list(chains.outputs))
    with gpu.hollow():
        assert all(result.is_meta for result in (*chains.step(), read()))


def jump_hollow(gpu, chains):
    """Sorting the chains by model reads the host. The jump and the moves within a model must not."""
    k, (_, point) = next(iter(chains.groups.items()))
    other = k + 1 if k == 0 else k - 1
    link, scales = chains.models.link(k, other, 0), chains.models.scales(max(k, other))
    with gpu.hollow():
        end, info = link.jump(point, int(other < k), scales)
        assert end.state.is_meta and info.accepted.is_meta
        assert chains.models.within(k).sweep(point.state, 0)[0].is_meta


def reached(gpu):
    ours = [code for code in gpu.callers if "pyro_mhaar" in code.co_filename]
    return {f"{Path(code.co_filename).stem}.{code.co_qualname}" for code in ours}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "modes")) for name in KERNELS]
)
@pytest.mark.quick_one_in(3)
def test_with_only_the_data_on_the_device_everything_follows(name):
    slow = pytest.warns(SlowPathWarning) if name == "slow path" else contextlib.nullcontext()
    with pretend_gpu() as gpu, slow:
        chains = warmed_up(KERNELS[name](), 100 if name == "modes" else 20)
        assert chains.reader(list(chains.outputs))().device == GPU
        if name in RECORDED:
            step_hollow(gpu, chains)
        elif name == "jump":
            jump_hollow(gpu, chains)
    assert REACHES.get(name, set()) <= reached(gpu)


@pytest.mark.slow
def test_moves_that_are_fitted_to_whole_states_follow_too():
    with pretend_gpu() as gpu:
        step_hollow(gpu, warmed_up(MHAARKernel(learnable, samplers=WITH_LEARNERS), 100))
    assert REACHES["learners"] <= reached(gpu)


@pytest.mark.slow
def test_a_banded_move_follows_too(monkeypatch):
    monkeypatch.setattr(laplace_series, "_MOST_RUNS", 1)
    with pretend_gpu() as gpu:
        step_hollow(gpu, warmed_up(MHAARKernel(banded, samplers=WITH_BANDS), 100))
    assert REACHES["bands"] <= reached(gpu)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["summed counts", "lineages", "sheet"])
def test_moves_for_counts_and_simulators_follow_too(name, monkeypatch):
    model = narrow_simulator if name == "sheet" else lambda y: panel(y, name == "lineages")
    kernel = MHAARKernel(model, samplers=WITH_HMC if name == "summed counts" else None)
    monkeypatch.setattr(ParticleFilter, "offers", classmethod(lambda *_: ()))
    with pretend_gpu() as gpu:
        step_hollow(gpu, warmed_up(kernel, 100 if name == "summed counts" else 20))
    assert REACHES[name] <= reached(gpu)


@pytest.mark.slow
@pytest.mark.parametrize("model", [counts, open_population])
def test_power_series_follow_too(model):
    with pretend_gpu() as gpu:
        step_hollow(gpu, warmed_up(MHAARKernel(model, samplers=WITH_HMC), 20))
    assert REACHES["power series"] <= reached(gpu)
    assert model is counts or REACHES["chain of counts"] <= reached(gpu)


def network(y):
    entry, waiting = pyro.sample("entry", dist.Beta(2.0, y.new_tensor(2.0))), torch.ones_like(y)
    with pyro.plate("rows", len(y)):
        for t in range(5):
            enters = pyro.sample(f"enters_{t}", dist.Bernoulli(entry * waiting))
            waiting = waiting * (1 - enters)
            pyro.sample(f"y_{t}", dist.Normal(waiting, 1.0), obs=y)


def many_indicators(y):
    x = 2 * torch.eye(70, device=y.device).roll(1, 0) + 0.01
    with pyro.plate("predictors", 70):
        on, beta = pyro.sample("on", dist.Bernoulli(0.5)), pyro.sample("beta", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(x @ (on * beta), 1.0), obs=y[0].expand(70))


@pytest.mark.slow
@pytest.mark.parametrize("model", [network, coupled, many_indicators, large_counts])
def test_moves_on_the_factor_graph_and_through_counts_follow_too(model, monkeypatch):
    monkeypatch.setattr(spike_and_slab, "_flips_locally", lambda *_: True)
    samplers = {large_counts: {"HMC through counts": True}, many_indicators: {"spike and slab": True}}
    with pretend_gpu() as gpu:
        step_hollow(gpu, warmed_up(MHAARKernel(model, samplers=samplers.get(model)), 20))
    assert REACHES[model.__name__.replace("_", " ")] <= reached(gpu)


def test_no_move_is_left_out():
    covered = {name.split(".")[0] for names in REACHES.values() for name in names}
    # The exchange move calls the user's simulator. NUTS must ask the device whether a trajectory has ended.
    assert {path.stem for folder in FOLDERS for path in folder.glob("*.py")} - covered == {
        "__init__",
        "exchange",
        "nuts",
    }


def test_a_model_may_keep_its_data_to_itself():
    with pretend_gpu() as gpu:
        y = torch.tensor(DATA, device=GPU)

        def model(_):
            vague = pyro.sample("vague", dist.ImproperUniform(dist.constraints.real, (), ()))
            with pyro.plate("units", len(y)), pyro.poutine.mask(mask=y > 0):
                z = pyro.sample("z", dist.Normal(vague.to(y), 1.0))
                pyro.sample("y", dist.Normal(z, 1.0), obs=y)

        chains = MHAARKernel(model, num_particles=4)._start((None,), {}, 2, [{}, {}])
        for _ in range(2):
            chains.step()
        step_hollow(gpu, chains)


@pytest.mark.parametrize(
    "module, name, planted, message",
    [
        (proposals, "normal", lambda like, *shape: torch.randn(shape), "mixed devices"),
        (proposals, "normal", lambda like, *shape: torch.randn(shape).to(like), "copy to the device"),
        (
            acceptance,
            "Info",
            lambda accepted, ratio: (accepted, ratio) if accepted.any() else None,
            "host read",
        ),
        (acceptance, "Info", lambda accepted, ratio: (accepted, ratio[accepted]), "host read"),
    ],
)
def test_a_planted_fault_is_caught(module, name, planted, message, monkeypatch):
    with pretend_gpu() as gpu:
        chains = warmed_up(KERNELS["no latents"](), 0)
        chains.step()
        monkeypatch.setattr(module, name, planted)
        with gpu.hollow(), pytest.raises(DeviceFault, match=message):
            chains.step()


@pytest.mark.parametrize("name", ["counts", pytest.param("jump", marks=pytest.mark.slow)])
@pytest.mark.parametrize("default", [CPU, GPU], ids=["only the data", "default device"])
def test_the_runner_saves_from_the_device_and_resumes_on_it(name, default, tmp_path):
    with pretend_gpu(), default if default == GPU else contextlib.nullcontext():
        options = {"draws": 3, "warmup": 0, "chains": 2, "data": torch.tensor(DATA, device=GPU)}
        with pytest.raises(Stop):
            sample(KERNELS[name](), checkpoint=tmp_path, hook_fn=stop_at("Sample", 0), **options)
        mcmc = sample(KERNELS[name](), checkpoint=tmp_path, **options)
        assert {draws.device for draws in mcmc.get_samples().values()} == {CPU}
        assert_same_draws(mcmc, sample(KERNELS[name](), **options))


def test_draws_leave_the_device_in_chunks(monkeypatch):
    monkeypatch.setattr(executors, "_TICK", math.inf)
    reads = []
    for draws in (25, 50):
        with pretend_gpu() as gpu:
            sample(KERNELS["no latents"](), draws, 0, data=torch.tensor(DATA, device=GPU))
        reads.append(gpu.host_reads)
    assert reads[0] == reads[1] > 0


def beyond_the_table(y):
    count = pyro.sample("count", dist.Poisson(1.5)).long()
    pyro.sample("y", dist.Normal(y.take(count), 1.0), obs=y[0])


def beyond_the_table_unrecorded(y):
    beyond_the_table(y + pyro.sample("shift", dist.Normal(0.0, 1.0)).item())


def written_beyond_the_table(y):
    count = pyro.sample("count", dist.Poisson(1.5)).long()
    pyro.sample("y", dist.Normal(y.index_add(0, count[None], y[:1]).sum(), 1.0), obs=y[0])


def negative_rate(y):
    pyro.sample("count", dist.Poisson(pyro.sample("rate", dist.Normal(0.0, 1.0))))


@pytest.mark.filterwarnings("ignore::pyro_mhaar.SlowPathWarning")
@pytest.mark.parametrize(
    "model",
    [
        beyond_the_table,
        beyond_the_table_unrecorded,
        written_beyond_the_table,
        pytest.param(negative_rate, marks=pytest.mark.slow),
    ],
)
def test_a_bad_index_or_rate_never_reaches_the_device(model, monkeypatch):
    with pretend_gpu():
        assert warmed_up(MHAARKernel(model), 30).state.isfinite().all()
    monkeypatch.setattr(screening, "_CHECKS", {})
    pyro.set_rng_seed(0)
    with pretend_gpu(), pytest.raises(DeviceFault, match="device-side assert"):
        warmed_up(MHAARKernel(model), 30)


def test_pyros_own_runner_does_not_wait_for_the_device_at_each_draw(monkeypatch):
    monkeypatch.setattr(run, "_LOOK_EVERY", 1e9)
    monkeypatch.setattr(run, "_LOOK_AT_GPU", 1e9)
    reads = []
    for draws in (25, 50):
        with pretend_gpu() as gpu:
            MCMC(KERNELS["no latents"](), draws, 0, disable_progbar=True).run(torch.tensor(DATA, device=GPU))
        reads.append(gpu.host_reads)
    assert reads[0] == reads[1]
