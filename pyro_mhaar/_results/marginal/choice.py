"""Chooses the units that are left out in turn, by the latent sites to integrate out of each.

The other sites stay at their draws. This choice says which predictions are judged, so it follows the model's
nesting alone. The samplers' groups do not serve: `structure.roles` chooses them for speed.
"""

from collections.abc import Collection, Sequence

import numpy as np

from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._results.observed import stem
from pyro_mhaar._results.pointwise import not_kept

from .links import Links

# A grouping factor counts as a random effect, and not a few parameters, if it has more levels than a quarter
# of the units. That threshold is clipped to these limits.
_FEW_LEVELS = (3, 8)
# The fewest elements that count as a series or a field. Fewer are taken for a vector of parameters.
_LEAST_STEPS = 4
# The alternative that several error messages suggest.
_CONDITIONAL = "use `log_likelihood=True`, which is conditional on all latents"


class _Split:
    """The independent units into which the sites `names` fall, conditional on all other sites."""

    def __init__(self, links: Links, names: list[str]) -> None:
        self.names = names
        self.labels, read = links.components(names)
        self.discrete = links.layout.sites[names[0]].discrete
        # A unit counts only if some term besides its own prior depends on it.
        self.units = np.unique(read[(read >= 0) & ~links.owned_by(names)])
        self.members = np.flatnonzero(np.isin(self.labels, self.units))

    def __len__(self) -> int:
        return len(self.units)

    def left_in(self, other: "_Split") -> int:
        """The number of units that these coordinates fall into in `other`, a split by more sites."""
        return len(np.unique(other.labels[self.members]))


def _reader(links: Links, names: list[str]) -> str:
    """A site to name in errors: an observed one that depends on these sites, or else any observed one."""
    return links.site_at(int(np.argmax(links.is_data * (1 + links.reads(names)))))


def _tied(links: Links, names: list[str]) -> ModelError:
    """The error for latents that form a single unit. It names the term that couples them."""
    coordinates = np.sort(links.layout.coordinates(names))
    low, high = links.reach(coordinates, np.arange(len(coordinates)))
    worst, sites = int(np.argmax(high - low)), list(links.layout.sites)
    first, last = (sites[links.layout.site_of[coordinates[end[worst]]]] for end in (low, high))
    read = f"several elements of '{first}'" if first == last else f"both '{first}' and '{last}'"
    cause = f"the density at '{links.site_at(worst)}' reads {read}" if (high > low).any() else "all share it"
    return ModelError(
        f"The data at '{_reader(links, names)}' do not fall into independent units with {name_some(names)} "
        f"integrated out: {cause}. One long series, a spatial field or crossed effects make a single unit, "
        "which cannot be left out. Name in `latents` only sites that belong to one unit each, or "
        f"{_CONDITIONAL}."
    )


def _is_field(links: Links, names: list[str]) -> bool:
    """Whether sites that form no units are a series or a field, and not just a vector of parameters."""
    coordinates = links.layout.coordinates(names)
    if len(coordinates) < _LEAST_STEPS:
        return False
    low, high = links.reach(coordinates, links.layout.site_of[coordinates])
    chained = len(names) >= _LEAST_STEPS and (links.owned_by(names) & (low != high)).any()
    return bool(chained or 2 * len(coordinates) > links.is_data.sum())


def _is_random_effect(links: Links, split: _Split, units: int) -> bool:
    """Whether the sites have a prior that depends on other sites, or many levels for so many `units`."""
    own = set(split.names)
    pooled = links.reads(name for name in links.layout.sites if name not in own) & links.owned_by(own)
    return bool(pooled.any() or len(split) > np.clip(units / 4, *_FEW_LEVELS))


def _smallest_units(links: Links, sites: list[str]) -> list[str]:
    """The default latents: those that give the smallest independent units, discrete ones first.

    Raises `ModelError` for one long series or field, and for crossed random effects.
    """
    splits = [_Split(links, names) for names in links.families(sites)]
    usable = sorted((split for split in splits if len(split) > 1), key=lambda x: (not x.discrete, -len(x)))
    # Beside a long series, a few effects such as those of weekdays must not define the units.
    if not (usable and usable[0].discrete):
        for split in sorted(splits, key=lambda split: -len(split.members)):
            larger = len(split) < 2 and len(split.members) > (len(usable[0]) if usable else 0)
            if larger and _is_field(links, split.names):
                raise _tied(links, split.names)
    if not usable:
        return []
    chosen = usable[0]
    for split in usable[1:]:
        joined = _Split(links, chosen.names + split.names)
        left = chosen.left_in(joined)
        nested = split.left_in(joined) == len(split)
        if left == len(chosen) or (nested and split.discrete):
            chosen = joined
        elif (
            not nested and split.discrete == chosen.discrete and _is_random_effect(links, split, len(chosen))
        ):
            raise ModelError(
                f"The data at '{_reader(links, split.names)}' do not fall into independent units: "
                f"{name_some(chosen.names)} and {name_some(split.names)} are crossed. Integrate out one of "
                "them, as with "
                f"`latents={[stem(chosen.names[0]) if len(chosen.names) > 1 else chosen.names[0]]}`, and "
                f"the other stays at its draws. Or {_CONDITIONAL}."
            )
    return chosen.names


def _named(links: Links, latents: Sequence[str]) -> list[str]:
    sites, names = links.layout.sites, []
    for wanted in latents:
        if not (found := [wanted] if wanted in sites else [name for name in sites if stem(name) == wanted]):
            raise ModelError(
                f"`latents` names '{wanted}', but the model's latent sites are {name_some(list(sites))}. "
                "Correct the name."
            )
        names += found
    return [name for name in dict.fromkeys(names) if name not in links.idle and sites[name].size]


def _needed(links: Links, names: list[str], kept: Collection[str]) -> list[str]:
    """The sites that were not kept, though the likelihood or the latents' priors depend on them."""
    used, taken = links.is_data | links.owned_by(names), {*names, *kept, *links.idle}
    absent = links.families(name for name in links.layout.sites if name not in taken)
    return [name for family in absent if (links.reads(family) & used).any() for name in family]


def choose_latents(links: Links, kept: Collection[str], latents: Sequence[str] | None) -> list[str]:
    """The sites to integrate out. `kept` are the sites that have draws, and `latents` the user's choice."""
    if latents is not None:
        names = _named(links, latents)
    else:
        names = _smallest_units(links, [name for name in links.layout.sites if name not in links.idle])
    if names and len(_Split(links, names)) < 2:
        raise _tied(links, names)
    while needed := _needed(links, names, kept):
        names = names + needed
        if latents is not None or len(_Split(links, names)) < 2:
            raise not_kept(_reader(links, needed), needed)
    below = links.reads(names) & (links.owner >= 0) & ~links.owned_by(names)
    if below.any():
        site = links.site_at(int(below.argmax()))
        raise ModelError(
            f"Site '{site}' cannot stay at its draws while {name_some(names)} is integrated out, since its "
            f"prior depends on that. Name both in `latents`, or {_CONDITIONAL}."
        )
    return names
