"""Compares this package's log-density with that of `ReferenceDensity`, allowing for rounding error."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._core.marginal_density import Attempt
from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.density.loading import Model, slow_model
from pyro_mhaar._model.density.slow import SlowModel
from pyro_mhaar._model.factors.neighbourhoods import Neighbourhoods
from pyro_mhaar._model.isolation import forked_generator
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._model.structure.latents import Latents

from .derived import faulty_derived
from .points import hard_points
from .reference import ReferenceDensity
from .views import faulty_jacobian, faulty_neighbourhoods, faulty_part, faulty_sum, faulty_view

# Tolerances relative to the size of a site's terms, in double and in single precision. Tighter ones catch
# smaller faults, but flag more rounding error.
_TOLERANCE = (1e-6, 1e-4)
# The number of tiny random perturbations of the state that measure how much the model magnifies rounding
# error. Each costs a run of the model.
_PERTURBATIONS = 4
# Their relative size, in double and in single precision: about that of rounding error.
_PERTURBATION = (1e-14, 2e-7)
# A discrepancy up to this multiple of the largest change that they cause counts as rounding. A larger value
# gives fewer false alarms, but can hide a fault.
_MAGNIFIED = 50
# A state whose log-density is this far below the chains' has negligible mass, so overflow there is excused.
_NEGLIGIBLE = 200.0
# Rough microseconds that the reference run takes for one site. Used to budget the audit.
_SITE = 350
# The same for one tensor operation of the model.
_OPERATION = 5
# The most test points in one audit, which bounds the time spent on a cheap model.
_MOST_POINTS = 60
# Limits on the absolute unconstrained coordinates, tried in turn, within which torch's transforms keep their
# precision.
_UNBLURRED = (4.0, 0.0)
#: A model whose audit takes more microseconds than this is checked only once in set-up, to save time.
EXPENSIVE_AUDIT = 3e5
# A check that takes fewer microseconds than this is made even if it adds little to an earlier one.
_CHEAP = 2e4


class Mismatch(Exception):
    """This package's density differs from the model's at `state`."""

    def __init__(self, reason: str, state: Tensor) -> None:
        super().__init__(reason)
        self.state = state

    def after_warm_up(self) -> ModelError:
        return ModelError(
            f"After warm-up, {self}, so the draws cannot be trusted. Rewrite what leads to that site with "
            "plain tensor operations. Or call `.tolist()` on any sampled value: the model then takes the "
            "slow path."
        )


class Auditor:
    """Runs the checks on one model.

    A check that fails raises `Mismatch`. None of them advances the run's random number generator.
    """

    def __init__(self, program: Program, model: Model, groups: Sequence[Latents] = ()) -> None:
        self._program, self._model, self._groups, layout = program, model, list(groups), model.layout
        #: The deterministic sites whose values are checked.
        self.derived = list(layout.derived)
        self._local: list[Neighbourhoods] = []
        self._sums: list[Attempt] = []
        grouped = layout.coordinates([name for latents in groups for name in latents.names])
        self._parameters = layout.tensor(~np.isin(np.arange(layout.size), grouped))

    def watch(self, view: Latents | Neighbourhoods | Attempt) -> None:
        """Check this too: part of a group, a group before reparameterisation, local updates, or HMC's sum."""
        kinds: dict[type, list] = {Neighbourhoods: self._local, Attempt: self._sums}
        watched = kinds.get(type(view), self._groups)
        if view not in watched:
            watched.append(view)
        # A plan uses one form of the sum, and a race another. Earlier ones have been replaced.
        del self._sums[:-2]

    @property
    def cost(self) -> float:
        """Rough microseconds to check one state."""
        model = self._model
        fixed, each = model.cost
        if not isinstance(model, RecordedModel):
            return 3 * each
        views = sum(latents.cost_of_views for latents in self._groups)
        views += sum(each.cost for each in self._local)
        views += 2 * (fixed + 20 * each) * len(self._sums)
        return _SITE * model.site_count + _OPERATION * len(model.graph) + 3 * fixed + 20 * each + views

    def visited(self, state: Tensor, other: Tensor | None = None, seed: int = 0) -> None:
        """Check the joint density at a state.

        With `other` the views are checked too, and both states need a positive density.
        """
        with forked_generator(seed):
            self._whole(state.clone(), -math.inf)
            if other is not None:
                self._views(state.clone(), other.clone())

    def hard(self, state: Tensor, spread: Tensor, microseconds: float, seed: int = 0) -> bool:
        """Check at extreme points around `state`, for about `microseconds` of work.

        Returns whether any point had a positive density and was compared in full.
        """
        with forked_generator(seed):
            state, count = state.clone(), min(max(int(microseconds / self.cost), 1), _MOST_POINTS)
            level = float(self._model.log_density(state[None]))
            points = hard_points(self._model.written.layout, self._model.outward(state), spread.clone())
            compared = False
            for point in map(self._model.inward, itertools.islice(points, count)):
                compared |= self._whole(point, level)
                self._views(state, point)
        return compared

    def blurred(self, state: Tensor) -> list[str]:
        """The sites whose value at `state` has rounded onto a bound."""
        with forked_generator():
            return self._reference_at(state.clone()).blurred

    def _reference_at(self, state: Tensor, double: bool = False) -> ReferenceDensity:
        return ReferenceDensity(
            self._program, self._model.written.layout, self._model.outward(state), double=double
        )

    def _views(self, base: Tensor, point: Tensor) -> None:
        """Check the factorised forms of the density, and the Jacobians, against the joint density."""
        for latents in self._groups:
            states = (
                (base, point) if latents.model is self._model else map(self._model.outward, (base, point))
            )
            if view := faulty_view(latents, self._parameters, *states):
                sites = name_some(latents.names)
                raise Mismatch(
                    f"the recorded density of {sites} is not the same when computed by {view}", point
                )
        for neighbourhoods in self._local:
            if faulty_neighbourhoods(neighbourhoods, base, point):
                sites = name_some(neighbourhoods.names)
                raise Mismatch(f"the recorded density of {sites} is not the same when updated locally", point)
        for attempt in self._sums:
            if attempt.marginal.summed and faulty_sum(attempt, base, point):
                sites = name_some(attempt.marginal.summed.names)
                raise Mismatch(f"the recorded density is not the same with {sites} summed out", point)
        if isinstance(model := self._model, RecordedModel):
            if name := faulty_jacobian(model, base):
                raise Mismatch(f"the recorded change of variables is wrong at site '{name}'", base)
            for names in model.built_parts:
                if faulty_part(model, names, base, point):
                    raise Mismatch(
                        f"the recorded list of terms that read {name_some(names)} is incomplete", point
                    )

    @functools.cached_property
    def _read(self) -> Callable[[Tensor], Tensor]:
        return self._model.reader(list(self._model.layout.sites))

    @functools.cached_property
    def _read_derived(self) -> Callable[[Tensor], Tensor]:
        return self._model.reader(self.derived)

    def _ours(self, state: Tensor) -> dict[str, float] | None:
        """Each site's term in this package's log-density.

        None if the state corresponds to no values at all, as an angle beyond π does.
        """
        model = self._model
        terms = model.terms(state)
        sums = torch.stack([term.sum().to(state) for term in terms.values()]).tolist() if terms else []
        shares: dict[str, float] = {}
        for (name, part), value in zip(terms, sums):
            ours = part.startswith(("idle", "reparameterised"))
            if (ours or part == "jacobian") and not math.isfinite(value):
                return None
            shares[name] = shares.get(name, 0.0) + value * (not ours)
        total, whole = sum(sums), float(model.log_density(state[None]))
        if not isinstance(model, RecordedModel):
            return shares if math.isfinite(whole) else shares | {"": -math.inf}
        if (
            max(whole, total) > -1e100
            and total < math.inf
            and not abs(total - whole) <= 1e-9 * sum(map(abs, sums)) + 1e-9
        ):
            raise Mismatch("the recorded terms do not add up to the recorded density", state)
        return shares

    def _whole(self, state: Tensor, level: float, limits: tuple[float, ...] = _UNBLURRED) -> bool:
        """Check the joint density at `state`. Returns whether every site's term and value were compared.

        `level` is a log-density that the chains reach.
        """
        layout = self._model.layout
        if (ours := self._ours(state)) is None:
            return False
        reference_at = self._reference_at
        expected = reference_at(state)
        if expected.blurred:
            # The reference loses precision so close to a bound, so check the rest with those sites moved
            # inwards.
            if limits:
                index = layout.tensor(layout.coordinates(expected.blurred))
                self._whole(
                    state.index_copy(0, index, state[index].clamp(-limits[0], limits[0])), level, limits[1:]
                )
            return False
        narrow = expected.narrow
        site = _differing(ours, expected, _TOLERANCE[narrow])
        if site is None:
            if math.isfinite(expected.total):
                self._values(state, expected)
                self._derived_values(state, expected)
            return math.isfinite(expected.total)
        if repr(reference_at(state).terms) == repr(expected.terms):  # or else the model is random
            plain, expected = expected, reference_at(state, double=True)
            site = _differing(ours, expected, _TOLERANCE[narrow])
            if site is None or self._is_rounding(state, ours, plain, expected, level):
                return False
        raise Mismatch(f"the recorded density differs from Pyro's at site '{site}'", state)

    def _is_rounding(
        self,
        state: Tensor,
        ours: dict[str, float],
        plain: ReferenceDensity,
        expected: ReferenceDensity,
        level: float,
    ) -> bool:
        """Whether rounding or overflow explains the discrepancy at `state`.

        `plain` is the reference run in the model's own dtypes, and `expected` the one in float64.
        """
        total, narrow = sum(ours.values()), plain.narrow
        if math.isfinite(total) != math.isfinite(expected.total):
            # Far out, one formula overflows before another does.
            explicit = expected.refusal and not expected.overflowed
            best = total if math.isfinite(total) else expected.total
            if not explicit and best < max(level - _NEGLIGIBLE, -1e100):
                return True
        noise = dict.fromkeys(expected.terms, 0.0)
        for other in itertools.chain([plain], self._nearby(state, narrow)):
            if other is not plain and math.isfinite(other.total) != math.isfinite(expected.total):
                return True
            for name in noise.keys() & other.terms.keys():
                noise[name] = max(
                    noise[name], _MAGNIFIED * abs(other.terms[name][0] - expected.terms[name][0])
                )
            if _differing(ours, expected, _TOLERANCE[narrow], noise) is None:
                return True
        return False

    def _nearby(self, state: Tensor, narrow: bool) -> Iterator[ReferenceDensity]:
        """Reference runs in float64, at states that differ from this one by about its rounding error."""
        layout = self._model.layout
        size = _PERTURBATION[narrow] * layout.tensor(~layout.discrete) * (1 + state.abs())
        perturbations = size * torch.randn(_PERTURBATIONS, len(state)).to(state)
        return (self._reference_at(state + perturbation, double=True) for perturbation in perturbations)

    def _derived_values(self, state: Tensor, expected: ReferenceDensity) -> None:
        """Check the deterministic sites that are kept."""

        def references() -> Iterator[ReferenceDensity]:
            yield expected
            yield self._reference_at(state, double=True)
            yield from self._nearby(state, expected.narrow)

        if self.derived:
            sizes = {name: self._model.layout.shape_of(name).numel() for name in self.derived}
            if name := faulty_derived(self._read_derived(state[None])[0], sizes, references(), _MAGNIFIED):
                raise Mismatch(f"the recorded value differs from Pyro's at site '{name}'", state)

    def _values(self, state: Tensor, expected: ReferenceDensity) -> None:
        """Check that the draws reported to users are the values at which the density was evaluated."""
        layout, ours = self._model.layout, self._read(state[None])[0]

        def wrong(reference: ReferenceDensity) -> Tensor:
            parts = [
                reference.values.get(name, ours.new_zeros(site.shape)) for name, site in layout.sites.items()
            ]
            return ~torch.isclose(
                ours, torch.cat([part.reshape(-1).to(ours) for part in parts]), rtol=1e-3, atol=1e-4
            )

        if (
            wrong(expected).any()
            and (wrong_in_both := wrong(expected) & wrong(self._reference_at(state, double=True))).any()
        ):
            ends = np.cumsum([site.shape.numel() for site in layout.sites.values()])
            name = list(layout.sites)[np.searchsorted(ends, int(wrong_in_both.nonzero()[0]), side="right")]
            raise Mismatch(f"the recorded value differs from Pyro's at site '{name}'", state)


