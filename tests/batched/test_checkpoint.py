"""Checkpoints: extended, refused, damaged, and on a full disk."""

import errno
import hashlib
import json
import os

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pyro.infer.autoguide import init_to_value
from runs import DATA, Stop, assert_same_draws, conjugate, plate, sample, stop_at, varying

from pyro_mhaar import BatchedMCMC, CheckpointError, MHAARKernel, MHAARRBKernel, ReversibleJumpKernel
from pyro_mhaar._batched import checkpoint, group, probes
from pyro_mhaar._batched.identity import describe


def simple(draws=12, **options):
    return sample(MHAARKernel(conjugate), draws, **options)


def contents(path):
    return {file.name: file.read_bytes() for file in path.iterdir()}


def assert_refused(path, message, run=simple):
    before = contents(path)
    with pytest.raises(CheckpointError, match=message):
        run(checkpoint=path)
    assert contents(path) == before


@pytest.fixture
def saved(tmp_path):
    """A finished run whose draws are in two files."""
    simple(5, checkpoint=tmp_path / "run")
    simple(8, checkpoint=tmp_path / "run")
    return tmp_path / "run"


def test_more_draws_extend_a_run_and_leave_its_files_alone(saved):
    before = contents(saved)
    assert_same_draws(simple(12, checkpoint=saved, seed=5), simple(12))
    after = contents(saved)
    assert {name for name in before if before[name] != after.get(name)} == {
        "manifest.json",
        "state-000003.pt",
    }
    assert len(torch.load(saved / "draws-000004.pt", weights_only=True)[0]["values"]) == 4


@pytest.mark.parametrize("draws", [3, 8])
def test_a_finished_run_is_read_and_not_sampled_again(saved, draws):
    before = contents(saved)
    assert_same_draws(simple(draws, checkpoint=saved, hook_fn=pytest.fail), simple(draws))
    assert contents(saved) == before


def test_defaults_come_from_the_checkpoint(tmp_path):
    simple(6, warmup=None, num_groups=2, thinning=2, checkpoint=tmp_path)
    extended = simple(9, warmup=None, thinning=2, checkpoint=tmp_path)
    assert_same_draws(extended, simple(9, warmup=6, num_groups=2, thinning=2))


def test_groups_can_stop_at_different_steps_and_between_kept_draws(tmp_path):
    options = {"num_groups": 3, "thinning": 3}
    for stop in stop_at("Warmup [1]", 0), stop_at("Sample [1]", 4):
        with pytest.raises(Stop):
            simple(checkpoint=tmp_path, hook_fn=stop, **options)
    assert_same_draws(simple(checkpoint=tmp_path, **options), simple(**options))


def test_the_draws_would_differ_if_the_random_state_were_lost(saved, monkeypatch):
    expected, load = simple(), group.ChainGroup.load_state_dict
    monkeypatch.setattr(
        group.ChainGroup, "load_state_dict", lambda g, state: load(g, state | {"random": g._random})
    )
    with pytest.raises(AssertionError):
        assert_same_draws(simple(checkpoint=saved), expected)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"chains": 4}, "`num_chains` was 3 and is now 4"),
        ({"warmup": 21}, "`warmup_steps` was 20 and is now 21"),
        ({"thinning": 2}, "`thinning` was 1 and is now 2"),
        ({"num_groups": 2}, "`num_groups` was 1 and is now 2"),
        ({"save_params": ["mu"]}, "`save_params` was None"),
        ({"initial_params": {"mu": torch.zeros(3)}}, "`initial_params` was None"),
        ({"data": (*DATA[:3], 2.000001)}, "argument `y` was"),
        ({"kernel": MHAARKernel(conjugate, step_size=0.5)}, "`step_size` was None and is now 0.5"),
        ({"kernel": MHAARKernel(conjugate, init_strategy=init_to_value(values={}))}, "`init_strategy` was"),
        ({"kernel": MHAARRBKernel(plate)}, "`kernel` was MHAARKernel and is now MHAARRBKernel"),
        ({"kernel": MHAARKernel(plate)}, "site 'z' was absent"),
    ],
)
def test_another_run_is_refused_with_the_difference_named(saved, change, message):
    assert_refused(
        saved, message, lambda **path: sample(**{"kernel": MHAARKernel(conjugate)} | change | path)
    )


def regression(scale=1.0, covariate=0.5, observed=1.0, law=dist.Normal):
    def model(_):
        slope = pyro.sample("slope", dist.Normal(0.0, scale))
        x, y = torch.ones(2, 1000)
        x[7], y[9] = covariate, observed
        pyro.sample("y", law(slope * x, 1.0).to_event(1), obs=y)

    return lambda **path: sample(MHAARKernel(model), 2, 0, **path)


@pytest.mark.parametrize(
    "change, site",
    [
        ({"scale": 1.01}, "slope"),
        ({"covariate": 0.501}, "y"),
        ({"observed": 1.001}, "y"),
        ({"law": dist.Laplace}, "y"),
    ],
)
def test_a_change_inside_the_model_is_refused(tmp_path, change, site):
    regression()(checkpoint=tmp_path)
    regression()(checkpoint=tmp_path)
    assert_refused(tmp_path, f"density at site '{site}' has changed", regression(**change))


def test_another_machine_may_round_differently_but_not_change_the_model(tmp_path, monkeypatch):
    regression()(checkpoint=tmp_path)
    assert_refused(tmp_path, "density at site 'y'", regression(observed=1 + 1e-7))
    monkeypatch.setattr(probes, "_machine", lambda group: "another")
    regression(observed=1 + 1e-7)(checkpoint=tmp_path)
    assert_refused(tmp_path, "density at site 'y'", regression(observed=1.001))


