"""`docs/algorithms.md` names every sampler, points at code that exists, and lists what it cites."""

import re
from pathlib import Path

from pyro_mhaar._samplers import SAMPLERS

ROOT = Path(__file__).parents[2]
TEXT, REFERENCES = (ROOT / "docs/algorithms.md").read_text().split("## References")


def test_each_sampler_has_a_row_with_its_module():
    rows = re.findall(r"^\| (`.*?`) \|.*\| (`\w+\.py`.*) \|$", TEXT, re.MULTILINE)
    listed = {}
    for names, files in rows:
        source = "".join(
            (ROOT / "pyro_mhaar/_samplers" / file).read_text() for file in files.split("`")[1::2]
        )
        listed |= {name: f'name = "{name}"' in source for name in names.split("`")[1::2]}
    assert listed == dict.fromkeys(SAMPLERS, True)


def test_the_named_functions_exist():
    named = re.findall(r"`(\w+)` in `(_\w+/[\w/]+\.py)`", TEXT)
    assert len(named) >= 3
    for name, file in named:
        assert re.search(rf"^(def|class) {name}\b", (ROOT / "pyro_mhaar" / file).read_text(), re.MULTILINE)


def test_citations_and_references_match():
    cited = re.findall(r"([A-Z]\w+)(?: et al\.| and [A-Z]\w+)?,? \(?(\d{4})[);]", TEXT)
    listed = re.findall(r"^- (\w+),.*?\((\d{4})\)", REFERENCES, re.MULTILINE)
    assert set(cited) - {("Chopin", "2021")} == set(listed)  # the paper is once cited by all its authors
