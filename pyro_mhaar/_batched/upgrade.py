"""Brings the sampler's state from a checkpoint of an older format up to the present one."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._jump.chains import JumpChains
from pyro_mhaar._model.aside import aside
from pyro_mhaar._moves.jump import Point
from pyro_mhaar._moves.proposals import Gaussian
from pyro_mhaar._sampler.chains import Sampler
from pyro_mhaar._sampler.problem import Problem
from pyro_mhaar._sampler.protocol import Chains
from pyro_mhaar._sampler.start import repair


def upgraded(saved: dict[str, Any], version: int, chains: Chains) -> dict[str, Any]:
    """`chains` is a sampler of the same model and options, which is left as it is."""
    if version > 1:
        return saved
    if isinstance(chains, JumpChains):
        tuned = [(k, old) for k, old in saved["moves"] if chains.atlas.space(k).layout.sites]
        moves = [[k, _within_from_1(chains, k, old, saved)] for k, old in tuned]
        groups = [[k, rows, *_revalued(chains, k, state)] for k, rows, state, _ in saved["groups"]]
        return saved | {"moves": moves, "groups": groups, "watch": None, "credit": 0.0, "slow": []}
    assert isinstance(chains, Sampler)
    return _sampler_from_1(chains, saved)


def _repaired(problem: Problem, states: Tensor) -> Tensor:
    """A chain may stand where an earlier release wrongly found a density."""
    with aside():
        return torch.stack([repair(problem, state, {}) for state in states.to(problem.layout.device)])


def _revalued(chains: JumpChains, k: int, states: Tensor) -> Point:
    space = chains.atlas.space(k)
    states = states.to(space.layout.device)
    return space.point(_repaired(chains.atlas.untuned(k).problem, states) if space.layout.sites else states)


def _sampler_from_1(chains: Sampler, saved: dict[str, Any]) -> dict[str, Any]:
    chains.as_written()
    problem, done = chains.problem, saved["done"]
    state = _repaired(problem, saved["state"])
    added = {"state": state, "since": 0, "start": state[0], "slow": chains.slow_reason}
    added |= {"watch": None, "visits": [None, None]}
    if not chains.tuner.fits(saved):
        return saved | added  # the sampler will begin its moves anew
    # Format 1 gave every move all fields, and made its key from five of them.
    keys = {
        "{kind} {group} {candidates} {carried} {block}".format(**old): move.key
        for old, move in zip(saved["plan"], chains.tuner.read_plan(saved["plan"]), strict=True)
    }
    added |= {part: {keys[key]: value for key, value in saved[part].items()} for part in ("steps", "records")}
    added |= {"modes": None, "mixture": None, "found modes": None, "findings": []}
    return saved | added | {"adapting": done < chains.tuner.schedule.length, "seen": done}


def _within_from_1(
    chains: JumpChains, k: int, old: Mapping[str, Any], saved: Mapping[str, Any]
) -> dict[str, Any]:
    """Format 1 had one Gaussian fit to all ordered coordinates of a model. It seeds the common tuning."""
    sweeper = chains.atlas.untuned(k)
    problem, tuner = sweeper.problem, sweeper.tuner
    fit = Gaussian(**{name: part.to(problem.layout.device) for name, part in old["fit"].items()})
    rows = fit.root[torch.searchsorted(fit.index, problem.index)]
    tuner.adapting &= saved["counts"][0] < chains.warmup_steps
    tuner.seen = max(list(tuner.schedule.windows)[: old["fits"]], default=0)
    with aside():
        root = rows if rows.dim() == 1 else torch.linalg.qr(rows.mT, mode="r").R.mT
        tuner.begin(fit.write(problem.first_state, fit.centre)[None], root)
    return tuner.state_dict()