def test_the_same_density_with_sites_in_another_order_is_refused(tmp_path):
    def written(names, read=lambda value: value):
        def model(_):
            for name in names:
                read(pyro.sample(name, dist.Normal(0.0, 1.0)))

        return lambda **path: sample(MHAARKernel(model), 2, 0, **path)

    written("ab")(checkpoint=tmp_path)
    assert_refused(tmp_path, "the order 'a', 'b'", written("ba"))


def test_a_run_goes_on_if_the_same_model_now_takes_another_path(tmp_path):
    def unrecorded(y):
        plate(y)
        float(pyro.sample("extra", dist.Normal(0.0, 1.0)))

    def recorded(y):
        plate(y)
        pyro.sample("extra", dist.Normal(0.0, 1.0))

    first = sample(MHAARKernel(recorded), 10, 60, checkpoint=tmp_path).get_samples(group_by_chain=True)
    with pytest.warns(UserWarning, match="warmed up again"):
        longer = sample(MHAARKernel(unrecorded), 40, 60, checkpoint=tmp_path)
    draws = longer.get_samples(group_by_chain=True)
    assert all(torch.equal(draws[name][:, :10], values) for name, values in first.items())
    assert "slow path" in longer.kernel.explain() and len(draws["mu"][:, 10:].unique()) > 6


def test_a_kernels_own_options_count(tmp_path):
    def jumping(steps):
        return lambda **path: sample(ReversibleJumpKernel(varying, annealing_steps=steps), 1, 0, **path)

    jumping(0)(checkpoint=tmp_path)
    assert_refused(tmp_path, "`annealing_steps` was 0 and is now 1", jumping(1))


def test_descriptions_follow_content_and_not_identity():
    def values():
        long = list(range(200))
        tensors = [
            torch.zeros(2),
            torch.zeros(1, 2),
            torch.zeros(2).long(),
            torch.tensor(True),
            torch.zeros(0),
        ]
        return [
            *tensors,
            np.zeros(2),
            np.array(["a", None]),
            {"a": 1},
            {"a": 2},
            long,
            [*long, 0],
            "1",
            1,
            object(),
        ]

    assert list(map(describe, values())) == list(map(describe, values()))
    assert len(set(map(describe, values()))) == len(values())
    assert describe(torch.ones(1).expand(3)) == describe(torch.ones(6)[::2])


@pytest.mark.parametrize("name", ["manifest.json", "run-000001.pt", "state-000003.pt", "draws-000002.pt"])
def test_a_missing_or_cut_file_is_reported_and_nothing_is_overwritten(saved, name):
    file = saved / name
    file.write_bytes(file.read_bytes()[:-40])
    assert_refused(saved, f"damaged: {name}")
    file.unlink()
    assert_refused(saved, f"damaged: {name}")


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.data())
def test_one_wrong_bit_is_refused_or_harmless(saved, data):
    before = contents(saved)
    name = data.draw(st.sampled_from(sorted(set(before) - {"lock"})))
    damaged = bytearray(before[name])
    damaged[data.draw(st.integers(0, len(damaged) - 1))] ^= 1 << data.draw(st.integers(0, 7))
    expected = simple(8, checkpoint=saved)
    (saved / name).write_bytes(damaged)
    try:
        assert_same_draws(simple(8, checkpoint=saved), expected)
        assert name == "manifest.json"
    except CheckpointError:
        assert contents(saved) == before | {name: damaged}
    finally:
        (saved / name).write_bytes(before[name])


def edit_manifest(path, edit):
    manifest = json.loads((path / "manifest.json").read_text())
    edit(manifest)
    (path / "manifest.json").write_text(json.dumps(manifest))


@pytest.mark.parametrize(
    "edit, message",
    [
        (lambda manifest: manifest.update(version=99), "version 99.*Upgrade"),
        (lambda manifest: manifest.update(saves=1), "does not list the files"),
        (lambda manifest: manifest["files"].pop("draws-000002.pt"), "draws are missing"),
        (lambda manifest: manifest["files"].update({"draws/../x.pt": ""}), "cannot be read"),
    ],
)
def test_a_manifest_that_does_not_fit_is_refused(saved, edit, message):
    edit_manifest(saved, edit)
    assert_refused(saved, message)


def test_loading_runs_no_code(saved, tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    data = checkpoint.encode(Payload())
    (saved / "state-000003.pt").write_bytes(data)
    edit_manifest(saved, lambda m: m["files"].update({"state-000003.pt": hashlib.sha256(data).hexdigest()}))
    assert_refused(saved, "more than tensors")
    assert not (tmp_path / "ran").exists()


def test_a_path_that_holds_something_else_is_left_alone(tmp_path):
    (tmp_path / "notes").write_text("mine")
    assert_refused(tmp_path, "is not a checkpoint")
    assert_refused(
        tmp_path, "is not a checkpoint", lambda checkpoint: simple(checkpoint=checkpoint / "notes")
    )
    assert_refused(
        tmp_path, "cannot be opened", lambda checkpoint: simple(checkpoint=checkpoint / "notes/run")
    )


@pytest.mark.parametrize("fails_at", ["state", "draws", "manifest"])
def test_a_full_disk_leaves_the_last_good_checkpoint(saved, monkeypatch, fails_at):
    write = checkpoint._write

    def fill(path, data):
        write(path, data[:100] if path.name.startswith(fails_at) else data)
        if path.name.startswith(fails_at):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    mcmc = BatchedMCMC(MHAARKernel(conjugate), 12, 20, 3, checkpoint=saved, disable_progbar=True)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "_write", fill)
        assert_refused(saved, "cannot be written: No space left", lambda **_: mcmc.run(torch.tensor(DATA)))
    assert_same_draws(mcmc, simple())
    assert_same_draws(simple(checkpoint=saved), mcmc)
