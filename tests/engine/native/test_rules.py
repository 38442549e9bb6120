"""Every rule gives torch's result, at special values too, and in any layout of memory."""

import itertools
import math
import random

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from natively import assert_native_is_eager, compiled, library, on_the_cpu, program_of  # noqa: F401
from scipy import special

from pyro_mhaar import SlowPathWarning
from pyro_mhaar._engine.native import interception
from pyro_mhaar._engine.native.rules import REWRITES, RULES
from pyro_mhaar._model.program import operations
from pyro_mhaar._model.program.gradients import differentiating, leaf, vector_jacobian_product

pytestmark = on_the_cpu
INF, NAN = math.inf, math.nan
SPECIAL = [0.3, 0.0, -0.0, 1.0, -1.0, 0.5, -0.5, 1.5, 2.0, 2.5, -2.5, -3.0, 7.0, 30.0, 800.0, -800.0]
SPECIAL += [1e-300, 5e-324, 1e18, INF, -INF, NAN]
INTEGERS = [3, 0, 1, -1, 2, -2, 7, -7, 300, 2**40 + 1, -(2**53) - 1]

UNARY = "exp exp2 expm1 log log1p log2 log10 lgamma digamma erf erfc erfinv tanh sin cos tan asin acos atan"
UNARY += " asinh acosh atanh neg abs sign sgn reciprocal sqrt rsqrt floor ceil trunc round frac relu sigmoid"
UNARY += " isnan isinf isfinite isposinf isneginf signbit logit logical_not nan_to_num"
BINARY = "add sub rsub mul div maximum minimum fmax fmin clamp_min clamp_max eq ne lt le gt ge"
BINARY += " logical_and logical_or logical_xor"


def wide(results):
    return [
        x.double() if x.is_floating_point() else x if x.dtype == torch.bool else x.long() for x in results
    ]


def of_floats(x, y):
    results = [getattr(torch, name)(x) for name in UNARY.split()]
    results += [
        getattr(torch, name)(x, y) for name in (BINARY + " copysign atan2 hypot xlogy logaddexp pow").split()
    ]
    results += [x**power for power in (1, 2, 3, 0.5, -0.5, -1, -2, 1.7)] + [2**x, torch.special.xlog1py(x, y)]
    small, tame = x.nan_to_num(0, 9, -9).clamp(-50, 50), y.nan_to_num(1, 2, 3).clamp(-1e6, 1e6)
    results += [
        small.sinh(),
        small.cosh(),
        small % tame.round(),
        small.fmod(tame.round()),
        small // tame.round(),
    ]
    results += [small.div(tame, rounding_mode="trunc"), small.lerp(tame, 0.3), small.lerp(tame, small)]
    results += [x.add(y, alpha=2), x.sub(y, alpha=0.5), x.addcmul(y, x), small.addcmul(tame, small, value=2)]
    results += [x.addcdiv(x, y), x.clamp(-1, 1), x.clamp(y), x.where(x > y, 2.0), x.masked_fill(y < 0, -INF)]
    results += [F.softplus(x), F.softplus(x, 2, 5), F.logsigmoid(x), F.hardtanh(x), F.leaky_relu(x), F.elu(x)]
    results += [
        F.silu(small),
        x.logit(1e-3),
        x.nan_to_num(-INF, -INF, -INF),
        x.float(),
        x.bool(),
        small.int(),
    ]
    results += [
        x.float() * 0.7,
        x.float() > 0.3,
        x.clone().mul_(y).add_(1),
        x.clone().fill_(2),
        x.clone().copy_(y),
    ]
    results += [torch.ops.aten.sigmoid_backward(x, y), torch.ops.aten.tanh_backward(small, tame)]
    return wide(results)


