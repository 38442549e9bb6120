"""Traces a run of the model, and of a guide, into a graph from unconstrained values to log-density terms."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from pyro_mhaar._errors import ModelError
from pyro_mhaar._model import progress
from pyro_mhaar._model.program.graph import Graph, Input, Node, ancestors
from pyro_mhaar._model.program.pencils import Pencil, as_node
from pyro_mhaar._model.program.ranges import Range
from pyro_mhaar._model.sites import concentrations, coordinates, densities, moments, samplers, supports
from pyro_mhaar._model.sites.anatomy import Weighted, follows, given_precision, innermost, nested, widened
from pyro_mhaar._model.sites.handlers import Run
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._model.sites.layout import Layout
from pyro_mhaar._model.sites.unnormalized import Unnormalized

from .memory import Escape
from .rules.algebra import large_pencil
from .templates import Templates
from .tracer import Tracer

# Distributions whose draws have positive density whenever the parameters meet their declared constraints. For
# these, `Latent.possible` checks only the parameters.
_PLAIN_DISTRIBUTIONS = (
    dist.Normal,
    dist.Laplace,
    dist.Cauchy,
    dist.StudentT,
    dist.Exponential,
    dist.Gamma,
    dist.Beta,
)
_PLAIN_DISTRIBUTIONS += (dist.Bernoulli, dist.Binomial, dist.Poisson, dist.Categorical)  # type: ignore[assignment]
# Beyond this dimension a multivariate normal is too large to be a unit, and its algebra begins to be dear.
_LARGE_NORMAL = 32


class SiteProposal(NamedTuple):
    """A proposal for a site's unconstrained coordinates: a draw, and the terms of its log-density."""

    draw: Node
    density: list[Node]
    #: Whether its support is known to contain the site's.
    covers: bool = True


@dataclass
class Latent:
    """The graph nodes of a latent site.

    `location` and `scale` are as in `moments.location_and_scale`. `mean` and `scale_tril` belong to a
    multivariate normal prior. Fields that do not apply are None.
    """

    unconstrained: Node
    value: Node
    proposal: SiteProposal | None
    location: Node | None = None
    scale: Node | None = None
    mean: Node | None = None
    scale_tril: Node | None = None
    mask: Node | None = None
    #: The prior's log-density at the masked elements.
    masked_prior: Node | None = None
    #: Zero if a prior draw has positive density, else minus infinity. Cheaper than the density itself.
    possible: Node | None = None
    #: The parameters of a binomial or a Poisson prior, and whether it is normal.
    total: Node | None = None
    probability: Node | None = None
    rate: Node | None = None
    normal: bool = False
    #: The change-of-variables term. It may be part of the site's density term, and not a term of its own.
    jacobian: Node | None = None


class Observation(NamedTuple):
    """The nodes of `moments.of_observed`. They only shape proposals, and never enter the target density."""

    value: Node
    mean: Node
    precision: Node
    total: Node | None
    probability: Node | None


def _latent(base: Any, unconstrained: Tensor, dtype: torch.dtype, masks: list[Tensor], scale: Any) -> list:
    """A latent site's value, log Jacobian, log prior, their sum and weighted term, then `Latent`'s fields.

    Those run from `location` to `rate`. The sum is None unless it has a precise form of its own, and the
    weighted term is None if the site has no mask or scale.
    """
    value, jacobian, prior = coordinates.place(base, unconstrained, dtype)
    term = densities.masked_and_scaled(prior, masks, scale)
    mask = supports.all_of(masks) if masks else None
    hidden = None if mask is None else torch.where(mask, 0.0, prior)
    frame = (
        *(moments.location_and_scale(base) or (None, None)),
        *(coordinates.mean_and_scale_tril(base) or (None, None)),
    )
    plain = follows(base, *_PLAIN_DISTRIBUTIONS) and (wide := widened(base))
    checks = supports.parameter_checks(wide, strict=True) if plain else [prior.isfinite()]
    possible = supports.only_where(checks, prior.new_zeros(()))
    inner = widened(innermost(base))
    both = None if inner is None else concentrations.with_jacobian(inner, unconstrained)
    return [
        value,
        jacobian,
        prior,
        None if both is None else supports.only_where(supports.parameter_checks(inner), both),
        None if term is prior else term,
        *frame,
        mask,
        hidden,
        possible,
        *moments.of_latent(base),
    ]


