"""The density is the one that the model means: off composite supports, at bounds, and where torch raises."""

import contextlib
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL, SIGMAS, assert_moments, ess, moments, run
from hypothesis import given
from hypothesis import strategies as st
from pyro.distributions import transforms as tf
from scipy import special, stats
from toys import analyse
from zoo import location, observe

from pyro_mhaar import (
    MHAARKernel,
    MHAARRBKernel,
    MixingWarning,
    ModelError,
    ReversibleJumpKernel,
    Unnormalized,
)
from pyro_mhaar._model.density.slow import SlowModel
from pyro_mhaar._model.sites import coordinates, links, samplers

T = torch.tensor


def both_paths(model, *values):
    """The log-density where the only latent coordinate has each value. The two paths must agree."""
    problem = analyse(model)
    assert not problem.slow_reason
    states = T([[value, 0.0] for value in values], dtype=torch.float64)
    fast = problem.model.log_density(states)
    torch.testing.assert_close(
        SlowModel(problem.program, problem.layout, "").log_density(states), fast, rtol=1e-6, atol=1e-6
    )
    return fast.cpu().numpy()


class Delayed(dist.TransformedDistribution):
    def __init__(self, delay):
        super().__init__(dist.Exponential(1.0), [tf.AffineTransform(delay, 1.0)])


class TemperedDelay(Delayed):
    def log_prob(self, value):
        return 0.5 * super().log_prob(value)


def mixture(components):
    return dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), components)


@pytest.mark.parametrize(
    "law",
    [
        Delayed,
        TemperedDelay,
        lambda mu: dist.TransformedDistribution(
            dist.Normal(0.0, 1.0), [tf.SigmoidTransform(), tf.AffineTransform(mu, 3.0)]
        ),
        lambda mu: dist.TransformedDistribution(
            Delayed(mu / 2), [tf.ComposeTransform([tf.AffineTransform(0.0, 2.0)])]
        ),
        lambda mu: dist.MaskedMixture(T(True), dist.Normal(0.0, 1.0), Delayed(mu)),
        lambda mu: mixture(dist.Pareto(torch.stack([(mu - 1).exp(), T(5.0)]), 1.0)),
        lambda mu: mixture(dist.Bernoulli(torch.stack([mu, T(0.5)]))),
        lambda mu: dist.ZeroInflatedDistribution(dist.Binomial(3, mu), gate=T(0.2)),
        lambda mu: dist.DiscreteHMM(torch.zeros(2), torch.zeros(2, 2), dist.Bernoulli(mu.expand(2))),
    ],
)
def test_a_composite_law_is_zero_where_its_parts_are(law):
    def model():
        built = law(pyro.sample("mu", dist.Normal(0.5, 0.1)))
        pyro.sample("y", built, obs=torch.ones(built.event_shape))

    inside, outside = both_paths(model, 0.5, 1.5)
    assert math.isfinite(inside) and outside == -math.inf


def test_a_mixture_counts_only_the_components_that_can_give_the_value():
    def model():
        law = mixture(dist.Pareto(T([0.5, 4.0]), location().exp()))
        pyro.sample("y", law, obs=T(2.0))

    exact = stats.norm.logpdf(0.0, 0, 2) + np.log(0.5 * stats.pareto.pdf(2, 1, scale=0.5))
    assert both_paths(model, 0.0) == pytest.approx(exact)


@pytest.mark.parametrize("kind", [dist.Independent, dist.MaskedDistribution])
def test_a_wrappers_subclass_keeps_its_own_log_prob(kind):
    class Tempered(kind):
        def log_prob(self, value):
            return 0.1 * super().log_prob(value)

    def model():
        law = dist.Normal(location(), 1.0).expand([3])
        pyro.sample("y", Tempered(law, 1 if kind is dist.Independent else True), obs=torch.ones(3))

    assert both_paths(model, 0.0) == pytest.approx(stats.norm.logpdf(0, 0, 2) + 0.3 * stats.norm.logpdf(1))


