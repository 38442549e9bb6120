"""The plans that the rules name for each structure, the race between them, and the user's overrides."""

import re
from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, run
from natively import on_the_cpu
from runs import DATA, conjugate, counts, labels, plate, running_sum, simulated, unrecordable
from toys import analyse

from pyro_mhaar import MHAARKernel, ModelError
from pyro_mhaar._model import limits
from pyro_mhaar._plan import choice, rules

pytestmark = on_the_cpu
Y = torch.tensor(DATA, dtype=torch.float64)
FIRST, SECOND, THIRD = (plan.name for plan in (rules.AVERAGED, rules.SECOND, rules.THIRD))
THROUGH = rules.THROUGH_COUNTS.name


def long_series(_):
    scale, level = pyro.sample("scale", dist.HalfNormal(1.0)), 0.0
    for t in range(14):
        level = pyro.sample(f"level_{t}", dist.Normal(level, scale))
        pyro.sample(f"y_{t}", dist.Poisson(level.exp()), obs=torch.tensor(1.0))


def many_effects(_):
    plate(torch.zeros(500))


def without_derivative(y):
    shape = pyro.sample("shape", dist.LogNormal(0.0, 1.0))
    pyro.sample("y", dist.Binomial(6, torch.igamma(shape, torch.tensor(1.0))), obs=y[0])


def hidden_states(_):
    stay, state = pyro.sample("stay", dist.Beta(1.0, 1.0)), 0
    table = stay * torch.eye(40) + (1 - stay) / 40
    for t in range(40):
        state = pyro.sample(f"state_{t}", dist.Categorical(table[state]))


def herd(_, size=200.0, effects=0, step=False):
    """A carried count, so that only a filter can sum it out."""
    rate, total = pyro.sample("rate", dist.LogNormal(0.0, 0.1)), size
    if effects:
        rate = rate * pyro.sample("effects", dist.LogNormal(0.0, 0.01).expand([effects]).to_event(1)).prod()
    for t in range(6):
        kept = pyro.sample(f"kept_{t}", dist.Binomial(total, 0.5))
        total = kept + pyro.sample(f"new_{t}", dist.Poisson(rate * size / 2))
        pyro.sample(f"y_{t}", dist.Poisson(1.0 + (total > size if step else total)), obs=torch.tensor(size))


def named(model, native=True, learning=True, **options):
    problem = analyse(model, Y, jit_compile=native, **options)
    problem.engine.consider(0)
    return [plan.name for plan in rules.named_plans(problem, learning)]


@pytest.mark.parametrize(
    "model, plans",
    [
        (conjugate, ["HMC", FIRST, "NUTS"]),
        (plate, ["HMC", FIRST, "NUTS"]),
        (labels, ["HMC", FIRST, "Gibbs"]),
        (counts, [FIRST, "HMC", SECOND]),
        (many_effects, [FIRST, "HMC", SECOND]),
        (long_series, [FIRST, "Laplace series", SECOND]),
        (without_derivative, [FIRST]),
        (simulated, [FIRST]),
        (herd, [THROUGH, FIRST, SECOND]),
        (partial(herd, effects=20), [THROUGH, FIRST, "Laplace series"]),
        (partial(herd, step=True), [FIRST, THROUGH, SECOND]),
        (partial(herd, size=4.0), [FIRST, SECOND, THIRD]),
        (partial(herd, size=4.0, effects=20), ["HMC", FIRST, "Laplace series"]),
    ],
)
def test_the_structure_names_the_plans(model, plans):
    assert named(model) == plans


def test_gradients_lead_only_where_they_are_cheap_and_can_be_tuned():
    assert named(plate, native=False) == [FIRST, "HMC", SECOND]
    assert named(plate, learning=False) == [FIRST]
    assert named(unrecordable, native=False) == [FIRST]
    assert named(plate, method="MHAAR-RB") == [FIRST, SECOND, THIRD]


def test_a_gradient_that_may_not_fit_in_memory_is_only_tried(monkeypatch):
    assert named(hidden_states)[0] == "HMC"
    problem = analyse(hidden_states, Y, jit_compile=True)
    problem.engine.consider(0)
    monkeypatch.setattr(limits, "available_memory", lambda device: 2**24)
    assert [plan.name for plan in rules.named_plans(problem)][:2] == [FIRST, "HMC"]


def test_overrides_change_the_plans():
    assert named(plate, samplers={"HMC": False}) == [FIRST, SECOND, THIRD]
    assert named(counts, samplers={"HMC": True}) == ["HMC"]
    assert named(herd, samplers={"HMC": False}) == [FIRST, SECOND, THIRD]


