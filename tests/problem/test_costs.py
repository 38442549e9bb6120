"""A move's cost is read off its program, with its loops and its calls back into torch."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from natively import on_the_cpu, program_of
from toys import analyse

from pyro_mhaar import MHAARKernel
from pyro_mhaar._engine.counting import count_in_torch
from pyro_mhaar._engine.native.work import CALLED_BACK
from pyro_mhaar._model.program.staging import repeat
from pyro_mhaar._plan.binding import Binder
from pyro_mhaar._samplers.metropolis import Metropolis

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
    assert program_of(lambda x: [model.log_density(x)], torch.randn(1, 5)).work.fixed.callbacks == calls


def test_work_grows_with_the_data_and_with_the_price_of_a_function():
    small, large, dear = (
        program_of(lambda x, f=f: [f(x).sum(1)], torch.rand(1, size)).work.fixed.native
        for f, size in ((torch.square, 1000), (torch.square, 100_000), (torch.lgamma, 100_000))
    )
    assert 80 * small < large < 100 * small and dear > 5 * large


def test_a_loop_counts_once_for_each_pass():
    def fixed(x):
        return repeat(lambda carry: [carry[0].exp() / 3], [x], 7)

    def given(x, count):
        return repeat(lambda carry: [carry[0].exp() / 3], [x], count, most=500)

    known = program_of(fixed, torch.rand(1, 4000)).work
    passed = program_of(given, torch.rand(1, 4000), torch.tensor([2])).work
    assert not known.each_pass.native and passed.with_passes(7).native == pytest.approx(known.fixed.native)
    assert passed.fixed.native < passed.each_pass.native


def test_eager_work_is_counted_without_using_up_random_numbers():
    before = torch.get_rng_state()
    work = count_in_torch(lambda: torch.rand(10, 30).t().sum(0))
    assert (work.operations, work.elements) == (3, 600) and torch.equal(before, torch.get_rng_state())


def test_a_move_pays_for_each_density_that_calls_torch():
    sampler = MHAARKernel(tilted(eigenvalues), jit_compile=True)._start((), {}, 0, [{}])
    sampler.step()
    binder, move = Binder(sampler.problem, sampler.tuner.tuning), Metropolis(block=0)
    assert CALLED_BACK < binder.cost(move, 1) < 2.1 * CALLED_BACK
    # Many chains are moved in one eager batch.
    assert binder.cost(move, 1000) == binder.cost(move, 1000, eager=True)


def test_sweeps_that_call_torch_are_not_put_together_as_if_they_were_free():
    def sweeps_in_warmup(term):
        kernel, counts = MHAARKernel(tilted(term), jit_compile=True), []
        sampler = kernel._start((), {}, 60, [{}])
        for _ in range(60):
            sampler.step()
            counts.append(sampler.sweeper.sweeps)
        return max(counts)

    assert sweeps_in_warmup(torch.sin) > 10 and sweeps_in_warmup(torch.sinc) <= 6
