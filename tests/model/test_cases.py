"""Models that read a change point into Python are recorded once for each of its values."""

import itertools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, moments, run
from pretend import GPU, pretend_gpu, without_gpu
from toys import analyse

from pyro_mhaar import MHAARKernel, MHAARRBKernel, ModelError
from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.density.slow import SlowModel
from pyro_mhaar._model.record.cases import recording
from pyro_mhaar._model.record.rules import table


def counts(size):
    return torch.tensor([4.0, 2, 5, 3, 1, 2, 0, 1, 0, 3, 1, 0]).repeat(size)[:size]


def rates():
    return pyro.sample("early", dist.Gamma(2.0, 1.0)), pyro.sample("late", dist.Gamma(2.0, 1.0))


def point(size, name="tau"):
    return pyro.sample(name, dist.Categorical(torch.ones(size)))


def split(y, tau, early, late):
    pyro.sample("before", dist.Poisson(early), obs=y[:tau])
    pyro.sample("after", dist.Poisson(late), obs=y[tau:])


def slices(y):
    split(y, point(len(y)), *rates())


def ranges(y):
    tau, (early, late) = point(len(y)), rates()
    for t in range(tau):
        pyro.sample(f"before_{t}", dist.Poisson(early), obs=y[t])
    for t in range(tau, len(y)):
        pyro.sample(f"after_{t}", dist.Poisson(late), obs=y[t])


def plates(y):
    tau, (early, late) = point(len(y)), rates()
    with pyro.plate("first", tau):  # Pyro refuses a size of zero
        pyro.sample("before", dist.Poisson(early), obs=y[:tau])
    with pyro.plate("second", len(y) - int(tau)):
        pyro.sample("after", dist.Poisson(late), obs=y[tau:])


def share(y):
    size, (early, late) = (pyro.sample("tau", dist.Uniform(0, 1)) * len(y) + 1).long(), rates()
    rate = torch.cat([early.expand((size,)), late.expand((len(y) - size,))])
    pyro.sample("y", dist.Poisson(rate).to_event(1), obs=y)


def real_time(y):
    tau, (early, late) = pyro.sample("tau", dist.Beta(2.0, 2.0)), rates()
    for t in range(len(y)):
        pyro.sample(f"y_{t}", dist.Poisson(early if (t / len(y)) ** 2 < tau else late), obs=y[t])


def written_in_place(y):
    tau, rate = int(pyro.sample("tau", dist.Uniform(-1.5, len(y)))), torch.empty(len(y))
    rate[:tau], rate[tau:] = rates()
    pyro.sample("y", dist.Poisson(rate).to_event(1), obs=y)


def by_hand(y):
    tau, (early, late) = pyro.sample("tau", dist.Binomial(len(y), 0.4)).long(), rates()
    pyro.factor("y", -(y[:tau] - early).square().sum() / (2 * late) - 0.5 * ((y[tau:] - late) ** 2).sum())


def ramp(y):
    tau, (level, slope) = int(point(len(y))), rates()
    pyro.sample("before", dist.Normal(level, 1.0), obs=y[:tau])
    pyro.sample("after", dist.Normal(level - slope * torch.arange(len(y) - tau), 1.0), obs=y[tau:])


def recursion(y):
    tau, (early, late), level = point(len(y)), rates(), 1.0
    for t in range(len(y)):
        level = 0.5 * level + early if t < tau else (level * late).sqrt()
        pyro.sample(f"y_{t}", dist.Poisson(level), obs=y[t])


def regression(y):
    tau, design = point(len(y)), torch.stack([torch.ones(len(y)), torch.arange(len(y)).sin()], 1)
    slopes = pyro.sample("slopes", dist.Normal(0.0, 2.0).expand([2, 2]).to_event(2))
    pyro.sample("before", dist.StudentT(4.0, design[:tau] @ slopes[0]), obs=y[:tau])
    root = pyro.sample("root", dist.LKJCholesky(2, 1.0))
    pyro.sample("after", dist.MultivariateNormal(slopes[1], scale_tril=root), obs=design[tau:])


def effects(y):
    tau, (early, late) = point(len(y)), rates()
    noise = pyro.sample("noise", dist.Normal(0.0, 0.3).expand([len(y)]).to_event(1)).exp()
    split(y, tau, early * noise[:tau], late * noise[tau:])


def series(y):
    tau, (early, late), level = point(len(y)), rates(), 0.0
    for t in range(len(y)):
        level = pyro.sample(f"level_{t}", dist.Normal(0.5 * level + (early if t < tau else late), 0.3))
        pyro.sample(f"y_{t}", dist.Normal(level, 1.0), obs=y[t])