def samplers_of(kernel):
    rows = kernel.explain().split("move\n", 1)[1].split("\n\n")[0]
    return {re.split("  +", row)[1] for row in rows.splitlines()}


@pytest.mark.parametrize(
    "asked, expected",
    [
        (None, {"HMC"}),
        ({"HMC": False}, {"MHAAR-RB", "Metropolis"}),
        ({"HMC": False, "Metropolis": False}, {"MHAAR-RB"}),
        ({"MHAAR-RB": True, "griddy Gibbs": True}, {"HMC", "MHAAR-RB", "griddy Gibbs"}),
        ({"conjugate": True}, {"conjugate"}),
    ],
)
@pytest.mark.usefixtures("in_float32")
def test_the_plan_obeys_and_the_posterior_is_right(asked, expected):
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("units", 4):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(mu, 1.0)), 1.0), obs=Y)

    kernel = MHAARKernel(model, samplers=asked, jit_compile=True)
    assert_moments(run(kernel, draws=1500, warmup=100).get_samples()["mu"], 1.0, 3**-0.5)
    assert samplers_of(kernel) == expected


@pytest.mark.parametrize(
    "model, asked, message",
    [
        (conjugate, {"HMC": False, "Metropolis": False}, "forbids every sampler that can move 'mu'"),
        (running_sum, {"particle filter": False, "MHAAR-RB": False, "HMC": False}, "forbids every sampler"),
        (without_derivative, {"HMC": True}, "'HMC', which does not apply.*gradient"),
        (conjugate, {"particle filter": True}, "'particle filter', which does not apply"),
    ],
)
def test_an_override_that_cannot_be_met_is_an_error(model, asked, message):
    with pytest.raises(ModelError, match=message):
        run(MHAARKernel(model, samplers=asked), Y, draws=2, warmup=20)


@pytest.mark.parametrize("asked", [{"slice": True}, {"HMC": 1}, ["HMC"]])
def test_a_malformed_override_is_refused_at_once(asked):
    with pytest.raises(ValueError, match="`samplers`.*HMC"):
        MHAARKernel(conjugate, samplers=asked)


@pytest.mark.usefixtures("in_float32")
def test_a_filtered_series_leaves_the_other_sites_their_gradients():
    scales = torch.logspace(-2, 1, 20)

    def model():
        x = pyro.sample("x", dist.Normal(0.0, scales).to_event(1))
        pyro.sample("sum", dist.Normal(x.sum(), 1.0), obs=torch.tensor(5.0))
        herd(None, size=4.0)

    kernel = MHAARKernel(model, jit_compile=True)
    draws = run(kernel, draws=1500, warmup=200).get_samples()["x"]
    share = 100 / float(scales.square().sum() + 1)
    assert_moments(draws[:, -1], 5 * share, 10 * (1 - share) ** 0.5)
    assert {"HMC", "particle filter"} <= samplers_of(kernel)


def steps_in_a_box():
    """The gradient is zero inside the box, and says nothing of the steps."""
    x = pyro.sample("x", dist.Normal(0.0, 30.0).expand([2]).to_event(1))
    pyro.factor("steps", -((x[0] - x[1]) * 30).round().square() / 8)


def test_the_race_replaces_a_plan_that_mixes_badly(monkeypatch):
    monkeypatch.setattr(choice, "_WITHOUT_LATENTS", 0.0)
    kernel = MHAARKernel(steps_in_a_box, jit_compile=True)
    chains = kernel._start((), {}, 300, [{}])
    chains.step()
    assert chains.tuner.named == rules.HAMILTONIAN
    for _ in range(299):
        chains.step()
    assert chains.tuner.named == rules.AVERAGED and "in the race of plans" in chains.explain()


@pytest.mark.parametrize("moved", [False, True])
def test_a_plan_that_never_moved_gives_way_to_one_that_was_raced(moved, monkeypatch):
    monkeypatch.setattr(choice.Race, "enter", lambda self, moves: False)  # as if too dear to race
    chains = MHAARKernel(steps_in_a_box, jit_compile=True)._start((), {}, 300, [{}])
    chains.step()
    tuner, state = chains.tuner, chains.tuner.problem.example[None]
    tuner.scores[FIRST] = 1e6
    tuner._replan(state, state + moved * 1e-3 * torch.randn(50, 1), None, race=True)
    assert tuner.named == (rules.HAMILTONIAN if moved else rules.AVERAGED)
