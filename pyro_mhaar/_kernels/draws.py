"""Conversion of draws to the form that Pyro expects: a dict of tensors by site.

Draws of integer sites are usable both as numbers and as indices.
"""

import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._chains.protocol import Chains
from pyro_mhaar._compat import DisableTorchFunctionSubclass, tree_map_only


class _Draws(Tensor):
    """Base class for draws that Pyro's summaries reject as plain tensors. They are pickled as plain ones."""

    def __format__(self, spec: str) -> str:
        return self.as_subclass(Tensor).__format__(spec)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone()


class IntegerDraws(_Draws):
    """Integer draws that become floats for statistics, such as `mean`, that torch refuses on integers.

    `MCMC.summary` needs those statistics, and `Predictive` needs the same draws as indices.
    """

    @classmethod
    def __torch_function__(cls, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with DisableTorchFunctionSubclass():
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


class EmptyDraws(_Draws):
    """The draws of a site with no elements.

    Pyro's summaries reshape to -1 and take Fourier transforms, which torch refuses on an empty tensor, and
    variances, of which it warns. Only the shapes of the results are in question.
    """

    @classmethod
    def __torch_function__(cls, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with DisableTorchFunctionSubclass(), warnings.catch_warnings(action="ignore"):
            try:
                result = func(*args, **(kwargs or {}))
            except RuntimeError:
                if not isinstance(draws := args[0], cls):
                    raise
                if func is Tensor.reshape or func is torch.reshape:
                    result = draws.reshape(_resolved(draws.shape, args[1:]))
                else:
                    shapes_only = torch.empty(draws.shape, device="meta").to(torch.result_type(draws, 1.0))
                    result = torch.zeros_like(
                        func(shapes_only, *args[1:], **(kwargs or {})), device=draws.device
                    )
            empty = type(result) is Tensor and not result.numel()
            return (
                result.as_subclass(cls)
                if empty and func.__name__ not in ("as_subclass", "__get__")
                else result
            )


def _resolved(shape: Sequence[int], wanted: Sequence[Any]) -> list[int]:
    """The `wanted` shape, with its -1 worked out from the dimensions that are not empty."""
    wanted = wanted[0] if isinstance(wanted[0], Sequence) else wanted
    rest = math.prod(size for size in shape if size) // math.prod(size for size in wanted if size > 0)
    return [rest if size < 0 else size for size in wanted]


def as_site(draws: Tensor, dtype: torch.dtype) -> Tensor:
    """One site's draws in `dtype`, as `IntegerDraws` or `EmptyDraws` where Pyro's summaries need that."""
    draws = draws.to(dtype)
    if not draws.numel():
        return draws.as_subclass(EmptyDraws)
    return draws if dtype.is_floating_point else draws.as_subclass(IntegerDraws)


def as_sites(samples: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: as_site(draws, draws.dtype) for name, draws in samples.items()}


class Retype:
    """A stand-in transform that restores a site's dtype, which is lost when Pyro joins all sites."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype

    def __call__(self, draws: Tensor) -> Tensor:
        return draws

    def inv(self, draws: Tensor) -> Tensor:
        return as_site(draws, self.dtype)


class Divergences(list):
    """The indices of the divergent draws, with every draw's `statistics` attached.

    They are attached because only a kernel's diagnostics come back from Pyro's worker processes, and users
    print every entry of those.
    """

    statistics: dict[str, np.ndarray]


class SiteReader:
    """Splits a block of the first chain's draws into sites.

    It takes a few tensor operations for each shape or site, not for each draw. With `packed` names, the draws
    are `LazyDraw`s.
    """

    def __init__(self, chains: Chains, packed: Sequence[str] | None) -> None:
        self._names_by_output = defaultdict(list)
        for name, output in chains.outputs.items():
            self._names_by_output[output].append(name)
        self.names = [name for names in self._names_by_output.values() for name in names]
        self._sizes = [len(names) * output.shape.numel() for output, names in self._names_by_output.items()]
        self._read, self._index = chains.reader(self.names), None
        ends = list(
            itertools.accumulate([chains.outputs[name].shape.numel() for name in self.names], initial=0)
        )
        #: For each site, its columns in `rows()`, and its shape and dtype.
        self.places = {
            name: (slice(*span), chains.outputs[name])
            for name, span in zip(self.names, itertools.pairwise(ends))
        }
        if packed is not None:
            index = [i for name in packed for i in range(ends[-1])[self.places[name][0]]]
            self._index = torch.tensor(index, dtype=torch.long, device=self._read().device)
        dtypes = {output.dtype for output in self._names_by_output}
        self._dtype = dtypes.pop() if len(dtypes) == 1 else torch.float64

    def rows(self) -> Tensor:
        """The first chain's latest block of draws, `[draw, element]`."""
        return self._read()[:, 0]

    def draws(self, rows: Tensor) -> list[Mapping[str, Tensor]]:
        if self._index is not None:
            block = _Block(
                self, rows, rows.gather(1, self._index.expand(len(rows), -1)).to(self._dtype).unbind()
            )
            return [LazyDraw(block, number) for number in range(len(rows))]
        columns: list[Sequence[Tensor]] = []
        for (output, names), part in zip(
            self._names_by_output.items(), rows.split_with_sizes(self._sizes, 1)
        ):
            values = part.to(output.dtype).reshape(len(rows) * len(names), *output.shape).unbind()
            columns += [values[i :: len(names)] for i in range(len(names))]
        return [dict(zip(self.names, values)) for values in zip(*columns)]


# The name of a pseudo-site that holds all saved sites, already joined. Pyro flattens and joins the sites of
# every draw one by one, which with a thousand sites costs more than the move. So once sampling has begun, it
# is shown only this one.
_PACKED = "all saved sites"


class PackedNames(list):
    """The names of the saved sites. Once `sampling` is set, iteration yields only `_PACKED`."""

    sampling = False

    def __iter__(self) -> Iterator[str]:
        return iter([_PACKED]) if self.sampling else super().__iter__()


class _Block(dict):
    """A block of draws by site. A site is split off only when it is asked for, as by a hook."""

    def __init__(self, reader: SiteReader, rows: Tensor, packed: Sequence[Tensor]) -> None:
        super().__init__({_PACKED: packed})
        self.reader, self._rows = reader, rows

    def __missing__(self, name: str) -> Sequence[Tensor]:
        span, output = self.reader.places[name]
        self[name] = self._rows[:, span].to(output.dtype).reshape(len(self._rows), *output.shape).unbind()
        return self[name]


class LazyDraw(Mapping[str, Tensor]):
    """One draw of a `_Block`, as a mapping from site names to values."""

    __slots__ = ("_block", "_number")

    def __init__(self, block: _Block, number: int) -> None:
        self._block, self._number = block, number

    def __getitem__(self, name: str) -> Tensor:
        return self._block[name][self._number]

    def __iter__(self) -> Iterator[str]:
        return iter(self._block.reader.names)

    def __len__(self) -> int:
        return len(self._block.reader.names)

    def __reduce__(self) -> tuple:
        return dict, ({name: value.clone() for name, value in self.items()},)
