"""Densities, gradients and draws of truncated and censored distributions, against SciPy and mpmath."""

import math
import pickle

import mpmath
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL, p_value
from families import FAMILIES
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from toys import variant
from torch.distributions import biject_to, constraints, transforms

from pyro_mhaar.distributions import Censored, Truncated, _draws, _truncated

INF = math.inf
each_family = pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
each_interval = pytest.mark.parametrize("where", ["bulk", "far"])


def mass(family, low, high):
    """P(low ≤ X ≤ high), where `high` may be an array."""
    exact = family.exact
    if family.discrete and np.isfinite(high).all():
        return np.vectorize(lambda end: exact.pmf(np.arange(max(low, 0), end + 1)).sum())(high)
    low = low - family.discrete
    return exact.sf(low) - exact.sf(high) if exact.cdf(low) > 0.5 else exact.cdf(high) - exact.cdf(low)


def log_density(family, value):
    return family.exact.logpmf(value) if family.discrete else family.exact.logpdf(value)


def inside(family, low, high):
    start, stop = np.clip([low, high], *family.exact.support())
    return float(math.floor((start + stop) / 2) if family.discrete else (start + stop) / 2)


def draws_p_value(family, low, high, draws):
    draws = draws.double().cpu().numpy()
    assert (draws >= low).all() and (draws <= high).all()
    if not family.discrete:
        return stats.kstest(draws, lambda x: mass(family, low, x) / mass(family, low, high)).pvalue
    probabilities = family.exact.pmf(np.arange(low, high + 1))
    return p_value((draws - low).astype(int), probabilities / probabilities.sum())


@each_family
@each_interval
def test_truncated_density(family, where):
    low, high = getattr(family, where)
    value = inside(family, low, high)
    for ends in [(low, high), (low, INF), (-INF, high)]:
        wanted = log_density(family, value) - math.log(mass(family, *ends))
        for given_as in (float, lambda end: torch.tensor(float(end))):
            found = Truncated(family.base(), *map(given_as, ends)).log_prob(torch.tensor(value))
            assert found.item() == pytest.approx(wanted, abs=1e-7)


@each_family
@each_interval
def test_censored_density(family, where, each_dtype):
    low, high = getattr(family, where)
    values = torch.tensor([low, inside(family, low, high), high], dtype=torch.get_default_dtype())
    found = Censored(family.base(), low, high, validate_args=False).log_prob(values)
    with np.errstate(divide="ignore"):
        wanted = [family.exact.logcdf(low), log_density(family, values[1].item())]
        wanted.append(np.log(family.exact.sf(high - family.discrete)))
    assert found.dtype == values.dtype
    assert found.tolist() == pytest.approx(wanted, rel=3e-6, abs=1e-6)


@each_family
@pytest.mark.parametrize("kind", [Truncated, Censored])
def test_gradients_with_infinite_bounds_in_some_rows(family, kind):
    (low, high), value = family.bulk, inside(family, *family.bulk)
    lows, highs = torch.tensor([low, -INF, low, -INF]), torch.tensor([high, high, INF, INF])
    values = torch.tensor([value] * 4 if kind is Truncated else [low, high, value, value]).double()
    values = torch.where(torch.as_tensor(log_density(family, values.cpu().numpy())) > -INF, values, value)

    def log_prob(shift, *parameters):
        moved = 0 if family.discrete else shift
        return kind(family.make(*parameters), lows + moved, highs + moved).log_prob(values + moved)

    leaves = [x.requires_grad_() for x in (torch.tensor(0.0), *family.tensors())]
    assert torch.autograd.gradcheck(log_prob, leaves, atol=1e-6, fast_mode=True)


@each_family
@each_interval
def test_truncated_draws(family, where):
    low, high = getattr(family, where)
    assert draws_p_value(family, low, high, Truncated(family.base(), low, high).sample((1000,))) > LEVEL


@pytest.mark.parametrize(
    "name, change",
    [
        ("Normal", ("(-uniform).log1p()", "(-uniform / 2).log1p()")),
        ("Poisson", ("whole.tails(whole.before(low), like)", "whole.tails(low, like)")),
    ],
)
def test_a_wrong_sampler_fails(name, change, monkeypatch):
    monkeypatch.setattr(_truncated, "draw_between", variant(_draws, *change).draw_between)
    family = FAMILIES[name]
    draws = Truncated(family.base(), *family.far).sample((1000,))
    assert draws_p_value(family, *family.far, draws) < LEVEL


def test_rejection_and_bisection_mix_exactly():
    family = FAMILIES["Gamma"]  # about half the draws pass within the rounds of rejection
    assert draws_p_value(family, 2.9, INF, Truncated(family.base(), low=2.9).sample((3000,))) > LEVEL


