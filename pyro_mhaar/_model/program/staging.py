"""Hooks for what an engine cannot see in the tensor operations: loops and random numbers.

Tapes and moves call the functions at the end of this file. They run eagerly, unless an engine has set a
`Stage` of its own in order to trace them.
"""

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._compat import standard_gamma

#: `(step, carry, inputs)` to the next carry and the step's outputs.
Body = Callable[[int, Sequence[Tensor], Sequence[Tensor]], tuple[Sequence[Tensor], Sequence[Tensor]]]
Looped = tuple[Sequence[Tensor], Sequence[Tensor]]
#: The most by which underflow may change a result of `Stage.exp_of_sums`.
ABSOLUTE_ERROR = 1e-150


def thinned_poisson(rate: Tensor) -> Tensor:
    """Poisson draws by way of a gamma and a binomial, as CUDA's own sampler is approximate at large rates.

    It counts the arrivals of a unit-rate Poisson process before time `rate`, among so many arrivals that the
    last is later than that except with probability 1e-30.
    """
    arrivals = (rate + 12 * rate.sqrt() + 80).floor()
    return torch.binomial(arrivals - 1, (rate / standard_gamma(arrivals)).clamp(max=1))


# The eager sampler for each name that `Stage.variates` takes. Names let an engine substitute its own.
_DISTRIBUTIONS: dict[str, Callable[..., Tensor]] = {
    "poisson": lambda rate: torch.poisson(rate) if rate.is_cpu else thinned_poisson(rate),
    "binomial": torch.binomial,
    "standard_gamma": standard_gamma,
}


def _stepped(body: Body, first: int, carry: Sequence[Tensor], inputs: Iterable[Sequence[Tensor]]) -> Looped:
    """A scan in plain Python, with one item of `inputs` for each step from number `first` on."""
    rows = []
    for step, now in enumerate(inputs, first):
        carry, outputs = body(step, carry, now)
        rows.append(outputs)
    return carry, [torch.stack(column) for column in zip(*rows)]


