"""A torch or Pyro whose private parts have changed is named in words, and no other module imports those."""

import ast
import runpy
from pathlib import Path

import pyro
import pytest
import torch

from pyro_mhaar import _compat


def test_a_missing_function_is_named_with_the_versions_and_the_way_out(monkeypatch):
    monkeypatch.delattr("torch.utils._python_dispatch._disable_current_modes")
    with pytest.raises(ImportError, match=rf"Pyro {pyro.__version__}.*_disable_current_modes.*Upgrade"):
        runpy.run_path(_compat.__file__)


def test_every_missing_attribute_is_named(monkeypatch):
    _compat.self_test()
    monkeypatch.delattr(_compat.PotentialMaker, "_potential_fn_jit")
    monkeypatch.setattr(pyro.primitives, "_masked_observe", lambda site, mask: None)
    with pytest.raises(ImportError, match=r"no `_potential_fn_jit`; .*_masked_observe` takes other"):
        _compat.self_test()


def test_the_self_test_draws_no_random_numbers():
    before = torch.get_rng_state()
    _compat.self_test()
    assert torch.equal(before, torch.get_rng_state())


def test_private_names_are_imported_in_one_place():
    found = set()
    for path in Path(_compat.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and not node.level:
                names = [f"{node.module}.{each.name}" for each in node.names]
            else:
                names = [ast.unparse(node)] if isinstance(node, ast.Attribute) else []
            for first, *rest in (name.partition("(")[0].split(".") for name in names):
                private = [part for part in rest if part.startswith("_") and not part.endswith("__")]
                if first in ("torch", "pyro") and set(private) - {"_masked_observe"}:
                    found.add(path.name)
    assert found == {"_compat.py"}