@pytest.mark.parametrize("z", [40.0, 3000.0])
def test_a_normal_beyond_underflow(z):
    tail = Truncated(dist.Normal(0.0, 1.0), low=z)
    with mpmath.workdps(40):
        wanted = float(mpmath.log(mpmath.npdf(z) / mpmath.ncdf(-z)))
    assert tail.log_prob(torch.tensor(z)).item() == pytest.approx(wanted, abs=1e-8)
    cdf = lambda x: -np.expm1(stats.norm.logsf(x) - stats.norm.logsf(z))  # noqa: E731
    assert stats.kstest(tail.sample((2000,)).cpu(), cdf).pvalue > LEVEL


def test_float32_does_not_cancel_far_in_a_tail(in_float32):
    found = Truncated(dist.Normal(0.0, 1.0), low=1000.0).log_prob(torch.tensor(1000.0))
    assert found.dtype == torch.float32 and found.item() == pytest.approx(math.log(1000.001), abs=1e-5)


@pytest.mark.parametrize("width", [1e-3, 1e-6, 1e-13])
def test_a_narrow_interval(width):
    low, high = 1.0, 1.0 + width
    found = Truncated(dist.Gamma(2.0, 1.0), low, high).log_prob(torch.tensor(low))
    with mpmath.workdps(40):
        assert found.item() == pytest.approx(float(-1 - mpmath.log(mpmath.gammainc(2, low, high))), abs=1e-8)


@pytest.mark.parametrize("low", [1, torch.tensor(1.0)])
def test_limits_of_zero_truncated_counts(low):
    one, three = torch.tensor(1.0), torch.tensor(3.0)
    for base in (dist.Poisson(1e-200), dist.Binomial(10, 1e-30), dist.NegativeBinomial(2.0, 1e-30)):
        assert Truncated(base, low).log_prob(one).item() == pytest.approx(0, abs=1e-9)
    log_series = Truncated(dist.NegativeBinomial(1e-30, 0.75), low).log_prob(three)
    assert log_series.item() == pytest.approx(stats.logser.logpmf(3, 0.75), abs=1e-6)
    poisson = Truncated(dist.GammaPoisson(1e15, 5e14), low).log_prob(three)
    assert poisson.item() == pytest.approx(stats.poisson.logpmf(3, 2) - stats.poisson.logsf(0, 2), abs=1e-9)


@given(st.floats(-8, 8), st.integers(-2, 60), st.integers(0, 20), st.sampled_from([Truncated, Censored]))
def test_probabilities_of_counts_add_up_to_one(log_rate, low, width, kind):
    counts = kind(dist.Poisson(torch.tensor(log_rate).double().exp()), low, max(low + width, 0))
    assert counts.log_prob(counts.enumerate_support()).logsumexp(0).item() == pytest.approx(0, abs=1e-9)


def test_censored_draws():
    draws = Censored(dist.Poisson(3.0), 2, 5).sample((3000,))
    exact = stats.poisson(3)
    assert p_value(draws.long(), [0, 0, exact.cdf(2), *exact.pmf([3, 4]), exact.sf(4)]) > LEVEL


@pytest.mark.parametrize("data_type", [torch.float32, torch.float64])
@pytest.mark.parametrize("bound", [0.1, 0.7])
def test_data_equal_a_bound_in_either_precision(data_type, bound, each_dtype):
    value, base = torch.tensor(bound, dtype=data_type), dist.Normal(0.0, 1.0)
    assert Censored(base, high=bound).log_prob(value).item() == pytest.approx(stats.norm.logsf(bound))
    assert Censored(base, low=bound).log_prob(value).item() == pytest.approx(stats.norm.logcdf(bound))


@pytest.mark.parametrize("data_type", [torch.float32, torch.float64])
def test_data_on_a_truncation_bound_pass_in_either_precision(data_type, in_float32):
    values = torch.tensor([0.1, 0.7], dtype=data_type)
    found = Truncated(dist.Uniform(0.0, 1.0), 0.1, 0.7).log_prob(values)
    assert found.tolist() == pytest.approx([-math.log(0.6)] * 2)


def test_delayed_entry_with_censoring():
    lifetimes, exact = Censored(Truncated(dist.Gamma(2.0, 1.0), low=30.0), high=33.0), stats.gamma(2)
    wanted = np.array([exact.logpdf(31), exact.logsf(33)]) - exact.logsf(30)
    assert lifetimes.log_prob(torch.tensor([31.0, 33.0])).tolist() == pytest.approx(wanted)


def test_truncating_twice():
    twice, family = Truncated(Truncated(dist.Normal(1.0, 2.0), low=61.0), high=64.0), FAMILIES["Normal"]
    assert draws_p_value(family, 61, 64, twice.sample((1000,))) > LEVEL
    assert twice.cdf(torch.tensor(61.05)).item() == pytest.approx(
        mass(family, 61, 61.05) / mass(family, 61, 64)
    )


