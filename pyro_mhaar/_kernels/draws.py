"""Hands draws to Pyro: as a dict of sites, and with integer sites usable as both numbers and indices."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from pyro_mhaar._sampler.protocol import Chains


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

    def packer(self, names: list[str]) -> Callable[[Tensor], Tensor]:
        """From what `read` returns to the named sites' elements, end to end, in one type."""
        outputs = {name: output for output, alike in self._alike.items() for name in alike}
        sizes = [outputs[name].shape.numel() for name in self._names]
        places = dict(zip(self._names, torch.arange(sum(sizes), device=self.read().device).split(sizes)))
        index = torch.cat([places[self._names[0]][:0], *[places[name] for name in names]])
        dtypes = {output.dtype for output in self._alike}
        dtype = dtypes.pop() if len(dtypes) == 1 else torch.float64
        return lambda flat: torch.take(flat, index).to(dtype)


# Pyro flattens and joins the saved sites of every draw, one by one. With a thousand sites that costs more
# than the move. So once sampling has begun, it is shown a single site that is already joined.
_PACKED = "all saved sites"


class PackedNames(list):
    sampling = False

    def __iter__(self) -> Iterator[str]:
        return iter([_PACKED]) if self.sampling else super().__iter__()


class LazyDraw(Mapping[str, Tensor]):
    """The sites of one draw. They are split apart only if someone, a hook say, asks for one."""

    def __init__(self, reader: SiteReader, pack: Callable[[Tensor], Tensor]) -> None:
        self._reader, self._pack, self._flat = reader, pack, reader.read()

    @functools.cached_property
    def _values(self) -> dict[str, Tensor]:
        return self._reader.split(self._flat)

    def __getitem__(self, name: str) -> Tensor:
        return self._pack(self._flat) if name is _PACKED else self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __reduce__(self) -> tuple:
        return dict, (self._values,)
