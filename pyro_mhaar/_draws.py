"""Hands draws to Pyro: as a dict of sites, and with integer sites usable as both numbers and indices."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ._sampler import Chains


class IntegerDraws(Tensor):
    """Integer draws that become floats for statistics, such as `mean`, that torch refuses on integers.

    `MCMC.summary` needs those statistics, and `Predictive` needs the same draws as indices.
    """

    @classmethod
    def __torch_function__(cls, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunctionSubclass():
            try:
                result = func(*args, **(kwargs or {}))
            except RuntimeError:
                args = tree_map_only(cls, lambda draws: draws.to(torch.get_default_dtype()), args)
                result = func(*args, **(kwargs or {}))
            integer = type(result) is Tensor and result.dtype == torch.long
            return (
                result.as_subclass(cls)
                if integer and func.__name__ not in ("as_subclass", "__get__")
                else result
            )

    def __format__(self, spec: str) -> str:
        return self.as_subclass(Tensor).__format__(spec)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone()


def as_site(draws: Tensor, dtype: torch.dtype) -> Tensor:
    draws = draws.to(dtype)
    return draws if dtype.is_floating_point else draws.as_subclass(IntegerDraws)


class Retype:
    """Takes the place of a transform. Pyro joins all sites in one tensor, which loses their types."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype

    def __call__(self, draws: Tensor) -> Tensor:
        return draws

    def inv(self, draws: Tensor) -> Tensor:
        return as_site(draws, self.dtype)


class SiteReader:
    """Reads the first chain's sites with a few operations for each shape, not for each site."""

    def __init__(self, chains: Chains, names: list[str]) -> None:
        self._alike = defaultdict(list)
        for name in names:
            self._alike[chains.outputs[name]].append(name)
        self._names = [name for names in self._alike.values() for name in names]
        self._sizes = [len(names) * output.shape.numel() for output, names in self._alike.items()]
        self.read = chains.reader(self._names)

    def split(self, flat: Tensor) -> dict[str, Tensor]:
        values: list[Tensor] = []
        for (output, names), part in zip(self._alike.items(), flat[0].split_with_sizes(self._sizes)):
            values += part.to(output.dtype).reshape(len(names), *output.shape).unbind()
        return dict(zip(self._names, values))


class LazyDraw(Mapping[str, Tensor]):
    """All sites of a draw, of which only the saved ones are split off unless a hook asks for more."""

    def __init__(self, saved: dict[str, Tensor], reader: SiteReader) -> None:
        self._values, self._reader, self._flat = saved, reader, reader.read()
        self._complete = False

    def _all(self) -> dict[str, Tensor]:
        if not self._complete:
            self._values, self._complete = self._reader.split(self._flat), True
        return self._values

    def __getitem__(self, name: str) -> Tensor:
        return self._values[name] if name in self._values else self._all()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._all())

    def __len__(self) -> int:
        return len(self._all())
