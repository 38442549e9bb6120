"""MHAAR-RB, MHAAR-S and the filter move leave exact posteriors invariant. Their wrong variants do not."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL
from scipy import stats
from toys import Finite, Gaussian, analyse, invariance, variant

from pyro_mhaar._core import candidates, conditional_smc, smc
from pyro_mhaar._core.transforms.latents import AffineFit, FromPrior, Learned
from pyro_mhaar._core.trellis import follow
from pyro_mhaar._samplers import mhaar_rb, mhaar_s, particle_filter

# (steps, share of zeros, states, seed)
PLATE, SPARSE_PLATE, CHAIN, SPARSE_CHAIN = (2, 0, 3, 0), (2, 0.3, 3, 1), (4, 0, 2, 0), (4, 0.15, 2, 2)


def particles(toy, guided=False, count=2, wrong=(), linear=False):
    return variant(conditional_smc, *wrong).ConditionalSMC(
        toy.latents, toy.latents.markov(guided), count, linear
    )


def all_paths(toy, source, midpoint=False, refresh=True, wrong=(), **size):
    move = variant(mhaar_rb, *wrong).mhaar_rb
    return invariance(toy, lambda x, q: move(x, q, toy.latents, source, midpoint, refresh), **size)


def some_paths(toy, source, midpoint=False, refresh=True, wrong=(), **size):
    move, density = variant(mhaar_s, *wrong).mhaar_s, toy.problem.model.log_density
    return invariance(
        toy, lambda x, q: move(x, q, density, toy.latents, source, 3, midpoint, refresh), **size
    )


@pytest.mark.parametrize(
    "shape, guided",
    [(PLATE, True), (SPARSE_PLATE, False), (CHAIN, False), (SPARSE_CHAIN, False), (SPARSE_CHAIN, True)],
)
@pytest.mark.parametrize("midpoint, refresh", [(False, False), (False, True), (True, True)])
@pytest.mark.parametrize("move", [all_paths, some_paths])
def test_the_papers_moves_are_invariant(move, shape, guided, midpoint, refresh):
    toy = Finite(*shape)
    assert move(toy, particles(toy, guided, 3), midpoint, refresh) > LEVEL


@pytest.mark.parametrize("shape", [CHAIN, SPARSE_CHAIN])
@pytest.mark.parametrize("midpoint", [False, True])
def test_backward_sampling_at_linear_cost_is_invariant(shape, midpoint):
    toy = Finite(*shape)
    assert some_paths(toy, particles(toy, count=3, linear=True), midpoint) > LEVEL


RETURNS_PROPOSAL = (
    "with_path(latents, points,",
    "with_path(latents, points[:, [1, 1]],",
)
ONE_MECHANISM = ("uniform(state, len(state)) < 0.5", "uniform(state, len(state)) < 2")
ALWAYS_REFRESHES = ("uniform_like(here) * here < there", "first")
REFRESHES_AT_BRIDGE = ("torch.full_like(first, CURRENT,", "torch.full_like(first, MIDPOINT,")
UNDOES_SWAP = ("choose(swap, states[:, CURRENT, 1], state)", "state")
OMITS_CURRENT = ("row(end, 1 - anchor)", "end[:, 1]")


@pytest.mark.parametrize(
    "move, midpoint, wrongs",
    [
        (all_paths, False, [RETURNS_PROPOSAL, ONE_MECHANISM]),
        (all_paths, True, [ALWAYS_REFRESHES, REFRESHES_AT_BRIDGE]),
        (some_paths, False, [UNDOES_SWAP, OMITS_CURRENT]),
    ],
)
def test_wrong_forms_are_caught_at_a_size_that_the_right_one_passes(move, midpoint, wrongs):
    toy = Finite(steps=1)
    right, *others = (
        move(toy, particles(toy, count=3), midpoint, wrong=w, chains=15_000, steps=10) for w in [(), *wrongs]
    )
    assert max(others) < LEVEL < right


@pytest.mark.parametrize(
    "shape, chains, wrong",
    [
        (SPARSE_PLATE, 10_000, ("(~log_proposal[:, :, 0].isfinite())", "(log_proposal[:, :, 0] > 1e9)")),
        (CHAIN, 3000, ("return [now, weights], [", "weights[:, 0] = -30; return [now, weights], [")),
        ((4, 0, 2, 1), 3000, ("(earlier + log_weight(proposal)).logsumexp(1)", "log_weight(proposal)[:, 0]")),
    ],
    ids=["unreachable value has weight 0", "reference is not weighed", "only one ancestor counts"],
)
def test_wrong_forms_of_conditional_smc_are_caught(shape, chains, wrong):
    toy = Finite(*shape)
    right, other = (all_paths(toy, particles(toy, wrong=w), chains=chains) for w in [(), wrong])
    assert other < LEVEL < right


def framed(toy, kind, *wrong):
    module, frame = variant(candidates, *wrong), toy.frame()
    if kind == "local":
        return module.Local(Learned(toy.latents, frame), 3, torch.tensor(0.9))
    frames = {
        "learned": Learned(toy.latents, frame),
        "wide": Learned(toy.latents, frame.widened(toy.latents)),
        "non-centred": FromPrior(toy.latents, frame),
    }
    return module.Stratified(frames[kind], 3)


@pytest.mark.parametrize("shape", [(1, 2, 1), (1, 2, 3), (5, 2, 1), (4, 1, 2)])
@pytest.mark.parametrize("kind", ["learned", "local", "wide"])
@pytest.mark.parametrize("move, midpoint", [(all_paths, False), (all_paths, True), (some_paths, False)])
def test_candidates_in_a_frame_are_invariant(shape, kind, move, midpoint):
    toy = Gaussian(*shape)
    assert move(toy, framed(toy, kind), midpoint) > LEVEL


def test_candidates_in_the_priors_frame_are_invariant():
    toy = Gaussian(1, 3, 2)
    assert all_paths(toy, framed(toy, "non-centred")) > LEVEL


def test_prior_candidates_in_a_panel_of_vectors_are_invariant():
    toy = Gaussian(4, 2, 2)
    assert all_paths(toy, particles(toy, count=3)) > LEVEL
    assert some_paths(toy, particles(toy, count=3, linear=True)) > LEVEL


@pytest.mark.parametrize(
    "kind, wrong",
    [
        ("local", ("current + steps[:, :1] + steps[:, 1:]", "current + steps[:, 1:]")),
        ("learned", ("bijection.log_det(noise)[:, :, 0]", "None")),
        ("learned", ("log_proposal * -1.5", "log_proposal * -1.0")),
        ("learned", ("within[:, :1], alpha=-2 / count", "within[:, :1], alpha=0")),
    ],
    ids=["no centre", "no Jacobian", "wrong q", "strata not centred"],
)
def test_wrong_candidates_are_caught(kind, wrong):
    toy = Gaussian(1, 2, 1)
    assert all_paths(toy, framed(toy, kind, *wrong), chains=20_000) < LEVEL


@pytest.mark.parametrize("shape, widths", [(PLATE, [3]), (PLATE, [2]), (CHAIN, [2])])
def test_candidates_on_a_grid(shape, widths):
    toy = Finite(*shape)
    base = torch.stack(
        [torch.full((1, shape[0]), x) for x in ((shape[2] - 1) / 2, torch.tensor(shape[2] / 2).log())]
    )
    frame = AffineFit(torch.arange(0), torch.zeros(0), base, base[None][:0], None)
    assert all_paths(toy, candidates.Grid.around(toy.latents, frame, widths)) > LEVEL
    assert all_paths(toy, candidates.Stratified(Learned(toy.latents, frame), 2)) > LEVEL
    if widths[0] < shape[2]:
        always_first = variant(
            candidates, "moved = place + self.offsets", "place = 0 * place; moved = place + self.offsets"
        )
        assert all_paths(toy, always_first.Grid.around(toy.latents, frame, widths)) < LEVEL


@pytest.mark.parametrize("shape", [PLATE, SPARSE_PLATE, CHAIN, SPARSE_CHAIN])
@pytest.mark.parametrize("refresh", [False, True])
def test_labels_in_a_fixed_order(shape, refresh):
    toy = Finite(*shape)
    assert all_paths(toy, candidates.Enumeration.of(toy.latents), refresh=refresh) > LEVEL
    twice = variant(
        candidates, "cls(latents, values, strides", "cls(latents, values[[*range(*counts), 0]], strides"
    )
    assert all_paths(toy, twice.Enumeration.of(toy.latents), refresh=refresh) < LEVEL


def test_labels_hold_every_combination_once_and_know_the_current_one():
    def model():
        theta = pyro.sample("theta", dist.Normal(0.0, 1.0))
        for i, size in enumerate([3, 2, 4]):
            total = pyro.sample(f"kind_{i}", dist.Categorical(torch.ones(size)))
            if i:
                total = total + pyro.sample(f"on_{i}", dist.Bernoulli(0.5))
            pyro.sample(f"y_{i}", dist.Normal(theta + total, 1.0), obs=torch.tensor(1.0))

    problem = analyse(model, params=["theta"])
    (latents,) = problem.groups
    source, states = candidates.Enumeration.of(latents), problem.first_state.expand(2000, -1)
    assert latents.padded and latents.dimension == 2
    for _ in range(2):
        states = mhaar_rb.refresh_only(states, latents, source)[0]
    found, values = source(states[:, None], states), latents.read(states)
    current = follow(found.values[:, 0], found.current[:, None])[:, 0]
    assert torch.equal(current[:, latents.present], values.round()[:, latents.present])
    assert len(source.values[..., 2].unique(dim=0)) == len(source.values) == 8
    fractions = (values - values.round())[:, latents.present].flatten()
    assert stats.kstest(fractions.cpu(), stats.uniform(-0.5, 1).cdf).pvalue > LEVEL


@pytest.mark.parametrize("make", [lambda: Gaussian(4, 2, 1, running=True), lambda: Finite(*SPARSE_CHAIN)])
@pytest.mark.parametrize(
    "wrong",
    [
        (),
        ("count, conditional=True", "count, conditional=False"),
        ("kept, ancestors), place", "ancestors * 0, ancestors), place"),
    ],
    ids=["right", "not conditional", "reference is resampled"],
)
def test_filter_move(make, wrong, monkeypatch):
    if wrong and "conditional" not in wrong[0]:
        monkeypatch.setattr(particle_filter, "Filter", variant(smc, *wrong).Filter)
        toy, move = make(), particle_filter.filtered
    else:
        toy, move = make(), variant(particle_filter, *wrong).filtered
    assert (invariance(toy, lambda x, q: move(x, q, toy.latents, 3), 5000) < LEVEL) == bool(wrong)
