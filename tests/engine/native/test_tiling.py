"""Tasks on long arrays run tile by tile, and give what torch gives."""

import pytest
import torch
from natively import assert_native_is_eager, library, on_the_cpu, program_of  # noqa: F401

from pyro_mhaar._engine.native import library as loaded
from pyro_mhaar._engine.native.tiling import LONG, TILE

pytestmark = on_the_cpu


def regression(length):
    x, y, group = torch.randn(length, 11), torch.rand(length), torch.randint(11, (length,))

    def gradient(beta):
        logits = beta @ x.mT + beta[:, group]
        residuals = y - logits.exp() / (1 + logits.exp())
        by_group = torch.zeros_like(beta).scatter_add(1, group[None], residuals)
        return [residuals @ x + by_group, logits.exp().log1p().sum(1), logits.amax(1)]

    return gradient


@pytest.mark.parametrize("extra", [0, 3, 8, TILE - 1])
def test_a_regression_of_any_length(extra, library):  # noqa: F811
    assert_native_is_eager(regression(LONG + extra), torch.randn(2, 11) / 3, library=library, atol=1e-9)


def test_it_keeps_one_tile_of_what_lies_between():
    length = 8 * LONG
    program = program_of(regression(length), torch.randn(1, 11))
    assert loaded.library().addresses["tiles"] in program.code.words
    assert program.scratch_size < 1.5 * length  # the residuals, which are scattered afterwards


def test_what_reads_beyond_its_own_tile_waits_for_all_of_it():
    length = LONG + 21
    order, visits = torch.randperm(length), torch.randn(3, length)

    def function(x):
        waves, table = x.exp(), (x[:, None] * visits).sin()
        centred = waves - waves.mean(1, keepdim=True)
        shifted = [waves[:, order] * waves, waves.flip(1) + x, waves.roll(5, 1) * x, waves.cumsum(1) * waves]
        by_rows = [table, table.sum(1).exp() * table[:, 1], table.prod(1), table.sum(2), table.sum((1, 2))]
        return [centred.exp(), *shifted, *by_rows, (table * table.sum(2, keepdim=True)).amin(1)]

    assert_native_is_eager(function, torch.randn(2, length) / 4, atol=1e-9)
