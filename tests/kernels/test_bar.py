"""Pyro's progress bar counts every draw, though it is sent far fewer messages."""

import logging
from types import SimpleNamespace

import runs
import torch
from pyro.infer import MCMC
from pyro.infer.mcmc.logger import MCMCLoggingHandler, ProgressBar

from pyro_mhaar import MHAARKernel
from pyro_mhaar._kernels import bar


def test_the_bar_ends_at_the_last_draw_and_the_logger_is_left_alone(monkeypatch):
    steps, records, emit = [], [], MCMCLoggingHandler.emit
    monkeypatch.setattr(bar, "time", SimpleNamespace(monotonic=lambda: 0.0))
    monkeypatch.setattr(MHAARKernel, "logging", lambda _: {"stage": "late" if len(records) else "early"})
    monkeypatch.setattr(ProgressBar, "update", lambda _, count=1: steps.append(count))
    monkeypatch.setattr(MCMCLoggingHandler, "emit", lambda *args: records.append(0) or emit(*args))
    logger = logging.getLogger("pyro.infer.mcmc")
    before = set(vars(logger)), logger.level
    MCMC(MHAARKernel(runs.conjugate), 30, 12).run(torch.tensor(runs.DATA))
    assert sum(steps) == 42 and len(records) == 3
    assert (set(vars(logger)), logger.level) == before
