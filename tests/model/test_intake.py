"""Data are taken as people have them, and slips and errors name their site."""

import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, run
from pyro.infer.autoguide import init_to_value
from toys import analyse
from zoo import data, location, observe

from pyro_mhaar import MHAARKernel, ModelError, ModelWarning, ReversibleJumpKernel
from pyro_mhaar._model import limits, progress

T, NAN = torch.tensor, math.nan
LABELS = [1, 0, 1, 1]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "form",
    [
        list,
        tuple,
        T,
        lambda y: T(y).bool(),
        np.array,
        lambda y: np.array(y[::-1], dtype=">u2")[::-1],
        lambda y: np.array(y, dtype=bool),
        pd.Series,
        lambda y: pd.Series(y, index=[9, 7, 5, 3], dtype="Int64"),
        lambda y: pd.Series(y, dtype="category"),
    ],
)
def test_observations_of_any_type(form, dtype):
    torch.set_default_dtype(dtype)

    def model(y):
        p = pyro.sample("p", dist.Beta(1.0, 1.0))
        with pyro.plate("rows", 4):
            for i, law in enumerate(
                [dist.Bernoulli(p), dist.Binomial(1, p), dist.Categorical(torch.stack([1 - p, p]))]
            ):
                pyro.sample(f"y_{i}", law, obs=y)

    problem = analyse(model, form(LABELS))
    exact = 10 * math.log(0.75) + 4 * math.log(0.25)
    assert not problem.slow_reason
    assert float(problem.model.log_density(T([[math.log(3), 0]]).double())) == pytest.approx(exact, abs=1e-6)


GAPPY = T([[1.0, NAN], [0.5, 0.2], [NAN, 1.1], [0.9, 1.4]]).double()
COVARIANCE = T([[1.0, 0.5], [0.5, 1.0]]).double()
TIED, APART = (2.1 + 3.0 / 1.5, 2 + 4 / 1.5), (5.1, 6)


@pytest.mark.parametrize(
    "site, sums",
    [
        (lambda loc: (dist.MultivariateNormal(loc, COVARIANCE), ~GAPPY.isnan()), TIED),
        (lambda loc: (dist.NanMaskedMultivariateNormal(loc, COVARIANCE), None), TIED),
        (lambda loc: (dist.Normal(loc, 1.0).to_event(1), ~np.isnan(GAPPY.numpy())), APART),
        (lambda loc: (dist.NanMaskedNormal(loc, 1.0).to_event(1), None), APART),
    ],
)
@pytest.mark.quick_one_in(2)
@pytest.mark.on_the_cpu  # as are its data
def test_missing_elements_within_rows(site, sums):
    def model():
        law, mask = site(location().expand(2))
        with pyro.plate("rows", 4):
            pyro.sample("y", law, obs=GAPPY, obs_mask=mask)

    precision = sums[1] + 1 / 4
    draws = run(MHAARKernel(model), draws=3000, warmup=90).get_samples()
    assert_moments(draws["mu"], sums[0] / precision, precision**-0.5)


def test_a_pandas_column_with_missing_counts():
    column = pd.Series([2, None, 4], dtype="Int64")

    def model():
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Poisson(rate), obs=column, obs_mask=column.notna())

    assert_moments(run(MHAARKernel(model), draws=2000, warmup=90).get_samples()["rate"], 8 / 3, 8**0.5 / 3)


def in_plate(loc_shape, data_shape):
    def model():
        mu = location()
        with pyro.plate("rows", 5):
            pyro.sample("y", dist.Normal(mu.expand(loc_shape), 1.0), obs=data(*data_shape))

    return model


def changed_mask():
    mu, seen = location(), torch.zeros(3, dtype=torch.bool)
    with pyro.poutine.mask(mask=seen):
        pyro.sample("y", dist.Normal(mu, 1.0), obs=data(3))
    seen |= True


def changed_parameter():
    level = location() + 1
    pyro.sample("y", dist.Normal(level, 1.0), obs=T(0.0))
    level += 1


def with_square():
    observe(pyro.deterministic("square", location() ** 2))


