"""The runtime's random variates follow their laws, at extreme parameters too."""

import numpy as np
import pytest
import torch
from checks import LEVEL, p_value
from natively import compiled, library, on_the_cpu  # noqa: F401
from scipy import stats

from pyro_mhaar._core.variates import normal, uniform
from pyro_mhaar._engine.native import library as libraries
from pyro_mhaar._engine.native.toolchain import compilers
from pyro_mhaar._model.program.staging import loop, stage, thinned_poisson

pytestmark = on_the_cpu
DRAWS = 200_000
LAWS = [("poisson", stats.poisson, (mean,)) for mean in (1e-4, 0.7, 12, 63.9, 64, 1e3 + 0.5, 1e9)]
LAWS += [
    ("binomial", stats.binom, pair) for pair in ((1, 0.3), (7, 0.9), (127, 0.5), (129, 0.5), (1e3, 0.93))
]
LAWS += [
    ("binomial", stats.binom, pair) for pair in ((1e9, 0.2), (1e15, 1e-14), (1e15, 1e-12), (1e6, 1 - 1e-6))
]
LAWS += [("standard_gamma", stats.gamma, (shape,)) for shape in (0.02, 0.6, 1, 3.5, 1e4, 1e7)]
# These differ from a normal law by less than 1e-6, and SciPy's own functions are not made for them.
LAWS += [("poisson", lambda mean: stats.norm(mean, mean**0.5), (1e15,))]
LAWS += [("binomial", lambda n, p: stats.norm(n * p, (n * p * (1 - p)) ** 0.5), (1e15, 0.4))]
LAWS += [("standard_gamma", lambda shape: stats.norm(shape, shape**0.5), (1e22,))]


def drawn(name, parameters, library=None, count=DRAWS):  # noqa: F811
    def function(*rows):
        return [stage().variates(name, *[row.expand(-1, 1001) for row in rows])]

    rows = [torch.full((count // 1001, 1), float(value)) for value in parameters]
    return compiled(function, *rows, library=library)[0].flatten()


def fit(draws, law):
    """In cells that are finer in the tails."""
    edges = np.unique(law.ppf(stats.norm.cdf(np.linspace(-3.8, 3.8, 60))))
    return p_value(np.searchsorted(edges, draws.numpy()), np.diff(law.cdf(edges), prepend=0, append=1))


def test_variates_follow_their_laws(library):  # noqa: F811
    for name, law, parameters in LAWS:
        assert fit(drawn(name, parameters, library), law(*parameters)) > LEVEL / 10, (name, parameters)


def test_wrong_samplers_fail(monkeypatch):
    slips = [
        ("(mean - whole) + 0.43)", "(mean - whole) + 0.43); return k"),
        ("if (log(v * (2.83", "if (log(0.7 * v * (2.83"),
        ("ALLF(-1. / 3))", "ALLF(-0.3))"),
        ("rise -= fall;", "rise -= 0.95 * fall;"),
    ]
    text = libraries._text
    assert all(libraries._runtime().count(old) == 1 for old, _ in slips)

    def spoiled(name):
        source = text(name)
        for old, new in slips:
            source = source.replace(old, new)
        return source

    monkeypatch.setattr(libraries, "_text", spoiled)
    wrong = libraries.Library(next(compilers()))
    for name, law, parameters in [LAWS[5], LAWS[8], LAWS[10], LAWS[18]]:
        assert fit(drawn(name, parameters, wrong), law(*parameters)) < LEVEL, name


def test_invalid_parameters_end_and_give_a_value_in_range():
    odd = torch.tensor([[1.0] * 6, [torch.nan, torch.inf, -torch.inf, -1, 0, 1e300]])

    def function(x):
        return [
            stage().variates("poisson", x),
            stage().variates("standard_gamma", x),
            stage().variates("binomial", x, x.flip(1)),
        ]

    for draws in compiled(function, odd):
        assert (draws >= 0).all() and draws.isfinite().all()


def test_chains_steps_and_operations_have_independent_streams(library):  # noqa: F811
    def function(x):
        steps = loop(lambda _, carry, __: (carry, [uniform(x, 1, 3)]), [x], [torch.zeros(3)], [0] * 3)[1][0]
        return [torch.cat([*steps, uniform(x, 1, 11), torch.special.ndtr(normal(x, 1, 2))], 1)]

    rows = torch.zeros(20_000, 1)
    levels = torch.cat([compiled(function, rows, library=library, seed=seed)[0] for seed in (0, 1)], 1)
    levels = torch.cat([levels[::2], levels[1::2]], 1)
    assert stats.kstest(levels.flatten(), "uniform").pvalue > LEVEL
    correlations = levels.mT.corrcoef()[tuple(torch.tril_indices(88, 88, -1))] * len(levels) ** 0.5
    assert stats.kstest(correlations, "norm").pvalue > LEVEL and correlations.abs().max() < 6


@pytest.mark.parametrize("mean", [0.0, 0.01, 3.0, 5000.5, 1e9])
def test_the_poisson_sampler_for_cuda(mean):
    draws = thinned_poisson(torch.full((DRAWS,), mean))
    assert fit(draws, stats.poisson(mean)) > LEVEL if mean else not draws.any()
    assert not mean or fit(draws, stats.poisson(mean + 0.05 * mean**0.5)) < LEVEL
