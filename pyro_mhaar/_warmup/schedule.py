"""The windows of warm-up. At the end of each, the fits are updated from its draws."""

from typing import NamedTuple


class Window(NamedTuple):
    """Whether its draws count in the next window too, moves are tried, and moves are chosen anew."""

    keep: bool
    trial: bool
    replan: bool


class Schedule(NamedTuple):
    #: The most sweeps that adapt. With 0, nothing is learned.
    length: int
    #: By the number of the sweep that ends it.
    windows: dict[int, Window]
    #: Whether to begin by climbing to the posterior's bulk.
    starts_at_map: bool


# The share of warm-up at which each window ends, `keep` and `trial`. Only step sizes change after the last.
_SHARES = (
    (0.04, False, False),
    (0.12, False, False),
    (0.28, False, True),
    (0.5, True, False),
    (0.82, True, True),
)
# Fewer draws say nothing of a covariance.
_SHORTEST = 15
_FIRST_VISITS, _GROWTH = 25, 1.5


def of_length(length: int) -> Schedule:
    """For chains that stay in the model."""
    windows, last = {}, 0
    for share, keep, trial in _SHARES:
        if (end := int(share * length)) - last >= _SHORTEST:
            # Moves that a trial has chosen stay until the next one.
            windows[end], last = Window(keep, trial, trial or end <= length // 3), end
    return Schedule(length, windows, starts_at_map=length > 1)


def of_visits(length: int) -> Schedule:
    """For a model that chains visit in an unknown share of `length` sweeps. They arrive in its bulk."""
    windows: dict[int, Window] = {}
    end = 0
    while (end := end + int(_FIRST_VISITS * _GROWTH ** len(windows))) < length:
        windows[end] = Window(keep=False, trial=bool(windows), replan=True)
    return Schedule(length, windows, starts_at_map=False)
