"""What a process that makes many fits needs: memory back, results that reload, and sites of any size."""

import copy
import gc
import io
import pickle
import weakref

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS
from runs import DATA, KERNELS, Stop, labels, plate, stop_at

from pyro_mhaar import BatchedMCMC, MHAARKernel, ModelError, to_arviz

pytestmark = pytest.mark.filterwarnings("ignore::pyro_mhaar.MixingWarning")
RUNNERS = pytest.mark.parametrize("runner", [MCMC, BatchedMCMC])


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


def data_of_a_dropped_fit(runner, kernel, **options):
    """A weak reference to the memory, which views of the data keep alive too."""
    data = torch.tensor(DATA)
    try:
        runner(kernel, 3, 3, disable_progbar=True, **options).run(data)
    except Stop:
        pass
    return weakref.ref(data.untyped_storage())


@RUNNERS
@pytest.mark.parametrize("name", ["plate", "guide", "jump"])
def test_a_dropped_fit_lets_go_of_its_data(runner, name, no_collector):
    assert data_of_a_dropped_fit(runner, KERNELS[name](jit_compile=True))() is None


@RUNNERS
def test_a_fit_that_was_broken_off_is_freed_by_the_next(runner, no_collector):
    data = data_of_a_dropped_fit(runner, MHAARKernel(plate, jit_compile=True), hook_fn=stop_at("Sample", 1))
    MHAARKernel(plate).setup(0, torch.tensor(DATA))
    assert data() is None


def through_torch(mcmc):
    torch.save(mcmc, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def pickled(mcmc):
    return pickle.loads(pickle.dumps(mcmc))


@RUNNERS
def test_a_reloaded_run_gives_the_same_summary(runner, capsys):
    mcmc = runner(MHAARKernel(labels), 20, 5, disable_progbar=True)
    mcmc.run(torch.tensor(DATA))
    mcmc.summary()
    expected = capsys.readouterr().out
    for reload in (pickled, copy.deepcopy, through_torch):
        (again := reload(mcmc)).summary()
        assert capsys.readouterr().out == expected and "label[3]" in expected
        assert again.get_samples()["label"].mean() == mcmc.get_samples()["label"].mean()
    torch.save(again.get_samples(), file := io.BytesIO())
    assert torch.load(io.BytesIO(file.getvalue()), weights_only=True)["label"].dtype == torch.long


def test_runs_of_other_kernels_reload_as_they_are():
    mcmc = MCMC(NUTS(plate), 2)
    mcmc._samples = {"label": torch.zeros(1, 2, dtype=torch.long)}
    assert type(pickled(mcmc).get_samples()["label"]) is torch.Tensor


def empty_sites(y):
    mu = pyro.sample("mu", dist.Normal(1.0, 2.0))
    effects = pyro.sample("effects", dist.Normal(mu, 1.0).expand([len(y), 3]).to_event(2))
    counts = pyro.sample("counts", dist.Poisson(mu.exp()).expand([len(y)]).to_event(1))
    label = pyro.sample("label", dist.Categorical(torch.ones(len(y), 2)).to_event(1))
    pyro.sample("none", dist.Normal(effects.sum(-1) + counts + label, 1.0).to_event(1), obs=y)
    pyro.sample("one", dist.Normal(mu + effects.sum(), 2.0), obs=torch.tensor(3.0))


@pytest.mark.parametrize("runner, native", [(MCMC, False), (BatchedMCMC, True)])
def test_sites_may_be_empty(runner, native, tmp_path, capsys):
    for draws in (600,) if runner is MCMC else (10, 600):
        options = {} if runner is MCMC else {"checkpoint": tmp_path}
        mcmc = runner(
            MHAARKernel(empty_sites, jit_compile=native), draws, 100, disable_progbar=True, **options
        )
        mcmc.run(torch.zeros(0))
    for each in (mcmc, copy.deepcopy(mcmc)):
        samples = each.get_samples()
        assert samples["effects"].shape == (600, 0, 3) and samples["label"].dtype == torch.long
        assert each.get_samples(7)["counts"].shape == (7, 0)
        assert (
            each.diagnostics()["effects"]["r_hat"].shape
            == each.diagnostics()["effects"]["n_eff"].shape
            == (0, 3)
        )
        each.summary()
        assert "mu" in (table := capsys.readouterr().out) and "effects" not in table
    assert abs(samples["mu"].mean() - 2) < 0.3 and abs(samples["mu"].std() - 2**0.5) < 0.25
    assert to_arviz(mcmc, log_likelihood=True).posterior["effects"].shape == (1, 600, 0, 3)


def test_a_model_with_only_empty_sites_is_refused():
    kernel = MHAARKernel(lambda: pyro.sample("x", dist.Normal(torch.zeros(0), 1.0).to_event(1)))
    with pytest.raises(ModelError, match="nothing to sample"):
        kernel.setup(0)


def test_explain_does_not_take_a_fault_of_the_model_for_a_want_of_arguments():
    assert "has not run" in MHAARKernel(plate).explain()
    with pytest.raises(TypeError, match="has no len"):
        MHAARKernel(lambda: len(pyro.sample("x", dist.Normal(0.0, 1.0)).dtype)).explain()
