"""Restated states and filters that look ahead, on small models whose posteriors can be listed."""

from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from toys import invariance, variant

from pyro_mhaar._audit.auditor import Auditor, Mismatch
from pyro_mhaar._core import candidates, smc
from pyro_mhaar._core.acceptance import Proposal
from pyro_mhaar._core.proposals import Gaussian
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._model.structure.marginal_target import MarginalTarget
from pyro_mhaar._model.structure.states import reparameterised as reparameterised_module
from pyro_mhaar._model.structure.states.routes import find_routes
from pyro_mhaar._model.structure.steps import lookahead
from pyro_mhaar._problem.options import Options
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._samplers import mhaar_rb, panel_filter, particle_filter

RIGHT, WRONG = 1e-4, 1e-7
CHANCES = np.array([0.3, 0.55, 0.75])


def analysed(model, reparameterise=True, **options):
    return Problem.analyse(Program(model, (), {}), Options(**options), {}, reparameterise=reparameterise)


class Population:
    """Survivors and recruits, in like series. Recruits may `breed` from the animals, or be `seen` alone."""

    def __init__(self, series=1, breed=0.0, seen="animals", **options):
        self.series, self.breed, self.seen, self.y = series, breed, seen, [1.0, 2.0, 0.0, 2.0]
        self.problem = analysed(self.model, params=["theta"], **options)
        (self.latents,) = self.problem.groups
        paths = np.zeros((1, 0), dtype=int)
        weights, animals = np.ones((3, 1)), np.array([2])
        for y in self.y:
            old, stay, new = np.indices((len(paths), 9, 9)).reshape(3, -1)
            before, animals = animals[old], stay + new
            weights = weights[:, old] * stats.binom.pmf(stay, before, CHANCES[:, None])
            weights *= stats.poisson.pmf(new, 0.6 + breed * before)
            if seen == "each":
                weights *= stats.binom.pmf(min(y, 1), stay, 0.6) * stats.binom.pmf(y, new, 0.7)
            else:
                weights *= stats.binom.pmf(y, animals, 0.7)
            kept = weights.max(0) > 1e-5 * weights.max()
            paths, weights, animals = np.c_[paths[old], stay, new][kept], weights[:, kept], animals[kept]
        self.paths, self.given = paths, weights / weights.sum(1, keepdims=True)
        self.theta = weights.sum(1) ** series / (weights.sum(1) ** series).sum()
        kinds = np.eye(9)[self._kind(paths)]
        self.exact = self.theta[:, None] * (self.given @ kinds)

    def model(self):
        chance = torch.tensor(CHANCES)[pyro.sample("theta", dist.Categorical(torch.ones(3)))]
        animals = torch.full((self.series,), 2.0)
        with pyro.plate("series", self.series):
            for t, y in enumerate(torch.tensor(self.y)[:, None].expand(-1, self.series)):
                stay = pyro.sample(f"stay_{t}", dist.Binomial(animals, chance))
                new = pyro.sample(f"new_{t}", dist.Poisson(0.6 + self.breed * animals if self.breed else 0.6))
                animals = stay + new
                if self.seen == "each":
                    pyro.sample(f"marked_{t}", dist.Binomial(stay, 0.6), obs=y.clamp(max=1))
                pyro.sample(f"y_{t}", dist.Binomial(new if self.seen == "each" else animals, 0.7), obs=y)

    @staticmethod
    def _kind(paths):
        return paths[:, 2].clip(max=2) * 3 + (paths[:, 1] + paths[:, 5]).clip(1, 3) - 1

    def start(self, chains):
        theta = torch.multinomial(torch.tensor(self.theta), chains, replacement=True)
        draws = torch.multinomial(torch.tensor(self.given), chains * self.series, replacement=True)
        picked = draws.reshape(3, chains, -1)[theta, torch.arange(chains)]
        values = torch.tensor(self.paths)[picked].mT.flatten(1)
        state = torch.cat([theta[:, None], values, 0 * theta[:, None]], 1).double()
        return self.problem.model.inward(state + torch.rand_like(state) - 0.5)

    def propose(self, state):
        theta = (state[:, :1].round() + torch.randint(1, 3, (len(state), 1))) % 3
        return Proposal(torch.cat([theta, state[:, 1:]], 1), torch.zeros(len(state)))

    def cells(self, state):
        values = self.problem.model.outward(state).round().long().cpu().numpy()
        return values[:, 0] * 9 + self._kind(values[:, 1 : -1 : self.series])


