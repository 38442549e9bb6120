"""The kernels' options, validated once on construction."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

# The named values of the `candidates` option, which may also be a Pyro guide.
_CANDIDATES = ("auto", "prior", "learned", "local")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"`{name}` must be a whole number, {least} or more, but is {value!r}.")


def _check_choice(name: str, value: Any, choices: Sequence[str], other: str = "") -> None:
    if not (other and callable(value)) and value not in choices:
        allowed = ", ".join(map(repr, choices)) + (f" or {other}" if other else "")
        raise ValueError(f"`{name}` must be one of {allowed}, but is {value!r}.")


#: Maps the methods' names in pickles and checkpoints of 0.1.0 and 0.2.0 to the present ones, so these load.
FORMER_METHODS = {"plain": "MHAAR", "all paths": "MHAAR-RB", "some paths": "MHAAR-S"}


@dataclass(frozen=True)
class Options:
    """A kernel's options, checked. `method` is "auto", "MHAAR", "MHAAR-RB" or "MHAAR-S"."""

    method: str = "auto"
    params: Sequence[str] | None = None
    num_particles: int | None = None
    step_size: float | None = None
    adapt: bool = True
    proposal: str | Callable = "auto"
    block_size: int | None = None
    moves_per_draw: int = 1
    init_strategy: Callable | None = None
    jit_compile: bool | None = None
    candidates: str | Callable = "auto"
    bridge: str = "current"
    refresh: bool = True
    num_paths: int | None = None
    #: Whether warm-up may put several sweeps in a draw.
    chooses_sweeps: bool = False
    #: The acceptance rate for Hamiltonian moves to aim for. Each such sampler has its own default.
    target_accept_prob: float | None = None
    #: By name, the samplers that must be in the plan (True) and those that must not (False).
    samplers: Mapping[str, bool] | None = None

    def forces(self, name: str) -> bool:
        return (self.samplers or {}).get(name) is True

    def forbids(self, name: str) -> bool:
        return (self.samplers or {}).get(name) is False

    @property
    def averages_over_paths(self) -> bool:
        """Whether the user asked for MHAAR-RB or MHAAR-S, which need independent or Markov latents."""
        return self.method in ("MHAAR-RB", "MHAAR-S")

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, method=FORMER_METHODS.get(state["method"], state["method"]))

    def __post_init__(self) -> None:
        if self.params is not None:
            names = (self.params,) if isinstance(self.params, str) else tuple(self.params)
            object.__setattr__(self, "params", names)
        least = {"num_particles": 2 if self.averages_over_paths else 1, "num_paths": 1, "block_size": 1}
        for name in least:
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least[name])
        check_count("moves_per_draw", self.moves_per_draw)
        step: Any = self.step_size
        if step is not None and not (isinstance(step, Real) and 0 < float(step) < math.inf):
            raise ValueError(f"`step_size` must be a positive, finite number, but is {step!r}.")
        rate: Any = self.target_accept_prob
        if rate is not None and not (isinstance(rate, Real) and 0 < float(rate) < 1):
            raise ValueError(f"`target_accept_prob` must be between 0 and 1, but is {rate!r}.")
        _check_choice("proposal", self.proposal, ("auto", "random_walk"), "a function")
        _check_choice("candidates", self.candidates, _CANDIDATES, "a Pyro guide")
        _check_choice("bridge", self.bridge, ("current", "midpoint"))
        if self.jit_compile is not None and not isinstance(self.jit_compile, bool):
            raise ValueError(
                "`jit_compile` must be True or False, or None to compile long runs, but is "
                f"{self.jit_compile!r}."
            )
        for name in ("adapt", "refresh"):
            if not isinstance(getattr(self, name), bool):
                raise ValueError(f"`{name}` must be True or False, but is {getattr(self, name)!r}.")
        if self.samplers is not None:
            if not (
                isinstance(self.samplers, Mapping) and all(type(x) is bool for x in self.samplers.values())
            ):
                raise ValueError(
                    '`samplers` must map names to True or False, as in {"HMC": False}, but is '
                    f"{self.samplers!r}."
                )
            object.__setattr__(self, "samplers", dict(self.samplers))
        if self.init_strategy is not None and not callable(self.init_strategy):
            raise ValueError(
                "`init_strategy` must be a function such as `pyro.infer.autoguide.init_to_median`."
            )

    @property
    def guide(self) -> Callable | None:
        return self.candidates if callable(self.candidates) else None

    @property
    def paths(self) -> int:
        return self.num_paths or 16
