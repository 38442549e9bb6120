"""A user's own reversible jump (Green, 1995): an auxiliary draw and a map for each direction.

The Jacobian comes from autograd, and the two maps are checked to be each other's inverse.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from pyro_mhaar._errors import ModelError, name_some

from .auxiliary import Auxiliary
from .fields import Packing
from .multiple_jump import JumpProposal
from .space import Space
from .tracing import Batched

Values = dict[str, Tensor]
Map = Callable[[Values, Values], tuple[Mapping[str, Tensor], Mapping[str, Tensor]]]
# The states at which to check the inverse on the slow path. They are few, as each is a call in Python.
_SLOW_CHECKS = 16


@dataclass(frozen=True)
class Jump:
    """A reversible jump between one value of the index and the next, for `ReversibleJumpKernel`.

    Write each function for one state. `values` is a dict of the latent sites, the index among them, as the
    model sees them. The Jacobian comes from autograd.

    >>> import pyro, pyro.distributions as dist, torch
    >>> def draw(values):
    ...     pyro.sample("u", dist.Normal(0.0, 1.0))
    >>> def split(values, draws):
    ...     x, u = values["x"], draws["u"]
    ...     return {"x": torch.cat([x[:-1], x[-1:] - u, x[-1:] + u])}, {}
    >>> def merge(values, draws):
    ...     x = values["x"]
    ...     return {"x": torch.cat([x[:-2], x[-2:].mean()[None]])}, {"u": (x[-1] - x[-2]) / 2}
    >>> jump = Jump(up=split, down=merge, draw_up=draw)

    :param up: Maps `(values, draws)` to the next larger model's values, and to the draws with which `down`
        would undo it. Sites that it leaves out keep their values.
    :param down: The inverse of `up`.
    :param draw_up: A function of `values` that samples the draws of `up` with `pyro.sample`, if it has any.
    :param draw_down: The same for `down`.
    :param omega: The chance that a jump up averages over its own draws, and not over those of the way back. A
        jump down takes the rest. Or a function from `(values, new_index)` to that chance, for either way.
    """

    up: Map
    down: Map
    draw_up: Callable[[Values], object] | None = None
    draw_down: Callable[[Values], object] | None = None
    omega: float | Callable[[Values, int], Tensor | float] = 1.0

    def __post_init__(self) -> None:
        for name in ("up", "down", "draw_up", "draw_down"):
            function = getattr(self, name)
            if not callable(function) and (function is not None or name in ("up", "down")):
                raise ValueError(f"`{name}` must be a function, but is {function!r}.")
        if not callable(self.omega) and not (isinstance(self.omega, Real) and 0 <= float(self.omega) <= 1):
            raise ValueError(f"`omega` must be a number from 0 to 1, or a function, but is {self.omega!r}.")


class MappedJump:
    """One direction of a user's jump, from `here` to `there` by the map `function`.

    `own` is the auxiliary distribution of this direction, and `back` that of the reverse. Draws are packed.
    """

    def __init__(self, name: str, function: Map, here: Space, there: Space, own: Auxiliary, back: Auxiliary):
        self._function, self._here, self._there, self._own, self._back = function, here, there, own, back
        self._title = f"The map `{name}` of a `Jump`, from {here.label} to {there.label},"
        self._untouched: set[str] | None = None
        self._map = Batched(self._call, own.examples)
        # The sites that pass through add nothing to the determinant.
        inputs, outputs = self._moving(here, own), self._moving(there, back)
        if len(inputs) != len(outputs):
            raise ModelError(
                f"{self._title} has dimensions that do not match: it takes {len(inputs)} continuous numbers, "
                f"values and draws together, to {len(outputs)}. Draw as many numbers as the new model has "
                "more."
            )
        self._inputs, self._outputs = torch.tensor(
            [inputs, outputs], dtype=torch.long, device=here.layout.device
        )
        parts = (self._map, own.draw, own.log_density, here.leave, there.enter)
        self.slow_reason = next((part.slow_reason for part in parts if part.slow_reason), None)

    def _moving(self, space: Space, auxiliary: Auxiliary) -> list[int]:
        """The positions, in packed values and draws, of the continuous elements that enter the Jacobian."""
        untouched = self._untouched or set()
        for name, site in space.layout.sites.items():
            if name not in untouched and not site.discrete and site.size != space.packing.owners.count(name):
                raise ModelError(
                    f"{self._title} changes site '{name}', whose elements are tied together, so that it has "
                    "no Jacobian. Leave the site out of the map's result, or build it from unconstrained "
                    "sites."
                )
        drawn = [space.packing.size + i for i in auxiliary.packing.continuous()]
        return space.packing.continuous(untouched) + drawn

    def _call(self, both: Tensor) -> Tensor:
        """The user's map for one row: from packed values and draws, to new values and reverse draws."""
        here, there = self._here, self._there
        values = here.packing.unpack(both[: here.packing.size]) | here.fixed
        # The map gets copies, which it may change in place.
        given = {name: value.clone() for name, value in values.items()}
        result = self._function(dict(given), self._own.packing.unpack(both[here.packing.size :]))
        if not (
            isinstance(result, tuple) and len(result) == 2 and all(isinstance(x, Mapping) for x in result)
        ):
            raise ModelError(
                f"{self._title} must return two dicts: the new values, and the draws of the way back."
            )
        changed = {
            name: value for name, value in result[0].items() if name in there.fields or name not in values
        }
        untouched = {name for name in there.fields if name in values and name not in changed}
        if self._untouched not in (None, untouched):
            raise ModelError(
                f"{self._title} returns different sites from call to call. Return the same always."
            )
        self._untouched = untouched
        new = self._packed(there.packing, {name: values[name] for name in untouched} | changed, "value")
        return torch.cat([new, self._packed(self._back.packing, result[1], "draw of the way back")])

    def _packed(self, packing: Packing, values: Mapping[str, Tensor], kind: str) -> Tensor:
        if odd := sorted(set(values) ^ set(packing.fields)):
            raise ModelError(
                f"{self._title} must return a {kind} for {name_some(list(packing.fields)) or 'no site'}, but "
                f"{'returns one' if odd[0] in values else 'has none'} for '{odd[0]}'. Correct the map."
            )
        tensors = {name: torch.as_tensor(value) for name, value in values.items()}
        for name, field in packing.fields.items():
            if tensors[name].shape != field.shape:
                raise ModelError(
                    f"{self._title} has dimensions that do not match: the {kind} '{name}' has shape "
                    f"{tuple(tensors[name].shape)}, where {tuple(field.shape)} is needed. Correct the map."
                )
        return packing.pack(tensors)

    def draw(self, state: Tensor) -> Tensor:
        return self._own.draw(self._here.leave(state)[:, :-1])

    def apply(self, state: Tensor, auxiliary: Tensor) -> JumpProposal:
        left, size = self._here.leave(state), self._there.packing.size
        before = torch.cat([left[:, :-1], auxiliary], 1)
        after = self._map(before)
        entered = self._there.enter(after[:, :size])
        log_jacobian = (
            left[:, -1] + self._map.log_jacobian(before, self._inputs, self._outputs) - entered[:, -1]
        )
        end = self._there.point(self._there.jittered(torch.constant_pad_nd(entered[:, :-1], (0, 1))))
        forward, back = self._own.log_density(before)[:, 0], self._back.log_density(after)[:, 0]
        return JumpProposal(end, after[:, size:], forward, back + log_jacobian)

    def check_inverse(self, inverse: "MappedJump") -> None:
        """Raise unless `inverse` undoes this map, and their log Jacobians cancel.

        It tests the example states at which the jump could be accepted, or failing any, those at which it
        runs.
        """
        here = self._here
        states = here.examples[: _SLOW_CHECKS if self.slow_reason or here.slow_reason else None]
        start, draws = here.point(states), self.draw(states)
        before = torch.cat([here.leave(states)[:, :-1], draws], 1)
        after = self._map(before)
        usable = self.apply(states, draws)._replace(log_back=self._back.log_density(after)[:, 0])
        rows = usable.log_ratio(start).isfinite()
        rows = rows if rows.any() else after.isfinite().all(1)
        if not rows.any():
            return
        before, after = before[rows], after[rows]
        packings = here.packing, self._own.packing
        single = any(
            field.dtype == torch.float32 for packing in packings for field in packing.fields.values()
        )
        # Rounding spoils a good map at a few ill-conditioned points.
        tolerance, allowed = (1e-2, 0.03) if single else (1e-5, 0.01)
        returned = inverse._map(after)
        wrong = ~((returned - before).abs() <= tolerance * (before.abs() + before.abs().mean(0)))
        if wrong.any(1).double().mean() > allowed:
            row, element = wrong.nonzero()[0].tolist()
            name = (here.packing.owners + self._own.packing.owners)[element]
            raise ModelError(
                f"{self._title} does not invert: '{name}' goes in as {before[row, element]:.6g} and comes "
                f"back from the other map as {returned[row, element]:.6g}. Each map must undo the other, "
                "draws included."
            )
        total = self._map.log_jacobian(before, self._inputs, self._outputs)
        total = total + inverse._map.log_jacobian(after, inverse._inputs, inverse._outputs)
        if (~(total.abs() < 10 * tolerance)).double().mean() > allowed:
            raise ModelError(
                f"{self._title} has a Jacobian that does not cancel the other map's, so autograd cannot "
                "follow one of them. Compute continuous values with tensor operations, not `.item()`, "
                "`math` or NumPy."
            )


def user_directions(jump: Jump, low: Space, high: Space) -> tuple[MappedJump, MappedJump]:
    """The upward and downward directions of `jump`, checked against each other."""
    rising, falling = Auxiliary(jump.draw_up, low), Auxiliary(jump.draw_down, high)
    up = MappedJump("up", jump.up, low, high, rising, falling)
    down = MappedJump("down", jump.down, high, low, falling, rising)
    up.check_inverse(down)
    down.check_inverse(up)
    return up, down