def _observed(value: Tensor, *site: Any) -> list:
    return [densities.observed_term(Weighted(*site), value)]


def _with_moments(value: Tensor, *site: Any) -> list:
    return _observed(value, *site) + moments.of_observed(Weighted(*site), value)


def _draw(base: Any, proposal: Any = None) -> list:
    return [samplers.draw_proposed(base, proposal) if proposal else samplers.draw_unconstrained(base)]


def _draw_unconstrained(proposal: Any) -> list:
    return [proposal.sample().double()]


class ModelRun(Run):
    """A traced run of the model at `state`. `terms` gets the log-density's nodes, keyed by site and role."""

    def __init__(self, layout: Layout, state: Tensor) -> None:
        super().__init__(layout)
        self.graph = Graph()
        self.tracer = Tracer(self.graph)
        self.templates = Templates(self.graph, self.tracer.memory)
        self.unconstrained = {
            name: site.read(state).to(site.device, copy=True) for name, site in layout.sites.items()
        }
        self.latents: dict[str, Latent] = {}
        self.terms: dict[tuple, Node] = {}
        self.observations: dict[str, Observation] = {}
        #: The value of each deterministic site that is kept.
        self.derived: dict[str, Node] = {}
        #: The sites on which an unknown normalising constant may depend.
        self.in_constants: set[str] = set()
        self.sampled: dict[str, tuple[Any, Tensor]] = {}
        #: The residual, which must be zero, of each site that is observed exactly.
        self.gaps: dict[str, Node] = {}
        #: For advice: the sites that are a `pyro.factor`; the Cholesky factors of large covariances; and the
        #: number of runs that were merged into this one, with the reason.
        self.factors: list[str] = []
        self.scale_trils: dict[str, Node] = {}
        self.cases = 1, ""
        self._guarded: set[Node] = set()
        self._last = ""

    def record(self, program: Program) -> None:
        with self.tracer.tracing():
            self.execute(program)
        self._take_guards(self._last)

    def catches(self, program: Program, state: Tensor, place: Hashable) -> bool:
        """Whether the model catches an error raised at `place`, one of the tracer's `risks`."""
        assert self.layout is not None
        again = ModelRun(self.layout, state)
        again.tracer.provoked = place
        try:
            again.record(program)
        except (Escape, ModelError):
            return True
        except Exception:
            return False
        return True

    def _take_guards(self, name: str) -> None:
        """Move the pending guards into `terms`, under site `name`."""
        guards = self.tracer.memory.guards
        for node, _ in guards:
            if node not in self._guarded:
                self._guarded.add(node)
                self.terms[name, f"guard {len(self._guarded)}"] = node
        guards.clear()
        self._last = name
        if len(self.seen) % 1000 == 0:
            progress.doing(f"recording the model, at site {len(self.seen):,}")

    def nodes(self, function: Callable, *arguments: Any) -> list:
        """Nodes for the outputs of `function(*arguments)`: from a template, or else traced in place."""
        with self.tracer.paused():
            # A template would hide from the rules what a precision matrix is made of.
            parts = [part for each in arguments if isinstance(each, Distribution) for part in nested(each)]
            nodes = None if any(map(self._pencil, parts)) else self.templates.apply(function, *arguments)
        if nodes is None:
            results = function(*arguments)
            with self.tracer.paused():
                nodes = [None if result is None else self.tracer.memory.node(result) for result in results]
        return nodes

    def _pencil(self, base: Any) -> Pencil | None:
        """A large precision matrix as a combination of constants, unless it is one dense constant."""
        matrix = given_precision(base)
        found = None if matrix is None else large_pencil(self.graph, self.tracer.memory.node(matrix))
        return found if found and (found.varies or found.is_sparse) else None

    def _keep_sparse(self, latent: Latent, base: Any) -> None:
        """Describe a sparse normal prior by each element's conditional scale, as its factor is dense."""
        with self.tracer.paused():
            if (found := self._pencil(base)) and found.is_sparse:
                diagonal = as_node(self.graph, found.map(torch.diagonal))
                latent.location, latent.mean, latent.scale_tril = latent.mean, None, None
                latent.scale = self.graph.pointwise(torch.rsqrt, [diagonal], torch.float64)

    def _note_form(self, name: str, base: Any) -> None:
        base = innermost(base)
        if isinstance(base, dist.Unit):
            self.factors.append(name)
        elif follows(base, dist.MultivariateNormal) and base.event_shape[0] > _LARGE_NORMAL:
            with self.tracer.paused():
                if given_precision(base) is None:  # a sparse precision is cheap as it is
                    self.scale_trils[name] = self.tracer.memory.node(base._unbroadcasted_scale_tril)

    def site_proposal(self, density: list, function: Callable, *arguments: Any) -> SiteProposal | None:
        with self.tracer.paused():
            drawn = self.templates.apply(function, *arguments, random=True)
        return SiteProposal(drawn[0], [node for node in density if node]) if drawn and drawn[0] else None

    def latent(self, message: Any, site: Weighted) -> Tensor:
        name, base, memory = message["name"], site.base, self.tracer.memory
        known, unconstrained = self.expected(name, base), self.unconstrained[name]
        leaf = Node(Input(), (), tuple(unconstrained.shape), torch.float64)
        with self.tracer.paused():
            memory.bind(unconstrained, leaf)
            masks = [torch.tensor(False)] if site.ignored else site.masks
            scale = _as_argument(site.scale)
        node, jacobian, prior, both, term, *rest = self.nodes(
            _latent, base, unconstrained, known.dtype, masks, scale
        )
        if both and not term:
            self.terms[name, "density"], density = both, [both]
        else:
            density = [prior, jacobian]
            if jacobian:
                self.terms[name, "jacobian"] = jacobian
            if not site.ignored:
                self.terms[name, "density"] = term or prior
        site_proposal = None if known.sampler_fault else self.site_proposal(density, _draw, base)
        self.latents[name] = Latent(leaf, node, site_proposal, *rest)
        self.latents[name].normal, self.latents[name].jacobian = follows(base, dist.Normal), jacobian
        self._keep_sparse(self.latents[name], base)
        self._note_form(name, base)
        if known.discrete and known.shape == known.unconstrained_shape:
            memory.ranges.assume(node, Range(*known.bounds, integer=True, may_fail=False))
        self._take_guards(name)
        with self.tracer.paused():
            value = known.inside(coordinates.constrain(base, unconstrained, known.dtype)[0])
            memory.bind(value, node)
        self.sampled[name] = base, value
        return value

    def observed(self, message: Any, site: Weighted) -> None:
        name, value = message["name"], message["value"]
        weighted = site._replace(scale=_as_argument(site.scale))
        self.terms[name, "density"], *observation_nodes = self.nodes(_with_moments, value, *weighted)
        self._note_form(name, site.base)
        if observation_nodes[0]:
            self.observations[name] = Observation(*observation_nodes)
        if (gap := densities.gap(site, value)) is not None:
            pair = gap, densities.gap_term(gap)
            with self.tracer.paused():
                self.gaps[name], self.terms[name, "gap"] = map(self.tracer.memory.node, pair)
        self._take_guards(name)
        if isinstance(site.base, Unnormalized):
            self._note_constant(site.base, message["value"])

    def derive(self, name: str, value: Tensor) -> None:
        with self.tracer.paused():
            self.derived[name] = self.tracer.memory.node(value)

    def _note_constant(self, distribution: Unnormalized, observed: Tensor) -> None:
        """Add to `in_constants` the latent sites on which the normalising constant may depend.

        These are the sites that the density reads at an arbitrary data set, not just at the observed one.
        """
        with self.tracer.paused():
            if self.tracer.memory.varies(observed):
                raise Escape("an `Unnormalized` site observes a function of sampled values")
            anything = observed.clone()
            self.tracer.memory.bind(anything, Node(Input(), (), tuple(anything.shape), anything.dtype))
        risks = dict(self.tracer.risks)
        node = self.tracer.attempt(lambda: torch.as_tensor(distribution._log_density(anything)))
        self.tracer.memory.guards.clear()  # they depend on the placeholder data
        self.tracer.risks = risks
        read = set(ancestors([node])) if node else None
        self.in_constants |= {
            name for name, site in self.latents.items() if read is None or site.unconstrained in read
        }


