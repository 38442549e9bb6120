"""`ReversibleJumpKernel` as users meet it: whole runs, draws, limits and bad input."""

import copy
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL, assert_moments, moments, p_value, run
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer import Predictive
from pyro.infer.autoguide import init_to_value
from scipy import stats

from pyro_mhaar import (
    BatchedMCMC,
    Jump,
    MHAARKernel,
    MixingWarning,
    ModelError,
    ReversibleJumpKernel,
    SlowPathWarning,
    Unnormalized,
    split_by_index,
)
from pyro_mhaar._model.isolation import generator_states, restore_generators

Y = 2.5
short_run = pytest.mark.filterwarnings("ignore:.*never moved")


def summed(prior):
    def model(y=Y):
        k = int(pyro.sample("k", prior()))
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([k]).to_event(1))
        return pyro.sample("y", dist.Normal(x.sum(), 1.0), obs=y if y is None else torch.tensor(y))

    return model


BOUNDED = summed(lambda: dist.Categorical(torch.ones(3)))
UNBOUNDED = summed(lambda: dist.Poisson(1.5))


def log_evidence(k):
    return stats.norm(0, np.sqrt(k + 1)).logpdf(Y)


def chains_of(kernel, count=1, warmup=0):
    return kernel._start((), {}, warmup, [{}] * count)


def last_draws(kernel, chains=1500, steps=40):
    mcmc = BatchedMCMC(kernel, 1, steps, chains, disable_progbar=True)
    mcmc.run()
    return mcmc.get_samples()


@pytest.mark.usefixtures("in_float32")
def test_a_run_of_pyros_mcmc_gives_the_posterior_and_usable_draws(capsys):
    mcmc = run(ReversibleJumpKernel(BOUNDED), draws=3000, warmup=100)
    samples, k = mcmc.get_samples(), np.arange(3)
    assert_moments(samples["k"], *moments(k, log_evidence(k)))
    assert torch.equal((~samples["x"].isnan()).sum(1), samples["k"])
    by_k = split_by_index(samples)
    assert set(by_k[0]) == {"k"} and by_k[1]["x"].shape == (len(by_k[1]["k"]), 1)
    assert_moments(by_k[2]["x"].sum(1), 2 * Y / 3, math.sqrt(2 / 3))
    assert Predictive(BOUNDED, by_k[1])(None)["y"].isfinite().all()
    mcmc.summary()
    assert "x[1]" in capsys.readouterr().out
    assert "births of 'x' from the prior" in mcmc.kernel.explain()


@pytest.mark.slow
def test_an_unbounded_index_whose_prior_reads_a_parameter():
    # A Poisson count with an exponential rate is geometric.
    model = summed(lambda: dist.Poisson(pyro.sample("rate", dist.Exponential(2.0))))
    draws, k = last_draws(ReversibleJumpKernel(model), steps=60)["k"], np.arange(40)
    assert p_value(draws.long(), np.exp(log_evidence(k)) / 3.0**k) > LEVEL


def test_values_that_the_prior_excludes_are_skipped_and_never_run():
    prior = [0, 0.3, 0, 0.7]

    def model():
        k = pyro.sample("k", dist.Categorical(torch.tensor(prior)))
        assert k % 2
        with pyro.plate("parts", k):
            pyro.sample("labels", dist.Categorical(torch.tensor([0.2, 0.8])))

    draws = last_draws(
        ReversibleJumpKernel(model, init_strategy=init_to_value(values={"k": torch.tensor(1)})), steps=20
    )
    assert p_value(draws["k"], prior) > LEVEL
    assert (draws["labels"][draws["k"] == 1, 1:] == -1).all()
    assert p_value(split_by_index(draws)[3]["labels"].flatten(), [0.2, 0.8]) > LEVEL


@pytest.mark.usefixtures("in_float32")
def test_a_model_that_cannot_be_recorded_is_exact_and_says_so():
    def model():
        k = pyro.sample("k", dist.Bernoulli(0.5))
        if k and pyro.sample("x", dist.Normal(0.0, 1.0)) > 0:
            pyro.factor("bonus", torch.tensor(math.log(5)))

    with pytest.warns(SlowPathWarning, match="cannot be recorded") as caught:
        draws = run(ReversibleJumpKernel(model), draws=1200, warmup=30).get_samples()
    assert len(caught) == 1
    assert_moments(draws["k"], 0.75, math.sqrt(0.75 * 0.25))


def test_a_limit_that_binds_is_reported():
    with pytest.warns(MixingWarning, match="limit of 1.*Raise `max_index`"):
        draws = run(ReversibleJumpKernel(UNBOUNDED, max_index=1), draws=40, warmup=0).get_samples()
    assert draws["x"].shape == (40, 1)


def test_the_end_of_the_priors_own_range_is_no_limit():
    model = summed(lambda: dist.Binomial(2, pyro.sample("p", dist.Beta(4.0, 2.0))))
    assert run(ReversibleJumpKernel(model), draws=40, warmup=0).get_samples()["k"].max() == 2