def test_a_latent_delta_keeps_its_log_density():
    def model():
        mu = location()
        pyro.sample("twice", dist.Delta(2 * mu, log_density=-mu))

    assert both_paths(model, 1.0) == pytest.approx(stats.norm.logpdf(1, 0, 2) - 1)


@pytest.mark.parametrize(
    "look_up",
    [
        lambda k: T([0, 1, 5])[k],
        lambda k: T([0.0, 1.0, 5.0])[k] > 0,
        lambda k: T([0, 1, 5]).gather(0, k[None]),
        lambda k: T([0, 1, 5]).take(k),
        lambda k: torch.nn.functional.one_hot(k, 3),
        lambda k: torch.zeros(3, dtype=torch.long).index_fill(0, k[None], 1),
        lambda k: 6 // (k - 3),
        lambda k: torch.linalg.cholesky((2.5 - k) * torch.eye(2)).isnan(),
    ],
)
def test_where_torch_raises_the_density_is_zero(look_up):
    inside, outside = both_paths(
        lambda: observe(1.0 * look_up(pyro.sample("k", dist.Poisson(0.1)).long())), 2, 3
    )
    assert math.isfinite(inside) and outside == -math.inf


def test_the_bits_of_an_integer():
    def model():
        pyro.factor("y", 1.0 * (pyro.sample("k", dist.Categorical(torch.ones(4))) & T(1)))

    assert both_paths(model, 0, 1, 2, 3) == pytest.approx(np.array([0, 1, 0, 1]) - math.log(4))


def caught(z):
    try:
        return T([0.0, 1.0])[(z > 1.5).long() * 5]
    except IndexError:
        return T(3.0)


def suppressed(z):
    with contextlib.suppress(ValueError):
        return dist.Normal(0.0, 1.5 - z, validate_args=True).loc
    return T(3.0)


@pytest.mark.parametrize(
    "shift",
    [
        caught,
        suppressed,
        torch.inference_mode()(lambda z: 3 * (z > 1.5).float()),
        lambda z: torch.tensor_split(T([0.0, 3.0]), (1 + (z > 1.5).long())[None].cpu())[0].sum(),
        lambda z: 3 * torch.zeros(1).new([(z > 1.5).long()]).sum(),
        lambda z: torch.vmap(lambda x: 3.0 * (x > 1.5))(z[None]).sum(),
    ],
)
def test_a_value_that_leaves_the_record_is_noticed_without_the_audit(shift, monkeypatch):
    monkeypatch.setattr("pyro_mhaar._problem.problem.audited", lambda program, model, state: model)
    problem = analyse(lambda: pyro.factor("y", shift(pyro.sample("z", dist.Normal(0.0, 0.2)))))
    ours = problem.model.log_density(T([[0.0, 0.0], [2.0, 0.0]]))
    assert float(ours.diff()) == pytest.approx(3 - 50)


def test_a_running_sum_keeps_the_checks_on_its_priors():
    y = T([0.4, 1.1, 0.7, 1.9])

    def model():
        scale, level = pyro.sample("scale", dist.Normal(0.0, 1.0)), 0.0
        for t in range(len(y)):
            level = level + pyro.sample(f"step_{t}", dist.Normal(0.0, scale))
            pyro.sample(f"y_{t}", dist.Normal(level, 0.5), obs=y[t])

    grid, times = np.linspace(0.005, 5, 500), np.arange(1, 5)
    fits = [
        stats.multivariate_normal(cov=s**2 * np.minimum.outer(times, times) + np.eye(4) / 4) for s in grid
    ]
    draws = run(MHAARKernel(model), draws=4000, warmup=300).get_samples()["scale"]
    assert draws.min() > 0
    assert_moments(draws, *moments(grid, stats.norm.logpdf(grid) + [fit.logpdf(y.cpu()) for fit in fits]))


