"""The models, the jumps between them and their tuning, each made when a chain first needs it."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from pyro_mhaar._chains.sweeper import Sweeper
from pyro_mhaar._errors import ModelError, SlowPathWarning, name_some
from pyro_mhaar._model.density.saturation import Saturation
from pyro_mhaar._model.density.slow import SlowModel
from pyro_mhaar._model.isolation import forked_generator
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._model.sites.lint import given_values
from pyro_mhaar._model.sites.survey import Survey, survey
from pyro_mhaar._problem.options import Options
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._warmup import schedule

from .index import Index
from .link import JumpOptions, Link
from .space import Space

# The attempts to find a start before giving up. Each runs the model, and later ones search more widely.
_ATTEMPTS = 60
# A first guess at a real coordinate's standard deviation, where no tuned model offers a better one.
_FIRST_SCALE = 0.5


class ModelCache:
    """Builds and keeps each model (`spaces`), jump (`links`) and set of within-model moves (`sweepers`)."""

    def __init__(self, program: Program, options: Options, own: JumpOptions, warmup_steps: int) -> None:
        self._options, self._own = options, own
        self._schedule = schedule.of_visits(warmup_steps * options.moves_per_draw * options.adapt)
        self.index = Index(program, own.index, own.max_index)
        self.spaces: dict[int, Space] = {}
        self.links: dict[tuple[int, int], Link] = {}
        self.sweepers: dict[int, Sweeper] = {}
        #: The microseconds that each link has cost in eager torch.
        self.worked: dict[tuple[int, int], float] = {}
        #: Whether warm-up is still going on.
        self.adapting = self._schedule.length > 0
        #: Whether to withhold the slow-path warning, so that the user gets it only once.
        self.quiet = True

    def _report(self, part: str, reason: str | None) -> None:
        if reason and not self.quiet:
            self.quiet = True
            message = f"{part} cannot be recorded: {reason}. Sampling is still exact, but slow."
            warnings.warn(message, SlowPathWarning, stacklevel=2)

    def space(self, k: int) -> Space:
        if k not in self.spaces:
            self.spaces[k] = space = Space(self.index, k)
            self._report(f"The model at {space.label}", space.slow_reason)
        return self.spaces[k]

    def link(self, k: int, other: int, kind: int) -> Link:
        key = min(k, other), kind
        if key not in self.links:
            low, high, own = self.space(key[0]), self.space(max(k, other)), self._own
            self.links[key] = Link(low, high, own.jumps[kind], self._options, own.annealing_steps)
            self._report(f"The jump from {low.label}", self.links[key].slow_reason)
        return self.links[key]

    def at_work(self, k: int, other: int, kind: int, chains: int) -> Link:
        """The link, for a jump that is about to be made. It is compiled once its work would repay that."""
        link, key = self.link(k, other, kind), (min(k, other), kind)
        if link.engine.undecided and not link.engine.consider(worked := self.worked.get(key, 0.0)):
            self.worked[key] = worked + link.cost(chains)
        return link

    def slow_down(self, k: int, model: SlowModel) -> None:
        """Put a model on the slow path. Its moves are made anew."""
        self.space(k).model = model
        self.sweepers.pop(k, None)
        # Their compiled code has the old density in it.
        self.links = {key: link for key, link in self.links.items() if self.space(k) not in link.spaces}
        self._report(f"The model at {self.space(k).label}", model.reason)

    def untuned(self, k: int) -> Sweeper:
        """A new `Sweeper` for the moves within model `k`, with no tuning yet."""
        space = self.space(k)
        # Those two options apply to the jumps, and not within a model.
        options = replace(self._options, num_particles=None, moves_per_draw=1)
        with forked_generator():
            problem = Problem(space.program, options, space.model, space.examples[0], jumping=True)
            return Sweeper(problem, self._schedule)

    def within(self, k: int) -> Sweeper | None:
        """The `Sweeper` for the moves within model `k`, or None if it has no latent site.

        Its first tuning comes from the nearest tuned model, and never from a chain's state. So a model that
        is first visited after warm-up has moves that were fixed when warm-up ended.
        """
        if k not in self.sweepers and self.space(k).layout.sites:
            sweeper, (state, scales) = self.untuned(k), self._guess(k)
            sweeper.tuner.adapting = self.adapting
            with forked_generator():
                sweeper.tuner.begin(state[None], scales[sweeper.problem.index])
            self.sweepers[k] = sweeper
        return self.sweepers.get(k)

    def _guess(self, k: int) -> tuple[Tensor, Tensor]:
        """A first centre and coordinate scales for model `k`, from the nearest tuned model if any."""
        space = self.space(k)
        state = space.examples[0 if space.slow_reason else space.log_density(space.examples).argmax()].clone()
        scales = torch.where(
            space.discrete, 1 + 0.3 * state.abs().sqrt(), self._options.step_size or _FIRST_SCALE
        )
        if not (tuned := sorted(other for other, each in self.sweepers.items() if each.tuner.fitted)):
            return state, scales
        nearest = min(tuned, key=lambda other: abs(other - k))
        neighbour, widths = self.sweepers[nearest], self.scales(nearest)
        fit = neighbour.tuner.tuning.fit
        centre = fit.write(neighbour.problem.first_state, fit.centre)
        for name, site in space.layout.sites.items():
            if site.size and (known := neighbour.problem.layout.sites.get(name)) and known.size:
                theirs = known.read(widths).reshape(-1)
                site.read(scales).view(-1).copy_(theirs if known.size == site.size else theirs.median())
                if known.unconstrained_shape == site.unconstrained_shape and not site.discrete:
                    site.read(state).copy_(known.read(centre))
        return state, torch.where(scales > 0, scales, _FIRST_SCALE)

    def scales(self, k: int) -> Tensor:
        """A rough standard deviation for each coordinate of a model."""
        sweeper = self.within(k)
        return sweeper.tuner.tuning.scales(sweeper.problem) if sweeper else self.space(k).examples[0] * 0

    def settle(self) -> None:
        self.adapting = False
        for sweeper in self.sweepers.values():
            sweeper.settle(sweeper.problem.first_state[None])

    def start(self, given: Mapping[str, Tensor]) -> tuple[int, Tensor]:
        """A model, and a state of positive density in it. `given` has unconstrained values for some sites."""
        index, strategy = self.index, self._options.init_strategy
        for attempt in range(_ATTEMPTS):
            first = attempt < _ATTEMPTS // 4
            k = index.start(strategy if first else None, given)
            if (
                attempt >= _ATTEMPTS // 2 and index.name not in given
            ):  # the data may rule out the likely models
                k = index.values[int(torch.randint(len(index.values), ()))]
            space = self.space(k)
            own = {name: value for name, value in given.items() if name in space.layout.sites}
            state = space.examples[0]
            if space.layout.sites:
                state = Survey(space.layout, strategy if first else None, own, 9 if first else 1).run(
                    space.program
                )[1]
                state = Saturation(space.model).start(
                    state, (own.keys() | given_values(strategy)) & space.layout.sites.keys()
                )
            options = (
                state[None] if own or not attempt else torch.cat([state[None], space.examples[attempt::8]])
            )
            if (found := space.log_density(options).isfinite()).any():
                return k, space.jittered(options[found][0])
        if space.layout.sites:
            survey(space.program)  # names any fault in the data
        failed = [name for (name, _), term in space.model.terms(state).items() if not term.isfinite().all()]
        raise ModelError(
            f"No start of positive density was found. At {space.label}, the density of site "
            f"{name_some(failed[:1])} is zero or NaN. Check the data, or pass `initial_params` or "
            "`init_strategy`."
        )
