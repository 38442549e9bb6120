"""The race sees slow components, tails in which a plan sticks, and a plan that breaks its promise."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from natively import on_the_cpu
from scipy import signal

from pyro_mhaar import MHAARKernel
from pyro_mhaar._fitting.autocorrelation import Monitored, summed_time, time_in_sweeps
from pyro_mhaar._plan import race, rules
from pyro_mhaar._samplers.base import Evidence
from pyro_mhaar._warmup import tuner

pytestmark = on_the_cpu


def autoregression(correlation, *shape):
    """Stationary chains of variance 1, along the first dimension."""
    noise = torch.randn(shape).double()
    noise[1:] *= (1 - correlation**2) ** 0.5
    return torch.from_numpy(signal.lfilter([1.0], [1.0, -correlation], noise.numpy(), axis=0))


@pytest.mark.parametrize("slow_share", [0.0, 0.3, 1.0])
def test_a_slow_component_counts_beneath_a_fast_one(slow_share):
    slow, fast = (autoregression(correlation, 1000, 200, 1) for correlation in (0.95, 0.3))
    exact = slow_share * 1.95 / 0.05 + (1 - slow_share) * 1.3 / 0.7
    # The Monte Carlo error is under 5%, and the allowance for noise lowers the estimate by less than that.
    assert summed_time(slow_share**0.5 * slow + (1 - slow_share) ** 0.5 * fast) == pytest.approx(exact, 0.2)


def test_noise_in_many_coordinates_is_not_taken_for_a_slow_component():
    values = torch.cat([torch.randn(24, 4, 200).double(), torch.full((24, 4, 1), 0.1).double()], 2)
    assert summed_time(values) < 1.5


def test_thinned_draws_give_a_time_in_sweeps_whatever_mode_each_chain_is_in():
    draws = autoregression(0.98, 40_000, 8, 1)[::5] + 100 * torch.arange(8.0)[:, None]
    draws = torch.cat([draws, torch.arange(8000.0).expand(8, -1).mT[..., None]], 2)
    assert time_in_sweeps(draws, torch.tensor([True, False]), 5) == pytest.approx(1.98 / 0.02, 0.25)


def normal():
    pyro.sample("x", dist.Normal(0.0, 1.0))


def warming(draws):
    chains = MHAARKernel(normal, jit_compile=True)._start((), {}, 300, [{}])
    for _ in range(draws):
        chains.step()
    return chains.tuner


def test_of_two_plans_too_slow_for_a_run_the_one_with_longer_steps_is_ahead(monkeypatch):
    """Neither leaves its start. The one with the shorter steps also drifts a little."""
    warm, times = warming(1), []
    states = warm.problem.example.repeat(400, 1)
    states[:, 0] = torch.randn(400)
    for jitter, drift in ((0.02, 0.0), (0.002, 0.0002)):

        def run_chains(draw, state, table, count, engine, jitter=jitter, drift=drift):
            offsets = jitter * torch.randn(count, *state.shape) + drift * torch.arange(count)[:, None, None]
            return state + offsets, state.new_zeros(count, len(state))

        monkeypatch.setattr(race, "run_chains", run_chains)
        contest = race.Race(warm._situation(states[:1], None), Evidence.of(warm.problem, states))
        assert contest.enter(warm.plan)
        times.append(contest.time(warm.plan))
    assert 10 * times[0] < times[1]


@pytest.mark.parametrize("sticks", [False, True])
def test_a_plan_that_sticks_in_a_tail_is_seen_to(sticks, monkeypatch):
    """The made-up plan draws independently within 2 sd, and never crosses that line."""

    def run_chains(draw, state, table, count, engine):
        states = state.repeat(count, 1, 1)
        moving = (state[:, 0].abs() < 2) | (not sticks)
        states[:, moving, 0] = torch.randn(count, int(moving.sum())).clamp(-1.9, 1.9).to(state)
        return states, states.new_zeros(states.shape[:2])

    monkeypatch.setattr(race, "run_chains", run_chains)
    warm = warming(1)
    states = warm.problem.example.repeat(400, 1)
    states[:, 0] = torch.randn(400)
    states[50::100, 0] = states[100::200, 0] = 0.0  # the evenly spaced states, from which a run might begin
    contest = race.Race(warm._situation(states[:1], None), Evidence.of(warm.problem, states))
    assert contest.enter(warm.plan)
    assert contest.time(warm.plan) > 50 if sticks else contest.time(warm.plan) < 2


@pytest.mark.parametrize("slow", [False, True])
def test_a_plan_that_mixes_worse_in_warm_up_than_in_its_race_is_replaced(slow, monkeypatch):
    if slow:
        monkeypatch.setattr(tuner, "time_in_sweeps", lambda *_: 1e4)
    assert warming(100).named == rules.HAMILTONIAN  # the first race has only its own runs to go by
    assert warming(260).named == (rules.AVERAGED if slow else rules.HAMILTONIAN)


@pytest.mark.parametrize("short", [False, True])
def test_the_next_window_tries_a_rival_whose_race_was_cut_short(short, monkeypatch):
    """Every plan seems to mix badly, and HMC, which is in use, seems the better."""
    monkeypatch.setattr(race.Race, "time", lambda self, moves: 1e4 if moves[0].is_hamiltonian else 1e7)
    monkeypatch.setattr(race.Race, "was_cut_short", lambda self, moves: short)
    assert (warming(100).named == rules.HAMILTONIAN) != short


@pytest.mark.parametrize("score, goes_back", [(1e-3, True), (1e9, False)])
def test_a_plan_that_is_too_dear_to_race_yields_to_one_that_cost_less(score, goes_back, monkeypatch):
    warm = warming(100)
    assert warm.named == rules.HAMILTONIAN
    monkeypatch.setattr(race.Race, "enter", lambda self, moves: False)
    states = warm.problem.example + 0.1 * torch.randn(50, warm.problem.layout.size)
    situation, current = warm._situation(states[:1], None), tuner.Choice(warm.named, warm.plan)
    chosen = tuner.winner(situation, Evidence.of(warm.problem, states), current, {"MHAAR": score}, {}, 5.0)
    assert chosen.plan == (rules.AVERAGED if goes_back else rules.HAMILTONIAN)


def test_every_coefficient_is_monitored_beside_a_thousand_effects():
    def crossed():
        beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([4]).to_event(1))
        u = pyro.sample("u", dist.Normal(0.0, 1.0).expand([1000]).to_event(1))
        v = pyro.sample("v", dist.Normal(0.0, 1.0).expand([2000]).to_event(1))
        rows = torch.arange(4000)
        mean = beta.sum() + u[rows // 4] + v[rows % 2000]
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=torch.zeros(4000))

    problem = MHAARKernel(crossed)._start((), {}, 0, [{}]).problem
    states = torch.randn(50, problem.layout.size)
    assert len(problem.layout.coordinates(problem.watched)) > 1000
    for coordinate in problem.layout.coordinates(["beta"]):
        drifting = states.index_copy(1, torch.tensor([coordinate]), torch.arange(50.0)[:, None])
        assert Monitored(problem, drifting).slowest_parameter(drifting) == coordinate
