"""The number of sweeps in a draw."""

import pytest
import torch

from pyro_mhaar._problem.costs import DRAW_OVERHEAD, for_an_effective_draw
from pyro_mhaar._warmup import thinning


@pytest.mark.parametrize("correlation, cost", [(0.0, 10.0), (0.9, 10.0), (0.9, 500.0), (0.99, 1.0)])
def test_the_thinning_of_an_autoregression_has_about_the_least_time_for_an_effective_draw(correlation, cost):
    def time(count):
        return (DRAW_OVERHEAD + count * cost) * (1 + correlation**count) / (1 - correlation**count)

    found = thinning.best_thinning(correlation ** torch.arange(5000.0), cost, 100)
    best = min(range(1, 101), key=time)
    foreseen = for_an_effective_draw(cost, (1 + correlation) / (1 - correlation))
    assert foreseen == pytest.approx(min(map(time, range(1, 2000))), rel=0.01)
    assert found >= best and time(found) <= 1.03 * time(best)
    assert found == 100 or time(found + 1) > 1.03 * time(best)


def test_uncorrelated_sweeps_are_not_thinned_however_cheap():
    assert thinning.best_thinning(0.0 ** torch.arange(100.0), 0.5, 100) == 1
