"""Chooses between eager torch and native code for one model, and keeps what has been compiled for it."""

import contextlib
import functools
import threading
import warnings
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._compat import tree_flatten
from pyro_mhaar._errors import SlowPathWarning
from pyro_mhaar._model.program.staging import Stage

from .native.functions import Function, Held, is_held
from .native.library import Library, library
from .native.nodes import LANES
from .native.rules.lowering import Untraceable

#: Microseconds of eager work that compiling a model's moves is worth. Work is counted and not timed, so that
#: the moment of the change, and with it a seed's draws, does not depend on the machine's load or the cache.
WORTH_COMPILING = 1e6
_thread = threading.local()
# The counts that have their `lgamma` in a table, and the fewest elements for which a look there pays.
_TABULATED, _FEWEST_LOOKED_UP = 8192, 1024


class Plain(NamedTuple):
    """Takes the place of `Held` in eager torch."""

    tree: Any


def stay_eager(reason: object) -> None:
    warnings.warn(f"Sampling goes on uncompiled, which is exact but slower: {reason}", SlowPathWarning, 1)


@functools.cache
def _say_once(reason: str) -> None:
    stay_eager(
        f"{reason}. Install GCC or Clang, or run `pip install ziglang`, which is a compiler for any system. "
        "Or pass `jit_compile=False`."
    )


@contextlib.contextmanager
def torch_on_one_thread() -> Iterator[None]:
    """Torch's other threads would spin between small operations, and change the order of large sums.

    Native code still gets as many as torch had.
    """
    outer, count = getattr(_thread, "allowed", None), torch.get_num_threads()
    _thread.allowed = outer or count
    torch.set_num_threads(1)
    try:
        yield
    finally:
        _thread.allowed = outer
        torch.set_num_threads(count)


@functools.cache
def _lgammas() -> Tensor:
    return torch.arange(_TABULATED, dtype=torch.float64, device="cpu").lgamma()


class _Assisting(Stage):
    """Speeds up eager work, such as warm-up's fits on batches of ever new sizes. It runs loops natively."""

    def __init__(self, engine: "Engine") -> None:
        self._engine = weakref.proxy(engine)

    @property
    def wants_loops(self) -> bool:  # type: ignore[override]
        return self._engine.native

    def lgamma(self, values: Tensor) -> Tensor:
        """Torch's takes five times as long as a look in a table, and most arguments are counts."""
        plain = values.is_cpu and values.dtype == torch.float64 and not values.requires_grad
        if plain and values.numel() >= _FEWEST_LOOKED_UP:
            counts = values.clamp(-_TABULATED, _TABULATED - 1).round_()
            if torch.equal(counts, values):
                return _lgammas().take(counts.clamp_(min=0).long())
        return values.lgamma()

    def batched(self, key: Hashable, function: Callable, rows: Sequence[Tensor]) -> Sequence[Tensor]:
        if not self._engine.native:
            return function(*rows)

        # A vector's worth of rows go together.
        def tiled(*tiles: Tensor) -> list[Tensor]:
            results = function(*[tile.flatten(0, 1) for tile in tiles])
            return [result.unflatten(0, (-1, LANES)) for result in results]

        count = len(rows[0])
        filled = [torch.cat([row, row[-1:].expand(-count % LANES, *row.shape[1:])]) for row in rows]
        results = self._engine.function(key, lambda: tiled)(
            *[row.unflatten(0, (-1, LANES)) for row in filled]
        )
        return [result.flatten(0, 1)[:count] for result in results]


class Engine:
    """`choice` is the user's `jit_compile`. `obstacle` says why the model cannot be compiled, if so."""

    def __init__(self, choice: bool | None, device: torch.device, obstacle: str | None = None) -> None:
        self.choice, self._obstacle = choice, obstacle
        #: Whether `torch.compile` stands in for native code. It is slow to start, so it must be asked for.
        self.uses_torch_compile = device.type != "cpu" and bool(choice) and not obstacle
        #: Whether it may yet turn to native code.
        self.undecided = choice is not False and device.type == "cpu" and not obstacle
        #: Whether only the user's choice keeps it from that.
        self.declined = choice is False and device.type == "cpu" and not obstacle
        self._library: Library | None = None
        self._held: dict[Hashable, Held] = {}
        self._functions: dict[Hashable, Function] = {}
        self._reasons: list[str] = []
        self.assisting = _Assisting(self)
        if choice and obstacle:
            stay_eager(obstacle)

    @property
    def native(self) -> bool:
        return self._library is not None

    @property
    def threads(self) -> int:
        return getattr(_thread, "allowed", None) or torch.get_num_threads()

    def consider(self, microseconds: float) -> bool:
        """Turn to native code if that much eager work, done or to come, is worth it. True as it turns."""
        if not self.undecided or not (self.choice or microseconds >= WORTH_COMPILING):
            return False
        self.undecided, found = False, library()
        if isinstance(found, str):
            self._reasons.append(found)
            _say_once(found)
            return False
        self._library = found
        return True

    def stop(self, reason: str) -> None:
        self._library, self._reasons = None, [reason]
        stay_eager(f"{reason}.")

    def hold(self, name: str, tree: Any) -> Held | Plain:
        """Tensors for `function`. They replace any of that name and those shapes, in every function."""
        if not self.native:
            return Plain(tree)
        leaves, spec = tree_flatten(tree)
        structure = [
            leaf
            if not isinstance(leaf, Tensor)
            else (leaf.shape, is_held(leaf) or leaf.numpy(force=True).tobytes())
            for leaf in leaves
        ]
        key = name, *structure
        if key in self._held:
            self._held[key].update(leaves)
        else:
            self._held[key] = Held(leaves, spec)
        return self._held[key]

    def function(
        self, key: Hashable, build: Callable[..., Callable[..., Sequence[Tensor]]], *held: Any
    ) -> Callable[..., Sequence[Tensor]]:
        """`build(*trees)`, on this engine. Calls with equal keys must build the same function."""
        if self._library is None:
            return build(*[each.tree for each in held])
        if (key := (key, *held)) not in self._functions:
            self._functions[key] = Function(self._library, self, build, held)
        return self._functions[key]

    def gave_up(self, error: Exception) -> None:
        # A function that calls one which has given up has nothing to add.
        if (
            reason := str(error)
            if isinstance(error, Untraceable)
            else f"{type(error).__name__}: {error}"[:300]
        ):
            self._reasons.append(reason)
            if self.choice or not isinstance(error, Untraceable):
                stay_eager(f"a move could not be compiled: {reason}")

    def notes(self) -> list[str]:
        """For `explain()`."""
        if self.uses_torch_compile:
            return ["Sampling goes through `torch.compile`."]
        if not self.native:
            why = self._obstacle or next(iter(self._reasons), None)
            why = why or ("the work so far would not repay compiling" if self.undecided else None)
            return ["The moves run in eager torch" + (f": {why.rstrip('.')}." if why else ".")]
        programs = [
            each for function in self._functions.values() for each in function.programs.values() if each
        ]
        names = ", ".join(
            f"`{name}`" for name in sorted({name for each in programs for name in each.in_torch})
        )
        notes = ["The moves run as native code" + (f", which calls torch for {names}." if names else ".")]
        return notes + [f"A move stays in eager torch: {reason}." for reason in dict.fromkeys(self._reasons)]
