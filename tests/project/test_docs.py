"""The manual, the notebooks and the README's example run, and the tree keeps its shape."""

import doctest
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import nbclient
import nbformat
import numpy as np
import pytest
import torch
from checks import assert_moments, moments, run
from pyro.infer import NUTS
from scipy import special, stats

import pyro_mhaar
from examples import absences
from pyro_mhaar._samplers.base import KINDS

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if BLOCK.search(page.read_text())]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
@pytest.mark.quick_one_in(2)
def test_code_in_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.set_default_dtype(torch.float32)
    namespace = {"__name__": "__main__"}
    with mock.patch.dict(KINDS):  # a page may declare a kind of move
        for block in BLOCK.findall(page.read_text()):
            exec(compile(block, str(page), "exec"), namespace)


def test_readme_opens_with_a_model_that_runs_as_pasted(capsys):
    torch.set_default_dtype(torch.float32)
    exec(BLOCK.findall((ROOT / "README.md").read_text())[0], {})
    assert re.search(r"^total +\d", capsys.readouterr().out, re.MULTILINE)


def test_docstring_example():
    result = doctest.testmod(pyro_mhaar)
    assert result.attempted and not result.failed


def test_manual_builds_without_warnings(tmp_path):
    subprocess.run([sys.executable, "-m", "sphinx", "-qW", ROOT / "docs", tmp_path], check=True, cwd=ROOT)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore")
def test_notebook_runs_and_is_stored_with_its_plots(path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    notebook = nbformat.read(path, 4)
    assert any(
        "image/png" in out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])
    )
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": path.parent}}).execute()


def test_readme_example_is_right_and_beyond_nuts(capsys):
    draws = absences.main(draws=2000).get_samples()
    assert "recorded and batched" in capsys.readouterr().out
    days, repeats = np.unique(absences.load().cpu().numpy(), return_counts=True)
    spells, length = np.arange(400), np.linspace(0.3, 6.0, 80)
    rate, spread = (
        x.reshape(-1, 1) for x in np.meshgrid(np.linspace(2, 50, 150), np.linspace(0.55, 1.25, 20))
    )
    prior = stats.nbinom.pmf(spells, spread**-2, 1 / (1 + rate * spread**2))
    table = np.log(prior @ stats.poisson.pmf(days, np.outer(length, spells)[..., None]) + 1e-300) @ repeats
    table += (stats.gamma.logpdf(rate, 2, scale=2) + stats.norm.logpdf(spread)).T
    exact = special.logsumexp(table, 1) + stats.lognorm.logpdf(length, 1, scale=np.e)
    assert_moments(draws["length"], *moments(length, exact))
    with pytest.raises(ValueError, match="cannot handle discrete sample site 'spells'"):
        run(NUTS(absences.model), absences.load())


def test_only_documented_names_are_public():
    public = {name for name in vars(pyro_mhaar) if not name.startswith("_")} - {"baselines", "distributions"}
    documented = re.findall(r"auto(?:class|function|exception):: (\w+)", (ROOT / "docs/api.md").read_text())
    assert public == set(pyro_mhaar.__all__) == set(documented)