@pytest.mark.parametrize(
    ("seen", "series", "change"),
    [
        ("each", 1, ()),
        ("animals", 1, ()),
        ("animals", 2, ()),
        (
            "each",
            1,
            ("return least + ops.draw_poisson(rate", "return least + ops.draw_poisson(2 * rate"),
        ),
        ("animals", 1, ("+ rest * (-probability).log1p()", "")),
    ],
)
def test_a_filter_that_looks_ahead_is_invariant(monkeypatch, seen, series, change):
    monkeypatch.setattr(
        "pyro_mhaar._model.structure.latents.Lookahead", variant(lookahead, *change).Lookahead
    )
    toy = Population(series, seen=seen)
    latents, model = toy.problem.filtered(0), toy.problem.model
    assert latents.kind == "carried" and latents.looks_ahead
    assert latents.lookahead.guesses == (seen == "animals")

    def move(state, proposal):
        there = Proposal(model.outward(proposal.state), proposal.log_ratio)
        moved, info = particle_filter.filtered(model.outward(state), there, latents, 3, ahead=True)
        return model.inward(moved), info

    p = invariance(toy, move, chains=4000, steps=6)
    assert p < WRONG if change else p > RIGHT


@pytest.mark.parametrize("change", [(), ("low + level * (total.gather(-1, kept) - low)", "low")])
def test_resampling_around_a_kept_particle_has_the_law_of_free_resampling(change):
    """Keep a particle by its weight, or resample freely and then pick a place: both give one law."""
    weights, count = torch.tensor([0.1, 0.5, 0.15, 0.25]), 40_000
    kept, logs = torch.multinomial(weights, count, replacement=True)[:, None], weights.log().expand(count, -1)
    held, place = variant(smc, *change)._systematic(logs, kept, torch.tensor(True))
    assert (held.gather(1, place) == kept).all()
    free = smc._systematic(logs, kept, torch.tensor(False))[0]
    codes = [
        (torch.cat(pair, 1) * 4 ** torch.arange(5)).sum(1)
        for pair in ((held, place), (free, torch.randint_like(place, 4)))
    ]
    table = np.stack([code.bincount(minlength=4**5).cpu().numpy() for code in codes])
    p = stats.chi2_contingency(table[:, table.any(0)]).pvalue
    assert p < WRONG if change else p > RIGHT


def test_looking_ahead_makes_the_estimate_less_noisy():
    toy = Population(seen="each")
    points = toy.start(1).expand(400, 1, -1)
    plain, ahead = (
        smc.Filter(toy.latents, toy.latents.carried(ahead=each), points, 16, False).log_total.exp()
        for each in (False, True)
    )
    assert ahead.std() < plain.std() / 3
    assert abs(ahead.mean() - plain.mean()) < 4 * plain.std() / 20


@pytest.mark.parametrize("breed", [0.0, 0.2])
@pytest.mark.parametrize(
    "change", [(), ("torch.where(moved < self.widths, moved, moved - self.widths)", "moved")]
)
def test_a_window_on_restated_counts_is_invariant(breed, change):
    toy = Population(2, breed=breed)
    latents = toy.latents
    assert toy.problem.model.reparameterised and latents.kind == "chain"
    frame = SimpleNamespace(base=torch.ones(1, latents.dimension, latents.units))
    source = variant(candidates, *change).Grid.around(latents, frame, [3] * latents.dimension)
    p = invariance(toy, lambda *both: mhaar_rb.mhaar_rb(*both, latents, source, False, True))
    assert p < WRONG if change else p > RIGHT


