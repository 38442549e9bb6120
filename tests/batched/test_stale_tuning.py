"""A stored tuning is a cache. Without it a run warms up again, says so, and goes on from where it was."""

import shutil

import pytest
import torch
from checks import assert_moments
from runs import DATA, KERNELS, Stop, assert_same_draws, sample, stop_at

from pyro_mhaar._batched import checkpoint, group
from pyro_mhaar._problem import stored_tuning


def removed_kind(tuning):
    tuning["plan"][0]["kind"] = "a move of another release"


def added_field(tuning):
    tuning["plan"][0]["colour"] = 3


def other_structure(tuning):
    tuning["structure"]["groups"] = []


def other_version(tuning):
    tuning["version"] = stored_tuning._VERSION + 1


def spoil(path, change):
    with checkpoint.Checkpoint(path) as stored:
        (states,) = stored.read("state")
        for state in states:
            change(state["chains"]["tuning"])
        stored.save(state=states)


def again():
    return pytest.warns(UserWarning, match="warmed up again")


@pytest.mark.parametrize(
    "name, change",
    [("plate", change) for change in (removed_kind, added_field, other_structure)]
    + [(name, other_version) for name in ("running sum", "jump", "pseudo-marginal", "exchange", "slow path")],
)
@pytest.mark.quick_one_in(3)
def test_the_draws_are_kept_and_the_chains_go_on_from_their_last(name, change, tmp_path, monkeypatch):
    first = sample(KERNELS[name](), draws=5, checkpoint=tmp_path / "run").get_samples(group_by_chain=True)
    spoil(tmp_path / "run", change)
    shutil.copytree(tmp_path / "run", tmp_path / "copy")
    warm_up, starts = group.ChainGroup._warm_up_again, []
    monkeypatch.setattr(
        group.ChainGroup, "_warm_up_again", lambda g: [warm_up(g), starts.append(g.current())][0]
    )
    with again():
        resumed = sample(KERNELS[name](), draws=12, checkpoint=tmp_path / "run")
    draws = resumed.get_samples(group_by_chain=True)
    torch.testing.assert_close(
        {site: x[:, :5] for site, x in draws.items()}, first, rtol=0, atol=0, equal_nan=True
    )
    last = torch.cat([first[site][:, -1].reshape(3, -1).double() for site in sorted(first)], 1)
    torch.testing.assert_close(starts[0].cpu(), last, equal_nan=True)
    with again():
        assert_same_draws(sample(KERNELS[name](), draws=12, checkpoint=tmp_path / "copy", seed=5), resumed)
    # The new tuning has been stored, so there is no further warning.
    assert len(sample(KERNELS[name](), draws=15, checkpoint=tmp_path / "run").get_samples()[min(first)]) == 45


@pytest.mark.parametrize("stage, step", [("Warmup", 70), ("Sample", 3)])
def test_the_new_tuning_is_as_good_as_the_old(stage, step, tmp_path):
    options = {"draws": 300, "warmup": 150, "chains": 4, "checkpoint": tmp_path}
    with pytest.raises(Stop):
        sample(KERNELS["no latents"](), hook_fn=stop_at(stage, step), **options)
    spoil(tmp_path, other_version)
    with again():
        draws = sample(KERNELS["no latents"](), **options).get_samples(group_by_chain=True)["mu"]
    assert_moments(draws, sum(DATA) / 5, 5**-0.5)


def test_a_finished_run_is_not_warmed_up(tmp_path):
    finished = sample(KERNELS["plate"](), draws=30, checkpoint=tmp_path)
    spoil(tmp_path, removed_kind)
    opened = sample(KERNELS["plate"](), draws=30, checkpoint=tmp_path)
    assert_same_draws(opened, finished)
    assert "moves are not known" in opened.kernel.explain()