@pytest.mark.parametrize(
    "model, options, message",
    [
        (in_plate((5,), (5, 1)), {}, r"'y' is counted several times.*\(5, 1\).*\(5, 5\)"),
        (in_plate((5, 1), (5,)), {}, "'y' is counted several times"),
        (in_plate((), (5, 1)), {}, "'y' is counted several times"),
        (
            lambda: pyro.sample("y", dist.Normal(location() * data(5), 1.0), obs=data(5, 1)),
            {},
            "'y' is counted",
        ),
        (changed_mask, {}, "mask at site 'y' is changed in place"),
        (changed_parameter, {}, "parameter at site 'y' is changed in place"),
        (pyro.condition(with_square, {"nu": T(0.0)}), {}, "names 'nu', which is no sampled site"),
        (pyro.condition(with_square, {"square": T(1.0)}), {}, "names 'square'"),
        (
            with_square,
            {"init_strategy": init_to_value(values={"nu": 1.0})},
            "`init_to_value` names 'nu'.*'mu'",
        ),
    ],
)
def test_a_probable_slip_is_named(model, options, message):
    with pytest.warns(ModelWarning, match=message) as caught:
        MHAARKernel(model, **options).setup(0)
    assert len(caught) == 1


def test_a_slip_is_named_in_a_model_of_varying_size():
    def model():
        if pyro.sample("k", dist.Bernoulli(0.5)):
            in_plate((5,), (5, 1))()

    with pytest.warns(ModelWarning, match="'y' is counted several times"):
        ReversibleJumpKernel(model).setup(0)


@pytest.mark.parametrize("shapes", [((5,), ()), ((5,), (3, 5)), ((), (5,))])
def test_plain_broadcasting_is_no_slip(shapes):
    assert "recorded" in MHAARKernel(in_plate(*shapes)).explain()


class NoJacobian(dist.transforms.Transform):
    domain = codomain = dist.constraints.real
    bijective = True

    def _call(self, x):
        return x

    _inverse = _call


@pytest.mark.parametrize(
    "model, message",
    [
        (
            lambda: pyro.sample("z", dist.TransformedDistribution(dist.Normal(0.0, 1.0), NoJacobian())),
            "site 'z'.*jacobian",
        ),
        (in_plate((5,), (4,)), "site 'y'"),
        (in_plate((4,), (5,)), "site 'y'"),
        (lambda: observe(location() + data(2) @ data(3)), r"after site 'mu'.*data\(2\) @ data\(3\)"),
        (
            lambda: pyro.sample("y", dist.Normal(location(), 1.0), obs=["a", "b"]),
            "site 'y'.*no array of numbers",
        ),
        (
            lambda: pyro.sample("y", dist.Normal(location(), 1.0), obs=[[1], [2, 3]]),
            "site 'y'.*unequal length",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::pyro_mhaar.SlowPathWarning")
def test_an_error_names_its_site(model, message):
    with pytest.raises(ModelError, match=message):
        MHAARKernel(model).setup(0)


def test_a_start_outside_the_support_is_refused():
    kernel = MHAARKernel(
        lambda: pyro.sample("p", dist.Beta(1.0, 1.0)), init_strategy=init_to_value(values={"p": 2})
    )
    with pytest.raises(ModelError, match="site 'p' a value outside the support"):
        kernel.setup(0)


def test_a_model_past_the_limits_is_refused_before_it_is_drawn(monkeypatch):
    with pytest.raises(ModelError, match="site 'z'.*1,000,000,000 latent coordinates. The limits are"):
        analyse(lambda: pyro.sample("z", dist.Normal(0.0, 1.0).expand([10**9])))
    monkeypatch.setattr(limits, "MOST_SITES", 1500)
    with pytest.raises(ModelError, match="site 'z_1999'.*2,000 sites"):
        analyse(lambda: [pyro.sample(f"z_{t}", dist.Normal(0.0, 1.0)) for t in range(10**9)])


def test_a_control_groups_limit_counts(tmp_path, monkeypatch):
    for name, text in {
        "memory.max": 3 << 20,
        "memory.current": 2 << 20,
        "memory.stat": "inactive_file 1024",
    }.items():
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    assert limits.available_memory() == (1 << 20) + 1024


def test_draws_that_cannot_be_kept_are_refused_before_the_first():
    with pytest.raises(ModelError, match="Keeping 10,000,000,000,000 draws.*memory.*`save_params`"):
        run(MHAARKernel(location), draws=10**13)


@pytest.mark.parametrize("quiet", [False, True])
def test_a_long_set_up_says_what_it_is_doing(quiet, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_FIRST", 1e-4)
    pyro.infer.MCMC(MHAARKernel(location), 1, 0, disable_progbar=quiet).run()
    assert ("pyro-mhaar: setting up" in capsys.readouterr().err) != quiet


def test_an_allocation_that_fails_is_put_in_words():
    with pytest.raises(ModelError, match="more memory than this process can have"):
        MHAARKernel(lambda: observe(location() + torch.empty(2**45))).setup(0)
