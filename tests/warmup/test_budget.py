"""Fits, searches and trials keep to one budget, say where it went, and cannot end a run by their memory."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, run
from natively import on_the_cpu
from runs import DATA, conjugate, counts, labels, running_sum

from pyro_mhaar import MHAARKernel
from pyro_mhaar._plan import choice
from pyro_mhaar._problem import budget
from pyro_mhaar._warmup import exploration
from pyro_mhaar._warmup.mode_search import ModeSearch

pytestmark = on_the_cpu
Y = torch.tensor(DATA, dtype=torch.float64)


def test_a_stage_gets_its_share_of_what_is_left():
    ledger = budget.Budget()
    ledger.grant, ledger.sweeps, ledger.expected = 100.0, 60.0, 80.0
    with ledger.stage("first", 0.5):
        ledger.charge(20)
        with ledger.part(0.25):
            assert ledger.room == 20
            ledger.charge(30)
            assert ledger.room == 0
        assert ledger.room == 50
    with ledger.stage("second", 0.1):
        assert ledger.room == 15
    assert ledger.spent == {"first": 50}


def test_a_start_that_exceeds_the_whole_budget_leaves_later_stages_their_share(monkeypatch):
    spread = exploration.spread_chains

    def dear(climber, *rest):
        climber.objective.problem.budget.charge(5 * budget.GRANT)
        return spread(climber, *rest)

    monkeypatch.setattr(exploration, "spread_chains", dear)
    kernel = MHAARKernel(conjugate)
    run(kernel, Y, draws=5, warmup=100)
    assert "The search for modes climbed from" in kernel.explain()


def regression(_):
    x = torch.linspace(-1, 1, 20_000 * 6).reshape(6, -1).mul(torch.arange(1.0, 7)[:, None] * 9).sin().mT
    beta = pyro.sample("beta", dist.Normal(0.0, 100.0).expand([6]).to_event(1))
    pyro.sample(
        "y", dist.Bernoulli(logits=x @ beta).to_event(1), obs=(torch.arange(20_000) % 3 == 0).double()
    )


@pytest.mark.parametrize("model", [labels, counts, running_sum, regression])
def test_the_stages_take_no_more_than_the_sweeps_and_the_grant(model, monkeypatch):
    monkeypatch.setattr(budget, "GRANT", 3e5)  # so that it binds on small models
    chains, stages = MHAARKernel(model, jit_compile=True)._start((Y,), {}, 200, [{}]), []
    for _ in range(200):
        stages.append(chains.stage())
        chains.step()
    ledger = chains.problem.budget
    assert 0.2 * ledger.grant < sum(ledger.spent.values()) < ledger.grant + ledger.sweeps
    assert all(f"{name} " in chains.explain() for name in ("sweeps", *ledger.spent))
    assert {"finding a start", "adapting", "searching for modes", "racing plans"} <= set(stages)
    assert chains.stage() is None


@pytest.mark.usefixtures("in_float32")
def test_with_no_budget_at_all_the_draws_are_still_right(monkeypatch):
    monkeypatch.setattr(budget.Budget, "room", 0.0)
    kernel = MHAARKernel(conjugate, jit_compile=True)
    assert_moments(run(kernel, Y, draws=2000).get_samples()["mu"], 1.2, 5**-0.5)
    assert "could not search for other modes" in kernel.explain()


@pytest.mark.parametrize(
    "owner, name, stage", [(ModeSearch, "run", "searching for modes"), (choice.Race, "enter", "racing plans")]
)
@pytest.mark.usefixtures("in_float32")
def test_a_stage_that_runs_out_of_memory_is_given_up(owner, name, stage, monkeypatch):
    monkeypatch.setattr(owner, name, lambda *_: torch.empty(2**50))
    kernel = MHAARKernel(conjugate, jit_compile=True)
    assert_moments(run(kernel, Y).get_samples()["mu"], 1.2, 5**-0.5)
    assert f"gave up {stage}, for lack of memory" in kernel.explain()


def test_the_bar_names_the_stage_during_warm_up_only():
    shown = {}
    hook = lambda kernel, draw, phase, i: shown.setdefault(phase, set()).add(kernel.logging().get("stage"))  # noqa: E731
    run(MHAARKernel(conjugate), Y, draws=5, warmup=100, hook_fn=hook)
    assert {"adapting", "searching for modes"} <= shown["Warmup"] and shown["Sample"] == {None}
