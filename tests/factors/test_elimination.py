"""Variable elimination against the list of all states."""

import networks
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import p_value
from natively import assert_native_is_eager, on_the_cpu
from networks import NARROW, Listed
from toys import invariance, variant

from pyro_mhaar._audit.views import faulty_view
from pyro_mhaar._core import eliminated, trellis
from pyro_mhaar._core.candidates import Candidates, Enumeration
from pyro_mhaar._core.refresh import refresh_only
from pyro_mhaar._core.trellis import build_trellis, follow
from pyro_mhaar._fitting.quadrature import Quadrature
from pyro_mhaar._model.structure.network import Network


def network_of(toy):
    graphs = toy.problem.structure.graphs
    return Network(graphs.of(toy.names), graphs.elimination(toy.names), ["theta"])


def enumerated(network, states):
    candidates = Enumeration.of(network)(states[:, None], states)
    return build_trellis(network, states[:, None], candidates), candidates


@pytest.mark.parametrize("model", NARROW)
def test_the_sum_the_weights_and_the_draws(model):
    toy = Listed(model)
    network, start = network_of(toy), toy.start(50)
    paths, candidates = enumerated(network, start)
    torch.testing.assert_close(paths.log_total[:, 0], toy.log_densities.logsumexp(0).expand(50))
    weights = paths.log_weights(candidates.current[:, None])[:, 0, 0]
    torch.testing.assert_close(weights, toy.log_densities[toy.numbers(start)])
    drawn = paths.draw(torch.zeros(50, dtype=torch.long), 200).flatten(0, 1)
    assert p_value(np.ravel_multi_index(drawn.cpu().numpy().T, toy.shape), toy.probabilities) > 1e-3


@pytest.mark.parametrize("model", NARROW)
def test_the_sum_in_probabilities(model):
    toy = Listed(model)
    network = network_of(toy)
    rest, _, potentials = network.log_factors(toy.start(1)[:, None], None)
    found = rest[0] + eliminated.log_sum_in_probabilities(network, potentials[0])
    torch.testing.assert_close(found[0], toy.log_densities.logsumexp(0))
    # Each weight is then a normal number, but a product of two is not.
    assert eliminated.log_sum_in_probabilities(network, potentials[0] - 400).isnan()


@pytest.mark.parametrize("model", NARROW)
def test_any_candidates(model):
    """Some categories have several candidates, and some have none."""
    toy = Listed(model)
    network, values = network_of(toy), toy.start(3)[:, toy.index]
    log_proposal = torch.randn(1, 3, len(toy.index))
    paths = build_trellis(
        network, toy.states[:1, None], Candidates(values[None, None, :, None], log_proposal)
    )
    own = (toy.states[:, None, toy.index] == values.round()) * (-log_proposal).exp()
    joint = toy.log_densities + own.sum(1).log().sum(1)
    torch.testing.assert_close(paths.log_total[0, 0], joint.logsumexp(0))
    expected = (joint.softmax(0)[:, None, None] * (own / own.sum(1, keepdim=True)).nan_to_num(0.0)).sum(0)
    torch.testing.assert_close(paths.marginals()[0][0, 0], expected)
    drawn = paths.draw(torch.zeros(1, dtype=torch.long), 4000)
    assert p_value(drawn[0, :, 0], expected[:, 0]) > 1e-3
    chosen = follow(values[None, :, None], drawn)[0, :, 0]
    assert (
        p_value(np.ravel_multi_index(chosen.round().long().cpu().numpy().T, toy.shape), joint.softmax(0))
        > 1e-3
    )
    assert not faulty_view(
        network, torch.arange(toy.states.shape[1]) == 0, toy.start(1)[0], toy.states[5] + 0.3
    )


@pytest.mark.parametrize("model", NARROW)
def test_the_gradient(model):
    toy, ahead, behind = (Listed(model, 0.7 + step) for step in (0, 1e-5, -1e-5))
    network, state = network_of(toy), toy.start(1).requires_grad_()
    rest, _, potentials = network.log_factors(state[:, None], None)
    counts = enumerated(network, state.detach())[0].marginals()[1]
    (gradient,) = torch.autograd.grad(rest.sum() + (potentials * counts)[counts > 0].sum(), state)
    expected = (ahead.log_densities.logsumexp(0) - behind.log_densities.logsumexp(0)) / 2e-5
    torch.testing.assert_close(gradient[0, 0].nan_to_num(expected), expected, rtol=1e-6, atol=1e-6)
    rule = Quadrature(toy.problem, network)
    found = rule.with_gradient(state.detach(), *rule.initial(state.detach())[:2])[1]
    torch.testing.assert_close(found[0, 0], expected, rtol=1e-6, atol=1e-6)


def test_equal_rows_are_summed_once_and_a_carried_value_keeps_the_cliques_small():
    plan = network_of(Listed(networks.entering_once)).elimination
    assert plan.components == 3 and plan.computed.sum() == 4 + 2
    assert (plan.cliques.size * plan.cliques.groups).max() == 8
    cliques = network_of(Listed(networks.semi_markov)).elimination.cliques
    assert (cliques.size * cliques.groups).max() <= 8 * 10


@pytest.mark.parametrize(("rows", "pays"), [(3, True), (300, False)])
def test_a_small_clique_does_not_pay_if_many_data_read_all_of_it(rows, pays):
    x, y = torch.randn(rows, 6), torch.randn(rows)

    def model():
        theta = pyro.sample("theta", dist.Normal(0.0, 1.0))
        on = pyro.sample("on", dist.Bernoulli(0.5).expand([6]).to_event(1))
        pyro.sample("y", dist.Normal(theta * (x @ on), 1.0).to_event(1), obs=y)

    assert network_of(Listed(model)).elimination.pays == pays


@pytest.mark.parametrize("change", [(), ("(probabilities, levels[", "(probabilities.sqrt(), levels[")])
def test_a_refresh_is_invariant_and_a_wrong_one_is_not(change, monkeypatch):
    monkeypatch.setattr(trellis, "Eliminated", variant(eliminated, *change).Eliminated)
    toy = Listed(networks.semi_markov)
    network = network_of(toy)
    found = invariance(toy, lambda state, _: refresh_only(state, network, Enumeration.of(network)), steps=2)
    assert found < 1e-6 if change else found > 1e-3


@on_the_cpu
@pytest.mark.parametrize("model", [networks.entering_once, networks.pedigree, networks.semi_markov])
def test_native_code(model):
    toy = Listed(model)
    network, states = network_of(toy), toy.start(3)
    states[:, 0] = torch.tensor([-1.0, 0.2, 2.0])

    def function(states):
        paths, candidates = enumerated(network, states)
        return [paths.log_total, paths.marginals()[1], paths.log_weights(candidates.current[:, None])]

    assert_native_is_eager(function, states)