def test_a_complex_state_is_not_carried_as_a_real_one():
    def model():
        state = T(0j) + location()
        for t in range(5):
            # This form has no rule in real numbers, so the state stays a complex node.
            state = torch.add(pyro.sample(f"kick_{t}", dist.Normal(0.0, 1.0)), state, alpha=1j)
            observe(state.real, f"y_{t}")

    problem = analyse(model)
    assert not problem.slow_reason and not any(group.kind == "carried" for group in problem.groups)


def test_a_complex_state_keeps_both_parts_when_carried_as_a_pair():
    y = T([0.5, -1.0, 2.0, 0.3, -0.7])

    def model():
        state = T(0j) + pyro.sample("start", dist.Normal(0.0, 1.0))
        for t in range(5):
            state = 1j * state + pyro.sample(f"kick_{t}", dist.Normal(0.0, 1.0))
            pyro.sample(f"y_{t}", dist.Normal(state.real, 1.0), obs=y[t])

    lags = np.arange(1, 6)[:, None] - np.arange(6)
    design = np.where(lags >= 0, (1j**lags).real, 0)
    covariance = np.linalg.inv(np.eye(6) + design.T @ design)
    mean = covariance @ design.T @ y.cpu().numpy()
    draws = run(MHAARKernel(model)).get_samples()["kick_0"]
    assert_moments(draws, mean[1], covariance[1, 1] ** 0.5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "law, free, exact",
    [
        (lambda: dist.Beta(2.0, 0.125), 60.0, -7.5 - special.betaln(2, 0.125)),
        (lambda: dist.Dirichlet(T([2.0, 0.125])), 60.0, -7.5 - special.betaln(2, 0.125)),
        (lambda: dist.AffineBeta(2.0, 0.125, 1.0, 4.0), 60.0, -7.5 - special.betaln(2, 0.125)),
        (lambda: dist.Kumaraswamy(1.0, 0.125), 60.0, -7.5 + math.log(0.125)),
        (lambda: dist.Gamma(2.0**-10, 1.0), -1024.0, -1 - special.gammaln(2.0**-10)),
        (lambda: dist.InverseGamma(2.0**-10, 1.0), 1024.0, -1 - special.gammaln(2.0**-10)),
        (
            lambda: dist.TransformedDistribution(dist.Normal(0.0, 32.0), tf.SigmoidTransform()),
            64.0,
            stats.norm.logpdf(64, 0, 32),
        ),
        (lambda: dist.Poisson(2.0**30), 2.0**30 + 1001, stats.norm.logpdf(1001, 0, 2**15)),
    ],
)
def test_densities_stay_exact_beside_bounds_and_for_huge_counts(law, free, exact, dtype):
    torch.set_default_dtype(dtype)
    assert both_paths(lambda: pyro.sample("x", law()), free) == pytest.approx(exact, abs=1e-4)


def test_float32_keeps_the_mass_beside_a_bound_and_hands_out_values_inside_it():
    torch.set_default_dtype(torch.float32)
    draws = run(MHAARKernel(lambda: pyro.sample("p", dist.Beta(1.1, 0.1))), draws=1500).get_samples()["p"]
    share = stats.beta(1.1, 0.1).sf(0.9999)
    assert draws.dtype == torch.float32 and draws.max() < 1
    assert abs((draws > 0.9999).double().mean() - share) < SIGMAS * 0.5 / ess(draws > 0.9999) ** 0.5


def test_mass_beside_a_bound_that_cannot_be_kept_is_reported():
    class Own(dist.Beta):
        def log_prob(self, value):
            return super().log_prob(value)

    with pytest.warns(MixingWarning, match="'p' came closer to a bound"):
        run(MHAARKernel(lambda: pyro.sample("p", Own(1.0, 0.05))), draws=90, warmup=90)


