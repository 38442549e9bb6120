"""`Problem`: a model with its data, split into parameters and groups of latents, and ready to sample."""

import contextlib
import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._audit.auditor import Auditor, Mismatch, audited, slow_after
from pyro_mhaar._core.acceptance import LogDensity
from pyro_mhaar._engine.engine import Engine, torch_on_one_thread
from pyro_mhaar._engine.native.work import Counted
from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._model import progress
from pyro_mhaar._model.density.fast import RecordedModel, as_log_density, cost_of
from pyro_mhaar._model.density.loading import Model, load_model
from pyro_mhaar._model.density.simulation import Simulator
from pyro_mhaar._model.density.slow import SlowModel
from pyro_mhaar._model.program.gradients import differentiating, leaf, vector_jacobian_product
from pyro_mhaar._model.program.staging import Abridged
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._model.sites.lint import ModelLint
from pyro_mhaar._model.sites.survey import survey
from pyro_mhaar._model.structure.grouping import Arranger
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._model.structure.marginal_target import MarginalTarget, RelaxedTarget, blocks_of_counts
from pyro_mhaar._model.structure.roles import find_structure
from pyro_mhaar._model.structure.states.choice import in_best_form
from pyro_mhaar._model.structure.steps.timeline import Unsupported

from .budget import Budget
from .costs import batch_size, microseconds, of_tape
from .options import Options
from .ties import Ties, ties_across, ties_in_units

# The default size of a block of parameters. A random walk needs about as many steps as it has coordinates.
_BLOCK = 12
# The most blocks by default, since each costs a density evaluation. Beyond it the blocks grow.
_MOST_BLOCKS = 12
# Some sites' terms get code of their own only if they cost less than this fraction of the whole density.
_OWN_TERMS = 0.7
# Microseconds of arithmetic in a density above which torch's extra threads help. Below it they only spin.
_WORTH_THREADS = 200.0


def checked_model(
    program: Program, options: Options, given: Mapping[str, Tensor], exchange: bool = True
) -> tuple[Model, Tensor]:
    """The model as it is written, recorded if it can be and audited, and a state at which it runs."""
    lint = ModelLint()
    layout, state = survey(program, options.init_strategy, given, lint)
    lint.warn(options.init_strategy, layout.sites)
    exchange = exchange and options.method in ("auto", "MHAAR")
    return audited(program, load_model(program, layout, state, options.guide, exchange), state), state


