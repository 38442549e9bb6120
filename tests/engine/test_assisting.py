"""Eager work gives torch's own results, whatever speeds it up."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_mhaar._engine.engine import Engine

ODD = [0.0, -0.0, -3.0, -1e9, 0.5, -2.5, 8191.0, 8192.0, 1e18, torch.inf, -torch.inf, torch.nan]


@given(st.lists(st.sampled_from(ODD), max_size=2), st.booleans())
def test_lgamma_of_counts_is_torchs(odd, turned):
    values = torch.arange(-20.0, 2980.0, dtype=torch.float64).reshape(30, 100)
    values[7, : len(odd)] = values.new_tensor(odd)
    values = values.mT if turned else values
    found = Engine(False, values.device).assisting.lgamma(values)
    torch.testing.assert_close(found, values.lgamma(), rtol=1e-15, atol=0, equal_nan=True)


def test_lgamma_keeps_its_gradient():
    values = torch.full((2000,), 3.0, dtype=torch.float64, requires_grad=True)
    Engine(False, values.device).assisting.lgamma(values).sum().backward()
    assert values.grad.unique().item() == pytest.approx(1.5 - 0.5772156649)