def test_zero_inflation_and_mixtures():
    inflated = dist.ZeroInflatedPoisson(torch.tensor(3.0), gate=torch.tensor(0.25))
    found = Censored(inflated, 1, 90).log_prob(torch.tensor([1.0, 90.0])).exp()
    exact = stats.poisson(3)
    assert found.tolist() == pytest.approx([0.25 + 0.75 * exact.cdf(1), 0.75 * exact.sf(89)], rel=1e-9, abs=0)
    weights, rates = torch.tensor([0.25, 0.75]), torch.tensor([1.0, 2.0])
    mixture = dist.MixtureSameFamily(dist.Categorical(weights), dist.Exponential(rates))
    assert Censored(mixture, high=900.0).log_prob(torch.tensor(900.0)).item() == pytest.approx(
        -900 - math.log(4)
    )


def test_another_family_falls_back_on_its_cdf():
    base = dist.SoftLaplace(0.0, 1.0)
    total = integrate.quad(
        lambda x: Truncated(base, -1.0, 2.0).log_prob(torch.tensor(x)).exp().item(), -1, 2
    )[0]
    assert total == pytest.approx(1)
    assert Truncated(base, low=35.0).log_prob(torch.tensor(36.0)) == -INF


def test_supports():
    def ends(distribution):
        return float(distribution.support.lower_bound), float(distribution.support.upper_bound)

    assert ends(Truncated(dist.Gamma(1.0, 1.0), -3.0, 2.0)) == (0, 2)
    assert ends(Truncated(dist.Binomial(5, 0.5), 1.5, 9)) == (2, 5)
    assert ends(Truncated(FAMILIES["reflected"].base(), low=-2.0)) == (-2, 1)
    assert ends(Censored(dist.Pareto(6.0, 1.0), high=5.0)) == (5, 5)
    assert Truncated(dist.Normal(0.0, 1.0)).support is constraints.real
    unchecked = Truncated(dist.Poisson(3.0), 1, 4, validate_args=False)
    assert (unchecked.log_prob(torch.tensor([0.0, 1.5, 5.0])) == -INF).all()
    empty = Truncated(dist.Normal(0.0, 1.0), torch.tensor(2.0), 1.0, validate_args=False)
    assert empty.log_prob(torch.tensor(1.5)) == -INF and empty.sample().isnan()


def test_the_bijection_takes_each_kind_of_row():
    low, high = torch.tensor([1.0, 1.0, -INF, -INF]), torch.tensor([3.0, INF, 3.0, INF])
    support = Truncated(dist.Normal(0.0, 1.0), low, high).support
    link, points = biject_to(support), (3 * torch.randn(20, 4)).requires_grad_()
    values = link(points)
    assert support.check(values).all() and torch.allclose(link.inv(values), points)
    (derivative,) = torch.autograd.grad(values.sum(), points)
    assert torch.allclose(link.log_abs_det_jacobian(points, values), derivative.abs().log())


@pytest.mark.parametrize("kind", [Truncated, Censored])
@pytest.mark.parametrize("base", [dist.Poisson, dist.Exponential, dist.Chi2])
def test_shapes_and_pickling(kind, base, each_dtype):
    bounded = kind(base(torch.ones(3)), low=torch.tensor([[1], [2]]), high=9).expand((4, 2, 3))
    draws = bounded.sample((5,))
    assert draws.shape == (5, 4, 2, 3) and draws.dtype == torch.get_default_dtype()
    assert bounded.log_prob(torch.tensor(2.0)).shape == (4, 2, 3)
    terms, mask = bounded.log_prob(draws), torch.tensor([True, False, True])
    assert torch.allclose(bounded.mask(mask).to_event(1).log_prob(draws), terms[..., mask].sum(-1))
    stored = pickle.dumps(bounded)
    assert b"distributions._" not in stored and torch.equal(pickle.loads(stored).log_prob(draws), terms)


class Tilted(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value - 1)


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda normal: Truncated(dist.Normal, 0), "Pass a distribution"),
        (lambda normal: Truncated(normal.expand([2]).to_event(1), 0), "to_event"),
        (lambda normal: Truncated(normal.mask(False), 0), r"\.mask"),
        (lambda normal: Truncated(dist.VonMises(0.0, 1.0), 0), "VonMises has no `cdf`"),
        (lambda normal: Truncated(Tilted(0.0, 1.0), 0), "Tilted has no `cdf`"),
        (lambda normal: Truncated(Censored(normal, 0), 0), "Censored has no `cdf`"),
        (
            lambda normal: Censored(dist.TransformedDistribution(normal, transforms.AbsTransform())),
            "monotone",
        ),
        (lambda normal: Truncated(normal, 3.0, 2.0), "no values between"),
        (lambda normal: Truncated(dist.Poisson(1.0), 1.25, 1.75), "no values between"),
        (lambda normal: Censored(normal, torch.tensor([0.0, math.nan])), "NaN"),
        (lambda normal: Censored(normal, INF), "pass None"),
        (lambda normal: Truncated(normal, torch.zeros(2), torch.ones(3)), "broadcast"),
    ],
)
def test_errors(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make(dist.Normal(0.0, 1.0))
