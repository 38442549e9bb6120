"""Differential testing of native code against torch, on the same random numbers, with allowance for rounding.

The weights of each random choice are compared in the order of the choices, and then the results. Only the
first difference counts, since all later ones may follow from it.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._compat import DispatchMode

from .replay import Replay, Runnable

# The absolute tolerance. A smaller difference is no evidence of a fault, however small the number.
_ABSOLUTE = 1e-5
# The relative tolerance, added to the absolute one because rounding errors grow with the number.
_RELATIVE = 1e-7
# A relative perturbation of a few rounding errors. It shows how much the function magnifies those.
_PERTURBATION = 1e-14
# A difference is put down to rounding if it is within so many times the effect of that perturbation.
_MAGNIFIED = 100
# A relative shift of the arguments. A fault survives it, and a tie that rounding broke does not.
_SHIFT = 1e-9
# How many shifted arguments are tried, for one at which a difference recurs.
_CONFIRMATIONS = 3
# Log-ratios are clamped to this size. Larger ones give the same decision, and underflow makes them differ.
_DECISIVE = 500.0
# Results are clamped to this size, since sums in another order overflow at different points.
_HUGE = 1e100
# The functions whose last digit may differ between the engines, which `_Rounded` therefore perturbs.
_INEXACT = set("exp exp2 expm1 log log1p log2 log10 pow lgamma digamma sigmoid tanh sin cos tan atan".split())
_INEXACT |= {"logsumexp", "logaddexp", "_softmax", "_log_softmax", "softmax", "log_softmax", "softplus"}
_INEXACT |= {"erf", "erfc", "erfinv"}
_INEXACT |= {"linalg_lu_solve", "linalg_solve_triangular", "linalg_matrix_exp"}
# Sums and matrix products, whose terms the engines add in different orders.
_SUMS = {"sum", "cumsum", "mm", "bmm", "mv", "dot", "matmul"}
# The key of a run's results, among those of its choices.
_RESULTS = -1

#: The weights of each choice and then the results, as vectors.
Run = dict[int, Tensor]


class _Rounded(DispatchMode):
    """Perturbs inexact functions and sums by a relative `error`, to mimic different rounding.

    A discontinuity such as `floor` may then fall on its other side.
    """

    def __init__(self, error: float) -> None:
        super().__init__()
        self._error = error

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__
        if not (name in _INEXACT or name in _SUMS) or not result.is_floating_point():
            return result
        # Both engines get these exactly: a sum of counts, and a probability of 1.
        exact = result == result.round() if name in _SUMS else result.abs() == 1
        # Equal errors would cancel in a ratio.
        return result.where(exact, result * (1 + self._error * (0.5 + torch.rand_like(result))))


def _run(weights: dict[int, Tensor], results: Sequence[Tensor]) -> Run:
    """A run's weights and results, clamped for comparison.

    A NaN weight becomes the lowest weight, and a NaN result a number that no other result can be.
    """
    run = {
        key: each.cpu().clamp(-_DECISIVE, _DECISIVE).nan_to_num(-_DECISIVE) for key, each in weights.items()
    }
    joined = torch.cat([each.reshape(-1).cpu().double() for each in results])
    return run | {_RESULTS: joined.clamp(-_HUGE, _HUGE).nan_to_num(10 * _HUGE)}


def _distance(found: Tensor, expected: Tensor) -> float:
    """The largest difference, as a multiple of the tolerance."""
    return float(((found - expected).abs() / (_ABSOLUTE + _RELATIVE * expected.abs())).max())


def _jittered(inputs: Sequence[Tensor], size: float) -> list[Tensor]:
    """The inputs with relative Gaussian noise of scale `size`.

    Whole numbers are kept: many lie at a bound, past which a NaN would seem to explain any difference.
    """
    return [
        x.where(x == x.round(), x * (1 + size * torch.randn_like(x))) if x.is_floating_point() else x
        for x in inputs
    ]


class Comparison:
    """Compares a `program` with the `eager` function that it was traced from, for one chain and one seed."""

    def __init__(self, program: Runnable, eager: Callable, seed: int) -> None:
        self._program, self._eager, self._seed = program, eager, seed

    def holds(self, inputs: Sequence[Tensor]) -> bool:
        """Whether the two agree.

        If the program is random, a difference counts only if it recurs at slightly shifted inputs. The seed
        is the same, so that even a rare fault shows again.
        """
        if not self._differs(inputs):
            return True
        return self._program.random and not any(
            self._differs(_jittered(inputs, _SHIFT)) for _ in range(_CONFIRMATIONS)
        )

    def _differs(self, inputs: Sequence[Tensor]) -> bool:
        """Whether the first difference, if any, is more than rounding can explain."""
        expected = self._in_torch(inputs)
        found = self._natively(inputs, expected)
        # Native code leaves out a choice that nothing reads.
        for key in [key for key in expected if key in found]:
            if (distance := _distance(found[key], expected[key])) > 1:
                others = (
                    self._in_torch(_jittered(inputs, _PERTURBATION), sign * _PERTURBATION) for sign in (1, -1)
                )
                return all(distance > _MAGNIFIED * _distance(run[key], expected[key]) for run in others)
        return False

    def _in_torch(self, inputs: Sequence[Tensor], error: float = 0.0) -> Run:
        replay = Replay(self._program, self._seed)
        with replay.set(), _Rounded(error) if error else contextlib.nullcontext():
            results = self._eager(*inputs)
        return _run(replay.weights, results)

    def _natively(self, inputs: Sequence[Tensor], expected: Run) -> Run:
        """Run the program and collect the weights of its choices."""
        words = sum(2 + len(each) for each in expected.values())
        results, notebook = self._program.noting(inputs, self._seed, words)
        notebook = notebook.view(np.uint64)
        weights, at = {}, 0
        while size := int(notebook[at + 1]):
            weights[int(notebook[at])] = torch.from_numpy(notebook[at + 2 : at + 2 + size].view(np.float64))
            at += 2 + size
        return _run(weights, results)
