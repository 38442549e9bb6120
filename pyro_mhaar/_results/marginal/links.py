"""The dependence of the density's terms on the latent coordinates, and its connected components."""

import functools
from collections.abc import Collection, Iterable

import numpy as np

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.factors.arrays import components
from pyro_mhaar._model.program.assembly import Flat
from pyro_mhaar._model.sites.layout import families


class Links:
    """Which latent coordinates the elements of a recorded model's terms depend on.

    An element is one scalar of a log-density term, and they are numbered consecutively across terms.
    `observed` names the sites of the data.
    """

    def __init__(self, model: RecordedModel, observed: Collection[str], improper: Collection[str]) -> None:
        self.model, self.layout = model, model.layout
        # A "gap" term only guides the search for a starting point.
        self._take([key for key in model.nodes if key[1] != "gap"], observed)
        #: The sites on which no data depend, such as missing values that `obs_mask` imputes. They integrate
        #: to 1.
        self.idle: set[str] = set()
        while idle := self._unread(improper):
            self.idle |= idle
            self._take([key for key in self.keys if key[0] not in idle], observed)

    def _take(self, keys: list[tuple], observed: Collection[str]) -> None:
        self.keys, self.nodes = keys, [self.model.nodes[key] for key in keys]
        self._tape = self.model.tape([Flat(self.nodes)])
        sizes = [node.size for node in self.nodes]
        self.ends = np.cumsum([0, *sizes])
        self.term_of = np.repeat(np.arange(len(keys)), sizes)
        self._number = {key: i for i, key in enumerate(keys)}
        #: For each element: `is_data` if it is part of the likelihood, and as `owner` the index of the latent
        #: site whose prior it is part of, or -1.
        self.is_data = np.array([key[1] == "density" and key[0] in observed for key in keys])[self.term_of]
        numbers = {name: i for i, name in enumerate(self.layout.sites)}
        self.is_guard = np.array([key[1].startswith("guard") for key in keys])[self.term_of]
        owners = [numbers.get(key[0], -1) for key in keys]
        self.owner = np.where(self.is_guard, -1, np.array(owners)[self.term_of])

    def _unread(self, improper: Collection[str]) -> set[str]:
        """The sites of the families that have a proper prior, and on which only their own terms depend."""
        idle = set()
        for names in self.families(
            name for name in self.layout.sites if name not in self.idle and name not in improper
        ):
            if not (self.reads(names) & ~self.owned_by(names)).any():
                idle |= set(names)
        return idle

    def families(self, names: Iterable[str]) -> list[list[str]]:
        """The names in each of the sites' `families`."""
        return [
            [site.name for site in family] for family in families(self.layout.sites[name] for name in names)
        ]

    def elements(self, site: str) -> np.ndarray:
        number = self._number[site, "density"]
        return np.arange(self.ends[number], self.ends[number + 1])

    def site_at(self, element: int) -> str:
        return self.keys[self.term_of[element]][0]

    def owned_by(self, names: Collection[str]) -> np.ndarray:
        """A mask of the elements that belong to these sites' priors."""
        wanted = set(names)
        return np.array([name in wanted for name in self.layout.sites] + [False])[self.owner]

    def reach(self, coordinates: np.ndarray, labels: np.ndarray | int = 0) -> tuple[np.ndarray, np.ndarray]:
        """For each element, the least and the greatest label among the `coordinates` it depends on, or -1."""
        full = np.full(self.layout.size, -1)
        full[coordinates] = labels
        return self._tape.reach(full)

    def reads(self, names: Iterable[str]) -> np.ndarray:
        """A mask of the elements that depend on any of these sites."""
        return self.reach(self.layout.coordinates(names))[1] >= 0

    def components(self, names: Iterable[str]) -> tuple[np.ndarray, np.ndarray]:
        """The connected components of these sites' coordinates, which are linked if they share an element.

        Returns a component label, or -1, for each coordinate of the layout and for each element.
        """
        coordinates = np.sort(self.layout.coordinates(names))
        found = components(functools.partial(self.reach, coordinates), len(coordinates))
        assert found is not None
        labels = np.full(self.layout.size, -1)
        labels[coordinates] = found[0]
        return labels, found[1]
