"""The replay finds a fault about as often as it occurs, even if no draw shows it, and blames no rounding."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from natively import native_engine, on_the_cpu

from pyro_mhaar import MHAARKernel, ModelError
from pyro_mhaar._core.variates import uniform
from pyro_mhaar._engine.native import interception
from pyro_mhaar._engine.native.formulas import X, call, where
from pyro_mhaar._engine.native.rules import RULES
from pyro_mhaar._model.program.staging import loop, stage

pytestmark = [on_the_cpu, pytest.mark.filterwarnings("error::pyro_mhaar.SlowPathWarning")]
#: `asinh`, but too large by 0.001 where the argument's second decimal is 0: in one call of ten.
RARE = call("asinh", X) + where(X * 10.0 - call("floor", X * 10.0) < 0.1, 0.001, 0.0)


@pytest.fixture
def planted(monkeypatch):
    monkeypatch.setitem(RULES, "asinh", lambda to, result, x: to.apply(RARE, result, to.view(x)))
    monkeypatch.setattr(interception, "_operation", interception._Operation)


def unchecked(function, monkeypatch, *inputs):
    """Compiled without the first comparison, which would find some of the faults."""
    native = native_engine().function("tested", lambda: function)
    with monkeypatch.context() as patch:
        patch.setattr(type(native), "_agrees", lambda *_: True)
        assert native.program(inputs)
    return native


def chosen(weights):
    """A categorical draw along dimension 1, whose result says nothing more of the weights."""
    total = weights.softmax(1).cumsum(1)
    return (total <= stage().against(uniform(total, 1, 1, *total.shape[2:]), total)).sum(1)


def test_a_fault_in_the_weights_is_found_in_just_the_calls_that_have_it(planted, monkeypatch):
    def steps(x):
        def step(number, carry, inputs):
            weights = torch.stack([inputs[0].asinh(), 0 * inputs[0]], -1).mT
            return [carry[0] + chosen(weights)], []

        return loop(step, [torch.zeros(1, 2, dtype=torch.long)], [x.transpose(0, 1)], [0] * 3)[0]

    points = torch.randn(40, 1, 3, 2)
    native = unchecked(steps, monkeypatch, points[0])
    faulty = ((10 * points).remainder(1) < 0.1).flatten(1).any(1)
    assert 10 < faulty.sum() < 30
    assert [not native.agrees([x], seed) for seed, x in enumerate(points)] == faulty.tolist()


def test_the_audit_of_a_sweep_finds_a_fault_of_one_call_in_ten(planted, monkeypatch):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("tilt", x.asinh())

    with monkeypatch.context() as patch:
        patch.setattr("pyro_mhaar._engine.native.functions.Function._agrees", lambda *_: True)
        # Warm-up takes the step of the pCN proposal to its bound.
        sampler = MHAARKernel(model, jit_compile=True)._start((), {}, 100, [{}])
        for _ in range(101):
            sampler.step()
        sampler.sweeper.audit_native_code(sampler.state[0], 0, sampling=True)
    alarms = 0
    for seed in range(300):
        try:
            sampler.sweeper.audit_native_code(torch.randn(2), seed, sampling=True)
        except ModelError:
            alarms += 1
    # A ratio is wrong if just one of its two densities is, which has probability 0.18.
    assert 35 < alarms < 80


def chaotic(x):
    for _ in range(60):
        x = (3 * x).sin() * 3
    return x


def on_a_step(x):
    counts = (300 * x.abs()).round() + 1
    return counts.log().exp().floor() - counts


def cancelling(x):
    return (x + 1e5).square().sum(-1, True) - (x.flip(-1) + 1e5 + 1e-8).square().sum(-1, True)


@pytest.mark.parametrize("weights", [chaotic, on_a_step, cancelling])
def test_what_rounding_explains_raises_no_alarm(weights):
    def choices(x):
        log_ratios = weights(x)
        accepted = stage().against(uniform(x, *x.shape), log_ratios).log() < log_ratios
        return [accepted]

    points = torch.randn(60, 1, 50)
    native = native_engine().function("tested", lambda: choices)
    assert all(native.agrees([x], seed) for seed, x in enumerate(points))
