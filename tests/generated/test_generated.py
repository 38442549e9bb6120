"""A seeded minute of the hunt. `hunt.py` runs it for as long as you like."""

import hunt
import pyro
import pyro.distributions as dist
import pytest
import torch
from generator import generate

from pyro_mhaar._core import trellis

pytestmark = pytest.mark.on_the_cpu  # as are the hunt's own sums


ONCE_FAULTY = [112, 143, 249, 2184, 2457, 4392, 5720, 6091, 9160, 9591, 20943, 22244]


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(0, marks=pytest.mark.slow),
        pytest.param(1, marks=pytest.mark.slow),
        *range(2, 40),
        *ONCE_FAULTY,
    ],
)
@pytest.mark.quick_one_in(2)
def test_a_generated_model(seed):
    assert hunt.examine(seed, sample=seed % 10 == 0) != "no start found"


def test_a_seed_fixes_the_model():
    assert generate(7)[0] == generate(7)[0] != generate(8)[0]


def counts():
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    with pyro.plate("units", 2):
        pyro.sample(
            "y", dist.Normal(pyro.sample("count", dist.Poisson(rate)), 0.7), obs=torch.tensor([1.0, 3.0])
        )


def test_the_hunt_finds_a_wrong_move(monkeypatch):
    monkeypatch.setattr(hunt, "CHAINS", 6000)  # with some of warm-up's plans, the fault is a slight one
    assert hunt.check_sampler(counts, native=False) == "importance sampled"
    pick = trellis._pick
    monkeypatch.setattr(trellis, "_pick", lambda weights, levels: pick(weights**0.7, levels))
    with pytest.raises(AssertionError, match="standard errors"):
        hunt.check_sampler(counts, native=False)
