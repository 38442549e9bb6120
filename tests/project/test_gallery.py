"""The gallery, and the race on its models."""

import importlib
import json
import shutil
import warnings
from dataclasses import asdict

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from checks import SIGMAS

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version on import
    importlib.import_module("arviz")

from benchmarks.cases import FIELD
from benchmarks.field import __main__ as race
from benchmarks.field.scores import Run, duels, gaps, score
from benchmarks.job import Chain, Job
from benchmarks.plan import OURS
from benchmarks.samplers import jags


def run_script(case, folder, **options):
    torch.set_default_dtype(torch.float32)
    plt.switch_backend("agg")
    mcmc = FIELD[case].module().main(figure=folder / "plot.png", **options)
    plt.close()
    assert (folder / "plot.png").stat().st_size > 5000
    return {name: mcmc.get_samples()[name].double().cpu().numpy() for name in FIELD[case].parameters}


def scored(sampler, draws, case="occupancy"):
    return score(Job(case, sampler, "", 0, 0), Chain(draws, 1.0, 1.0, cpu_seconds=2.0))


def test_a_script_runs_and_plots(tmp_path):
    assert 0.3 < run_script("occupancy", tmp_path, draws=200)["detection"].mean() < 0.55


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("jags"), reason="JAGS is not installed")
@pytest.mark.parametrize("case", FIELD)
def test_each_script_agrees_with_jags(case, tmp_path):
    ours = scored(OURS, run_script(case, tmp_path), case)
    job = Job(case, "JAGS", "jags", 4000, 100_000 if case == "cholera" else 20_000)
    theirs = scored("JAGS", jags.run(job, FIELD[case].load()).draws, case)
    assert gaps(ours, [theirs])["JAGS"] < SIGMAS


def test_the_race_tells_a_wrong_posterior_from_a_right_one():
    noise = np.random.default_rng(0).normal(size=(4, 2000, 2))
    draws = {OURS: noise[0], "right": noise[1], "shifted": noise[2] + [0, 0.3], "wide": noise[3] * [1.3, 1]}
    runs = [scored(name, {"x": x}) for name, x in (draws | {"stuck": np.ones((2000, 2))}).items()]
    differs = {name: gap > SIGMAS for name, gap in gaps(runs[0], runs).items()}
    assert differs == {"right": False, "shifted": True, "wide": True}
    assert runs[0].rate == pytest.approx(1000, rel=0.2) and runs[-1].rate == 0


def test_the_race_is_redrawn_against_the_best_median(tmp_path):
    sizes = {OURS: [400, 500, 600], "lucky": [100, 200, 9000], "steady": [900, 1000, 1100]}
    runs = [
        Run("cholera", name, seed, ess=ess, cpu_seconds=2.0, moments={"mean of x": [0.0, 0.1]})
        for name, seeds in sizes.items()
        for seed, ess in enumerate(seeds)
    ]
    assert [(duel.ours, duel.rival, duel.theirs) for duel in duels(runs)] == [(250, "steady", 500)]
    runs.append(Run("cholera", "broken", 0, failure="crashed"))
    (tmp_path / "saved.json").write_text(json.dumps({"hardware": "", "runs": list(map(asdict, runs))}))
    assert race.main(["--redraw", str(tmp_path / "saved.json"), "--output", str(tmp_path / "race")]) == 1
    table, chart = (tmp_path / "race.md").read_text(), (tmp_path / "race.svg").read_text()
    assert "| epidemic | 250 | steady | 500 | 0.5 |" in table and "FAILED on 1 of 1: crashed" in table
    assert "steady" in chart and "lucky" not in chart