def test_an_index_that_never_moves_is_reported():
    def model():
        k = pyro.sample("k", dist.Bernoulli(0.5))
        pyro.factor("only", -1e3 * k)

    with pytest.warns(MixingWarning, match="'k' never moved"):
        run(ReversibleJumpKernel(model), draws=30, warmup=10)


def test_a_saved_run_resumes_bit_for_bit_though_it_records_its_models_anew():
    def draws(chains, count):
        read = chains.reader(["k", "x"])
        return torch.stack([(chains.step(), read())[1] for _ in range(count)]).nan_to_num(-9)

    first = chains_of(ReversibleJumpKernel(UNBOUNDED), 3, warmup=70)
    draws(first, 50)
    saved, stream = copy.deepcopy(first.state_dict()), generator_states(on_gpu=True)
    expected = draws(first, 40)
    second = chains_of(ReversibleJumpKernel(UNBOUNDED), 3, warmup=70)
    second.load_state_dict(saved)
    restore_generators(stream)
    assert torch.equal(draws(second, 40), expected)


def test_tuning_is_frozen_after_warm_up_even_for_a_model_first_visited_later():
    chains = chains_of(ReversibleJumpKernel(UNBOUNDED), 4, warmup=60)
    for _ in range(60):
        chains.step()
    before = copy.deepcopy({k: each.tuner.state_dict() for k, each in chains.models.sweepers.items()})
    assert any(each.tuner.fitted for each in chains.models.sweepers.values()) and 15 not in before
    before[15] = copy.deepcopy(chains.models.within(15).tuner.state_dict())
    del chains.models.sweepers[15]
    for _ in range(30):
        chains.step()
    chains.restart({"k": torch.tensor(15), "x": torch.randn(20)})
    for _ in range(3):
        chains.step()
    after = {k: chains.models.within(k).tuner.state_dict() for k in before}
    for moves in ("plan", "named", "budget"):
        assert [each.pop(moves) for each in after.values()] == [each.pop(moves) for each in before.values()]
    torch.testing.assert_close(after, before, rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.usefixtures("in_float32")
def test_latents_within_a_model_are_averaged_over():
    y = torch.linspace(0.0, 2.4, 30)

    def model():
        k = int(pyro.sample("k", dist.Categorical(torch.ones(2))))
        parts = pyro.sample("parts", dist.Normal(0.0, 1.0).expand([k + 1]).to_event(1))
        with pyro.plate("units", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(parts.sum(), 1.0)), 1.0), obs=y)

    mcmc, k = run(ReversibleJumpKernel(model), draws=3000, warmup=200), np.arange(2)
    noise = 2 / len(y)
    evidence = stats.norm(0, np.sqrt(k + 1 + noise)).logpdf(1.2)
    assert_moments(mcmc.get_samples()["k"], *moments(k, evidence))
    total = split_by_index(mcmc.get_samples())[0]["parts"][:, 0]
    assert_moments(total, 1.2 / (1 + noise), math.sqrt(noise / (1 + noise)))
    assert mcmc.kernel.explain().count("averaged over 'z'") == 2


def test_initial_params_set_the_index_and_the_sites():
    kernel = ReversibleJumpKernel(BOUNDED)
    kernel.initial_params = {"k": torch.tensor(1), "x": torch.tensor([0.25])}
    kernel.setup(0)
    assert kernel.initial_params["k"] == 1 and kernel.initial_params["x"][0] == 0.25


@short_run
def test_single_precision_with_a_jump_of_ones_own():
    torch.set_default_dtype(torch.float32)
    draws = run(ReversibleJumpKernel(BOUNDED, jumps=appending()), draws=30, warmup=0).get_samples()
    assert draws["x"].dtype == torch.float32 and len(draws["k"].unique()) > 1


@given(st.lists(st.integers(0, 4), min_size=1, max_size=12))
def test_splitting_undoes_padding(sizes):
    k, full = torch.tensor(sizes), torch.randn(len(sizes), 5, 2)
    padded = torch.where(torch.arange(5)[:, None] < k[:, None, None], full, torch.nan)
    by_k = split_by_index({"k": k[None], "x": padded[None]})
    assert set(by_k) == set(sizes) and "x" not in by_k.get(0, {})
    assert all(torch.equal(by_k[size]["x"], full[k == size, :size]) for size in set(sizes) - {0})


def test_the_kernel_for_fixed_sizes_points_to_this_one():
    with pytest.raises(ModelError, match="ReversibleJumpKernel"):
        run(MHAARKernel(BOUNDED), draws=50, warmup=0)


def appending(**changes):
    parts = {
        "draw_up": lambda values: pyro.sample("u", dist.Normal(0.0, 1.0)),
        "up": lambda values, draws: ({"x": torch.cat([values["x"], 2 * draws["u"][None]])}, {}),
        "down": lambda values, draws: ({"x": values["x"][:-1]}, {"u": values["x"][-1] / 2}),
    }
    return Jump(**parts | changes)


