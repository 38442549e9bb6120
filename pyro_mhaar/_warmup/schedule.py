"""The windows of warm-up, as in Stan's windowed adaptation. Each ends by updating the fits from its draws."""

from typing import NamedTuple


class Window(NamedTuple):
    """What happens at the end of a window.

    With `keep`, its draws count in the next window too. With `search`, warm-up searches for modes. With
    `race`, the plan in use is compared with the others.
    """

    keep: bool
    search: bool = False
    race: bool = False


class Schedule(NamedTuple):
    """The length and the windows of one model's warm-up."""

    #: The most sweeps that adapt. With 0, nothing is learned.
    length: int
    #: Each window, by the number of the sweep that ends it.
    windows: dict[int, Window]
    #: Whether to begin with MAP initialisation.
    starts_at_map: bool

    @property
    def thorough(self) -> bool:
        return any(window.race for window in self.windows.values())


# Each window, by the share of warm-up at which it ends. The first are short and are forgotten, as the chains
# may not have converged. Only step sizes change after the last.
_WINDOWS = {
    0.04: Window(keep=False),
    0.12: Window(keep=False, search=True),
    0.28: Window(keep=False, race=True),
    0.5: Window(keep=True),
    0.82: Window(keep=True, race=True),
}
#: A shorter warm-up is taken for a trial run. It neither searches for modes nor compares plans.
SHORTEST_THOROUGH = 100
# The shortest window. Fewer draws say nothing of a covariance.
_SHORTEST = 15
# The length of the first window in `of_visits`. It is short, so that a rarely visited model is tuned too.
_FIRST_VISITS = 25
# The ratio of each later window's length to the last: longer ones fit better, but update less often.
_GROWTH = 1.5


def of_length(length: int) -> Schedule:
    """The schedule for chains that spend all `length` sweeps in one model."""
    windows, last, searching, thorough = {}, 0, False, length >= SHORTEST_THOROUGH
    for share, window in _WINDOWS.items():
        searching |= window.search  # a window that is too short passes its search on to the next
        if (end := int(share * length)) - last >= _SHORTEST:
            windows[end] = Window(window.keep, searching and thorough, window.race and thorough)
            last, searching = end, False
    return Schedule(length, windows, starts_at_map=length > 1)


def of_visits(length: int) -> Schedule:
    """The schedule for a model that reversible-jump chains visit in an unknown share of `length` sweeps.

    Jumps arrive in the bulk of its posterior, so it needs no MAP initialisation.
    """
    windows: dict[int, Window] = {}
    end = 0
    while (end := end + int(_FIRST_VISITS * _GROWTH ** len(windows))) < length:
        windows[end] = Window(keep=False)
    return Schedule(length, windows, starts_at_map=False)
