"""Looks for a generated model on which the package is wrong.

    python tests/generated/hunt.py FIRST LAST     the seeds from FIRST up to LAST

Every view of each model is compared with plain Pyro, with no slow path to fall back on, and its native
code with eager torch. On some, the tuned sampler must also leave the posterior as it is, on either engine.
"""

import itertools
import math
import sys
import traceback
import warnings
from collections import Counter
from unittest import mock

import pyro
import torch
from generator import generate
from scipy import stats

from pyro_mhaar import MHAARKernel, ModelError
from pyro_mhaar._audit.auditor import Auditor
from pyro_mhaar._audit.points import hard_points
from pyro_mhaar._audit.views import faulty_neighbourhoods, faulty_view
from pyro_mhaar._chains.start import find_starts
from pyro_mhaar._core.marginal_density import PLAIN, Attempt, Shortcuts, suits_probabilities
from pyro_mhaar._engine.engine import Engine
from pyro_mhaar._model.density.slow import SlowModel
from pyro_mhaar._model.program.assembly import Sum
from pyro_mhaar._model.program.gradients import differentiating, leaf, vector_jacobian_product
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._model.structure import duplicates
from pyro_mhaar._model.structure.network import Network
from pyro_mhaar._model.structure.specialised import is_worth_specialising
from pyro_mhaar._problem.options import Options
from pyro_mhaar._problem.problem import Problem

POINTS, SLOW_POINTS, NATIVE_POINTS, CHAINS, SWEEPS, WARMUP = 9, 3, 60, 1500, 4, 110
# A right sampler exceeds this in one statistic of a hundred million.
SIGMAS = 5.7


def values_at(problem, state):
    sites = problem.layout.sites
    flat = problem.model.reader(list(sites))(state[None])[0].split(
        [site.shape.numel() for site in sites.values()]
    )
    return {name: part.reshape(site.shape).to(site.dtype) for (name, site), part in zip(sites.items(), flat)}


def pyro_density(model, values):
    """By Pyro's own trace, with validation on."""
    # Torch would refuse a value that only some of a mixture's components can give.
    laws = torch.distributions.MixtureSameFamily, torch.distributions.Uniform
    mixtures, uniforms = (mock.patch.object(law, "_validate_sample") for law in laws)
    try:
        with pyro.validation_enabled(), mixtures, uniforms:
            return float(pyro.poutine.trace(pyro.condition(model, values)).get_trace().log_prob_sum())
    except (IndexError, RuntimeError, ValueError):
        return -torch.inf


def check_views(model):
    """Returns the problem, and a state of positive density."""
    problem = Problem.analyse(Program(model, (), {}), Options(), {}, reparameterise=True)
    assert not problem.slow_reason, problem.slow_reason
    for latents in problem.groups:
        latents.markov_obstacle() if latents.kind != "carried" else None
        latents.filter_obstacle()
        latents.carried() if latents.kind == "carried" else None
    first, second = find_starts(problem, [{}, {}])
    spread = problem.layout.prior[1].clamp(max=3)
    problem.auditor.visited(first, second)
    problem.auditor.hard(first, spread, POINTS * problem.auditor.cost)
    slow = Auditor(problem.program, SlowModel(problem.program, problem.model.written.layout, ""))
    slow.hard(problem.model.outward(second), spread, SLOW_POINTS * slow.cost, seed=1)
    if torch.get_default_dtype() == torch.float64:
        # The reference is ours too, so check Pyro's trace as well. It knows no mask for an invalid value.
        theirs = pyro_density(model, values_at(problem, first))
        ours = sum(term.sum() for (_, part), term in problem.model.terms(first).items() if part == "density")
        # Some of those terms include their site's Jacobian.
        written = problem.model.written
        included = [
            latent.jacobian
            for name, latent in written.latents.items()
            if latent.jacobian and (name, "jacobian") not in written.nodes
        ]
        ours = ours - written.tape([Sum(included)])(problem.model.outward(first)[None])[0].sum()
        assert theirs == -torch.inf or abs(ours - theirs) < 1e-4 * (1 + abs(theirs)), (ours, theirs)
    return problem, first


