"""The exact answers agree with Pyro's own density, and the judge of runs tells right from wrong."""

import numpy as np
import pyro
import pytest
import torch
from hunt_modes import classify, examine
from multimodal import FAMILIES, generate


def pyro_density(model, draws, row):
    values = {name: torch.tensor(each[row]) for name, each in draws.items()}
    trace = pyro.poutine.trace(pyro.condition(model, values)).get_trace()
    return float(trace.log_prob_sum())


@pytest.mark.parametrize("seed", range(len(FAMILIES)), ids=[family.__name__ for family in FAMILIES])
def test_the_exact_posterior_is_that_of_the_model(seed, count=300, points=8):
    case = generate(seed)
    draws, densities = case.posterior.draw(count, np.random.default_rng(0))
    constants = [pyro_density(case.model, draws, row) - densities[row] for row in range(points)]
    assert np.ptp(constants) < 1e-6
    for statistic in case.statistics:
        errors = statistic.of(draws) - statistic.mean
        assert abs(errors.mean()) < 4.5 * statistic.sd / count**0.5 + 2 / count


@pytest.fixture
def two_modes():
    """A case with two large modes, independent draws, and the mode of each."""
    cases = (generate(seed) for seed in range(1, 1000, len(FAMILIES)))
    case = next(case for case in cases if 0.3 < case.statistics[0].mean < 0.7)
    draws = case.posterior.draw(2000, np.random.default_rng(0))[0]
    return case, draws, case.statistics[0].of(draws)


def rows(draws, index):
    return {name: values[index] for name, values in draws.items()}


def test_exact_draws_are_right_even_if_they_repeat(two_modes):
    case, draws, _ = two_modes
    assert classify(case, draws).label == "right"
    assert classify(case, rows(draws, np.arange(200).repeat(10))).label == "right"
    assert classify(case, draws, "mixed poorly").label == "warned, right"


def test_draws_in_one_mode_are_wrong(two_modes):
    case, draws, mode = two_modes
    assert classify(case, rows(draws, mode)).label == "silently wrong"
    assert classify(case, rows(draws, ~mode), "mixed poorly").label == "warned, wrong"


def test_one_late_crossing_is_no_excuse(two_modes):
    case, draws, mode = two_modes
    index = np.r_[np.flatnonzero(mode), np.flatnonzero(~mode)[:50]]
    assert classify(case, rows(draws, index)).label == "silently wrong"


@pytest.mark.parametrize(("mass", "label"), [(0.005, "right"), (0.02, "silently wrong")])
def test_only_a_negligible_mode_may_be_missed(two_modes, mass, label):
    case, draws, mode = two_modes
    case.statistics = case.statistics[:1]
    case.statistics[0].mean = mass
    assert classify(case, rows(draws, ~mode)).label == label


@pytest.mark.usefixtures("in_float32")
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(seed, marks=[pytest.mark.slow] * (seed not in (0, 4, 5, 10, 35, 43)))
        for seed in (*range(24), 35, 43)
    ],
)
@pytest.mark.quick_one_in(2)
def test_the_sampler_is_right_or_says_that_it_may_not_be(seed):
    verdict = examine(generate(seed), seed)
    assert verdict.right or verdict.outcome == "warned", verdict.detail