def walk(form, steps=20):
    y = torch.linspace(-1, 2, steps)

    def model():
        scale, pull = pyro.sample("scale", dist.HalfNormal(1.0)), pyro.sample("pull", dist.Beta(2.0, 2.0))
        on = pyro.sample("on", dist.Bernoulli(0.5)) if form == "switched" else 1.0
        on = pull - 0.5 if form == "signed" else on
        # The first is zero for any pull above 0.9999, where no probe goes.
        on = ((pull - 0.9999) ** 2).sqrt() - (pull - 0.9999) if form == "vanishing" else on
        on = (1 - pull**2).rsqrt() if form == "stationary" else on
        x = before = slope = torch.tensor(0.5)
        if form in ("cumsum", "twice", "horseshoe"):
            noise = pyro.sample("noise", dist.Normal(0.0, 1.0).expand([steps]).to_event(1))
            if form == "horseshoe":
                noise = noise * pyro.sample("local", dist.HalfCauchy(1.0).expand([steps]).to_event(1))
            x = pull + scale * (noise.cumsum(0).cumsum(0) if form == "twice" else noise.cumsum(0))
            return pyro.sample("y", dist.Normal(x, 1.0).to_event(1), obs=y)
        for t in range(steps):
            if form == "second order":
                x, before = pyro.sample(f"x_{t}", dist.Normal(pull * x - 0.2 * before, scale)), x
            else:
                x = pull * x + slope + on * scale * pyro.sample(f"noise_{t}", dist.StudentT(4.0))
            if form == "trend":
                slope = slope - pyro.sample(f"bend_{t}", dist.Normal(0.0, 1.0)) / (1 + scale)
            pyro.sample(f"y_{t}", dist.Normal(x, 1.0), obs=y[t])

    return model


@pytest.mark.parametrize("form", ["loop", "stationary", "trend", "cumsum", "twice"])
def test_a_restated_series_has_the_density_that_was_written(form):
    problem = analysed(walk(form))
    model, state = problem.model, torch.randn(problem.layout.size)
    assert model.reparameterised
    assert [(g.kind, g.dimension) for g in problem.groups] == {
        "loop": [("chain", 1)],
        "stationary": [("chain", 1)],
        "trend": [("chain", 2)],
    }.get(form, [])
    assert torch.allclose(model.inward(model.outward(state)), state)
    volume = torch.autograd.functional.jacobian(model.outward, state).slogdet().logabsdet
    assert torch.isclose(
        model.log_density(state[None]), model.written.log_density(model.outward(state)[None]) + volume
    )
    names = list(problem.layout.sites)
    assert torch.allclose(
        model.reader(names)(state[None]), model.written.reader(names)(model.outward(state)[None])
    )
    assert MarginalTarget(model, problem.groups).summed is None


@pytest.mark.parametrize("form", ["switched", "signed", "vanishing", "second order", "horseshoe"])
def test_what_is_no_state_or_cannot_be_inverted_stays_as_written(form):
    assert not analysed(walk(form)).model.reparameterised


@pytest.mark.parametrize(
    "change", [('"add": torch.sub', '"add": torch.add'), ('link.kind == "div" else', "True else")]
)
def test_the_audit_finds_a_wrong_restatement(change):
    problem = analysed(walk("loop"))
    written, state = problem.model.written, torch.randn(problem.layout.size) / 2
    routes = find_routes(written, list(written.layout.sites.values()))
    problem.auditor.visited(state, state)
    with pytest.raises(Mismatch):
        Auditor(
            problem.program, variant(reparameterised_module, *change).ReparameterisedModel(written, routes)
        ).visited(state, state)


@pytest.mark.parametrize("change", [(), ("densities - weights, torch.inf", "densities, torch.inf")])
def test_the_paths_of_a_panel_filter_are_invariant(change):
    toy = Population(3, seen="each", reparameterise=False)
    fit = Gaussian.of(torch.tensor([0]), torch.ones(1), torch.ones(1))
    source = variant(panel_filter, *change).Lineages(toy.latents, fit, 4, ahead=False)
    p = invariance(toy, lambda *both: mhaar_rb.mhaar_rb(*both, toy.latents.as_units, source, False, True))
    assert p < WRONG if change else p > RIGHT