class OtherRounding(torch.overrides.TorchFunctionMode):
    """Changes the last bit of `lgamma`. A difference of two huge ones shows it, but not a nudged state."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if getattr(func, "__name__", "") != "lgamma":
            return result
        return result * (1 + 2.0**-52 * torch.randint_like(result, -1, 2))


def check_native(problem, state):
    """Each term must be the same at hard points, where it is minus infinity or NaN too."""
    layout, tape = problem.layout, problem.model._elements
    points = itertools.islice(hard_points(layout, state, layout.prior[1].clamp(max=3)), NATIVE_POINTS)
    states = torch.stack([state, *points, state + torch.nan, state + torch.inf, state * 1e200])
    engine = Engine(True, state.device)
    engine.consider(0)
    terms = engine.function("terms", lambda: lambda rows: [tape(rows)[0].expand(len(rows), -1)])
    assert terms.program([states]), engine.notes()
    (found,), (expected,) = terms.program([states])([states], 0), tape(states)
    # Far out, a term magnifies the rounding of `exp` and `log`, as it does that of the state.
    with OtherRounding():
        nudged = [tape(states * (1 + 1e-13 * torch.randn_like(states)))[0] for _ in range(4)]
    noise = (torch.stack(nudged) - expected).abs().nan_to_num(torch.inf, torch.inf).amax(0)
    noise = torch.where(expected.isfinite() | ~same(torch.stack(nudged), expected).all(0), noise, 0.0)
    wrong = ~(same(found, expected) | ((found - expected).abs() <= 10 * noise) | noise.isinf())
    # What torch makes of a NaN or an infinity as an integer is not defined, and no chain stands there.
    wrong[-3:] &= found[-3:].sum(1, keepdim=True).isfinite() | expected[-3:].sum(1, keepdim=True).isfinite()
    assert not wrong.any(), f"native {found[wrong][:3]}, eager {expected.expand_as(found)[wrong][:3]}"


def check_gradient(problem, state):
    """Native code must give eager torch's gradient. Neither has to be of any use."""
    if not problem.differentiable:
        return

    def gradient(rows):
        with differentiating():
            rows = leaf(rows)
            return vector_jacobian_product([problem.model.total(rows)], [rows.new_ones(len(rows))], [rows])

    engine = Engine(True, state.device)
    engine.consider(0)
    # Traced elsewhere, so that a value that is taken for a constant shows.
    program = engine.function("gradient", lambda: gradient).program([state[None] + 0.1])
    assert program, engine.notes()
    (found,), (expected,) = program([state[None]], 0), gradient(state[None])
    close = torch.isclose(
        found, expected, rtol=1e-5, atol=1e-7 * (1 + float(expected.nan_to_num(0, 0, 0).abs().max()))
    )
    assert (close | ~expected.isfinite()).all(), (
        f"gradient: native {found[~close][:3]}, eager {expected[~close][:3]}"
    )


def check_pooling(problem, state):
    """Shared units and every shortcut must give the plain sum and its gradient, or else give up."""
    smooth = problem.marginal
    summed = smooth and problem.differentiable and smooth.summed
    if not (summed and summed.all_categorical) or math.prod(summed.category_counts) > 16:
        return
    points = itertools.islice(
        hard_points(problem.layout, state, problem.layout.prior[1].clamp(max=3)), POINTS
    )
    rest = smooth.read_rest(torch.stack([state, *points]))
    with mock.patch.object(smooth, "duplicates", None):
        expected = Attempt(smooth, PLAIN)(rest)
    with mock.patch.multiple(duplicates, _FEWEST=1, _LARGEST_SHARE=math.inf):
        pooled = duplicates.DuplicateUnits.of(summed)
    engine = Engine(True, state.device)
    engine.consider(0)
    shortcuts = Shortcuts(suits_probabilities(summed), is_worth_specialising(summed), True)
    with mock.patch.object(smooth, "duplicates", pooled):
        program = engine.of_rows(Attempt(smooth, shortcuts)).program([rest])
        assert program, engine.notes()
        for found in (Attempt(smooth, PLAIN)(rest), *program([rest], 0)):
            compared = found.isfinite().all(1) & (found[:, -1] > -1e12)
            torch.testing.assert_close(found[compared, -1], expected[compared, -1])
            torch.testing.assert_close(found[:1][compared[:1]], expected[:1][compared[:1]])
    vars(smooth).pop("specialised", None)