def _differing(
    ours: dict[str, float],
    expected: ReferenceDensity,
    tolerance: float,
    noise: dict[str, float] | None = None,
) -> str | None:
    """The first site at which `ours` and the reference disagree, or None.

    After a site of zero density, only whether the totals are finite is compared.
    """
    for name, (term, size) in expected.terms.items():
        own, allowed = ours.get(name, 0.0), tolerance * (1 + size) + (noise or {}).get(name, 0.0)
        if not (math.isfinite(own) and math.isfinite(term)) or name == expected.refusal:
            break  # what follows may have been computed from values that the model is never given
        if abs(own - term) > allowed and name not in expected.imprecise:
            return name
    if expected.imprecise or math.isfinite(sum(ours.values())) == math.isfinite(expected.total):
        return None
    failed = [
        name for name, (term, _) in expected.terms.items() if not math.isfinite(term + ours.get(name, 0.0))
    ]
    return expected.refusal or next(iter(failed or list(expected.terms)[-1:]), "")


def slow_after(mismatch: Mismatch, program: Program, model: Model, state: Tensor) -> SlowModel:
    """The slow path to use in place of a recorded model that has failed its audit.

    Raises `ModelError` unless the slow path passes at the state where the model failed.
    """
    if isinstance(model, RecordedModel):
        slow = slow_model(program, model.written.layout, model.outward(state), str(mismatch))
        try:
            with slow.exploring():
                Auditor(program, slow).visited(model.outward(mismatch.state))
            return slow
        except Mismatch as again:
            mismatch = again
    raise ModelError(
        f"The model cannot be sampled exactly: {str(mismatch).replace('the record', 'this package')}, even "
        "with the model's own code run for every density. Write that site's density with `pyro.factor` and "
        "plain tensor operations, with minus infinity where it is zero."
    )


def audited(program: Program, model: Model, state: Tensor) -> Model:
    """The model, or its slow path if it fails the audit at or near `state`, whose density may be zero."""
    try:
        auditor = Auditor(program, model)
        # The model was recorded at this state, so a value wrongly recorded as a constant shows only at
        # another.
        compared = isinstance(model, RecordedModel) and auditor.hard(
            state, model.layout.prior[1].clamp(max=1) / 10, 0
        )
        if auditor.cost < (_CHEAP if compared else EXPENSIVE_AUDIT):
            auditor.visited(state)
    except Mismatch as mismatch:
        return slow_after(mismatch, program, model, state)
    return model