def test_a_step_function_sees_what_float32_saw():
    torch.set_default_dtype(torch.float32)

    def model():
        pyro.factor("y", (10 * T([0.7, 0.9])[pyro.sample("k", dist.Bernoulli(0.5)).long()]).floor())

    assert both_paths(model, 0, 1) == pytest.approx(np.array([7, 9]) - math.log(2))


@given(st.lists(st.floats(-3, 3), min_size=6, max_size=6), st.sampled_from(["sticks", "root", "square"]))
def test_our_links_invert_and_have_autograds_jacobian(numbers, kind):
    link, free = links.Sticks() if kind == "sticks" else links.Triangle(kind == "square"), T(numbers)

    def distinct(x):
        return link(x)[:-1] if kind == "sticks" else link(x)[tuple(torch.tril_indices(3, 3))]

    exact = torch.autograd.functional.jacobian(distinct, free).slogdet().logabsdet
    torch.testing.assert_close(link.log_abs_det_jacobian(free, link(free)), exact, rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(link.inv(link(free)), free, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "law",
    [
        lambda: dist.Beta(0.05, 0.3),
        lambda: dist.Dirichlet(T([0.05, 2.0, 0.3])),
        lambda: dist.Gamma(0.01, 2.0),
        lambda: dist.InverseGamma(0.5, 2.0),
        lambda: dist.Kumaraswamy(0.4, 0.2),
        lambda: dist.AffineBeta(0.5, 2.0, 1.0, 3.0),
        lambda: dist.LogisticNormal(T([0.0, 1.0]), 2.0),
        lambda: dist.Wishart(T(4.0), T([[1.0, 0.5], [0.5, 2.0]])),
    ],
)
def test_draws_in_free_coordinates_follow_their_density(law):
    """By Stein's identity: the score has mean zero, and its product with a coordinate has mean minus one."""
    many = law().expand([20_000])
    free = samplers.draw_unconstrained(many).requires_grad_()
    placed = coordinates.place(many, free, torch.float64)
    (score,) = torch.autograd.grad(placed.prior.sum() + placed.jacobian.sum(), free)
    for statistic in (score, score * free.detach() + 1):
        assert (statistic.mean(0).abs() < SIGMAS * statistic.std(0) / 20_000**0.5).all()


@pytest.mark.slow
def test_a_wishart_prior_has_its_conjugate_posterior():
    y = T([[1.0, 0.6], [-0.3, 0.8], [0.2, -1.0], [1.5, 0.9]])

    def model():
        precision = pyro.sample("precision", dist.Wishart(T(4.0), torch.eye(2)))
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(2), precision_matrix=precision), obs=y)

    exact = dist.Wishart(T(8.0), (torch.eye(2) + y.T @ y).inverse())
    draws = run(MHAARKernel(model), draws=2000, warmup=300).get_samples()["precision"]
    for place in (0, 0), (1, 0), (1, 1):
        assert_moments(draws[:, *place], exact.mean[place], exact.stddev[place])


@pytest.mark.parametrize("total", ["sampled", "default"])
def test_a_multinomials_total_counts_if_it_is_sampled(total):
    def model():
        k = pyro.sample("k", dist.Poisson(5.0))
        law = dist.DirichletMultinomial(torch.ones(2), k if total == "sampled" else 1)
        pyro.sample("y", law, obs=T([2.0, 3.0]))

    assert np.isfinite(both_paths(model, 4, 5, 6)).tolist() == [total == "default", True, total == "default"]


def own_step(noise, shift=0.0):
    class Step(dist.TorchDistribution):
        arg_constraints, support = {"loc": dist.constraints.real}, dist.constraints.real

        def __init__(self, loc):
            self.loc = loc
            super().__init__(loc.shape, validate_args=False)

        def sample(self, sample_shape=()):
            return self.loc + noise(self._extended_shape(torch.Size(sample_shape)))

        def log_prob(self, value):
            return -0.5 * (value - self.loc) ** 2 - 0.5 * math.log(2 * math.pi) + shift * self.loc

    return Step


