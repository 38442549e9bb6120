"""Simplified slices, scatters and gathers equal torch's, and so do the gradients that they mostly serve."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from natively import assert_native_is_eager, on_the_cpu

from pyro_mhaar._model.program.gradients import differentiating, leaf, vector_jacobian_product

pytestmark = on_the_cpu
SIZE = 24
PLACES = st.integers(0, SIZE - 1)
INDICES = st.one_of(
    st.builds(
        lambda a, b, step: list(range(min(a, b), max(a, b) + 1, step)), PLACES, PLACES, st.integers(1, 3)
    ),
    st.permutations(range(SIZE)),
    st.lists(PLACES, min_size=1, max_size=30),
    st.lists(PLACES, min_size=1, max_size=3).map(lambda places: sorted(places * 9)),
)


@given(st.lists(INDICES, min_size=1, max_size=4), INDICES)
def test_sums_of_padded_gradients(reads, last):
    def function(rows):
        with differentiating():
            rows = leaf(rows)
            joined = torch.cat([rows[:, :5] * 2, torch.ones(1, 3), rows[:, 8:]], 1)
            parts = [joined.gather(1, torch.tensor([index])) * (i + 1) for i, index in enumerate(reads)]
            (gradient,) = vector_jacobian_product(parts, [part.detach() + 1 for part in parts], [rows])
        return [gradient, gradient.gather(1, torch.tensor([last])), *[part.detach() for part in parts]]

    assert_native_is_eager(function, torch.randn(3, SIZE))


@pytest.mark.parametrize("power", [-2.5, -1.5, -1, 1, 1.5, 4, 0.3, -7.2])
def test_powers(power):
    rows = torch.cat(
        [torch.randn(3, 40).mul(3).exp(), torch.tensor([0.0, -2.0, torch.inf, 1e-40]).expand(3, -1)], 1
    )
    assert_native_is_eager(lambda x: [x**power, x ** (x[:, :1] * 0 + power), x.abs() ** x.log().sin()], rows)


def test_rows_that_are_added_in_long_runs():
    index = torch.arange(60) // 20

    def function(rows):
        places = (3 * index[:, None] + torch.arange(3)).flatten()[None]
        return [torch.ones(1, 9).scatter_add(1, places, rows.unflatten(1, (3, 60)).exp().mT.flatten(1))]

    assert_native_is_eager(function, torch.randn(2, 180))