def _as_argument(scale: Any) -> Any:
    """The scale as a tensor unless it is 1, so that sites with different scales share a template."""
    return scale if isinstance(scale, Tensor) or scale == 1 else torch.tensor(scale, dtype=torch.float64)


class GuideRun(Run):
    """Replays the model's values in a guide, and keeps its distribution at each site as a proposal."""

    def __init__(self, model: ModelRun) -> None:
        super().__init__()
        self._model = model
        self.proposals: dict[str, SiteProposal | None] = {}

    def record(self, program: Program) -> None:
        try:
            with self._model.tracer.tracing():
                self.execute(program)
        except Escape as reason:
            raise ModelError(
                f"The guide in `candidates` cannot be recorded: {reason}. Write it with tensor operations "
                "only, "
                'or use `candidates="auto"`.'
            ) from None

    def latent(self, message: Any, site: Weighted) -> Tensor:
        model, name = self._model, message["name"]
        stem = name.removesuffix("_unconstrained")  # how `AutoNormal` names its auxiliary sites
        if stem not in model.sampled and name not in model.sampled:
            raise ModelError(
                f"The guide in `candidates` samples '{name}', which is no latent site of the model. Use a "
                "guide without auxiliary sites, or `AutoNormal`."
            )
        in_unconstrained = name not in model.sampled
        name = stem if in_unconstrained else name
        base, value = model.sampled[name]
        if in_unconstrained:
            value = model.unconstrained[name].to(value.dtype)
        wanted = value.shape[: value.dim() - len(site.base.event_shape)]
        proposal = site.base if site.base.batch_shape == wanted else site.base.expand(wanted)
        (density,) = model.nodes(_observed, value, proposal, [], 1.0, False)
        with model.tracer.paused():
            _check_proposal(name, proposal, not in_unconstrained and supports.is_discrete(base), value.dtype)
        if in_unconstrained:
            self.proposals[name] = model.site_proposal([density], _draw_unconstrained, proposal)
        else:
            site_proposal = model.site_proposal(
                [density, model.latents[name].jacobian], _draw, base, proposal
            )
            own, wanted = (supports.elementwise(supports.support_of(each)) for each in (proposal, base))
            fixed = not constraints.is_dependent(type(proposal).support) and own is wanted
            self.proposals[name] = site_proposal and site_proposal._replace(
                covers=fixed or own is constraints.real
            )
        return value

    def observed(self, message: Any, site: Weighted) -> None:
        if isinstance(site.base, dist.Delta):
            self.proposals.setdefault(message["name"], None)

    def determined(self, message: Any, site: Weighted) -> None:
        self.proposals.setdefault(message["name"], None)


def _check_proposal(name: str, proposal: Any, discrete: bool, dtype: torch.dtype) -> None:
    if supports.is_discrete(proposal) != discrete:
        fault = f"is {'continuous' if discrete else 'discrete'}, and the model's is not"
    elif not samplers.is_trusted(proposal) and (cause := samplers.sampler_fault(proposal, dtype)):
        fault = f"is unsound: {cause}"
    else:
        return
    raise ModelError(
        f"The guide's distribution for site '{name}' {fault}. Correct it, or use `candidates=\"auto\"`."
    )
