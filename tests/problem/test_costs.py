"""A call back into torch is counted in the moves that make it, as often as they do."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from natively import on_the_cpu, program_of
from pyro_mhaar._engine.native.census import calls_to_torch
from toys import analyse

from pyro_mhaar import MHAARKernel
from pyro_mhaar._engine.native.functions import CALLED_BACK
from pyro_mhaar._problem.costs import Work

pytestmark = [on_the_cpu, pytest.mark.filterwarnings("ignore::pyro_mhaar.MixingWarning")]


def tilted(term):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([4]).to_event(1))
        pyro.factor("tilt", -term(x).square().sum())

    return model


def eigenvalues(x):
    return torch.linalg.eigvalsh(x.view(2, 2))


@pytest.mark.parametrize(
    "term, calls",
    [
        (lambda x: x.view(2, 2).inverse() * x.median(), 0),
        (lambda x: torch.arange(3.0)[(x > 0).long()] // 2, 0),
        (eigenvalues, 1),
        (lambda x: x.sinc().sinc().topk(2).values, 3),
    ],
)
def test_the_count_is_that_of_the_compiled_density(term, calls):
    model = analyse(tilted(term)).model
    assert sum(map(calls_to_torch, model.cost.tapes)) == calls
    assert program_of(lambda x: [model.log_density(x)], torch.randn(1, 5)).in_torch.total() == calls


def test_a_move_pays_for_each_density_that_calls_torch():
    problem = MHAARKernel(tilted(eigenvalues), jit_compile=True)._start((), {}, 0, [{}]).problem
    problem.engine.consider(0)
    operations = Work.of_tape(problem.model.cost).operations
    thrice = Work(500 + np.int64(2) * operations + operations, 0)
    assert thrice.microseconds(problem, 1) == pytest.approx(3 * CALLED_BACK, rel=0.05)
    # Many chains are moved in one eager batch.
    assert thrice.microseconds(problem, 1000) == thrice.microseconds(problem, 1000, eager=True)


def test_sweeps_that_call_torch_are_not_put_together_as_if_they_were_free():
    def sweeps_in_warmup(term):
        kernel, counts = MHAARKernel(tilted(term), jit_compile=True), []
        sampler = kernel._start((), {}, 60, [{}])
        for _ in range(60):
            sampler.step()
            counts.append(sampler.sweeper.sweeps)
        return max(counts)

    assert sweeps_in_warmup(torch.sin) > 10 and sweeps_in_warmup(torch.sinc) <= 6
