"""Packs named values into one flat vector, with an element for each of their degrees of freedom."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from pyro_mhaar._model.sites import supports


class Field(NamedTuple):
    """The shape and type of a site's value. Elements are independent along all but the last `events` axes."""

    shape: torch.Size
    dtype: torch.dtype
    events: int
    discrete: bool
    simplex: bool

    @classmethod
    def of(cls, base: Any, value: Tensor) -> "Field":
        simplex = supports.support_of(base) is constraints.simplex
        return cls(value.shape, value.dtype, len(base.event_shape), supports.is_discrete(base), simplex)

    @property
    def batch_shape(self) -> torch.Size:
        return self.shape[: len(self.shape) - self.events]

    @property
    def packed_shape(self) -> torch.Size:
        """The shape without a simplex's last element, which the others determine."""
        return torch.Size([*self.shape[:-1], self.shape[-1] - 1]) if self.simplex else self.shape


class Packing:
    """Converts between a dict of constrained values and one float64 vector, in the order of `fields`."""

    def __init__(self, fields: Mapping[str, Field], device: torch.device) -> None:
        self.fields, self._device = fields, device
        self._sizes = [field.packed_shape.numel() for field in fields.values()]
        self.size = sum(self._sizes)
        #: The site of each element.
        self.owners = [name for name, size in zip(fields, self._sizes) for _ in range(size)]

    def pack(self, values: Mapping[str, Tensor]) -> Tensor:
        parts = [
            values[name][..., :-1] if field.simplex else values[name] for name, field in self.fields.items()
        ]
        return joined([part.to(self._device) for part in parts], self._device)

    def unpack(self, flat: Tensor) -> dict[str, Tensor]:
        values, start = {}, 0
        for (name, field), size in zip(self.fields.items(), self._sizes):
            value, start = flat[start : start + size].reshape(field.packed_shape), start + size
            if field.simplex:
                value = torch.cat([value, 1 - value.sum(-1, keepdim=True)], -1)
            values[name] = value.to(field.dtype, copy=True)
        return values

    def continuous(self, without: Collection[str] = ()) -> list[int]:
        """The positions of the continuous elements."""
        return [
            i for i, name in enumerate(self.owners) if not self.fields[name].discrete and name not in without
        ]


def joined(parts: list[Tensor], device: torch.device) -> Tensor:
    """The `parts`, flattened and concatenated, in float64."""
    flat = [part.reshape(-1).double() for part in parts if part.numel()]
    return torch.cat(flat) if flat else torch.zeros(0, dtype=torch.float64, device=device)
