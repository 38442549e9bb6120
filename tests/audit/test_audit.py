"""Faults are planted in the record and in each of its views, and the audit must catch every one."""

import math
from contextlib import nullcontext

import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, run
from runs import DATA, assert_same_draws, learnable, sample
from toys import analyse
from zoo import ZOO, location, observe

from pyro_mhaar import MHAARKernel, MHAARRBKernel, ModelError, ReversibleJumpKernel, SlowPathWarning
from pyro_mhaar._audit import auditor
from pyro_mhaar._chains.start import find_starts
from pyro_mhaar._model.program import instructions
from pyro_mhaar._model.program.assembly import Sum
from pyro_mhaar._model.record import model_run
from pyro_mhaar._model.record.rules import lookups, table
from pyro_mhaar._model.sites import densities
from pyro_mhaar._model.structure.steps import carried, markov


def plant_rule(monkeypatch, name, wrong):
    """The operation is recorded as `wrong` of its first argument."""

    def rule(call):
        return call.graph.pointwise(wrong, [call.node(call.args[0])], call.result.dtype)

    monkeypatch.setitem(table.RULES, name, [rule])


def warm_up(kernel, steps=4):
    kernel.setup(steps)
    draw = kernel.initial_params
    for _ in range(steps):
        draw = kernel.sample(draw)


def test_a_wrong_rule_sends_the_model_to_the_slow_path_and_the_right_posterior(monkeypatch):
    plant_rule(monkeypatch, "asinh", torch.sinh)

    def model():
        pyro.sample("y", dist.Normal(location().sinh().asinh(), 2.0), obs=torch.tensor(2.0))

    with pytest.warns(SlowPathWarning, match="differs from Pyro's at site 'y'"):
        draws = run(MHAARKernel(model), draws=900, warmup=60).get_samples()
    assert_moments(draws["mu"], 1.0, math.sqrt(2))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("edge", [-4.5, 4.5])
def test_a_rule_that_is_wrong_only_in_a_tail(edge, dtype, monkeypatch):
    torch.set_default_dtype(dtype)
    plant_rule(monkeypatch, "atan", lambda x: torch.where(x / edge > 1, 0.9, 1.0) * x.atan())
    with pytest.warns(SlowPathWarning, match="at site 'y'"):
        warm_up(MHAARKernel(lambda: observe(location().atan())))


def test_a_rule_that_is_wrong_for_one_rare_label(monkeypatch):
    plant_rule(monkeypatch, "sqrt", lambda x: x.sqrt() * (x != 4))

    def model():
        observe(pyro.sample("k", dist.Categorical(torch.tensor([1, 1, 1e-4, 1e-4, 1e-4]))).sqrt())

    with pytest.warns(SlowPathWarning, match="at site 'y'"):
        warm_up(MHAARKernel(model))


def far_from_the_prior(y=None):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(mu.sinh().asinh(), 0.05), obs=torch.tensor(40.0))


def wrong_far_out(x):
    return x.asinh() + 0.1 * ((x.asinh() - 40).abs() < 1)


@pytest.mark.filterwarnings("ignore::pyro_mhaar.MixingWarning")
@pytest.mark.slow
def test_a_fault_that_shows_only_where_the_chain_goes_is_caught_in_warm_up(monkeypatch):
    plant_rule(monkeypatch, "asinh", wrong_far_out)
    kernel = MHAARKernel(far_from_the_prior)
    assert "recorded and batched" in kernel.explain(None)
    with pytest.warns(SlowPathWarning, match="at site 'y'"):
        draws = run(kernel, draws=2000, warmup=200).get_samples()
    assert_moments(draws["mu"], 40 * 400 / 401, 401**-0.5)


def test_a_run_that_changed_paths_resumes_to_the_same_draws(monkeypatch, tmp_path):
    plant_rule(monkeypatch, "asinh", wrong_far_out)
    sample(MHAARKernel(far_from_the_prior), 5, 60, checkpoint=tmp_path)
    resumed = sample(MHAARKernel(far_from_the_prior), 12, 60, checkpoint=tmp_path)
    assert "slow path" in resumed.kernel.explain()
    assert_same_draws(resumed, sample(MHAARKernel(far_from_the_prior), 12, 60))


@pytest.mark.parametrize("kernel", [MHAARKernel, ReversibleJumpKernel])
def test_after_warm_up_it_is_an_error(kernel):
    shift = torch.zeros(2)

    def model():
        pyro.sample("k", dist.Bernoulli(0.5))
        observe(location() + shift)

    def meddle(kernel, draw, stage, step):
        shift.fill_(stage == "Sample")

    with pytest.raises(ModelError, match="After warm-up.*site 'y'.*cannot be trusted"):
        run(kernel(model), draws=3000, warmup=10, hook_fn=meddle)


def test_a_dropped_guard(monkeypatch):
    monkeypatch.setattr(lookups, "require_index", lambda *_: None)

    def model():
        observe(1.0 * torch.tensor([0, 1, 2, 5])[pyro.sample("k", dist.Poisson(0.1)).long()])

    with pytest.warns(SlowPathWarning, match="differs from Pyro's"):
        warm_up(MHAARKernel(model))