def second_within_the_rest(y):
    first, (early, late) = int(point(len(y))), rates()
    gap = int(pyro.sample("gap", dist.Binomial(len(y) - first, 0.5)))
    rate = torch.cat([early.expand(first), late.expand(gap), early.expand(len(y) - first - gap)])
    pyro.sample("y", dist.Poisson(rate).to_event(1), obs=y)


def sorted_pair(y):
    first, second = pyro.sample("taus", dist.Categorical(torch.ones(2, 4)).to_event(1)).sort().values
    split(y[first:], second - first, *rates())


def ordered_pair(y):
    first, second = point(len(y), "first"), point(len(y), "second")
    pyro.factor("order", torch.where(first <= second, 0.0, -math.inf))
    split(y[first:], second - first, *rates())


def by_mask(y):
    before, (early, late) = torch.arange(len(y)) / 2 < pyro.sample("tau", dist.Uniform(0.0, 3.0)), rates()
    rate = late.expand(len(y)).clone()
    rate[before] = early * (1 + y[before])
    pyro.sample("y", dist.Poisson(rate).to_event(1), obs=y)


def repeated(y):
    tau = point(len(y))
    rate = torch.stack(rates()).repeat_interleave(torch.stack([tau, len(y) - tau]))
    pyro.sample("y", dist.Poisson(rate).to_event(1), obs=y)


def clamped(y):
    split(y, pyro.sample("tau", dist.Poisson(3.0)).long().clamp(max=len(y)), *rates())


def undefined_at_both_ends(y):
    tau, (early, late) = point(len(y) + 2), rates()
    pyro.sample("before", dist.Normal(early, 1 / int(tau)), obs=y[:tau])
    pyro.sample("after", dist.Normal(pyro.sample("z", dist.Normal(late * y[tau], 1.0)), 1.0), obs=y[tau:])


def two_families(y):
    wide = pyro.sample("wide", dist.Bernoulli(0.5))
    level = pyro.sample("level", dist.Gamma(2.0, 1.0) if wide else dist.Uniform(0.0, 4.0))
    pyro.sample("y", dist.Poisson(level) if wide.item() == 1 else dist.Normal(level, 1.0), obs=y)


FORMS = [slices, ranges, plates, share, real_time, written_in_place, by_hand, ramp, recursion, regression]
FORMS += [effects, series, second_within_the_rest, sorted_pair, clamped, undefined_at_both_ends, two_families]
FORMS += [ordered_pair, by_mask, repeated]


def recorded(model, size):
    problem = analyse(model, counts(size))
    assert isinstance(problem.model, RecordedModel), problem.model.reason
    return problem


@pytest.mark.parametrize("model", FORMS, ids=lambda model: model.__name__)
def test_the_record_has_the_models_density_and_misses_no_dependence(model):
    problem = recorded(model, 6)
    record, layout = problem.model, problem.layout
    states = 1.5 * torch.randn(20, layout.size)
    integers = torch.tensor(list(itertools.product(range(-1, 8), repeat=int(layout.discrete.sum())))).double()
    states[:, layout.tensor(layout.discrete)] = integers[
        torch.randperm(max(20, len(integers)))[:20] % len(integers)
    ]
    exact = SlowModel(problem.program, layout, "").log_density(states)
    assert exact.isfinite().sum() > 1
    torch.testing.assert_close(record.log_density(states), exact)

    def terms(state):
        return torch.cat([term.ravel() for term in record.terms(state).values()]).nan_to_num()

    state = states[exact.argmax()]
    for i, step in enumerate(torch.eye(layout.size)):
        changed = (terms(state + step) != terms(state)).cpu().numpy()
        assert not (changed & (record.reach(np.where(np.arange(layout.size) == i, 0, -1))[1] < 0)).any()


@pytest.mark.parametrize("model", [slices, ranges, plates, share, by_hand, regression])
def test_the_tape_has_no_operation_for_each_value_and_its_work_is_linear(model):
    short, long = (recorded(model, size).model for size in (8, 20))
    assert long.cost[0] <= 1.2 * short.cost[0] and long.cost[1] <= 2.5 * short.cost[1]


@pytest.mark.parametrize("model, kind", [(effects, "independent"), (series, "chain")])
def test_latents_keep_their_structure(model, kind):
    assert (kind, 9) in [(group.kind, group.units) for group in recorded(model, 9).groups]


def test_values_that_lead_the_same_way_share_a_run():
    runs = []

    def model(y):
        runs.append(None)
        early, late = rates()
        pyro.sample("y", dist.Poisson(early if point(5000) > 17 else late), obs=y)

    recorded(model, 3)
    assert len(runs) < 15


def test_values_that_a_factor_forbids_are_not_recorded_one_by_one():
    finished = []
    recorded(lambda y: finished.append(ordered_pair(y)), 7)
    assert len(finished) < 7 * 7


