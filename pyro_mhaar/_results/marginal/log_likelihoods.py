"""Computes the marginal log-likelihoods, log p(a unit's data | parameters), at each draw."""

import warnings
from collections.abc import Mapping, Sequence

from torch import Tensor

from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._results.observed import LogLikelihood, is_penalty, variables
from pyro_mhaar._results.replay import LikelihoodReplay

from .categories import summed_exactly
from .choice import choose_latents
from .integrand import Integrand
from .links import Links
from .refinement import TOLERANCE, Refinement
from .units import Units, find_units


def _is_normalised(model: RecordedModel, name: str, first: LikelihoodReplay) -> bool:
    site = model.latents[name]
    return name not in first.improper and (site.mask is None or (name, "idle") in model.nodes)


def _integrated(
    links: Links, units: Units, names: list[str], draws: Mapping[str, Tensor], tolerance: float, data: bool
) -> tuple[Tensor, float]:
    """The log of each unit's integral `[draw, unit]`, and an estimate of the largest error."""
    if (
        exact := summed_exactly(links, units, units.sites_among(names, links.layout), draws, data)
    ) is not None:
        return exact, 0.0
    return Refinement(Integrand(links, units, names, draws, data), tolerance).run()


def marginals(
    model: RecordedModel, draws: Mapping[str, Tensor], first: LikelihoodReplay, latents: Sequence[str] | None
) -> tuple[dict[str, LogLikelihood], set[str]]:
    """The marginal log-likelihoods by name, and the names of the observed variables that they cover.

    The other variables depend on none of the integrated latents.
    """
    data = variables(first.terms, whole_events=False)
    data = [variable for variable in data if not is_penalty(variable, data)]
    observed = [site for variable in data for site in variable.sites]
    for site in observed:
        if getattr(model.nodes.get((site, "density")), "shape", None) != first.terms[site].values.shape:
            raise ModelError(
                f"The independent units of '{site}' cannot be found, since the model reads a sampled value "
                "into Python. Use tensor operations such as `torch.where` there, or `log_likelihood=True`."
            )
    improper = {name for name in model.latents if not _is_normalised(model, name, first)}
    links = Links(model, set(observed), improper)
    if not (names := choose_latents(links, draws, latents)):
        return {}, set()
    by_variable, done = {}, set[str]()
    for units in find_units(links, names, data, first.sites):
        sites = units.sites_among(names, links.layout)
        # Masks, scales and penalties leave an unnormalised prior, whose constant is then divided out.
        penalties = (units.of_element >= 0) & ~(links.is_data | links.owned_by(names) | links.is_guard)
        proper = improper.isdisjoint(sites) and not penalties.any()
        tolerance = TOLERANCE if proper else TOLERANCE / 2
        values, error = _integrated(links, units, names, draws, tolerance, data=True)
        if not proper:
            constants, more = _integrated(links, units, names, draws, tolerance, data=False)
            values, error = values.sub_(constants), error + more
        if error > TOLERANCE:
            warnings.warn(
                f"The marginal log-likelihood of '{units.name}' may be off by {error:.2g}, and not just "
                f"{TOLERANCE}: no finer grid over {name_some(sites)} fits in memory.",
                RuntimeWarning,
                stacklevel=1,
            )
        notes = {"integrated_out": ", ".join(sites), "error_bound": error}
        by_variable[units.name] = LogLikelihood(values, units.axes, notes)
        done |= {variable.name for variable in units.variables}
    return by_variable, done
