"""Warm-up finds the modes that hold the mass, and the chains pass between them or say that they did not."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL, SIGMAS, assert_moments, ess, moments, p_value, run
from pyro.infer.autoguide import init_to_value
from scipy import stats
from toys import analyse, variant

from pyro_mhaar import MHAARKernel, MixingWarning, SlowPathWarning
from pyro_mhaar._core import mixture
from pyro_mhaar._core.acceptance import Proposal
from pyro_mhaar._core.candidates import Enumeration
from pyro_mhaar._core.mixture import Mixture, Modes
from pyro_mhaar._samplers import mixture_proposals
from pyro_mhaar._samplers.metropolis import metropolis
from pyro_mhaar._samplers.mixture_proposals import IndependenceSampler, ModeJump
from pyro_mhaar._warmup import climbing, mode_search, prior_draws

T = torch.tensor
TIMES = 10 * torch.linspace(0, 1, 40).double() ** 1.3  # uneven, or higher frequencies would fit as well
WAVE = (3.7 * TIMES).sin() + 0.3 * torch.randn(40, generator=torch.Generator().manual_seed(0)).double()


def wave(latent=None):
    frequency = pyro.sample("frequency", dist.LogNormal(0.0, 1.0))
    curve = (frequency * TIMES.to(frequency.device)).sin()
    if latent == "carried":
        drift = 0.0
        for t in range(4):
            drift = drift + pyro.sample(f"step_{t}", dist.Normal(0.0, 1e-3))
            pyro.sample(
                f"y_{t}", dist.Normal(curve[t::4] + drift, 0.5).to_event(1), obs=WAVE[t::4].to(curve.device)
            )
        return
    with pyro.plate("times", len(TIMES)):
        loc, scale = (pyro.sample("z", dist.Normal(curve, 0.4)), 0.3) if latent == "units" else (curve, 0.5)
        pyro.sample("y", dist.Normal(loc, scale), obs=WAVE.to(curve.device))


@pytest.mark.parametrize("latent", [None, "units", pytest.param("carried", marks=pytest.mark.slow)])
@pytest.mark.usefixtures("in_float32")
def test_the_main_mode_is_found_far_from_the_priors_middle(latent):
    grid = np.linspace(0.01, 8, 8000)
    fit = stats.norm.logpdf(WAVE.numpy(), np.sin(grid[:, None] * TIMES.numpy()), 0.5).sum(1)
    draws = run(MHAARKernel(wave), latent, draws=3000, warmup=300).get_samples()["frequency"]
    assert_moments(draws, *moments(grid, fit + stats.lognorm.logpdf(grid, 1)))


def test_a_given_start_is_kept_with_a_warning():
    kernel = MHAARKernel(wave, init_strategy=init_to_value(values={"frequency": 1.0}))
    seen = []
    with pytest.warns(MixingWarning, match="minor mode.*'frequency' is near 3.[67]"):
        run(kernel, draws=50, warmup=100, hook_fn=lambda _, draw, *rest: seen.append(draw["frequency"]))
    # After warm-up, a proposal from the fitted mixture may rightly find the main mode.
    assert max(seen[:100]) < 2.5


def peaks(shares, widths, size=1):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 5.0).expand([size]).to_event(1).mask(True))
        parts = dist.Normal(T([[-3.0], [4.0]]), T(widths)[:, None]).log_prob(x).sum(-1) + T(shares).log()
        pyro.factor("peaks", parts.logsumexp(0) - dist.Normal(0.0, 5.0).log_prob(x).sum())

    return model


@pytest.mark.usefixtures("in_float32")
def test_mass_counts_and_not_height():
    draws = run(MHAARKernel(peaks([1e-4, 1.0], [1e-3, 0.5], 2)), draws=2000).get_samples()["x"]
    assert_moments(draws[:, 0], 4.0, 0.5)


@pytest.mark.parametrize("size, width", [(1, 0.3), (12, 0.11)])
@pytest.mark.usefixtures("in_float32")
def test_modes_get_their_shares(size, width):
    kernel = MHAARKernel(peaks([0.3, 0.7], [0.1, width], size))
    right = run(kernel, draws=1000, warmup=300).get_samples()["x"][:, 0] > 0
    assert "jump between the posterior's modes" in kernel.explain()
    assert ess(right) > 100 and abs(right.double().mean() - 0.7) < SIGMAS * (0.21 / ess(right)) ** 0.5


@pytest.mark.usefixtures("in_float32")
def test_labels_that_can_be_swapped_are():
    y = torch.cat([torch.linspace(-4, -2, 15), torch.linspace(2, 4, 15)])

    def model():
        centres = pyro.sample("centres", dist.Normal(0.0, 5.0).expand([2]).to_event(1))
        with pyro.plate("data", len(y)):
            pyro.sample(
                "y", dist.Normal(centres[pyro.sample("label", dist.Bernoulli(0.5)).long()], 1.0), obs=y
            )

    first = run(MHAARKernel(model), draws=300).get_samples()["centres"][:, 0] > 0
    assert abs(first.double().mean() - 0.5) < SIGMAS * 0.5 / 100**0.5


def test_modes_that_the_chain_cannot_cross_are_reported(monkeypatch):
    for kind in ModeJump, IndependenceSampler:
        monkeypatch.setattr(kind, "offers", classmethod(lambda *_: ()))
    with pytest.warns(MixingWarning, match="2 modes that differ in 'x'.*only 0 times"):
        run(MHAARKernel(peaks([0.3, 0.7], [0.1, 0.15])), draws=200)


# If pilot runs choose HMC, it diverges on this ridge and rightly says so. The moments must still be right.
@pytest.mark.filterwarnings("ignore:.*divergent Hamiltonian")
@pytest.mark.usefixtures("in_float32")
def test_units_with_two_solutions_each_have_too_many_modes_to_weigh():
    def model(squares):
        centre = pyro.sample("centre", dist.HalfNormal(2.0))
        with pyro.plate("units", len(squares)):
            root = pyro.sample("root", dist.Normal(centre, 1.0))
            pyro.sample("square", dist.Normal(root**2, 0.003), obs=squares)

    with pytest.warns(MixingWarning, match="more modes of real mass"):
        run(MHAARKernel(model), torch.linspace(0.5, 1.8, 14) ** 2, draws=300, warmup=500)


def test_a_curved_tail_is_covered():
    y = -2 - 2 * torch.special.ndtri(stats.norm.cdf(-1) * (torch.arange(300) + 0.5) / 300)

    def model():
        loc, scale = pyro.sample("loc", dist.Normal(0.0, 10.0)), pyro.sample("scale", dist.HalfNormal(5.0))
        pyro.factor("y", dist.Normal(loc, scale).log_prob(y) - torch.special.log_ndtr(loc / scale))

    loc, scale = np.meshgrid(np.linspace(-45, 2, 900), np.linspace(0.5, 9, 900))
    square = (y.var(correction=0).item() + (y.mean().item() - loc) ** 2) / scale**2
    fit = 300 * (-square / 2 - np.log(scale) - stats.norm.logcdf(loc / scale)) - loc**2 / 200 - scale**2 / 50
    draws = run(MHAARKernel(model), draws=2400, warmup=300).get_samples()["loc"]
    assert_moments(draws, *moments(loc, fit), least_ess=300)


@pytest.mark.parametrize(
    "name, wrong",
    [
        ("mode_jump", ()),
        ("mode_jump", ("owners + picks + stretch", "owners + picks")),
        ("mode_jump", ("owners + picks + stretch", "picks + stretch")),
        ("mode_jump", ("owners + picks + stretch", "owners + stretch")),
        ("independent", ()),
        ("independent", ("theta), here - there", "theta), 0 * here")),
        ("independent", ("noise[:, :FREEDOM].square().mean(1, keepdim=True).rsqrt()", "1")),
    ],
)
def test_proposals_from_a_mixture_are_invariant(name, wrong):
    in_mixture = bool(wrong) and wrong[0].startswith("noise")
    module = variant(mixture_proposals, *(() if in_mixture else wrong))
    covariances = torch.stack([T([[1.0, 0.5], [0.5, 1.0]]), 0.3 * torch.eye(2), T([[2.0, 0.0], [0.0, 0.5]])])
    fit = variant(mixture, *(wrong if in_mixture else ())).Mixture.of(
        T([0, 1]), T([[-1.0, 0.0], [1.0, 1.0], [0.0, -1.0]]), covariances, T([0.0, 1.0, -1.0])
    )
    fit = mixture.Modes(fit, T([False, False]), False) if name == "mode_jump" else fit
    state = 1.5 * torch.randn(40_000, 2)
    for _ in range(4):
        state, _ = metropolis(state, getattr(module, name)(state, fit), lambda x: -x.square().sum(-1) / 4.5)
    radius = stats.kstest(state.square().sum(1).cpu() / 2.25, stats.chi2(2).cdf).pvalue
    assert (min(radius, stats.kstest(state[:, 0].cpu() / 1.5, "norm").pvalue) < LEVEL) == bool(wrong)


@pytest.mark.usefixtures("in_float32")
def test_the_search_survives_a_simulator_that_fails_far_from_the_posterior():
    def model():
        rate = pyro.sample("rate", dist.Normal(0.0, 1.0)).item()
        assert rate < 3.5
        pyro.sample("y", dist.Normal(rate, 0.1), obs=T(0.0))

    with pytest.warns(SlowPathWarning):
        assert_moments(run(MHAARKernel(model), draws=2000).get_samples()["rate"], 0.0, 101**-0.5)


@pytest.mark.parametrize("guarded", [True, False])
def test_the_first_climb_does_not_end_in_the_neck_of_a_funnel(guarded, monkeypatch):
    def model():
        level = scale = pyro.sample("scale", dist.HalfNormal(1.0))
        for t in range(8):
            level = pyro.sample(f"level_{t}", dist.Normal(level if t else 0.0, scale))
        pyro.sample("y", dist.Normal(level, 1.0), obs=T(0.0))

    if not guarded:
        monkeypatch.setattr(climbing.Climber, "heaviest_on_the_way", lambda self, ends, row, top: top)
    chains = MHAARKernel(model, jit_compile=True, samplers={"HMC": True})._start((), {}, 110, [{}] * 4)
    chains.step()
    # About a thousandth of the posterior lies below this.
    assert bool(chains.reader(["scale"])().min() > 5e-4) == guarded


@pytest.mark.parametrize("wrong", [(), ("here - there, 0.0)", "0 * here, 0.0)")])
def test_a_jump_that_swaps_categories_is_invariant(wrong):
    probabilities, means = T([0.2, 0.5, 0.3]), T([-1.0, 1.0, 0.0])
    covariances = torch.stack([T([1.0, 0.16]).diag(), T([0.5, 0.16]).diag()])
    fit = mixture.Mixture.of(T([0, 1]), T([[-1.0, 0.0], [1.0, 1.0]]), covariances, T([0.0, 1.0]))

    def log_density(states):
        label = states[..., 1].round().long()
        return probabilities.log()[label] - (states[..., 0] - means[label]).square() / 2

    label = torch.multinomial(probabilities, 40_000, replacement=True)
    state = torch.stack([means[label] + torch.randn(40_000), label + torch.rand(40_000) - 0.5], 1)
    jump, modes = variant(mixture_proposals, *wrong).mode_jump, mixture.Modes(fit, T([False, True]), True)
    for _ in range(4):
        state, _ = metropolis(state, jump(state, modes), log_density)
    new = state[:, 1].round().long()
    cells = 2 * new + (state[:, 0] > means[new])
    assert (new != label).any() and (p_value(cells, probabilities.repeat_interleave(2)) < LEVEL) == bool(
        wrong
    )


@pytest.mark.parametrize("wrong", [(), (", whole=True)", ")")])
@pytest.mark.usefixtures("in_float32")
def test_a_jump_with_the_labels_summed_out_is_invariant(wrong):
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("others", 30):
            pyro.sample("other", dist.Normal(0.0, 1.0))
        with pyro.plate("units", 3):
            pyro.sample("label", dist.Bernoulli(logits=2 * mean))

    problem, count = analyse(model), 4000
    mean = torch.randn(count, 1)
    labels = (torch.rand(count, 3) < (2 * mean).sigmoid()).double()
    state = torch.cat([mean, torch.randn(count, 30), labels, 0 * mean], 1)
    move = variant(mixture_proposals, *wrong).with_categories_summed
    for _ in range(4):
        proposed = torch.cat([state[:, :2] + torch.randn(count, 2), state[:, 2:]], 1)
        state, _ = move(state, Proposal(proposed, 0 * mean[:, 0]), Enumeration.of(problem.marginal.summed))
    least = min(stats.kstest(state[:, i].cpu(), "norm").pvalue for i in (0, 1))
    residual = state[:, 31:34].round() - (2 * state[:, :1]).sigmoid()
    assert (least < LEVEL) == bool(wrong) and abs(
        (residual * state[:, :1].sign()).mean()
    ) < SIGMAS * 0.5 / residual.numel() ** 0.5


def test_each_chain_starts_from_its_own_values_of_what_is_not_optimised():
    def model():
        with pyro.plate("switches", 30):
            on = pyro.sample("on", dist.Bernoulli(0.5))
        pyro.sample("y", dist.Normal(pyro.sample("mu", dist.Normal(0.0, 1.0)) + on.mean(), 1.0), obs=T(0.0))

    strategy = lambda site: site["fn"].sample()  # noqa: E731
    chains = MHAARKernel(model, jit_compile=True, init_strategy=strategy)._start((), {}, 100, [{}] * 4)
    before = chains.reader(["on"])().clone()
    assert (
        chains.sweeper and torch.equal(chains.reader(["on"])(), before) and len(before[0].unique(dim=0)) == 4
    )


@pytest.mark.parametrize("looks_for_valleys", [True, False])
def test_climbs_that_end_apart_on_a_ridge_are_one_mode(looks_for_valleys, monkeypatch):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 300.0).expand([40]).to_event(1))
        pyro.factor("ridge", -(x.diff() * torch.logspace(-1, 1, 39)).square().sum() / 2)

    monkeypatch.setattr(climbing.laplace, "LARGEST_DENSE", 0)
    monkeypatch.setattr(climbing, "_TOLERANCE", 0.1)
    if not looks_for_valleys:
        monkeypatch.setattr(climbing.Climber, "has_valley", lambda *_: True)
    chains = MHAARKernel(model, jit_compile=True)._start((), {}, 300, [{}])
    for _ in range(300):
        chains.step()
    assert chains.tuner.problem.budget.climbs
    assert (chains.tuner.tuning.modes is None and not chains.tuner.findings) == looks_for_valleys


@pytest.mark.filterwarnings("ignore:.*divergent Hamiltonian")
@pytest.mark.parametrize("looks_for_valleys", [True, False])
def test_climbs_that_stop_at_a_kink_are_one_mode(looks_for_valleys, monkeypatch):
    def walled():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        pyro.factor("wall", -1e6 * (x[1] ** 2 - x[0]).clamp(min=0) ** 2)

    if not looks_for_valleys:
        monkeypatch.setattr(climbing.Climber, "has_valley", lambda *_: True)

    def finds_modes(seed):
        pyro.set_rng_seed(seed)
        chains = MHAARKernel(walled, jit_compile=True)._start((), {}, 1000, [{}])
        while chains.done < 130:
            chains.step(130 - chains.done)
        return chains.tuner._modes is not None

    # Where the climbs stop is random, so the wrong variant does not show on every seed.
    assert any(map(finds_modes, range(4))) != looks_for_valleys


def modes_found(model, seed):
    """The number of modes that warm-up would jump between."""
    pyro.set_rng_seed(seed)
    chains = MHAARKernel(model, jit_compile=True)._start((), {}, 300, [{}])
    while chains.done < 150:
        chains.step(150 - chains.done)
    return len(chains.tuner._modes.mixture.centres) if chains.tuner._modes else 1


CENTRES = torch.stack([torch.zeros(10), 8.0 * (-1) ** torch.arange(10)]).double()


def rare_component():
    parts = dist.LogNormal(CENTRES / 2, 0.1).to_event(1)
    x = pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(T([0.985, 0.015])), parts))
    pyro.sample("y", dist.Normal(x.log(), 30.0).to_event(1), obs=torch.zeros(10))


def rare_category():
    kind = pyro.sample("kind", dist.Categorical(T([0.985, 0.015])))
    x = pyro.sample("x", dist.Normal(CENTRES[kind], 0.2).to_event(1))
    pyro.sample("y", dist.Normal(x, 60.0).to_event(1), obs=torch.zeros(10))


@pytest.mark.parametrize("in_full", [True, False])
@pytest.mark.parametrize("model", [rare_component, rare_category])
def test_a_mode_that_the_prior_seldom_leads_to_is_found(model, in_full, monkeypatch):
    if not in_full:
        plain = prior_draws._PriorRun
        monkeypatch.setattr(prior_draws, "_PriorRun", lambda layout, *_: plain(layout))
    assert all(modes_found(model, seed) == 2 for seed in range(4)) == in_full


@pytest.mark.parametrize("goes_on", [True, False])
def test_the_search_goes_on_while_it_has_seldom_reached_a_mode(goes_on, monkeypatch):
    times = torch.arange(25.0)

    def aliased():
        """At whole times, the frequencies 0.3, 0.7, 1.3 and so on to 3.7 fit equally well."""
        angle = 2 * torch.pi * pyro.sample("frequency", dist.Uniform(0.0, 4.0)) * times
        beta = pyro.sample("beta", dist.Normal(0.0, 10.0).expand([2]).to_event(1))
        curve = beta[0] * angle.sin() + beta[1] * angle.cos()
        pyro.sample("y", dist.Normal(curve, 0.4).to_event(1), obs=(0.6 * torch.pi * times + 1).sin())

    if not goes_on:
        monkeypatch.setattr(mode_search, "_ENOUGH_HITS", 0)
    # A search misses one of the eight in about 1 run of 40, and in 2 of 5 if it does not go on.
    assert (sum(modes_found(aliased, seed) < 8 for seed in range(16)) <= 2) == goes_on


@pytest.mark.parametrize("run_length, repeats", [(3, 1), (100, 8)])
def test_a_plan_that_changes_modes_by_itself_gets_one_jump_a_sweep(run_length, repeats):
    centres = torch.tensor([[-5.0], [5.0]])
    mixture = Mixture.of(torch.tensor([0]), centres, torch.ones(2, 1, 1), torch.zeros(2))
    states = [centres[step // run_length % 2] + torch.randn(2, 1) for step in range(300)]
    jump = ModeJump(accepting=(), repeats=8)
    assert jump.after(states, Modes(mixture, torch.tensor([False]), True)).repeats == repeats
