"""Chooses the recorded path or the slow one for a model, and checks the record against Pyro."""

from collections.abc import Callable

import pyro
import torch
from torch import Tensor

from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._model.program.graph import Noise, ancestors
from pyro_mhaar._model.record.memory import Escape
from pyro_mhaar._model.record.model_run import GuideRun, ModelRun
from pyro_mhaar._model.sites.handlers import Program
from pyro_mhaar._model.sites.layout import Layout
from pyro_mhaar._model.sites.survey import Survey

from .fast import RecordedModel
from .slow import SlowModel, drew_on_host, host_random_state, stray_randomness

Model = RecordedModel | SlowModel


def load_model(
    program: Program, layout: Layout, state: Tensor, guide: Callable | None = None, exchange: bool = False
) -> Model:
    """Record the model at `state`. Unknown constants are allowed only if `exchange` will cancel them."""
    if layout.unnormalized and not exchange:
        raise ModelError(
            f"Site {name_some(layout.unnormalized)} is `Unnormalized`, and this kernel cannot cancel its "
            "unknown constant. Use `MHAARKernel`."
        )
    try:
        return _record(program, layout, state, guide)
    except Escape as reason:
        model = SlowModel(program, layout, str(reason))
    model.check_repeatable(state)
    # Sites can only come and go on this path. Prior draws find most such models before sampling starts.
    for _ in range(max(2, min(50, 2000 // len(layout.sites)))):
        try:
            model.check_repeatable(Survey(layout, draws=1).run(program)[1])
        except (ArithmeticError, RuntimeError):
            continue
    return model


def _record(program: Program, layout: Layout, state: Tensor, guide: Callable | None) -> RecordedModel:
    run, before = ModelRun(layout, state), host_random_state()
    run.record(program)
    if drew_on_host(before, program, layout, state):
        raise stray_randomness("from NumPy or `random`")
    _refuse_noise(run)
    model = RecordedModel(run, layout)
    for _ in range(3 if len(layout.sites) < 300 else 1):
        _compare(model, program)
    model.restore_idle_priors()
    if guide is not None:
        # An autoguide runs the model on its first call, which must not be recorded.
        with pyro.poutine.block(), pyro.validation_enabled(False), program.on_device():
            guide(*program.args, **program.kwargs)
        guided = GuideRun(run)
        guided.record(program._replace(function=guide))
        model.guided = guided.laws
    return model


def _refuse_noise(run: ModelRun) -> None:
    noises = [node for node in ancestors(run.terms.values()) if isinstance(node.op, Noise)]
    for (name, _), term in run.terms.items() if noises else ():
        for node in ancestors([term]):
            if isinstance(node.op, Noise):
                raise stray_randomness(f"site '{name}' reads those drawn at {node.op.line}")


def _compare(model: RecordedModel, program: Program) -> None:
    """A value can leave the record unseen, through a C extension say. Then the two densities differ."""
    fresh = Survey(model.layout, with_terms=True)
    recorded = model.terms(fresh.run(program)[1])
    single = any(site.dtype == torch.float32 for site in model.layout.sites.values())
    for key in recorded | fresh.terms:
        ours, theirs = recorded.get(key), fresh.terms.get(key)
        if ours is not None and theirs is not None and ours.shape == theirs.shape:
            tolerance = 2e-3 if single or theirs.dtype != torch.float64 else 1e-6
            pair = [term.to(ours).nan_to_num(-1e30, -1e30, -1e30) for term in (ours, theirs)]
            if torch.allclose(pair[0], pair[1], rtol=tolerance, atol=tolerance):
                continue
        raise Escape(f"the record's density differs from Pyro's at site '{key[0]}'")
