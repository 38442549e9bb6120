"""What users stored with an earlier release opens, whole, and the run can go on.

If one of these fails, teach the code to read the old files. Do not make them anew.
"""

import io
import pickle
import shutil
from pathlib import Path

import pyro
import pytest
import torch
from data import make_checkpoint, make_checkpoint_kernels, make_checkpoint_moves, make_pickles
from runs import assert_same_draws

import pyro_mhaar
from pyro_mhaar import baselines, to_arviz

DATA = make_checkpoint.FOLDER.parent
pytestmark = pytest.mark.filterwarnings("ignore::pyro_mhaar.MixingWarning", "ignore:.*warmed up again")


@pytest.mark.parametrize("name", make_checkpoint.RUNS)
def test_a_checkpoint_of_format_1_still_opens_and_carries_on(name, tmp_path):
    path = Path(shutil.copytree(make_checkpoint.FOLDER / name, tmp_path / name))
    stored = [torch.load(file, weights_only=True)[0]["values"] for file in sorted(path.glob("draws-*.pt"))]
    mcmc = make_checkpoint.run(name, 60, path)
    draws = mcmc.get_samples(group_by_chain=True)
    flat = torch.cat([draws[site].reshape(2, 60, -1).double() for site in sorted(draws)], -1).transpose(0, 1)
    assert sum(map(len, stored)) == make_checkpoint.RUNS[name].draws
    for part, expected in zip(flat.split([*map(len, stored), 60 - sum(map(len, stored))]), stored):
        torch.testing.assert_close(part, expected, rtol=0, atol=0, equal_nan=True)
    assert len(flat[20:].nan_to_num().unique(dim=0)) > 20
    assert_same_draws(make_checkpoint.run(name, 60, path), mcmc)


@pytest.mark.parametrize(
    "path", sorted(DATA.glob("checkpoint-*-kernels/*")), ids=lambda path: f"{path.parent.name}/{path.name}"
)
@pytest.mark.quick_one_in(4)
def test_every_kind_of_move_resumes(path, tmp_path):
    resumed = [
        make_checkpoint_kernels.run(path.name, 30, shutil.copytree(path, tmp_path / str(i))) for i in (0, 1)
    ]
    assert_same_draws(*resumed)
    assert resumed[0].get_samples().get("delay", torch.zeros(1)).max() <= 1
    draws = resumed[0].get_samples()
    assert (
        len(torch.cat([x.reshape(60, -1).double() for x in draws.values()], 1).nan_to_num().unique(dim=0))
        > 10
    )
    assert_same_draws(make_checkpoint_kernels.run(path.name, 30, tmp_path / "0"), resumed[0])


@pytest.mark.parametrize(
    "path", sorted(DATA.glob("checkpoint-*-moves/*")), ids=lambda path: f"{path.parent.name}/{path.name}"
)
def test_a_run_with_a_fitted_move_keeps_its_draws_and_goes_on(path, tmp_path):
    assert make_checkpoint_moves.RUNS[path.name].kinds <= make_checkpoint_moves.kinds_in(path)
    (stored,) = [torch.load(file, weights_only=True)[0]["values"] for file in path.glob("draws-*.pt")]
    mcmc = make_checkpoint_moves.run(path.name, 40, shutil.copytree(path, tmp_path / "run"))
    draws = mcmc.get_samples(group_by_chain=True)
    flat = torch.cat([draws[site].reshape(2, 40, -1).double() for site in sorted(draws)], -1).transpose(0, 1)
    assert len(stored) == make_checkpoint_moves.DRAWS and torch.equal(flat[: len(stored)], stored)
    (chunk,) = [torch.load(file, weights_only=True)[0] for file in path.glob("draws-*.pt")]
    could = bool({"HMC", "Laplace series"} & make_checkpoint_moves.RUNS[path.name].kinds)
    if could:
        assert torch.equal(mcmc._diverging()[:, : len(stored)].T, chunk["log_ratio"] < -1000)
    assert flat.isfinite().all() and len(flat[len(stored) :].unique(dim=0)) > 10


@pytest.mark.parametrize(
    "path", sorted(DATA.glob("pickles-*/*.pickle")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_a_pickled_run_gives_its_draws_and_runs_again(path, capsys):
    mcmc, expected = pickle.loads(path.read_bytes()), torch.load(path.parent / "draws.pt")[path.stem]
    draws = {name: value.as_subclass(torch.Tensor) for name, value in mcmc.get_samples().items()}
    torch.testing.assert_close(draws, expected, rtol=0, atol=0, equal_nan=True)
    if "shift" in expected:  # it has integer draws
        mcmc.summary()
        assert "label_23" in capsys.readouterr().out
    assert "has not run" not in mcmc.kernel.explain()
    assert to_arviz(mcmc).posterior.sizes["draw"] == make_pickles.DRAWS
    assert pyro_mhaar.summary(mcmc).keys() >= expected.keys()
    mcmc.run(torch.tensor([2.0, 1.0, 3.0]))
    assert mcmc.get_samples().keys() == expected.keys()


@pytest.mark.parametrize("name", [*make_pickles.kernels(), "batched"])
def test_a_pickle_names_nothing_that_may_move(name):
    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    kernel, named = make_pickles.kernels()["default" if name == "batched" else name], set()
    mcmc = (pyro_mhaar.BatchedMCMC if name == "batched" else pyro.infer.MCMC)(
        kernel, 5, 5, disable_progbar=True
    )
    mcmc.run(torch.tensor([2.0, 1.0, 3.0]))
    loaded = Noting(io.BytesIO(pickle.dumps(mcmc))).load()
    public = {(each.__name__, name) for each in (pyro_mhaar, baselines) for name in each.__all__}
    assert {each for each in named if "mhaar" in each[0]} - public == {("pyro_mhaar._pickling", "restore")}
    assert loaded.kernel._options == kernel._options
    assert to_arviz(loaded).sample_stats.equals(to_arviz(mcmc).sample_stats)
