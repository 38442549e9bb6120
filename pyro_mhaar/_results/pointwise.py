"""The pointwise log-likelihood: that of each observation, conditional on all the sampled values."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.program.assembly import Flat, build_tape
from pyro_mhaar._model.sites.densities import summed
from pyro_mhaar._model.sites.intake import Program

from .observed import LogLikelihood, Variable, listed
from .recorded import AT_ONCE, Reading
from .replay import LikelihoodReplay, Term, draw_at


def not_kept(site: str, lacking: Sequence[str], way_out: str = "") -> ModelError:
    """The error for a likelihood that needs sites which `save_params` left out."""
    return ModelError(
        f"The likelihood of '{site}' needs {name_some(lacking)}, which `save_params` left out. Run again "
        f"and keep {'it' if len(lacking) == 1 else 'them'}{way_out}."
    )


def _row(terms: Mapping[str, Term], sites: list[str]) -> Tensor:
    return torch.cat([summed(terms[site].values, terms[site].events).reshape(-1) for site in sites])


def _by_record(
    model: RecordedModel,
    program: Program,
    draws: Mapping[str, Tensor],
    terms: Mapping[str, Term],
    sites: list[str],
    out: Tensor,
) -> bool:
    """Fill `out` `[draw, point]` in batches, with the recorded model.

    Returns False if the recorded model does not have these terms as the user's model computes them.
    """
    if any(
        getattr(model.nodes.get((site, "density")), "shape", None) != terms[site].values.shape
        for site in sites
    ):
        return False
    nodes = [model.nodes[site, "density"] for site in sites]
    reading = Reading(model, nodes, draws)
    if lacking := [name for name in reading.lacking if name not in draws]:
        site = next(site for site, node in zip(sites, nodes) if Reading(model, [node], draws).lacking)
        raise not_kept(site, lacking, ', or integrate latents out with `log_likelihood="marginal"`')
    if reading.lacking:
        return False
    tape = build_tape([Flat(nodes)], reading.bindings, [reading.size], model.layout.device)
    events = [node.shape[len(node.shape) - terms[site].events :] for site, node in zip(sites, nodes)]
    lengths = [torch.Size(event).numel() for node, event in zip(nodes, events)]
    points = [node.size // max(length, 1) for node, length in zip(nodes, lengths)]
    if sum(points) != out.shape[1]:
        return False
    spans = torch.tensor(lengths, device="cpu").repeat_interleave(torch.tensor(points, device="cpu"))
    bins = torch.repeat_interleave(spans)
    batch = max(1, min(AT_ONCE // (len(bins) + reading.size), 64 * AT_ONCE // (tape.work + 1)))
    for index in torch.arange(len(out), device="cpu").split(batch):
        flat = tape(reading.rows(index))[0].expand(len(index), -1).cpu()
        out[index] = flat.new_zeros(len(index), out.shape[1]).index_add_(1, bins, flat)
    for row in {0, len(out) // 2, len(out) - 1}:
        plain = _row(LikelihoodReplay(program, draw_at(draws, row), outlined=False).terms, sites)
        if not torch.allclose(out[row], plain, rtol=1e-4, atol=1e-4, equal_nan=True):
            return False
    return True


def _by_running(
    program: Program, draws: Mapping[str, Tensor], first: LikelihoodReplay, sites: list[str], out: Tensor
) -> None:
    """Fill `out` `[draw, point]` by one run of the model for each draw."""
    for row in range(len(out)):
        run = LikelihoodReplay(program, draw_at(draws, row), outlined=False)
        for site in dict.fromkeys([*first.terms, *run.terms]):
            terms = [each.terms[site] for each in (first, run) if site in each.terms]
            same = len(terms) == 2 and terms[0].values.shape == terms[1].values.shape
            if not same and (site in sites or not terms[0].factor):
                raise ModelError(
                    f"Site '{site}' changes shape, or comes and goes, from draw to draw, so its "
                    "log-likelihoods do not stand for the same data. Observe all the data at sites of a "
                    "fixed shape."
                )
        if unsure := [site for site in sites if run.unsure[site]]:
            raise not_kept(unsure[0], run.unsure[unsure[0]])
        out[row] = _row(run.terms, sites)


def pointwise(
    model: RecordedModel | None,
    program: Program,
    draws: Mapping[str, Tensor],
    first: LikelihoodReplay,
    variables: list[Variable],
) -> dict[str, LogLikelihood]:
    """Each variable's pointwise log-likelihoods. Without `model`, the program runs once for each draw."""
    sites = [site for variable in variables for site in variable.sites]
    sizes = [variable.hidden.size for variable in variables]
    out = torch.empty(len(next(iter(draws.values()))), sum(sizes), dtype=torch.float64, device="cpu")
    if not (model and _by_record(model, program, draws, first.terms, sites, out)):
        _by_running(program, draws, first, sites, out)
    by_variable = {}
    for variable, values in zip(variables, out.split(sizes, 1)):
        # Drop masked elements, which ArviZ would count as data. Keep those that a mask which depends on
        # latents leaves in at some draw.
        kept = ~variable.hidden.ravel() | values.any(0).numpy()
        if kept.all():
            by_variable[variable.name] = LogLikelihood(values, [axis for axis in variable.axes if axis], {})
        else:
            by_variable[variable.name] = LogLikelihood(
                values[:, torch.from_numpy(kept)], listed(variable.name, kept), {}
            )
    return by_variable