def check_factor_graph(problem, state):
    """Local updates and elimination must agree with the density, whichever sites are the variables."""
    sites, graphs, layout = problem.layout.sites, problem.structure.graphs, problem.layout
    kinds = [lambda site: True, lambda site: site.discrete, lambda site: site.categorical]
    chosen = [tuple(name for name, site in sites.items() if site.size and kind(site)) for kind in kinds]
    points = list(itertools.islice(hard_points(layout, state, layout.prior[1].clamp(max=3)), POINTS))
    for names in filter(None, dict.fromkeys(chosen)):
        if local := graphs.neighbourhoods(names):
            assert not any(faulty_neighbourhoods(local, state, point) for point in points), names
    if chosen[-1] and (plan := graphs.elimination(chosen[-1])):
        network = Network(graphs.of(chosen[-1]), plan, [name for name in sites if name not in chosen[-1]])
        others = layout.tensor(~layout.categorical)
        assert not any(faulty_view(network, others, state, point) for point in points)


def same(found, expected):
    return torch.isclose(found, expected, rtol=1e-9, atol=1e-9, equal_nan=True)


def enumerated(model, problem, like):
    """All states and their log-densities, by Pyro's trace. None if the model is not small and finite."""
    layout = problem.layout
    low, high = layout.low[:-1], layout.high[:-1].clip(max=2)
    if problem.model.reparameterised or not layout.discrete[:-1].all() or (high - low + 1).prod() > 800:
        return None
    cells = itertools.product(*[range(int(a), int(b) + 1) for a, b in zip(low, high)], [0])
    states = like.new_tensor(list(cells))
    if _goes_further(problem, states):
        return None
    return states, like.new_tensor([pyro_density(model, values_at(problem, state)) for state in states])


def _goes_further(problem, states):
    """Whether a 3 has a density anywhere. One site's support may depend on the others."""
    threes = torch.eye(problem.layout.size, dtype=torch.bool)[:-1, None]
    return bool(problem.model.log_density(torch.where(threes, 3.0, states)).isfinite().any())


def importance_sample(problem, visited, count=30_000):
    """Draws from a wide fit to `visited`, and their log importance weights by the audited density."""
    visited = visited[:, :-1]
    centre, scale = visited.mean(0), visited.std(0).clamp(min=0.3)
    # One fit would miss a small mode, so a fifth of the draws are around the furthest states.
    furthest = visited[((visited - centre) / scale).norm(dim=1).topk(8).indices]
    parts = torch.distributions.StudentT(5.0, torch.cat([centre[None], furthest]), scale, validate_args=False)
    shares = torch.distributions.Categorical(centre.new_tensor([32.0] + [1.0] * 8))
    law = torch.distributions.MixtureSameFamily(shares, torch.distributions.Independent(parts, 1), False)
    states = torch.nn.functional.pad(law.sample((count,)), (0, 1))
    return states, problem.model.log_density(states) - law.log_prob(states[:, :-1])


