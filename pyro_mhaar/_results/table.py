"""The table that `summary` returns: a mapping from sites to figures, shown as text or as HTML."""

import html
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyro_mhaar._diagnostics.figures import NAMES

# The significant digits of the standard deviation to show. The mean and quantiles get as many decimals.
_DIGITS = 3
# Numbers that would need more decimals than this, or more digits before the point, get an exponent.
_MOST_DECIMALS = 7


@dataclass(frozen=True, eq=False, repr=False)
class SummaryTable(Mapping):
    """Each site's figures by name. The stem of a loop gives those of its sites, stacked."""

    _figures: dict[str, dict[str, np.ndarray]]
    _loops: dict[str, list[str]]
    #: The rows that are shown: each has the figures, a "label", a "note" and the number of its "block".
    _rows: list[dict[str, Any]]
    _notes: list[str]

    def __getitem__(self, name: str) -> dict[str, np.ndarray]:
        if name not in self._loops:
            return self._figures[name]
        sites = [self._figures[site] for site in self._loops[name]]
        if len({np.shape(site["mean"]) for site in sites}) > 1:
            return {key: np.concatenate([np.ravel(site[key]) for site in sites]) for key in NAMES}
        return {key: np.stack([site[key] for site in sites]) for key in NAMES}

    def __iter__(self) -> Iterator[str]:
        return iter(self._figures)

    def __len__(self) -> int:
        return len(self._figures)

    def _cells(self) -> list[list[str]]:
        """The heading, then the rows. The first and last columns are text."""
        keys = [key for key in NAMES if key != "present" or any(row[key] < 1 for row in self._rows)]
        rows = [[row["label"], *(_text(key, row) for key in keys), _note(row)] for row in self._rows]
        return [["", *keys, ""], *rows]

    def _begins_block(self, line: int) -> bool:
        return line > 1 and self._rows[line - 1]["block"] != self._rows[line - 2]["block"]

    def __repr__(self) -> str:
        cells, lines = self._cells(), []
        widths = [max(map(len, column)) for column in zip(*cells)]
        for line, (label, *numbers, note) in enumerate(cells):
            if self._begins_block(line):
                lines.append("")
            padded = [label.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), note]
            lines.append("  ".join(padded).rstrip())
        return "\n".join([*lines, "", *self._notes])

    def _repr_html_(self) -> str:
        lines = []
        for line, (label, *rest) in enumerate(self._cells()):
            tag, rule = "td" if line else "th", ' style="border-top: 1px solid"' * self._begins_block(line)
            cells = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in rest)
            lines.append(f'<tr{rule}><th style="text-align: left">{html.escape(label)}</th>{cells}</tr>')
        notes = html.escape(" ".join(self._notes))
        return f"<table><thead>{lines[0]}</thead><tbody>{''.join(lines[1:])}</tbody></table><p>{notes}</p>"


def _note(row: Mapping[str, Any]) -> str:
    return ", ".join(filter(None, [row["note"], "constant" * (row["sd"] == 0)]))


def _text(key: str, row: Mapping[str, Any]) -> str:
    if math.isnan(value := row[key]):
        return "-"
    if key.startswith("ess"):
        return f"{value:.0f}"
    if key in ("r_hat", "present"):
        return f"{value:.3f}" if value < 100 else f"{value:.3g}"
    if not 0 < row["sd"] < math.inf:
        return f"{value:g}"
    # The Monte Carlo error is smaller than the rest, and gets one more decimal.
    decimals = _DIGITS - 1 - math.floor(math.log10(row["sd"])) + (key == "mcse_mean")
    if decimals <= _MOST_DECIMALS and abs(value) < 10**_MOST_DECIMALS:
        return f"{value:.{max(decimals, 0)}f}"
    extra = math.floor(math.log10(abs(value) / row["sd"])) if row["sd"] < abs(value) < math.inf else 0
    return f"{value:.{_DIGITS - 1 + extra}e}"