@pytest.mark.parametrize(
    "read, reason",
    [
        (lambda: point(4).tolist(), "by `tolist`"),
        (lambda: int(pyro.sample("tau", dist.Poisson(2.0))), "by `int`"),
        (lambda: math.floor(pyro.sample("tau", dist.Uniform(0.0, 4.0))), "by `float`"),
        (lambda: int(point(3000)) + int(point(3000, "other")), "too many values"),
        (lambda: int(point(100_000)), "too many values"),
        (lambda: len(torch.ones(3).view(3 + (int(point(200)) == 199))), "raises RuntimeError"),
        (lambda: int(point(int(point(3)) + 1, "other")), "support of site 'other'"),
    ],
)
def test_other_reads_take_the_slow_path_and_say_why(read, reason):
    assert reason in analyse(lambda: split(counts(4), read(), *rates())).slow_reason


def test_an_error_that_other_values_decide_is_not_taken_for_zero_density():
    def model():
        tau, shift = int(point(4)), pyro.sample("shift", dist.Normal(0.0, 1.0))
        if not torch._is_all_true(shift + 20.0 * (tau < 3) > 10):  # as distributions validate
            raise ValueError("invalid")

    assert "raises ValueError" in analyse(model).slow_reason


def test_nor_is_an_error_of_the_recorder(monkeypatch):
    def fails(call):
        return [][0] if call.result.numel() == 2 else None

    def model(y):
        tau = point(len(y))
        pyro.factor("y", -(y[:tau] * rates()[0]).sinh())

    monkeypatch.setitem(table.RULES, "sinh", [fails])
    assert "raises IndexError" in analyse(model, counts(5)).slow_reason


def test_an_error_that_is_caught_in_one_case_counts():
    def model(y):
        tau, label = int(point(8)), pyro.sample("label", dist.Poisson(0.1)).long()
        try:
            level = y[label] if tau == 5 else 0.0
        except IndexError:
            level = 1.0
        pyro.sample("y", dist.Normal(level, 1.0), obs=y)

    assert "catches an error" in analyse(model, counts(4)).slow_reason


def test_latent_sites_may_not_come_and_go():
    def model():
        for t in range(point(4)):
            pyro.sample(f"z_{t}", dist.Normal(0.0, 1.0))

    with pytest.raises(ModelError, match="comes and goes"):
        analyse(model)


def test_the_budget_is_in_counted_work(monkeypatch):
    monkeypatch.setattr(recording, "_BUDGET", 1e4)
    assert "too many values" in analyse(slices, counts(12)).slow_reason


def test_a_guide_proposes_beside_a_change_point():
    def guide(y):
        pyro.sample("noise", dist.Normal(0.0, 0.4).expand([len(y)]).to_event(1))

    kernel = MHAARRBKernel(effects, params=["early", "late", "tau"], candidates=guide, jit_compile=False)
    run(kernel, counts(6), draws=3, warmup=3)
    assert "candidates from the guide" in kernel.explain()


@without_gpu
@pytest.mark.parametrize("model", [slices, share])
def test_the_record_follows_the_data_to_a_device(model):
    y = counts(4)
    with pretend_gpu():
        problem = analyse(model, y.to(GPU))
        assert not problem.slow_reason and problem.model.log_density(problem.first_state[None]).device == GPU


def exact_change_point(y):
    """The posterior of how many counts come early, with the rates integrated out."""
    sizes, totals = np.arange(len(y) + 1), np.r_[0, y.cumsum(0).cpu().numpy()]
    gammaln = np.vectorize(math.lgamma)
    return sum(
        gammaln(2 + t) - (2 + t) * np.log(1 + n)
        for t, n in ((totals, sizes), (totals[-1] - totals, sizes[::-1]))
    )


@pytest.mark.parametrize(
    "model, dtype, native",
    [
        (slices, torch.float32, True),
        pytest.param(slices, torch.float32, False, marks=pytest.mark.slow),
        pytest.param(ranges, torch.float64, True, marks=pytest.mark.slow),
        pytest.param(share, torch.float32, True, marks=pytest.mark.slow),
        pytest.param(share, torch.float64, False, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:The posterior has 2 modes")  # a step of the density may be taken for one
def test_the_posterior_is_that_of_enumeration(model, dtype, native):
    torch.set_default_dtype(dtype)
    y = counts(12)
    kernel = MHAARKernel(model, jit_compile=native)
    tau = run(kernel, y, draws=2000 if native else 800, warmup=100).get_samples()["tau"]
    assert "recorded" in kernel.explain()
    weights = exact_change_point(y)
    if model is share:
        tau, weights = (tau * len(y)).long(), weights[1:]
    assert_moments(tau, *moments(np.arange(len(y)), weights[: len(y)]))