class Stage:
    """The default stage, which runs everything eagerly. An engine overrides its methods."""

    #: Whether a step of a loop costs no more than its arithmetic.
    cheap_steps = False
    #: Whether tapes should make loops of the user's recursions.
    wants_loops = False

    def uniform(self, shape: Sequence[int], device: torch.device) -> Tensor:
        return torch.rand(shape, dtype=torch.float64, device=device)

    def variates(self, distribution: str, *parameters: Tensor) -> Tensor:
        """Draws from the named distribution. The parameters must be valid, and have the result's shape."""
        return _DISTRIBUTIONS[distribution](*parameters)

    def against(self, levels: Tensor, weights: Tensor) -> Tensor:
        """Returns the random `levels` unchanged, before they are compared with `weights` to make a choice.

        The weights are log-ratios or probabilities. A discrete choice hides most errors in them, so an engine
        that checks itself uses this hook to compare the weights.
        """
        return levels

    def lgamma(self, values: Tensor) -> Tensor:
        return values.lgamma()

    def exp_of_sums(self, log_weights: Tensor) -> Tensor:
        """The exponential, which an engine may compute as a product of the terms' exponentials.

        The result may then be NaN, or wrong by `ABSOLUTE_ERROR`.
        """
        return log_weights.exp()

    def opaque(self, name: str, function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        """Call a function that cannot be traced, because its operations depend on its arguments' values."""
        return function(*tensors)

    def at_each(self, log_density: Callable[[Tensor], Tensor], *states: Tensor) -> Sequence[Tensor]:
        """The log-density at each of a few `states` `[chain, coordinate]`.

        An engine may reuse a value that the last move computed.
        """
        return log_density(torch.stack(states, 1)).unbind(1)

    def shared(self, function: Callable[[Tensor], Tensor], rows: Tensor, seldom: bool = False) -> Tensor:
        """Call a function of `rows` `[chain, :]` that draws no random numbers.

        An engine may compile it once for all callers. A call that is `seldom` reached counts as no work.
        """
        return function(rows)

    def recalled(self, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        """As `shared`, and an engine may reuse two results: the latest, and the last that it reused.

        For a trajectory those are its end and its start, at one of which the next begins.
        """
        return self.shared(function, rows)

    def batched(self, key: Hashable, function: Callable, rows: Sequence[Tensor]) -> Sequence[Tensor]:
        """Call a function that has a loop in it, on tensors whose first dimension is a batch."""
        return function(*rows)

    def loop(
        self, body: Body, carry: Sequence[Tensor], inputs: Sequence[Any], kinds: Sequence[object]
    ) -> Looped:
        return _stepped(body, 0, carry, zip(*inputs))

    def repeat(
        self,
        body: Callable,
        carry: Sequence[Tensor],
        count: int | Tensor,
        most: int,
        fixed: Sequence[Tensor] = (),
    ) -> Sequence[Tensor]:
        for _ in range(min(int(count), most)):
            carry = body(carry, *fixed)
        return carry

    def repeat_while(self, body: Callable, carry: Sequence[Tensor], most: int) -> Sequence[Tensor]:
        """Apply `body` to each chain's carry while its first part `[chain]` is true, at most `most` times.

        Eager torch must read that mask to the host, and computes all the chains until the last has ended.
        """
        for _ in range(most):
            if not (going := carry[0]).any():
                break
            carry = [
                torch.where(going.reshape(-1, *[1] * (new.dim() - 1)), new, old)
                for new, old in zip(body(carry), carry)
            ]
        return carry

    def recur(self, body: Body, carry: Sequence[Tensor], inputs: Sequence[Tensor], steps: int) -> Looped:
        """Run a loop that draws no random numbers, and whose steps all do the same operations."""
        return self.scan(body, 0, carry, inputs, steps)

    def scan(
        self, body: Body, first: int, carry: Sequence[Tensor], inputs: Sequence[Tensor], steps: int
    ) -> Looped:
        """Run `steps` steps that all do the same operations as step number `first`."""
        return _stepped(body, first, carry, ([column[step] for column in inputs] for step in range(steps)))

    @contextlib.contextmanager
    def set(self) -> Iterator[None]:
        token = _stage.set(self)
        try:
            yield
        finally:
            _stage.reset(token)


class Scanning(Stage):
    """A stage that passes each run of consecutive steps of one kind to `scan`."""

    def loop(
        self, body: Body, carry: Sequence[Tensor], inputs: Sequence[Any], kinds: Sequence[object]
    ) -> Looped:
        return self.runs(body, carry, inputs, kinds, 0)

    def runs(
        self, body: Body, carry: Sequence[Tensor], inputs: Sequence[Any], kinds: Sequence[object], first: int
    ) -> Looped:
        """`loop` from step `first` on. `kinds` are those of these steps."""
        parts = []
        for _, run in itertools.groupby(kinds):
            steps = len(list(run))
            sliced = [column[first : first + steps] for column in inputs]
            if steps > 1:
                carry, outputs = self.scan(body, first, carry, sliced, steps)
            else:
                carry, outputs = body(first, carry, [part[0] for part in sliced])
                outputs = [output.unsqueeze(0) for output in outputs]
            parts.append(outputs)
            first += steps
        return carry, [torch.cat(column) for column in zip(*parts)]


class Abridged(Stage):
    """A stage that runs only the first step of each recursion, to find out cheaply whether its steps can run.

    The results have the right shapes, but not the right values.
    """

    def __init__(self) -> None:
        self.wants_loops = stage().wants_loops

    def recur(self, body: Body, carry: Sequence[Tensor], inputs: Sequence[Tensor], steps: int) -> Looped:
        carry, outputs = self.scan(body, 0, carry, inputs, 1)
        return carry, [torch.cat([output] * steps) for output in outputs]


# The default stage. Work that an engine must not trace, such as building a tape, sets it explicitly.
EAGER = Stage()
_stage = contextvars.ContextVar("stage", default=EAGER)
stage = _stage.get


def loop(body: Body, carry: Sequence[Tensor], inputs: Sequence[Any], kinds: Sequence[object]) -> Looped:
    """The last carry, and each output stacked over the steps.

    `inputs` iterate and slice like tensors with a row a step. Neighbouring steps of equal `kinds` must do
    the same operations, on the same shapes.
    """
    return stage().loop(body, carry, inputs, kinds)


def repeat(
    body: Callable,
    carry: Sequence[Tensor],
    count: int | Tensor,
    fixed: Sequence[Tensor] = (),
    most: int | None = None,
) -> Sequence[Tensor]:
    """The carry after `count` applications of `body(carry, *fixed)`, which must keep its shapes.

    A `count` that is a tensor has one element, on the host, and needs `most` as an upper bound.
    """
    if most is None and count == 1:
        return body(carry, *fixed)
    return stage().repeat(body, carry, count, most or int(count), fixed)


def when(condition: bool | Tensor, body: Callable, carry: Sequence[Tensor]) -> Sequence[Tensor]:
    """`body(carry)` if the condition holds, and else the carry. A tensor has one element, on the host."""
    return stage().repeat(body, carry, condition, 1)
