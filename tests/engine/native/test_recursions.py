"""Loops stay loops: neither the code nor the tracing grows with the length of a series."""

import random

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from natively import assert_native_is_eager, on_the_cpu, program_of
from toys import analyse

from pyro_mhaar import MHAARKernel, MHAARRBKernel, MHAARSKernel
from pyro_mhaar._engine.native import interception
from pyro_mhaar._model.program.gradients import differentiating, leaf, vector_jacobian_product

pytestmark = on_the_cpu


def parameters():
    return pyro.sample("theta", dist.Uniform(0.1, 0.6).expand([3]).to_event(1))


def garch(y):
    a, b, c = parameters()
    variance = torch.tensor(1.0)
    for t in range(len(y)):
        pyro.sample(f"y_{t}", dist.Normal(c, variance.sqrt()), obs=y[t])
        variance = a + b * (y[t] - c) ** 2 + 0.3 * variance


def arma(y):
    a, b, c = parameters()
    errors = [y[0] - c, y[1] - c, y[2] - c]
    for t in range(3, len(y)):
        errors.append(y[t] - a * y[t - 1] - b * errors[-1] - 0.2 * errors[-3])
    pyro.sample("y", dist.Normal(0.0, c).expand([len(y)]).to_event(1), obs=torch.stack(errors))


def ode(y):
    a, b, c = theta = parameters()
    z, path = theta[:2] + 1, []
    for t in range(len(y)):
        for _ in range(2):
            half = z + 0.05 * torch.stack([z[0] * (a - b * z[1]), z[1] * (c * z[0] - 1)])
            z = z + 0.1 * torch.stack([half[0] * (a - b * half[1]), half[1] * (c * half[0] - 1)])
        z = z + 0.01 * y[t].abs()
        path.append(z[0])
    pyro.sample("y", dist.Normal(torch.stack(path), 1.0).to_event(1), obs=y)


def seasonal(y):
    """Holt and Winters' smoothing, of counts, with gaps in what is weighed."""
    a, b, c = parameters()
    level, seasons = c, [0.1 * i * c for i in range(4)]
    for t, count in enumerate(y.abs().round()):
        if t % 7 != 3 and t != 11:
            pyro.sample(f"y_{t}", dist.Normal(level + seasons[-4], 1.0), obs=count)
        level = a * (count - seasons[-4]) + (1 - a) * level
        seasons.append(b * (count - level) + (1 - b) * seasons[-4])


def forward_algorithm(y):
    """Only the last value is read."""
    a, b, c = theta = parameters()
    moves, weights = torch.stack([torch.stack([a, 1 - a]), torch.stack([b, 1 - b])]).log(), theta[:2].log()
    for value in y:
        weights = (weights[:, None] + moves).logsumexp(0) + dist.Normal(torch.stack([c, -c]), 1.0).log_prob(
            value
        )
    pyro.factor("y", weights.logsumexp(0))