def walk_of(step):
    def model():
        drift, level = location(), 0.0
        for t in range(5):
            level = level + pyro.sample(f"step_{t}", step(drift))
            observe(level, f"y_{t}")

    return model


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "step, used",
    [
        (own_step(torch.randn), True),
        (own_step(torch.rand), False),
        (own_step(lambda shape: 1.05 * torch.randn(shape)), False),
        (own_step(lambda shape: 0.05 + torch.randn(shape)), False),
        (own_step(torch.randn, shift=0.5), False),
        (own_step(lambda shape: T(GENERATOR.standard_normal(tuple(shape)))), False),
    ],
)
@pytest.mark.on_the_cpu  # the least of these faults is at the limit of what the test of a sampler can see
def test_a_users_sampler_is_used_only_if_it_follows_the_density(step, used):
    assert any(group.kind == "carried" for group in analyse(walk_of(step)).groups) == used


def test_kernels_that_need_a_wrong_sampler_refuse_it():
    def model():
        k = int(pyro.sample("k", dist.Bernoulli(0.5)))
        observe(pyro.sample("z", own_step(torch.rand)(location().expand(12 + k))).sum()[None])

    def units():
        observe(pyro.sample("z", own_step(torch.rand)(location().expand(12))))

    for kernel in ReversibleJumpKernel(model), MHAARRBKernel(units, candidates="prior"):
        with pytest.raises(ModelError, match="'z'.*does not follow its `log_prob`"):
            kernel.setup(0)


@pytest.mark.parametrize(
    "law", [lambda: dist.Normal(0.8, 0.5), lambda: dist.Uniform(0.0, 0.5)], ids=["wide", "narrow"]
)
def test_a_guide_with_another_support_leaves_the_posterior_as_it_is(law):
    def model():
        with pyro.plate("data", 20):
            pyro.sample("share", dist.Beta(2.0, 1.0))

    def guide():
        with pyro.plate("data", 20):
            pyro.sample("share", law())

    draws = run(MHAARRBKernel(model, candidates=guide), draws=400, warmup=20).get_samples()["share"]
    assert stats.kstest(draws[::20].flatten().cpu(), stats.beta(2, 1).cdf).pvalue > LEVEL


def test_a_simulator_may_reuse_its_buffer():
    buffer = torch.zeros(2)
    law = Unnormalized(lambda x: -x, lambda shape: buffer.add_(1))
    assert [law.sample((2,)), law.sample((2,))][0].tolist() == [1, 1]


def test_an_index_whose_prior_can_be_invalid():
    def model():
        k = int(pyro.sample("k", dist.Poisson(pyro.sample("rate", dist.Normal(0.2, 1.0)))))
        pyro.sample("parts", dist.Normal(0.0, 1.0).expand([k]).to_event(1))

    assert run(ReversibleJumpKernel(model), draws=60, warmup=10).get_samples()["rate"].min() > 0


def test_single_normal_sites_mean_the_same_on_both_paths():
    def model():
        x = pyro.sample("x", dist.Normal(0.5, 2.0))
        pyro.sample("y", dist.Normal(x.square(), x), obs=T([0.3]))
        with pyro.poutine.scale(scale=3.0):
            pyro.sample("scaled", dist.Normal(x, 0.5), obs=T(1.0))
        pyro.sample("masked", dist.Normal(x, 0.5).mask(T(False)), obs=T(1.0))
        pyro.sample("several", dist.Normal(x, 1.0), obs=T([1.0, 2.0]))

    x, normal = np.array([0.2, 1.5]), stats.norm.logpdf
    exact = normal(x, 0.5, 2) + normal(0.3, x**2, x) + 3 * normal(1, x, 0.5) + normal(1, x) + normal(2, x)
    np.testing.assert_allclose(both_paths(model, *x, 0.0, -1.0), [*exact, -np.inf, -np.inf])
