"""The examples of unknown size and of unknown constants."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import torch
from checks import LEVEL, p_value

from pyro_mhaar import ReversibleJumpKernel

#: P(k | y) for k = 1 to 7, by dynamic programming on 8,000 grid points.
COAL = [0.057, 0.245, 0.290, 0.229, 0.116, 0.044, 0.014]


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    return pytest.importorskip


def assert_exact(draws, outcomes, log_weights):
    """Outcomes of equal weight share a cell."""
    weight_of = dict(zip([outcome.cpu().numpy().tobytes() for outcome in outcomes], log_weights.tolist()))
    levels, counts = np.unique(np.round(list(weight_of.values()), 9), return_counts=True)
    cells = np.searchsorted(levels, np.round([weight_of[draw.cpu().numpy().tobytes()] for draw in draws], 9))
    assert p_value(cells, counts * np.exp(levels)) > LEVEL


def test_ising_draws_are_exact(load):
    ising = load("examples.ising")
    fields = torch.tensor(list(itertools.product([-1.0, 1.0], repeat=9))).reshape(-1, 3, 3)
    assert_exact(ising.simulate(0.44, 3, (20_000,)), fields, 0.44 * ising.agreement(fields))


@pytest.mark.parametrize("ties, evenness", [(-2.0, 3.0), (0.5, -2.0)])
def test_gibbs_runs_approach_the_random_graph_law(load, ties, evenness):
    florentine = load("examples.florentine")
    graphs = torch.zeros(64, 4, 4)
    graphs[:, *torch.triu_indices(4, 4, 1)] = torch.tensor(list(itertools.product([0.0, 1.0], repeat=6)))
    graphs = graphs + graphs.mT
    draws = florentine.simulate(ties, evenness, graphs[0], 20, (20_000,))
    assert_exact(draws, graphs, florentine.log_density(graphs, ties, evenness))


@pytest.mark.parametrize(
    "name, site, low, high", [("ising", "coupling", 0.1, 0.44), ("florentine", "ties", -3, -1)]
)
def test_exchange_examples_run(load, name, site, low, high):
    assert low < load(f"examples.{name}").main(["--quick"])[site].mean() < high


def test_coal_runs_and_plots(load, tmp_path):
    chances = load("examples.coal").main(["--quick", "--figure", str(tmp_path / "coal.png")])
    assert 0 not in chances and (tmp_path / "coal.png").stat().st_size > 5000


def test_the_coal_split_passes_the_checks_and_is_recorded(load):
    coal = load("examples.coal")
    explanation = ReversibleJumpKernel(coal.model, jumps=coal.SPLIT_AND_MERGE).explain(coal.load_dates())
    assert "your own jump" in explanation and "slow" not in explanation


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--split"]])
def test_coal_gives_the_exact_probabilities(load, tmp_path, flags):
    chances = load("examples.coal").main([*flags, "--figure", str(tmp_path / "coal.png")])
    np.testing.assert_allclose([chances[k] for k in range(1, 8)], COAL, atol=0.02)


@pytest.mark.filterwarnings("ignore::pyro_mhaar.MixingWarning")
def test_the_averaging_benchmark_prints_a_row_for_each_case(load, capsys):
    load("benchmarks.averaging").main(["--quick", "--counts", "4"])
    rows = [row.split(" | ") for row in capsys.readouterr().out.splitlines()[2:]]
    assert [row[0] for row in rows] == ["| exchange", "| jump"]
    assert all(0 < float(row[2]) < 1 and float(row[4]) > 0 for row in rows)