@pytest.mark.parametrize(
    "check, law",
    [
        ("parameter_checks", lambda mu: dist.Bernoulli(0.5 + mu / 8)),
        ("value_checks", lambda mu: dist.Pareto((mu / 4).exp() / 2, 1.0)),
    ],
)
def test_a_dropped_check_that_the_slow_path_shares_is_refused(check, law, monkeypatch):
    monkeypatch.setattr(densities, check, lambda *_: [])
    with pytest.raises(ModelError, match="cannot be sampled exactly.*site 'y'"):
        warm_up(MHAARKernel(lambda: pyro.sample("y", law(location()), obs=torch.tensor(1.0))))


def test_an_independence_that_is_claimed_wrongly(monkeypatch):
    monkeypatch.setattr(instructions, "core_reach", lambda op: lambda labels: labels)

    def model():
        observe(pyro.sample("z", dist.Normal(location(), 1.0).expand([12]).to_event(1)).cumsum(0))

    with pytest.warns(SlowPathWarning, match="'z' is not the same when computed by all candidates"):
        warm_up(MHAARKernel(model))


def test_a_wrong_step_of_conditional_smc(monkeypatch):
    weigh = markov.MarkovSteps.log_factors
    monkeypatch.setattr(
        markov.MarkovSteps,
        "log_factors",
        lambda self, t, context, old, new: weigh(self, t, context, 0.9 * old, new),
    )
    with pytest.raises(ModelError, match="computed by one step at a time"):
        warm_up(MHAARRBKernel(ZOO["stacked_observations"][0], candidates="prior"))


def test_a_filter_that_carries_the_wrong_state(monkeypatch):
    advance = carried.CarriedSteps.advance
    monkeypatch.setattr(
        carried.CarriedSteps,
        "advance",
        lambda self, t, context, old, new: advance(self, t, context, old.round(), new),
    )
    with pytest.warns(SlowPathWarning, match="computed by the particle filter"):
        warm_up(MHAARKernel(ZOO["non_centred_series"][0]))


@pytest.mark.slow
def test_a_filter_that_drops_its_priors_validity(monkeypatch):
    latent = model_run._latent
    monkeypatch.setattr(model_run, "_latent", lambda *args: [*latent(*args)[:10], None, None, None, None])

    def model():
        scale, level = pyro.sample("scale", dist.Normal(1.0, 1.0)), torch.tensor(0.0)
        for t in range(5):
            level = level.tanh() + pyro.sample(f"step_{t}", dist.Laplace(0.0, scale)).tanh()
            observe(level, f"y_{t}")

    with pytest.warns(SlowPathWarning, match="the particle filter's draws"):
        warm_up(MHAARKernel(model))


@pytest.mark.parametrize("planted", [False, True])
def test_a_conditional_draw_that_misses_a_term(planted):
    problem = analyse(learnable, torch.tensor(DATA))
    model, (base, point) = problem.model, find_starts(problem, [{}, {}])
    model.terms_of(("rate",))
    if planted:
        model._parts["rate",] = model.tape([Sum([model.nodes["rate", "density"]])])
    point = point.index_add(0, problem.index_of(("rate",)), torch.tensor([0.5]))
    with pytest.raises(auditor.Mismatch, match="terms that read 'rate'") if planted else nullcontext():
        problem.auditor.visited(base, point)


def chaotic():
    x = pyro.sample("x", dist.Beta(2.0, 2.0))
    for _ in range(30):
        x = 3.9 * x * (1 - x)
    observe(x)


def ill_conditioned():
    x = torch.linspace(0, 1, 12)
    kernel = (-(x - x[:, None]).square() / location().sigmoid()).exp() + 1e-5 * torch.eye(12)
    pyro.sample("y", dist.MultivariateNormal(torch.zeros(12), kernel), obs=x.sin())


def saturating():
    pyro.factor("y", (1 - (8 + location()).sigmoid()).log() / 10)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("model", [chaotic, ill_conditioned, saturating])
def test_rounding_is_not_taken_for_a_fault(model, dtype):
    torch.set_default_dtype(dtype)
    kernel = MHAARKernel(model)
    warm_up(kernel, 20)
    assert "recorded and batched" in kernel.explain()


def test_the_audit_leaves_the_draws_as_they_are(monkeypatch):
    def draws():
        pyro.set_rng_seed(0)
        return run(MHAARKernel(ZOO["event_vector"][0]), draws=20, warmup=20).get_samples()["z"]

    audited = draws()
    for check in ("visited", "hard"):
        monkeypatch.setattr(auditor.Auditor, check, lambda *args, **kwargs: None)
    assert torch.equal(draws(), audited)


def test_a_site_that_stays_beside_a_bound_does_not_blind_the_audit(monkeypatch):
    plant_rule(monkeypatch, "asinh", torch.sinh)

    def model():
        pyro.sample("p", dist.Beta(1.0, 0.001))
        observe(location().asinh())

    kernel = MHAARKernel(model)
    kernel.initial_params = {"p": torch.tensor(1e4)}
    with pytest.warns(SlowPathWarning, match="at site 'y'"):
        kernel.setup(0)