class Problem:
    """What the samplers share: the model, its structure, the options and the engine that runs the moves.

    `first_state` is a state at which the model runs. `jumping` says that this is one model among those of a
    reversible-jump sampler.
    """

    def __init__(
        self, program: Program, options: Options, model: Model, first_state: Tensor, jumping: bool = False
    ) -> None:
        self.program, self.options, self.jumping = program, options, jumping
        self.model, self.layout, self.first_state = model, model.layout, first_state
        self.simulator = Simulator(program, self.layout) if self.layout.unnormalized else None
        progress.doing("finding the model's structure")
        needed = options.method != "auto" or jumping or bool(options.guide)
        # Elimination lists all categories, and so has no use for a choice of candidates or of the bridge.
        eliminates = options.method in ("auto", "MHAAR-RB") and options.candidates == "auto"
        eliminates &= not (jumping or options.num_particles or options.bridge == "midpoint")
        self.structure = find_structure(self.model, options.params, needed=needed, eliminates=eliminates)
        self.groups = self.structure.groups
        self._theta = self.layout.coordinates(self.structure.params)
        # Categories have no order, so they take no part in the Gaussian proposal.
        ordered = (
            self._theta if callable(options.proposal) else self._theta[~self.layout.categorical[self._theta]]
        )
        self.index = self.layout.tensor(ordered)
        if options.averages_over_paths:
            self._require_structure()
        self._indices: dict[tuple[str, ...], Tensor] = {}
        self._filtered: dict[int, Latents] = {}
        self.auditor = Auditor(program, model, self.groups)
        obstacle = "the model's own Python code runs at every step." if self.slow_reason else None
        self.engine = Engine(options.jit_compile, self.layout.device, obstacle)
        self.budget = Budget()
        #: A state of the chains, once there is one. Functions are traced at it, and checked against torch.
        self.example = first_state
        #: The work of the moves that have been counted in eager torch.
        self.counted: dict[Hashable, Counted] = {}
        #: Integers that can change only together: across the model, and within the units of each group.
        self.ties: Ties | None = None
        self.unit_ties: dict[int, tuple[Tensor, float]] = {}

    def find_ties(self, state: Tensor) -> None:
        """Finds integers that can change only together, at a `state` of positive density.

        Call it before anything reads `blocks`, since it removes those integers from `index`.
        """
        if self.simulator or self.options.candidates != "auto" or callable(self.options.proposal):
            return
        layout, loose = self.layout, [self._theta]
        for group, latents in enumerate(self.groups):
            if (directions := ties_in_units(latents, state)) is not None:
                self.unit_ties[group] = directions, 1 + float(latents.read(state).abs().mean().sqrt())
            else:
                loose.append(layout.coordinates(latents.names))
        coordinates = np.concatenate(loose)
        self.ties = ties_across(self.model, coordinates[layout.discrete[coordinates]], state)
        if self.ties:
            # A Gaussian proposal that moved them would never be accepted.
            self.index = self.index[~torch.isin(self.index, self.ties.index)]

    @classmethod
    def analyse(
        cls,
        program: Program,
        options: Options,
        given: Mapping[str, Tensor],
        exchange: bool = True,
        reparameterise: bool = False,
    ) -> "Problem":
        """Traces, checks and analyses a program. `given` has unconstrained starting values.

        `exchange` says that the exchange algorithm may be used. With `reparameterise`, a series' running
        state may replace its increments as coordinates.
        """
        return cls.of_model(
            program, options, *checked_model(program, options, given, exchange), reparameterise
        )

    @classmethod
    def of_model(
        cls, program: Program, options: Options, model: Model, state: Tensor, reparameterise: bool
    ) -> "Problem":
        """The rest of `analyse`, from what `checked_model` returns."""
        # The user's own proposal or guide is for the sites as they are written.
        plain = not (options.guide or callable(options.proposal) or model.layout.unnormalized)
        if reparameterise and plain and isinstance(model, RecordedModel):
            model = in_best_form(model, state, options.params or (), options.averages_over_paths)
        return cls(program, options, model, model.inward(state))

    def with_model(self, model: Model) -> "Problem":
        """The same problem, with another form of the model."""
        state = model.inward(self.model.outward(self.first_state))
        return Problem(self.program, self.options, model, state, self.jumping)

    def slowed(self, mismatch: Mismatch) -> "Problem":
        """The same problem on the slow path, which runs the model's own code, after an audit's `mismatch`."""
        return self.with_model(slow_after(mismatch, self.program, self.model, self.first_state))

    @property
    def slow_reason(self) -> str | None:
        """Why the model takes the slow path, or None."""
        return self.model.reason if isinstance(self.model, SlowModel) else None

    def compiled_density(self, states: Tensor) -> Sequence[Tensor]:
        return self.engine.function("each density", lambda: lambda states: [self.model.log_density(states)])(
            states
        )

    def log_densities(self, states: Tensor) -> Tensor:
        """The log-densities of many states, in batches of bounded memory. It charges the budget."""
        work = of_tape(self.model.cost)
        self.budget.charge(microseconds(work, self.engine, len(states)))
        return torch.cat([self.model.log_density(part) for part in states.split(batch_size(work))])

    @contextlib.contextmanager
    def at_work(self, chains: int) -> Iterator[None]:
        """A context for all work on the chains.

        Torch is limited to one thread, unless it runs the user's own code or large eager batches.
        """
        eager = not (self.engine.native or self.engine.undecided)
        keeps = self.slow_reason or self.simulator or (eager and chains * self.model.cost[1] > _WORTH_THREADS)
        with nullcontext() if keeps else torch_on_one_thread(), self.engine.assisting.set():
            yield

    def exploring(self) -> AbstractContextManager:
        """A context for points that chains may never reach, where the model's own code may fail."""
        return self.model.exploring() if isinstance(self.model, SlowModel) else nullcontext()

    @property
    def allows_joint_density_moves(self) -> bool:
        """Whether moves that evaluate the joint density of whole states may be used.

        Not if the user chose the candidates, nor with a running state, whose density is a loop over time.
        """
        return self.options.candidates == "auto" and all(group.kind != "carried" for group in self.groups)

    @functools.cached_property
    def marginal(self) -> MarginalTarget | None:
        """The target for the real coordinates, with a group of discrete latents summed out.

        None on the slow path, or if no coordinate is real.
        """
        if not isinstance(self.model, RecordedModel):
            return None
        with torch.inference_mode(False), torch.no_grad():
            marginal = MarginalTarget(self.model, self.groups)
        if marginal.summed and marginal.summed not in self.groups:
            self.auditor.watch(marginal.summed)
        return marginal if len(marginal.index) else None

    @functools.cached_property
    def relaxed(self) -> RelaxedTarget | None:
        """The target for the real coordinates and the counts together, or None if there is none.

        It has the sites as the user wrote them. Its metric makes a state reparameterisation needless.
        """
        model = self.model.written
        if not isinstance(model, RecordedModel) or (table := blocks_of_counts(model, self.groups)) is None:
            return None
        with torch.inference_mode(False), torch.no_grad():
            return RelaxedTarget(model, table)

    @property
    def learns_from_states(self) -> bool:
        """Whether warm-up may add moves that are fitted to whole states.

        The user must have left the choice of moves open, and the model must be recorded, with a fixed
        dimension and no intractable normalising constant.
        """
        options = self.options
        free = options.method == options.candidates == options.proposal == "auto" and not options.block_size
        return free and not (self.slow_reason or self.simulator or self.jumping)

    @property
    def chooses_sweeps(self) -> bool:
        """Whether warm-up may put several sweeps in a draw."""
        return self.options.chooses_sweeps and self.engine.native

    @functools.cached_property
    def watched(self) -> list[str]:
        """The sites whose mixing matters most: parameters, and real-valued blocks other than the largest."""
        upper = sorted(self.groups, key=lambda latents: latents.group.size)[:-1]
        return self.structure.params + [
            name for each in upper if not each.has_discrete for name in each.names
        ]

    @functools.cached_property
    def differentiable(self) -> bool:
        """Whether torch can differentiate the log-density. It has no derivative for some operations."""
        assert isinstance(self.model, RecordedModel)
        try:
            with differentiating(), Abridged().set():
                states = leaf(self.first_state[None])
                vector_jacobian_product([self.model.total(states)], [states.new_ones(1)], [states])
        except RuntimeError:
            return False
        return True

    def filtered(self, group: int) -> Latents:
        """The block in the form that a particle filter takes.

        A filter draws the sites as the user wrote them, whose distributions it can change, so a state
        reparameterisation is undone where possible.
        """
        latents = self.groups[group]
        if group not in self._filtered:
            self._filtered[group] = latents
            reparameterised = set(self.model.reparameterised)
            if reparameterised & set(latents.names) and not reparameterised & set(self.structure.params):
                with torch.inference_mode(False), torch.no_grad(), contextlib.suppress(Unsupported):
                    if found := Arranger(self.model.written, latents.names).in_time("carried"):
                        self._filtered[group] = Latents(self.model.written, found, self.structure.params)
                        self.auditor.watch(self._filtered[group])
        return self._filtered[group]

    def index_of(self, names: tuple[str, ...]) -> Tensor:
        """The sites' coordinates."""
        if names not in self._indices:
            with torch.inference_mode(False):
                self._indices[names] = self.layout.tensor(self.layout.coordinates(names))
        return self._indices[names]

    def density_of(self, names: tuple[str, ...]) -> tuple[LogDensity, tuple[float, float]]:
        """The log-density, up to terms that depend on none of these sites, and its cost."""
        model = self.model
        if isinstance(model, RecordedModel) and not self.jumping:
            cost = cost_of(model.terms_of(names))
            # The whole density is compiled in any case, so a part must be worth its own code.
            if any(part < _OWN_TERMS * whole for part, whole in zip(cost, model.cost)):
                return lambda states: as_log_density(model.total(states, names)), cost
        return model.log_density, model.cost

    @functools.cached_property
    def blocks(self) -> list[slice]:
        """The parts of the whitened parameter vector that are proposed together."""
        size, options = len(self.index), self.options
        whole = callable(options.proposal) or options.candidates == "prior"
        width = options.block_size or (max(size, 1) if whole else max(_BLOCK, -(-size // _MOST_BLOCKS)))
        ends = np.linspace(0, size, -(-size // width) + 1).round().astype(int).tolist()
        return [slice(start, end) for start, end in zip(ends, ends[1:])]

    @property
    def discrete_parameters(self) -> np.ndarray:
        """The coordinates of the discrete parameters. Empty if the user's own proposal moves them."""
        index = self._theta[self.layout.discrete[self._theta]]
        return index[:0] if callable(self.options.proposal) else index

    @property
    def real(self) -> Tensor:
        """Which of the coordinates in `index` are continuous."""
        return torch.take(self.layout.tensor(~self.layout.discrete), self.index)

    def _require_structure(self) -> None:
        """Raises `ModelError` unless the latents have the structure that MHAAR-RB and MHAAR-S need."""
        model, options, obstacles = self.model, self.options, self.structure.obstacles
        needs = "This kernel needs latents that are independent, or a Markov chain, given the parameters"
        way_out = "Use `MHAARKernel`, which samples any model"
        if isinstance(model, SlowModel):
            raise ModelError(f"{needs}, and cannot tell whether they are: {model.reason}. {way_out}.")
        for latents in self.groups:
            if latents.kind == "carried":
                cause = Arranger(model, latents.names).obstacle()
                raise ModelError(f"{needs}, but {cause}, through deterministic updates. {way_out}.")
        unexplained = [name for name in obstacles if name not in (options.params or ())]
        if unexplained and (options.params is not None or not self.groups):
            cause = obstacles[unexplained[0]]
            raise ModelError(f"{needs}, but {name_some(unexplained)} cannot be: {cause}. {way_out}.")
        if not self.groups:
            raise ModelError(
                f"{needs}, but all of {name_some(self.structure.params)} are parameters. Name only the "
                f"parameters in `params`, or else {way_out[0].lower()}{way_out[1:]}."
            )
        if options.guide or options.candidates == "prior":
            for latents in self.groups:
                obstacle = latents.markov_obstacle(guided=options.guide is not None)
                if obstacle := obstacle or (None if latents.guide_covers else latents.markov_obstacle()):
                    raise ModelError(
                        f"Candidates for {name_some(latents.names)} cannot come from the prior or the guide: "
                        f'{obstacle}. Use `candidates="auto"`.'
                    )