def draw_two(values):
    pyro.sample("u", dist.Normal(0.0, 1.0))
    pyro.sample("v", dist.Normal(0.0, 1.0))


def undo(**draws):
    return lambda values, _: (
        {"x": values["x"][:-1]},
        {name: f(values["x"][-1]) for name, f in draws.items()},
    )


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"down": undo(u=lambda x: x)}, "does not invert: 'u'"),
        ({"down": undo(u=lambda x: x.abs() / 2)}, "does not invert: 'u'"),
        ({"down": undo(u=lambda x: x.item() / 2)}, "Jacobian that does not cancel"),
        (
            {"draw_up": draw_two, "down": undo(u=lambda x: x / 2, v=lambda x: x)},
            "dimensions that do not match: it",
        ),
        ({"up": lambda values, draws: ({}, {})}, "dimensions that do not match: the value 'x' has shape"),
        ({"down": undo()}, "has none for 'u'"),
        ({"up": lambda values, draws: values}, "must return two dicts"),
        ({"draw_up": lambda values: pyro.factor("f", torch.tensor(1.0))}, "observes site 'f'"),
    ],
)
def test_a_faulty_jump_is_refused_at_set_up(changes, message):
    with pytest.raises(ModelError, match=message):
        chains_of(ReversibleJumpKernel(BOUNDED, jumps=appending(**changes)))


def test_omega_must_be_a_probability():
    with pytest.raises(ModelError, match="`omega` leaves the range"):
        run(ReversibleJumpKernel(BOUNDED, jumps=appending(omega=lambda values, k: 2.0)), draws=10, warmup=0)


def with_site(make):
    def model():
        if pyro.sample("k", dist.Bernoulli(0.5)):
            make()

    return model


def gapped():
    pyro.sample("first", dist.Normal(0.0, 1.0))
    pyro.sample("k", dist.Categorical(torch.tensor([0.5, 0, 0.5])))


@pytest.mark.parametrize(
    "model, index, message",
    [
        (BOUNDED, "m", "'m' is no site of the model.*'k'"),
        (BOUNDED, "y", "'y' is observed"),
        (lambda: pyro.sample("k", dist.Gamma(2.0, 1.0)), "k", "must be one integer.*Gamma"),
        (lambda: pyro.sample("k", dist.Poisson(torch.ones(2))), "k", r"must be one integer.*\(2,\)"),
        (gapped, "k", "has gaps"),
        (lambda: BOUNDED(math.nan), "k", "'y' is NaN|site 'y' is zero or NaN"),
        (
            with_site(lambda: pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))),
            "k",
            "prior of 'x'",
        ),
        (
            with_site(lambda: pyro.sample("y", Unnormalized(abs, torch.ones), obs=torch.ones(()))),
            "k",
            "Unnormalized",
        ),
    ],
)
def test_a_faulty_model_is_refused_with_its_cause(model, index, message):
    with pytest.raises(ModelError, match=message):
        chains_of(ReversibleJumpKernel(model, index))


def test_an_error_in_the_model_says_at_which_index():
    with pytest.raises(ZeroDivisionError, match="with k=0"):
        chains_of(ReversibleJumpKernel(lambda: 1 / int(pyro.sample("k", dist.Poisson(9.0)))))


@pytest.mark.parametrize(
    "build, name",
    [
        (lambda: ReversibleJumpKernel(BOUNDED, 3), "index"),
        (lambda: ReversibleJumpKernel(BOUNDED, jumps="split"), "jumps"),
        (lambda: ReversibleJumpKernel(BOUNDED, jumps=[]), "jumps"),
        (lambda: ReversibleJumpKernel(BOUNDED, max_index=-1), "max_index"),
        (lambda: ReversibleJumpKernel(BOUNDED, annealing_steps=0.5), "annealing_steps"),
        (lambda: ReversibleJumpKernel(BOUNDED, num_particles=0), "num_particles"),
        (lambda: appending(omega=1.5), "omega"),
        (lambda: appending(down=None), "down"),
        (lambda: split_by_index({"x": torch.ones(2)}), "index"),
        (lambda: split_by_index({"k": torch.rand(2)}), "index"),
    ],
)
def test_a_bad_option_is_named(build, name):
    with pytest.raises(ValueError, match=f"`{name}`"):
        build()


def test_data_outside_a_smaller_models_support_only_rule_it_out():
    def model():
        k = int(pyro.sample("k", dist.Categorical(torch.ones(4))))
        shares = pyro.sample("shares", dist.Gamma(2.0, 1.0).expand([k + 1]).to_event(1))
        pyro.sample("y", dist.Categorical(shares), obs=torch.tensor(2))

    assert run(ReversibleJumpKernel(model), draws=80, warmup=10).get_samples()["k"].unique().tolist() == [
        2,
        3,
    ]