def two_passes(y):
    """The second reads the first backwards, and a parameter changes half way."""
    a, b, c = parameters()
    forward, backward = [c], [c]
    for t, value in enumerate(y):
        forward.append(((a if t < len(y) // 2 else b) * forward[-1] + value).tanh())
    for value in forward[:0:-1]:
        backward.append(b * backward[-1].sin() + value)
    pyro.sample("y", dist.Normal(torch.stack(backward[1:]), 1.0).to_event(1), obs=y)


@pytest.fixture
def traced(monkeypatch):
    """Counts the operations that are traced."""
    count, dispatch = [0], interception.Interceptor.dispatch

    def counted(*args):
        count[0] += 1
        return dispatch(*args)

    monkeypatch.setattr(interception.Interceptor, "dispatch", counted)
    return count


def checked_size(model, steps):
    problem = analyse(model, torch.randn(steps), params=["theta"])
    assert not problem.slow_reason
    states = problem.first_state + torch.randn(3, 2, problem.layout.size)

    def density(rows):
        with differentiating():
            moving = leaf(rows)
            slopes = vector_jacobian_product(
                [problem.model.total(moving)], [torch.ones(len(rows), 2)], [moving]
            )
        return [problem.model.log_density(rows), *slopes]

    assert_native_is_eager(density, states, rtol=1e-9, atol=1e-9)
    return len(program_of(density, states).code.words)


@pytest.mark.parametrize(
    "model", [garch, arma, pytest.param(ode, marks=pytest.mark.slow), seasonal, forward_algorithm, two_passes]
)
def test_a_recursion_of_the_users_is_a_loop(model, traced):
    short, tracing = checked_size(model, 60), traced[0]
    assert checked_size(model, 240) < 1.3 * short
    assert traced[0] - tracing < 1.3 * tracing


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_any_recursion_keeps_its_density(seed):
    def model(y):
        rng, theta = random.Random(seed), parameters()
        history = [[theta[i] * (k + 1) for i in range(3)] for k in range(5)]
        reads = [[(rng.randint(1, 5), rng.randrange(3)) for _ in range(2)] for _ in range(3)]
        odd, seen = rng.sample(range(len(y)), rng.randrange(3)), rng.randint(1, 3)
        for t, value in enumerate(y):
            now = []
            for i, ((lag, j), (other, k)) in enumerate(reads):
                mixed = (
                    theta[i] * history[-lag][j]
                    + (now[-1] if now and other == 1 else history[-other][k]).cos()
                )
                now.append(mixed.tanh() + value * (t % 2) if t not in odd else mixed * 0.5)
            history.append(now)
            if t % seen == 0:
                pyro.sample(f"y_{t}", dist.Normal(now[t % 3], 1.0), obs=value)
        pyro.factor("last", -history[-2][0].square())

    torch.manual_seed(seed)
    checked_size(model, 50)


def series(y, running):
    theta, z, level = pyro.sample("theta", dist.Normal(0.0, 1.0)), 0.0, 0.0
    for t, value in enumerate(y):
        z = pyro.sample(f"z_{t}", dist.Normal(theta if running else theta + 0.5 * z, 1.0))
        level = z + level * 0.9 if running else z
        if not value.isnan():
            pyro.sample(f"y_{t}", dist.Normal(level, 1.0), obs=value)


@pytest.mark.parametrize("gaps", [0.0, 0.3])
@pytest.mark.parametrize(
    "kernel, running, options",
    [
        (MHAARRBKernel, False, {"candidates": "prior", "num_particles": 20}),
        (MHAARSKernel, False, {"candidates": "prior", "num_particles": 5}),
        (MHAARKernel, True, {"num_particles": 8}),
    ],
    ids=["conditional SMC", "backward sampling", "filter"],
)
def test_the_loops_of_moves_are_not_unrolled(kernel, running, options, gaps, traced):
    counts = []
    for steps in (40, 160):
        y = torch.randn(steps).masked_fill(torch.rand(steps) < gaps, torch.nan)
        chains = kernel(series, jit_compile=True, adapt=False, params=["theta"], **options)._start(
            (y, running), {}, 0, [{}]
        )
        chains.step()
        counts.append(traced[0] - sum(counts))
        assert chains.sweeper.in_blocks(chains.state)
    assert 100 < counts[1] < 1.2 * counts[0]


def test_an_operation_without_a_rule_has_its_true_gradient_at_every_state():
    def model():
        a, b, c = parameters()
        matrix = torch.stack([1 + a, b, c * b, 2 + c]).reshape(2, 2)
        pyro.factor("y", matrix.logdet() + torch.linalg.solve(matrix, torch.stack([a, c])).sum())

    def slopes(rows):
        with differentiating():
            rows = leaf(rows)
            return vector_jacobian_product([problem.model.total(rows)], [torch.ones(len(rows))], [rows])

    problem, states, steps = analyse(model), torch.randn(3, 4), 1e-6 * torch.eye(4)
    ends = [problem.model.log_density(states[:, None] + sign * steps) for sign in (1, -1)]
    for (found,) in (slopes(states), program_of(slopes, states)([states], 0)):
        torch.testing.assert_close(found, (ends[0] - ends[1]) / 2e-6, rtol=1e-5, atol=1e-7)
