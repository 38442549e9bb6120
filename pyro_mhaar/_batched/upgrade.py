"""Reads the options, positions and draws in a checkpoint of an older format. Its tuning is discarded."""

from collections.abc import Mapping
from typing import Any

from pyro_mhaar._problem.options import FORMER_METHODS

from .ledger import Chunk

# What format 2 called the moves that can diverge.
_HAMILTONIAN = ("hamiltonian", "banded")
# The log acceptance ratio below which such a move counted as divergent in the older formats.
_DIVERGENT = -1000.0
#: The key under which a group's state says whether its draws of an older format can have diverged. Their
#: files are never rewritten, so each later save passes it on.
COULD_DIVERGE = "older draws could diverge"


def upgraded_options(options: Mapping[str, str]) -> dict[str, str]:
    """The text of a run's options, with the method under its present name."""
    names = {repr(former): repr(name) for former, name in FORMER_METHODS.items()}
    return {name: names.get(text, text) if name == "method" else text for name, text in options.items()}


def upgraded_state(saved: dict[str, Any], version: int) -> dict[str, Any]:
    """A group's entry in the state file, in the present format."""
    if version > 2:
        return saved
    old = saved["chains"]
    if "counts" in old:  # of a reversible jump
        position = {key: old[key] for key in ("counts", "jumped", "groups")} | {"slow": old.get("slow", [])}
    else:
        position = {key: old.get(key) for key in ("state", "done", "seed", "slow")}
    could = any(move["kind"] in _HAMILTONIAN and move["every"] == 1 for move in old.get("plan", ()))
    return saved | {"chains": {"position": position, "tuning": None}, COULD_DIVERGE: could}


def upgraded_draws(chunk: Chunk, state: Mapping[str, Any] | None) -> Chunk:
    """The chunk with its "diverging" flags. Formats 1 and 2 stored none, so the log ratios decide."""
    if not chunk or "diverging" in chunk:
        return chunk
    return chunk | {"diverging": (chunk["log_ratio"] < _DIVERGENT) & bool(state and state[COULD_DIVERGE])}
