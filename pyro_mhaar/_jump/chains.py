"""Reversible jump chains on a model of varying size. Those in the same model move as one batch.

Each sweep proposes a jump to a neighbouring model, and then makes the moves within the model.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._audit.auditor import Mismatch, slow_after
from pyro_mhaar._chains.start import repair
from pyro_mhaar._core.acceptance import Info
from pyro_mhaar._diagnostics.mixing import never_moved
from pyro_mhaar._diagnostics.watch import Watch
from pyro_mhaar._engine.engine import torch_on_one_thread
from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._model.density.loading import Model
from pyro_mhaar._model.density.slow import SlowModel
from pyro_mhaar._model.isolation import forked_generator
from pyro_mhaar._model.progress import ADAPTING
from pyro_mhaar._model.sites.columns import chosen_elements, element_names
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._model.sites.layout import Output
from pyro_mhaar._model.sites.survey import Survey
from pyro_mhaar._problem.options import Options
from pyro_mhaar._problem.stored_tuning import stamped, try_to_load

from .link import JumpOptions
from .model_cache import ModelCache
from .multiple_jump import Point
from .padding import padded_derived, padded_outputs, padded_reader, unpadded
from .space import Space

# The most starts to search for, since each runs the model's Python code. Further chains reuse them.
_DISTINCT_STARTS = 32
# The fewest draws before warning that the index never moved. In fewer, that may well be chance.
_ENOUGH_TO_JUDGE = 20
# The most checks of whether the largest index truncates the prior, since each runs the model.
_LIMIT_CHECKS = 50
# The most elements monitored for poor mixing, to bound the cost. Each eligible site gets at least one.
_WATCHED = 256
# The audit's share of the work within models. It trades speed against catching a fault early.
_AUDIT_SHARE = 0.04
# The fewest draws between two audits, so that they seldom interrupt the chains.
_AUDIT_INTERVAL = 64
# The share of warm-up in which fits are updated. The rest adapts step sizes to the last covariance.
_LEARNING_SHARE = 0.85
# The probability of switching between the two pairings of neighbouring models. Alternating carries a chain on
# in one direction until it is rejected, but strict alternation could be periodic.
_ALTERNATION = 0.9


class ChainsInModel(NamedTuple):
    """The chains that are in one model: their numbers, and where they are."""

    chains: Tensor
    point: Point

    def at(self, rows: Tensor) -> "ChainsInModel":
        return ChainsInModel(self.chains[rows], self.point.at(rows))


def _merged(groups: list[ChainsInModel]) -> ChainsInModel:
    if len(groups) == 1:
        return groups[0]
    chains, points = zip(*groups)
    return ChainsInModel(torch.cat(chains), Point(*map(torch.cat, zip(*points))))


class JumpChains:
    """A batch of reversible jump chains. It implements the `Chains` protocol.

    `given` has an entry for each chain: unconstrained starting values for some sites, or for none.
    """

    def __init__(
        self,
        program: Program,
        options: Options,
        own: JumpOptions,
        warmup_steps: int,
        given: Sequence[Mapping[str, Tensor]],
    ) -> None:
        self._options, self._own, self.warmup_steps = options, own, warmup_steps
        self.models = models = ModelCache(program, options, own, warmup_steps)
        self.outputs: Mapping[str, Output] = padded_outputs(models.index)
        self.derived: Mapping[str, Output] = padded_derived(models.index)
        if unknown := [name for name in given[0] if name not in self.outputs]:
            raise ModelError(
                f"`initial_params` names {name_some(unknown)}, which is no latent site of the model."
            )
        models.index.lint.warn(options.init_strategy, self.outputs)
        starts = [models.start(values) for values in given[: None if given[0] else _DISTINCT_STARTS]]
        self.place([starts[chain % len(starts)] for chain in range(len(given))])
        self.slow_reason = next(filter(None, [space.slow_reason for space in models.spaces.values()]), None)
        models.quiet = self.slow_reason is not None
        # A fault in a jump should show before the run does.
        k = starts[0][0]
        for other in (models.index.partner(k, 0), models.index.partner(k, 1)):
            for kind in range(len(own.jumps) if other is not None else 0):
                models.link(k, other or 0, kind)
        self._done, self._parity, self._limit_checks, self._limit_binds = 0, 0, 0, False
        # Only sites that have the same shape in every model can be monitored.
        shapes = {
            name: output.shape
            for name, output in self.outputs.items()
            if name == own.index
            or all(name in each and each[name].shape == output.shape for each in models.index.fields.values())
        }
        chosen = chosen_elements(shapes, {name: name for name in shapes}, _WATCHED)
        firsts = itertools.accumulate((shapes[name].numel() for name in chosen), initial=0)
        columns = [first + int(i) for first, elements in zip(firsts, chosen.values()) for i in elements]
        labels = [label for name in chosen for label in element_names(name, shapes[name], chosen[name])]
        self.watch, self._watched = Watch(labels, len(labels)), self.reader(list(chosen))
        self._columns = torch.tensor(columns, device=self._jumped.device)
        #: The microseconds that the audit may spend.
        self._credit = 0.0

    def place(self, starts: Sequence[tuple[int, Tensor]]) -> None:
        """Put each chain in a model, at a state."""
        self.groups = {}
        for k in sorted({k for k, _ in starts}):
            chains = [chain for chain, start in enumerate(starts) if start[0] == k]
            state = torch.stack([starts[chain][1] for chain in chains])
            self.groups[k] = ChainsInModel(
                torch.tensor(chains, device=state.device), self.models.space(k).point(state)
            )
        self._jumped = torch.zeros(len(starts), dtype=torch.bool, device=state.device)

    def jump(self) -> Info:
        """Make one jump in every chain, and return its `Info` `[chain]`.

        All chains share one random choice of pairing and kind of jump. It depends on no state, so each is
        exact.
        """
        models, arrivals = self.models, defaultdict(list)
        which, turn = torch.rand(2, dtype=torch.float64, device="cpu").tolist()
        self._parity ^= turn < _ALTERNATION
        kind = int(which * len(self._own.jumps))
        accepted = torch.zeros_like(self._jumped)
        log_ratio = torch.full_like(accepted, -torch.inf, dtype=torch.float64)
        for k, group in self.groups.items():
            if (other := models.index.partner(k, self._parity)) is None:
                arrivals[k].append(group)
                continue
            scales = models.scales(max(k, other)) if self._own.annealing_steps else None
            end, info = models.at_work(k, other, kind, len(group.chains)).jump(
                group.point, int(other < k), scales
            )
            accepted[group.chains], log_ratio[group.chains] = info
            leaving, moved = int(info.accepted.sum()), ChainsInModel(group.chains, end)
            if leaving:
                arrivals[other].append(moved if leaving == len(end.state) else moved.at(info.accepted))
            if leaving < len(end.state):
                arrivals[k].append(group.at(~info.accepted) if leaving else group)
        self.groups = {k: _merged(arrivals[k]) for k in sorted(arrivals)}
        return Info(accepted, log_ratio)

    @torch.inference_mode()
    def step(self, most: int = 1) -> Info:
        with torch_on_one_thread():
            return Info(*[part[None] for part in self._draw()])

    def _draw(self) -> Info:
        sweeps = self._options.moves_per_draw
        for number in range(self._done * sweeps, (self._done + 1) * sweeps):
            info = self.jump()
            for k, (chains, point) in self.groups.items():
                if sweeper := self.models.within(k):
                    state = sweeper.sweep(point.state, number)[0]
                    if self.models.adapting and self._done < _LEARNING_SHARE * self.warmup_steps:
                        state = sweeper.learn(state)
                    self.groups[k] = ChainsInModel(
                        chains, Point(state, *sweeper.problem.compiled_density(state))
                    )
            if self._done >= self.warmup_steps:
                self._jumped = self._jumped | info.accepted
                self._watch_limit()
        self._done += 1
        if self._done % _AUDIT_INTERVAL == 0 or self._done == self.warmup_steps:
            self._audit()
        if self._done == self.warmup_steps:
            self.models.settle()
        elif self._done > self.warmup_steps:
            self.watch.add(self._watched().index_select(2, self._columns))
        return info

    def _audit(self) -> None:
        """Check one of the models that have chains, in turn, if the work done so far pays for it."""
        sweepers = [(k, sweeper) for k in self.groups if (sweeper := self.models.within(k))]
        work = sum(sweeper.tuner.sweep_cost(len(self.groups[k].chains)) for k, sweeper in sweepers)
        self._credit += _AUDIT_SHARE * _AUDIT_INTERVAL * work
        if not sweepers or self._credit < 0:
            return
        k, sweeper = sweepers[self._done // _AUDIT_INTERVAL % len(sweepers)]
        (chains, point), space, auditor = self.groups[k], self.models.space(k), sweeper.problem.auditor
        self._credit -= auditor.cost
        try:
            auditor.visited(point.state[0], point.state[-1], seed=self._done)
        except Mismatch as mismatch:
            if self._done > self.warmup_steps:
                raise mismatch.after_warm_up() from None
            with forked_generator():
                self.models.slow_down(k, slow_after(mismatch, space.program, space.model, space.examples[0]))
                problem = self.models.untuned(k).problem
                state = torch.stack([repair(problem, row.clone(), {}) for row in point.state])
            self.groups[k] = ChainsInModel(chains, space.point(state))
        else:
            sweeper.audit_native_code(
                point.state[0], self._done, self._done > self.warmup_steps, len(point.state)
            )

    def _watch_limit(self) -> None:
        """Note whether a chain is at the largest index while the prior would allow a larger one."""
        index = self.models.index
        if index.values[-1] in self.groups and not self._limit_binds and self._limit_checks < _LIMIT_CHECKS:
            space = self.models.space(index.values[-1])
            packed = space.leave(self.groups[space.k].point.state[:1])[0, :-1]
            self._limit_binds = index.goes_further(space.packing.unpack(packed))
            self._limit_checks += 1

    def reader(self, names: list[str]) -> Callable[[], Tensor]:
        # By model and not by index, since the audit may replace one.
        readers: dict[Model, Callable[[Tensor], Tensor]] = {}

        def rows_of(space: Space, state: Tensor) -> Tensor:
            if space.model not in readers:
                readers[space.model] = padded_reader(space, {**self.outputs, **self.derived}, names)
            return readers[space.model](state)

        def read() -> Tensor:
            rows = torch.cat(
                [rows_of(self.models.space(k), group.point.state) for k, group in self.groups.items()]
            )
            if len(rows) == 1:
                return rows[None]
            return rows[torch.cat([group.chains for group in self.groups.values()]).argsort()][None]

        return read

    def lazy_reader(self, names: list[str]) -> Callable[[], Callable[[slice], Tensor]]:
        read = self.reader(names)
        return lambda: read().__getitem__

    def keep(self, names: list[str]) -> None:
        """A jump reads every site."""

    def restart(self, values: Mapping[str, Tensor], unused: int = 0) -> None:
        index = self.models.index
        space = self.models.space(index.checked(int(values[index.name])))
        own, state = unpadded(space, values), space.examples[0]
        if space.layout.sites:
            state = Survey(space.layout, lambda site: own.get(site["name"])).run(space.program)[1]
        if not space.log_density(state[None]).isfinite():
            raise ModelError(
                f"The values given for {space.label} are padding, or have no density. Correct them."
            )
        self.place([(space.k, space.jittered(state))])

    def step_size(self) -> float:
        sweeper = self.models.within(next(iter(self.groups)))
        return sweeper.step_size() if sweeper else 0.0

    def stage(self) -> str | None:
        return ADAPTING if self._done < self.warmup_steps else None

    def can_diverge(self) -> bool:
        return False

    def concerns(self) -> list[str]:
        index, found = self.models.index, []
        if self._limit_binds:
            found.append(
                f"The index '{index.name}' reached its limit of {index.values[-1]}, so the draws are from a "
                "posterior that is cut off there. Raise `max_index`."
            )
        monitored = self._done - self.warmup_steps >= _ENOUGH_TO_JUDGE and len(index.values) > 1
        if monitored and (stuck := int((~self._jumped).sum())):
            found.append(
                f"The index '{index.name}' never moved after warm-up in {stuck} of {len(self._jumped)} "
                "chains. Unless the data leave only one model, run for longer, raise `num_particles`, or "
                "write a `Jump`."
            )
        stuck_sites = [name.partition("[")[0] for name in self.watch.stuck() if name != index.name]
        return found + never_moved(list(dict.fromkeys(stuck_sites)))

    def explain(self) -> str:
        models, index, steps = self.models, self.models.index, self._own.annealing_steps
        lines = [
            f"index '{index.name}': {index.values[0]} to {index.values[-1]}; draws are padded to the largest"
        ]
        for (k, _), link in sorted(models.links.items()):
            notes = [link.summary, f"N={link.count}"] + [f"{steps} annealing steps"] * bool(steps)
            notes += [f"slow: {link.slow_reason}"] * bool(link.slow_reason) + ["native"] * link.engine.native
            lines.append(f"up from {index.name}={k}: {', '.join(notes)}")
        for k, space in sorted(models.spaces.items()):
            sweeper = models.sweepers.get(k)
            tuned = sweeper and sweeper.tuner.fitted
            notes = [f"{space.layout.size - 1} coordinates", "fitted in warm-up" if tuned else "not fitted"]
            groups = sweeper.problem.groups if sweeper else []
            notes += [f"averaged over {name_some(latents.names)}" for latents in groups]
            notes += [f"slow: {space.slow_reason}"] * bool(space.slow_reason)
            notes += ["native"] * bool(sweeper and sweeper.problem.engine.native)
            lines.append(f"within {space.label}: {', '.join(notes)}")
        return "\n".join(lines)

    def state_dict(self) -> dict[str, Any]:
        models = self.models
        position = {
            "counts": [self._done, self._parity, self._limit_checks, self._limit_binds],
            "jumped": self._jumped,
            "slow": [[k, space.slow_reason] for k, space in models.spaces.items() if space.slow_reason],
            "groups": [[k, chains, *point] for k, (chains, point) in self.groups.items()],
        }
        tuning = {
            "watch": self.watch.state_dict(),
            "credit": self._credit,
            "moves": [[k, sweeper.state_dict()] for k, sweeper in models.sweepers.items()],
            "links": [[*key, worked] for key, worked in models.worked.items()],
        }
        return {"position": position, "tuning": stamped(tuning)}

    @torch.inference_mode()
    def load_state_dict(self, saved: Mapping[str, Any]) -> bool:
        models, position = self.models, saved["position"]
        for k, reason in position["slow"]:
            if not (space := models.space(k)).slow_reason:
                models.slow_down(k, SlowModel(space.program, space.layout, reason))

        def load(tuning: Mapping[str, Any]) -> None:
            self._credit, models.worked = (
                tuning["credit"],
                {(k, kind): work for k, kind, work in tuning["links"]},
            )
            self.watch.load_state_dict(tuning["watch"])
            models.sweepers = {k: models.untuned(k) for k, _ in tuning["moves"]}
            for k, own in tuning["moves"]:
                models.sweepers[k].load_state_dict(own)

        tuned = try_to_load(saved["tuning"], load)
        self._go_to(position, revalue=not tuned)
        models.adapting = self._options.adapt and self._done < self.warmup_steps
        return tuned

    def _go_to(self, position: Mapping[str, Any], revalue: bool) -> None:
        """Put the chains at a stored position.

        With `revalue`, states are repaired and their densities recomputed, as an earlier release may have
        wrongly found a positive one.
        """
        self._done, self._parity, self._limit_checks, self._limit_binds = position["counts"]
        self._jumped, self.groups = position["jumped"], {}
        for k, chains, state, density in position["groups"]:
            space = self.models.space(k)
            if revalue and space.layout.sites:
                with forked_generator():
                    problem = self.models.untuned(k).problem
                    state = torch.stack([repair(problem, row.clone(), {}) for row in state])
            self.groups[k] = ChainsInModel(chains, space.point(state) if revalue else Point(state, density))

    def warm_up_unseen(self, position: Mapping[str, Any], steps: int) -> None:
        models = self.models
        models.sweepers, models.worked, models.adapting = {}, {}, steps > 0
        self._done, self._credit = 0, 0.0
        self.watch.load_state_dict(None)
        for _ in range(steps):
            self.step()
        with torch.inference_mode():
            self._go_to(position, revalue=True)