def check_sampler(model, native):
    """Chains that start from the posterior must stay in it. Returns how that was judged."""
    chains = MHAARKernel(model, jit_compile=native)._start((), {}, WARMUP, [{}] * 4)
    visited = torch.cat([(chains.step(), chains.state)[1] for _ in range(WARMUP)][WARMUP // 2 :]).clone()
    problem, discrete = chains.problem, chains.problem.layout.tensor(chains.problem.layout.discrete)
    assert not chains.slow_reason, chains.slow_reason
    assert problem.engine.native == native and len(problem.engine.notes()) == 1, problem.engine.notes()
    exact = enumerated(problem.program.function, problem, visited)  # which leaves out any predictions
    states, weights = exact or importance_sample(problem, visited)
    weights = weights.nan_to_num(-torch.inf).softmax(0)
    if not exact and not 1 / weights.square().sum() > 300:
        return "too large to sample exactly"
    ancestors = torch.multinomial(weights, CHAINS, replacement=True)
    state = start = states[ancestors]
    if exact:
        state = start + discrete * (torch.rand_like(start) - 0.5)
        assert problem.model.log_density(state).isfinite().all()
    centre, scale = start.mean(0), start.std(0).clamp(min=0.05)

    def features(state):
        white = (torch.where(discrete, state.round(), state) - centre) / scale
        density = problem.model.log_density(state).clamp(min=-1e3)
        return torch.cat([white.tanh(), white.tanh().square(), density[:, None]], 1)

    change = 0
    with torch.inference_mode():
        for number in range(SWEEPS):
            state = chains.sweeper.sweep(state, number)[0]
            assert problem.model.log_density(state).isfinite().all(), "a chain left the support"
            change = change + features(state) - features(start)
    if not exact:  # copies of one draw are not independent
        change = change.new_zeros(len(states), change.shape[1]).index_add(0, ancestors, change)
    # The start's own mean is in the features, and a rare change has a poor estimate of its error.
    sigmas = change.sum(0).abs() / (change.square().sum(0).sqrt() + 1)
    assert sigmas.max() < SIGMAS, (
        f"statistic {int(sigmas.argmax())} moved by {sigmas.max():.1f} standard errors"
    )
    if exact:
        counts = (state[:, None, :-1].round() == states[:, :-1]).all(-1).sum(0)
        common = weights * CHAINS > 10
        pooled = [
            torch.cat([x[common], x[~common].sum()[None] + 1]).cpu() for x in (counts, weights * CHAINS)
        ]
        assert not common.any() or stats.chisquare(*pooled).pvalue > 1e-8
    return "enumerated" if exact else "importance sampled"


def raises(model):
    try:
        model()
    except IndexError:
        return True
    return False


def examine(seed, sample):
    """What was done with the model of this seed. Raises if it shows a fault."""
    source, model = generate(seed)
    try:
        with warnings.catch_warnings(action="ignore"), torch.no_grad(), pyro.validation_enabled(False):
            problem, state = check_views(model)
            check_native(problem, state)
            check_gradient(problem, state)
            check_pooling(problem, state)
            check_factor_graph(problem, state)
            return check_sampler(model, native=seed % 30 > 0) if sample else "views only"
    except Exception as error:
        # Random constraints can leave a support that is too small to find. That is said, and is no wrong
        # answer.
        if isinstance(error, ModelError) and "No start of positive density" in str(error):
            return "no start found"
        if isinstance(error, IndexError) and all(raises(model) for _ in range(20)):
            return "raises in Pyro too"
        error.add_note(f"seed {seed}\n{source}")
        raise


def main(first, last):
    torch.set_num_threads(1)
    outcomes = Counter()
    for seed in range(first, last):
        try:
            outcomes[examine(seed, sample=seed % 10 == 0)] += 1
        except Exception:
            outcomes["FAULT"] += 1
            traceback.print_exc(limit=-2, chain=False)
        if (seed + 1) % 100 == 0 or seed + 1 == last:
            print(f"up to {seed + 1}: {dict(outcomes)}", flush=True)
    return bool(outcomes["FAULT"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