def of_integers(m, n):
    a, b, divisor = m > 0, n % 2 == 0, n.where(n != 0, 5)
    results = [
        getattr(torch, name)(m, n) for name in (BINARY + " bitwise_and bitwise_or bitwise_xor").split()
    ]
    results += [getattr(torch, name)(m) for name in "neg abs sign relu floor round bitwise_not exp".split()]
    results += [m // divisor, m % divisor, m.fmod(divisor), m.div(divisor, rounding_mode="trunc"), m**2]
    results += [
        m.pow(n.clamp(-2, 5)),
        m.clamp(0, 4),
        m.int() * n.int(),
        m.to(torch.uint8) + 200,
        m.short(),
        m.char(),
    ]
    results += [
        m * 0.5,
        m > 0.5,
        a & b,
        a | b,
        a ^ b,
        ~a,
        a + b,
        a * b,
        a == b,
        a < b,
        a * m,
        a.double(),
        a.where(b, ~a),
    ]
    return wide(results)


def of_arrays(x):
    """`x` is `[1, 3, 5, 11]`."""
    signs, counts, y = x > 0, (3 * x).nan_to_num(0, 0, 0).long(), x.transpose(1, 3)
    results = []
    for dim in (1, -1):
        results += [
            getattr(x, name)(dim) for name in "sum prod amax amin mean var std nansum logsumexp".split()
        ]
        results += [
            getattr(y, name)(dim) for name in "softmax log_softmax cumsum cumprod argmax argmin".split()
        ]
        results += [
            *x.max(dim),
            *x.min(dim, True),
            x.norm(dim=dim),
            x.norm(1, dim),
            x.norm(3, dim),
            x.norm(INF, dim),
            *x.median(dim),
            *x[..., 1:].nanmedian(dim, True),
            signs.any(dim),
            signs.all(dim),
        ]
        results += [signs.sum(dim), counts.cumsum(dim), counts.amax(dim), counts.amin(dim), counts.prod(dim)]
        results += [x.logcumsumexp(dim), x.flip(dim), x.roll(2, dim), *x.split(2, dim), *y.unbind(dim)[:2]]
    results += [
        x.sum((1, 3)),
        y.amax((2, 3), True),
        x.sum()[None],
        x.max()[None],
        x[..., 1:].median()[None],
        x.nanmedian()[None],
        x.var(2, correction=0),
        x.roll(4),
    ]
    results += [
        x.diagonal(1, 2, 3),
        torch.diagonal_copy(x, -1, 3, 1),
        x.tril(1),
        x.triu(),
        x.repeat(1, 2, 1, 3),
        x.permute(0, 2, 3, 1).flatten(1),
    ]
    results += [
        x[..., 1::3],
        x[:, -1],
        x[...],
        y.reshape(1, 15, 11)[:, 4:9],
        x[0, 0].t()[None],
        x.detach()[..., None].squeeze(-1),
    ]
    results += [
        torch.cat([x, y.transpose(1, 3) * 2, x[:, :0]], 1),
        torch.stack([x, signs], -1),
        *x.split([1, 2], 1),
    ]
    results += [F.pad(x, (2, -1, 0, 1), value=3.0), x[:, :1].expand(-1, 4, -1, -1).flatten(1, 2)]
    results += [torch.ops.aten.slice_backward(x, [1, 3, 5, 22], 3, 1, 22, 2)]
    results += [torch.ops.aten.select_backward(x, [1, 3, 2, 5, 11], 2, -1)]
    return wide(results)


def of_indices(x):
    index, fixed = (x.nan_to_num(0, 0, 0).abs() * 7).long() % 3, torch.tensor([4, 0, 0, 1, 7, 8])
    results = [x.gather(dim, index) for dim in (1, 2, 3)] + [
        x.gather(1, index[..., :2, :1].expand(-1, -1, -1, 11))
    ]
    results += [
        x[..., fixed],
        x.index_select(3, fixed),
        x[:, index[0, 0] - 2],
        x.take(index - 1),
        x.flatten(1)[:, 3 * fixed],
    ]
    results += [torch.arange(9.0).reshape(3, 3)[index], x.gather(3, fixed.expand(1, 3, 5, -1))]
    results += [x.scatter_add(dim, index, x) for dim in (1, 3)] + [
        x.scatter(2, index[:, :, :1], x),
        x.scatter(1, index, 2.0),
    ]
    results += [x.index_copy(3, torch.tensor(at), x[..., :3] + 1) for at in ([2, 4, 6], [5, 0, 1])]
    results += [x.index_add(3, fixed, x[..., :6], alpha=2), index.scatter_add(1, index, index)]
    table = x.nan_to_num(0, 0, 0).abs().round().cumsum(-1)
    results += [torch.searchsorted(table, (4 * x).round(), right=right) for right in (False, True)]
    results += [torch.searchsorted(torch.linspace(-1, 1, 7), x)]
    tied = (2 * x).round().log()  # with NaNs and infinities
    for each, dim in [(tied, -1), (tied.flatten(1), 1), (x > 0, -1), ((4 * x).long(), 1)]:
        for down in (False, True):
            results += [*each.sort(dim=dim, descending=down, stable=True)]
    results += [(2**60 + (4 * x.nan_to_num(0, 0, 0)).long()).sort(stable=True).indices]
    results += [x.argsort(1), x[..., :1].sort().values]
    return wide(results)


def of_matrices(x):
    x = x.nan_to_num(0, 0, 0)
    matrices = x @ x.mT + torch.eye(5) * (8 * x[..., :1, :1] + 1)
    factor = operations.cholesky(matrices)
    results = [
        matrices,
        factor,
        x @ torch.ones(11, 2).cumsum(0),
        (x[0, 0] @ x[0, 1, 0])[None],
        x[0, 0, 0].dot(x[0, 1, 1])[None],
    ]
    return results + [
        operations.solve_lower(each, x) for each in (factor, factor[:, :1], torch.ones(5, 5).tril())
    ]


def of_systems(x):
    """With a row exchange at the first step, and with a matrix that is shared."""
    x = x.nan_to_num(0, 0, 0) + torch.arange(55.0).square().sin().view(5, 11)
    square, wide_one = x[..., :5] + 4 * torch.eye(5).flip(0), x.mT @ x / 9 + torch.eye(11).roll(1, 0)
    results = [
        torch.linalg.solve_triangular(square, x, upper=True, unitriangular=True),
        torch.linalg.cholesky_ex(square @ square.mT, upper=True)[0],
        torch.linalg.cross(x[..., :3], x[..., 3:6]),
        square[0, 0].trace()[None],
        torch.linalg.matrix_exp(square / 3),
        torch.linalg.matrix_exp(wide_one / 5),
    ]
    for matrix, columns in [(square, x), (square[:, :1], x), (square, x[0, 0]), (wide_one, x.mT)]:
        factors, exchanges, failed = torch.linalg.lu_factor_ex(matrix)
        results += [factors, exchanges, failed]
        results += [torch.linalg.lu_solve(factors, exchanges, columns, adjoint=on) for on in (False, True)]
    return wide(results)


def of_special_functions(x):
    names = "i0 i0e i1 i1e erfcx log_ndtr entr".split()
    results = [getattr(torch.special, name)(x) for name in names]
    return [*results, torch.polygamma(0, x), torch.mvlgamma(x.abs() + 1.5, 4)]


def special_arguments():
    """Each side of where a series is changed, and far out."""
    sizes = torch.tensor([1e-9, 0.3, 0.99, 1.01, 4.7, 9.5, 19.99, 20.01, 24.9, 25.1, 35.3, 35.4, 300.2, NAN])
    return [torch.stack([sizes, -sizes, sizes.roll(1).nan_to_num(0.0)])]


def of_vectors(x):
    """Matrices that vary and that do not, laid out each way, with rows that do not fill a vector."""
    results = []
    for rows, size in [(3, 70), (70, 3), (9, 37), (37, 9), (16, 32), (33, 35)]:
        held = torch.arange(2.0 * rows * size).cos().view(rows, 2 * size)
        for matrix in (held[:, :size].contiguous(), held[:, :size].mT.contiguous().mT, held[:, ::2]):
            results += [x[:, :size] @ matrix.mT, x[:, :rows] @ matrix]
        own = x[:, : rows * size].unflatten(1, (rows, size))
        results += [own @ x[:, -size:, None], x[:, None, -rows:] @ own]
    return results


def vectors():
    x = torch.randn(4, 1300)
    x[1, 34], x[2, -2], x[3, 8] = INF, -INF, NAN
    return [x]


def of_repeats(x):
    """Long arrays go to routines of their own, in whatever layout they have."""
    table = x.unflatten(1, (2, -1))
    views = [x, x[:, 3:], x[:, ::2], table.mT, table[:, :1].expand(-1, 3, -1), x[:, :20]]
    results = [f(view) for view in views for f in (torch.log, torch.log1p, torch.exp2, torch.sigmoid)]
    results += [torch.xlogy(x.flip(1), x), torch.xlogy(x[..., None], x[..., :1, None])]
    return [*results, torch.logaddexp(table[..., None], x[:, None, None, :3]), F.softplus(table.mT, 2, 1)]


def of_constants(x):
    """Those that are the same along a dimension are stored once. A zero's sign makes a difference."""
    rows = torch.arange(3.0)[:, None].repeat(1, 5)
    odd, signed = rows.clone(), 0 * rows
    odd[1, 2], signed[:, 2] = 7.0, -0.0
    tables = [rows, rows.mT.reshape(3, 5), odd, signed, rows > 0, rows.long(), rows.float()]
    return [x / table for table in tables] + [torch.where(rows > 0, x, odd).sum(1)]


def repeats():
    runs = torch.tensor([1.0, 0.0, -0.0, 0.5, NAN, 0.5, -1.0, INF]).repeat_interleave(21)
    x = torch.stack([runs.roll(21 * shift) for shift in (0, -1, -2, -3)])
    x[:, 64::17] = 0.25
    return [x]


def pairs(values, dtype):
    return torch.tensor(list(itertools.product(values, values)), dtype=dtype).mT.reshape(2, len(values), -1)


def arrays():
    x = torch.randn(6, 3, 5, 11)
    x[2], x[3, 0], x[4, 1, 2, 3], x[5, :, 0, 0] = x[2].round(), -INF, NAN, INF
    return [x]


def gradients(x):
    with differentiating():
        x = leaf(x)
        lower = x[:, :9].unflatten(1, (3, 3)).tril(-1) + 2 * torch.eye(3)
        results = [
            F.logsigmoid(x),
            F.softplus(x, 2, 1),
            x.relu(),
            F.elu(x, 0.7),
            F.leaky_relu(x),
            F.hardtanh(x),
            x.sigmoid().logit(),
            x.logit(0.1),
            lower.diagonal(-1, 2, 1),
            x.softmax(1),
            x.log_softmax(1),
            x.sqrt().nan_to_num(),
        ]
        results += [
            torch.linalg.solve_triangular(lower, lower.mT, upper=False),
            torch.linalg.cholesky_ex(lower @ lower.mT)[0],
        ]
        return [vector_jacobian_product([each], [each.detach().cos()], [x])[0] for each in results]


CASES = {
    gradients: lambda: [torch.randn(3, 13)],
    of_floats: lambda: pairs(SPECIAL, torch.float64),
    of_integers: lambda: pairs(INTEGERS, torch.long),
    of_arrays: arrays,
    of_indices: arrays,
    of_matrices: arrays,
    of_systems: arrays,
    of_special_functions: special_arguments,
    of_vectors: vectors,
    of_repeats: repeats,
    of_constants: lambda: [torch.randn(2, 3, 5)],
}


@pytest.mark.parametrize("function", CASES)
def test_rules_agree_with_torch(function, library):  # noqa: F811
    assert_native_is_eager(function, *CASES[function](), library=library, rtol=1e-10, atol=1e-12)


def test_no_rule_is_left_out(monkeypatch):
    seen, dispatch = set(), interception.Interceptor.dispatch

    def watched(self, function, args, options):
        seen.add(interception._operation(function).name)
        return dispatch(self, function, args, options)

    monkeypatch.setattr(interception.Interceptor, "dispatch", watched)
    for function, inputs in CASES.items():
        compiled(function, *inputs())
    assert {*RULES, *REWRITES} - seen == set()


def test_functions_are_accurate_over_their_whole_range(library):  # noqa: F811
    level = torch.rand(1, 40_000)
    wild, unit = (1450 * level - 742).exp(), torch.cat([2 * level - 1, 1 - 2 ** (-53 * level)], 1)

    exponent, near = torch.cat([750 * unit, unit**9], 1), torch.cat([wild, 1 + unit**9, 1 + unit], 1)

    def functions(exponent, near, unit):
        results = [exponent.exp(), (1.5 * exponent).exp2(), exponent.expm1(), exponent.tanh()]
        return results + [near.log(), near.log1p(), unit.log1p()]

    assert_native_is_eager(functions, exponent, near, unit, library=library, rtol=1.5e-15, atol=1e-323)
    short = [x[:, ::20].reshape(250, -1) for x in (exponent, near, unit)]  # in kernels
    assert_native_is_eager(functions, *short, library=library, rtol=1.5e-15, atol=1e-323)
    corners = torch.arange(0.0, 700_000, 70)[None] * torch.pi / 2  # where most digits cancel
    angles = torch.cat([9 * unit, 2e6 * unit, wild, corners, corners + torch.pi / 2], 1)
    assert_native_is_eager(
        lambda x: [x.sin(), x.cos(), x.atan()], angles, library=library, rtol=1.5e-15, atol=1e-30
    )
    counts = torch.arange(-5.0, 39_995)[None]

    def others(wild, unit, counts):
        return [
            wild.lgamma(),
            (30 * unit).lgamma(),
            counts.lgamma(),
            wild.digamma(),
            (15 + 15 * unit).digamma(),
            unit.erfinv(),
        ]

    assert_native_is_eager(
        others,
        wild.clamp(1e-300, 1e300),
        unit.clamp(max=1 - 1e-6),
        counts,
        library=library,
        rtol=1e-11,
        atol=3e-14,
    )


def test_trigamma_is_scipys(library):  # noqa: F811
    """Torch's own has only nine digits."""
    x = torch.cat([torch.logspace(-8, 8, 50), -torch.arange(20.0) * 0.73 - 0.1])[None]
    exact = torch.from_numpy(special.polygamma(1, x.numpy()))
    found = program_of(lambda x: [torch.polygamma(1, x)], x, library=library)
    assert not found.in_torch
    torch.testing.assert_close(found([x], 0)[0], exact, rtol=1e-11, atol=0)


def changed(x, pool, rng):
    dim = rng.randrange(x.dim())
    size, alike = x.shape[dim], [y for y in pool if y.numel() == x.numel()]
    factor = rng.choice([n for n in range(1, size + 1) if size % n == 0])
    index = torch.tensor([rng.randrange(size) for _ in range(rng.randint(1, 6))])
    ways = [
        lambda: x.unflatten(dim, (factor, -1)),
        lambda: x.permute(rng.sample(range(x.dim()), x.dim())),
        lambda: x.flatten(dim),
        lambda: x[(slice(None),) * dim + (slice(rng.randrange(size) // 3, None, rng.randint(1, 2)),)],
        lambda: x.unsqueeze(dim).expand(*x.shape[:dim], 3, *x.shape[dim:]),
        lambda: x.flip(dim).tanh(),
        lambda: x * rng.choice(alike).reshape(x.shape).sin(),
        lambda: x - x.amax(dim, True) / 2,
        lambda: x.sum(dim, True) / size,
        lambda: x.cumsum(dim) / size,
        lambda: x + torch.linspace(0, 1, size).reshape(-1, *[1] * (x.dim() - dim - 1)),
        lambda: torch.cat([x, x.cos().narrow(dim, 0, factor)], dim),
        lambda: x.index_select(dim, index.repeat_interleave(rng.randint(1, 3))),
        lambda: x.gather(dim, (x.isnan().long() + torch.arange(x.numel()).reshape(x.shape) * 7) % size),
    ]
    return rng.choice(ways)()


def scrambled(seed):
    """A random function of one vector of 360 numbers, which has many ways to be an array."""

    def function(rows):
        rng, pool = random.Random(seed), [rows[0]]
        for _ in range(30):
            if (new := changed(rng.choice(pool[-4:]), pool, rng)).numel() < 5000 and new.dim() < 7:
                pool.append(new)
        return [x[None] for x in pool[5::5] + pool[-1:]]

    return function


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_any_chain_of_views_and_operations_agrees(seed):
    assert_native_is_eager(scrambled(seed), torch.randn(2, 360), atol=1e-11)


def test_an_operation_without_a_rule_runs_in_torch():
    def function(x):
        spectrum = torch.fft.rfft(x.exp())
        return [
            x.topk(3).values * 2,
            x.topk(3).indices,
            torch.sinc(x).sum(-1),
            (spectrum * spectrum).abs(),
        ]

    assert_native_is_eager(function, torch.randn(3, 7), in_torch=["topk", "sinc", "_fft_r2c", "mul", "abs"])


def test_an_error_in_torch_reaches_the_caller():
    rows = torch.tensor([[1.0], [0.0]])
    with pytest.raises(torch.linalg.LinAlgError, match="non-finite"):
        compiled(lambda x: [torch.linalg.pinv(x[..., None] / x)], rows)


@pytest.mark.parametrize("size", [1, 2, 7, 8, 9, 15, 16, 17])
def test_look_ups_in_tables_of_about_two_vectors(size, library):  # noqa: F811
    fixed = torch.randint(size, (37,))

    def function(index, table):
        pairs = table.unflatten(1, (size, 2))
        columns = [table[:, :size], table[:, size:].flip(1), pairs[..., 1], (10 * table).long()]
        return [each for x in columns for each in (x.gather(1, index), x[:, fixed])]

    assert_native_is_eager(function, torch.randint(size, (3, 37)), torch.randn(3, 2 * size), library=library)


def test_no_index_or_divisor_can_crash_the_process():
    def function(index, x):
        results = [
            x.gather(1, index),
            x.take(index),
            x[:, index[0]],
            x.scatter(1, index, x),
            x.scatter_add(1, index, x),
        ]
        return results + [index // index.flip(1), index % index.flip(1), (x / 0).long()]

    index = torch.tensor([[1, 2, 1], [10**15, -(10**15), 3], [-(2**63), 0, -1]])
    x = torch.arange(9.0).reshape(3, 3)
    for found in compiled(function, index, x)[:3]:
        assert all(set(row.tolist()) <= set(own.tolist()) for row, own in zip(found, x))


@pytest.mark.parametrize(
    "function, reason",
    [
        (lambda x: [x * x.sum().item()], "reads a value"),
        (lambda x: [x[x > 0][None]], "no fixed result|reads a value"),
        (lambda x: [x + torch.randn(3)], "own generator"),
        (lambda x: [(y := x * 2, y[:, :1].add_(1))[0] + 1], "changed in place"),
    ],
)
def test_what_a_trace_cannot_follow_stays_in_torch(function, reason):
    with pytest.warns(SlowPathWarning, match=reason), pytest.raises(AssertionError):
        compiled(function, torch.ones(1, 3))
