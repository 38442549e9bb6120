"""Integers that can change only together."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL, assert_moments, run
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from toys import Finite, invariance, variant

from pyro_mhaar import MHAARKernel
from pyro_mhaar._core.acceptance import staying
from pyro_mhaar._problem.ties import _kernel
from pyro_mhaar._samplers import mhaar, null_space
from pyro_mhaar._samplers.mhaar_rb import mhaar_rb

T = torch.tensor


def draws_of(model, count=600):
    return run(MHAARKernel(model), draws=count, warmup=90).get_samples()


@pytest.mark.parametrize("written", ["delta", "factor"])
@pytest.mark.usefixtures("in_float32")
def test_two_counts_whose_sum_is_observed(written):
    def model():
        total = pyro.sample("a", dist.Poisson(3.0)) + pyro.sample("b", dist.Poisson(6.0))
        if written == "delta":
            pyro.sample("y", dist.Delta(total), obs=T(12.0))
        else:
            pyro.factor("y", torch.where(total == 12, 0.0, -torch.inf))

    assert_moments(draws_of(model, 4000)["a"], 4.0, (12 * 2 / 9) ** 0.5)


@pytest.mark.slow
@pytest.mark.usefixtures("in_float32")
def test_many_counts_whose_sum_is_far_from_the_prior_beside_a_parameter():
    def model():
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        counts = pyro.sample("counts", dist.Poisson(rate * torch.arange(1.0, 7)).to_event(1))
        pyro.sample("y", dist.Delta(counts.sum()), obs=T(500.0))

    draws = draws_of(model, 1000)
    assert_moments(draws["rate"], 502 / 22, 502**0.5 / 22)
    assert_moments(draws["counts"][:, 0], 500 / 21, (500 * 20) ** 0.5 / 21)


@pytest.mark.slow
@pytest.mark.usefixtures("in_float32")
def test_a_table_with_known_margins():
    def model():
        table = pyro.sample("table", dist.Poisson(2.0).expand([2, 3]).to_event(2))
        pyro.sample("rows", dist.Delta(table.sum(1), event_dim=1), obs=T([8.0, 7.0]))
        pyro.sample("columns", dist.Delta(table.sum(0), event_dim=1), obs=T([6.0, 4.0, 5.0]))

    exact = stats.hypergeom(15, 8, 6)
    assert_moments(draws_of(model)["table"][:, 0, 0], exact.mean(), exact.std())


@pytest.mark.slow
@pytest.mark.usefixtures("in_float32")
def test_a_sum_in_each_unit():
    totals = T([40.0, 0.0, 300.0, 75.0, 12.0, 150.0])

    def model():
        share = pyro.sample("share", dist.Beta(4.0, 6.0))
        with pyro.plate("weeks", len(totals)):
            first, second = (
                pyro.sample(name, dist.Poisson(90 * p)) for name, p in [("a", share), ("b", 1 - share)]
            )
            pyro.sample("y", dist.Delta(first + second), obs=totals)
        pyro.sample("survey", dist.Binomial(400, share), obs=T(160.0))

    draws, exact = draws_of(model, 1500), stats.betabinom(300, 164, 246)
    assert_moments(draws["a"][:, 2], exact.mean(), exact.std())


@given(st.lists(st.lists(st.integers(-4, 4), min_size=2, max_size=2).filter(any), min_size=2, max_size=6))
def test_the_directions_are_whole_and_keep_the_sums_and_span_all_that_do(rows):
    effects = np.array(rows, dtype=float)
    basis = _kernel(effects)
    assert not (basis @ effects).any() and not (basis % 1).any()
    assert len(basis) == len(rows) - np.linalg.matrix_rank(effects)


@pytest.mark.parametrize("wrong", [(), ("sign < 0.5", "sign < 0.7")])
def test_trades_across_the_model_are_invariant(wrong):
    toy = Finite()
    auxiliary = variant(null_space, *wrong).NullSpaceSteps(T([1, 2]), T([[1.0, -1.0], [1.0, 0.0]]), 1.5)
    p = invariance(toy, lambda x, _: mhaar.mhaar(x, staying(x), toy.problem.model.log_density, auxiliary, 4))
    assert (p < LEVEL) == bool(wrong)


@pytest.mark.parametrize("wrong", [(), ("(place * self.count).floor()", "(place * 0 + 1)")])
def test_trades_within_units_are_invariant(wrong):
    toy = Finite()
    source = variant(null_space, *wrong).NullSpaceCandidates(toy.latents, T([[1.0]]), 3, 1.5)
    p = invariance(toy, lambda x, proposal: mhaar_rb(x, proposal, toy.latents, source, False, True))
    assert (p < LEVEL) == bool(wrong)
