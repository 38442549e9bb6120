"""Writes a trace, and the traces that it calls, as one CUDA module.

In the code, `s` is a chain's scratch space and `k` the constants that all chains share. A barrier follows
each task, since a thread reads what others have written. The source holds numbers, and no names or text of
the user's.
"""

import contextlib
import importlib.resources
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch

from pyro_mhaar._engine.native.blocks import Loop, ProgramCall
from pyro_mhaar._engine.native.fusion import Task, TaskSchedule
from pyro_mhaar._engine.native.nodes import FLOAT, Array, Piece
from pyro_mhaar._engine.native.placement import Placement, rounded_up
from pyro_mhaar._engine.native.trace import Trace
from pyro_mhaar._engine.native.views import packed

from .kernels import WarpKernel, total
from .loops import WARP, Loops, Place

#: The routines that draw random numbers. The entry `variates` takes one by its place in this list.
DISTRIBUTIONS = ["uniform", "poisson", "binomial", "standard_gamma"]
#: The warps that a multiprocessor should hold at once. More would leave each too few registers.
RESIDENT = 16
# The most lines in one function. The compiler's time grows faster than a function's length.
_MOST_LINES = 200
# The words in the 32 bytes that a GPU reads from memory at a time. Arrays begin at a multiple of it.
_SECTOR = 4
# What comes before the name of a function that the host launches.
_ENTRY = f'extern "C" __global__ void __launch_bounds__({WARP}, {RESIDENT})'
# What follows each task.
_BARRIER = "SYNC();"
# The parameters of each generated function.
_PARAMETERS = "(Word *s, const Word *k, const Key key)"


def runtime() -> str:
    """The text that comes before the generated code."""
    folder = importlib.resources.files("pyro_mhaar._engine.native").joinpath("c")
    names = ["warp.cu", "scalars.c", "matrices.c", "bands.c", "warp_routines.cu"]
    return "\n".join(folder.joinpath(name).read_text(encoding="utf-8") for name in names)


def _copied(
    sizes: Sequence[int], to: Place, out: Sequence[int], source: Place, into: Sequence[int]
) -> list[str]:
    """The lines of a copy, whose target has the strides `out` and whose source has the strides `into`."""
    axes = sorted(zip(sizes, out, into), key=lambda axis: -abs(axis[1]))
    loops = Loops([size for size, _, _ in axes])
    target, origin = (loops.at([axis[side] for axis in axes]) for side in (1, 2))
    return loops.around([f"{to.word(target)} = {source.word(origin)};"])


class _Unit(NamedTuple):
    """The code of one trace: its function, its ports' places, and the words that it and its callees need."""

    name: str
    ports: list[Place]
    scratch_size: int


class _Writer(Placement):
    """Writes the lines of one schedule. `placed` has the places of the precomputed nodes."""

    def __init__(self, module: "Module", name: str, placed: Mapping[Array, Place]) -> None:
        super().__init__()
        self._module, self._name, self._placed = module, name, placed
        self.lines: list[str] = []
        #: The most scratch space that a callee needs. It lies after this one's own.
        self.beyond = 0

    def _pool(self, node: Array) -> tuple[None, int]:
        return None, rounded_up(node.size, _SECTOR)

    def place(self, node: Array, offset: int = 0) -> Place:
        if node in self.offsets:
            return Place("s", self.offsets[node] + offset)
        pointer, start = self._placed.get(node) or self._module.constant(node)
        return Place(pointer, start + offset)

    def _emit_tasks(self, tasks: Iterator[Task], schedule: TaskSchedule) -> None:
        outside, self.lines = self.lines, []
        for task in tasks:
            if len(self.lines) > _MOST_LINES:
                outside.append(f"{self._module.function(self.lines)}(s, k, key);")
                self.lines = []
            self._task(task, schedule)
        self.lines = outside + self.lines

    def _task(self, task: Task, schedule: TaskSchedule) -> None:
        node = task.nodes[0]
        if task.is_kernel:
            self.lines += [*WarpKernel(task, schedule.stored, self.place).lines, _BARRIER]
        elif node.op == "assemble":
            for piece in node.detail:
                self._copy(piece, node)
        elif node.op == "routine":
            places = [self.place(node), *[self.place(*operand[:2]) for operand in node.operands]]
            self.lines += [*self._routine(node.detail[0], places, node.detail[1]), _BARRIER]
        elif node.op == "loop":
            self._loop(node.detail)
        elif node.op == "call":
            self._call(node.detail)
        else:
            assert node.op == "result", "a call into torch cannot run on the device"

    def _routine(self, name: str, places: list[Place], numbers: Sequence[int]) -> list[str]:
        if name.startswith("all_"):
            result, source = [place.word("i") for place in places]
            return Loops(numbers).around([f"{result}.f = s_{name.removeprefix('all_')}({source}.f);"])
        if name in ("dot_rows", "add_rows"):
            along, across = ((0, 1), (1, 0)) if name == "dot_rows" else ((1, 0), (0, 1))
            loops, (to, matrix, vector) = Loops(numbers, list(map(bool, along))), places
            term = f"{matrix.word(loops.at(packed(numbers)))}.f * {vector.word(loops.at(along))}.f"
            return loops.around([], [total("sum", FLOAT, term, to.word(loops.at(across)))])
        if name == "note":
            (to, levels, weights), (size, choice, noted, _, *axes) = places, numbers
            entry = _copied(axes[::3], Place("entry", 0), axes[1::3], weights, axes[2::3])
            passed = _copied([size], to, [1], levels, [1])
            return [*passed, f"if (Word *entry = noted(key, {choice}, {noted})) {{", *entry, "}"]
        if name in DISTRIBUTIONS:
            self._module.distributions.add(name)
            arguments = [f"derived(key, {numbers[1]})", numbers[0], *places]
            return [f"{name}({', '.join(map(str, arguments))});"]
        return [f"warp::{name}({', '.join(map(str, [*places, *numbers]))});"]

    def _copy(self, piece: Piece, to: Array, moves: tuple[int, int] = (0, 0)) -> None:
        ends = self.place(to, piece.offset), self.place(*piece.source[:2])
        target, source = [
            place._replace(pointer=f"({place.pointer} + step * {move})") if move else place
            for place, move in zip(ends, moves)
        ]
        if not piece.places:
            self.lines += [
                *_copied(piece.sizes, target, piece.strides, source, piece.source.strides),
                _BARRIER,
            ]
            return
        loops, (stride, last, adds) = Loops(piece.sizes), piece.scatter
        index = self.place(*piece.places[:2]).word(loops.at(piece.places.strides))
        how = ("add_doubles" if to.kind == FLOAT else "add_integers") if adds else "overwrite"
        self.lines += [
            f"ROLLED for (unsigned first = 0; first < {loops.kept}; first += {WARP}) {{",
            f"const bool busy = first + LANE < {loops.kept};",
            "const unsigned i = busy ? first + LANE : 0;",
            f"const int at = {loops.at(piece.strides)} + {stride} * clipped({index}.i, {last});",
            f"scatter<{how}>({target}, at, {source.word(loops.at(piece.source.strides))}, busy);",
            "}",
        ]

    @contextlib.contextmanager
    def _repeating(self, loop: Loop) -> Iterator[None]:
        limit = f"{self.place(*loop.limit[:2]).word()}.i" if loop.limit else loop.steps
        conditional = loop.limit and loop.limit.node in loop.results
        steps = loop.steps if conditional else f"ilesser({limit}, {loop.steps})"
        self.lines += ["{", f"const i64 steps = {steps};", _BARRIER]
        if loop.serial >= 0:
            self.lines.append(f"const Key outer = derived(key, {loop.serial});")
        self.lines.append("ROLLED for (int step = 0; step < steps; step++) {")
        if conditional:  # every thread must have read the mask before any writes to its place
            self.lines += [f"const bool going = {limit};", _BARRIER, "if (!going) break;"]
        if loop.serial >= 0:
            self.lines.append("const Key key = derived(outer, step);")
        yield
        self.lines += ["}", "}"]

    def _call(self, call: ProgramCall) -> None:
        program: Any = call.program  # a `Trace`, like the caller
        unit, start = self._module.unit(program), f"(s + {self._name}_size)"
        self.beyond = max(self.beyond, unit.scratch_size)
        ports = [port._replace(pointer=start) if port.pointer == "s" else port for port in unit.ports]
        for piece, port in zip(call.inputs, ports):
            source = self.place(*piece.source[:2])
            self.lines += _copied(piece.sizes, port, piece.strides, source, piece.source.strides)
        self.lines.append(_BARRIER)
        if call.serial is None:
            self._module.memory_size = max(self._module.memory_size, call.memory_size)
            # Its one result may be a constant, which must not be written to.
            (size, results), result = program.sizes, self.place(call.results[0])
            known = f"{unit.name}_number, {ports[0]}, {size}, {result}, {results}"
            self.lines += [f"if (!recall({known})) {{", f"{unit.name}({start}, k, key);"]
            self.lines += [f"remember({known}, {ports[1]}, {int(call.keeps_latest)});", "}"]
            return
        self.lines.append(f"{unit.name}({start}, k, derived(derived(key, {call.serial}), 0));")
        for node, port in zip(call.results, ports[len(call.inputs) :]):
            self.lines += _copied([node.size], self.place(node), [1], port, [1])
        self.lines.append(_BARRIER)


class Module:
    """The CUDA `source` of a trace, and the layout of its memory in words.

    `constants` has the offset in `k` of each constant and held node, and the nodes that are computed from
    those follow them. The entry `prepare` computes these, and `run` runs the chains.
    """

    def __init__(self, trace: Trace) -> None:
        self.constants: dict[Array, int] = {}
        self.distributions: set[str] = set()
        self.units: dict[Trace, _Unit] = {}
        #: The words of the constant and held nodes, and of those that are computed from them.
        self.given_size = self.prepared_size = 0
        #: The words in which a chain memoises the results of calls. They come before its `s`.
        self.memory_size = 0
        self._functions: list[str] = []
        self._numbers: dict[str, int] = {}
        self._preparation: list[str] = []
        unit = self.unit(trace)
        self.memory_size = rounded_up(self.memory_size, _SECTOR)
        #: The words that each running chain needs.
        self.scratch_size = self.memory_size + unit.scratch_size
        numbers = self._numbers | {"prepared": self.given_size}
        self.source = "\n".join(
            [
                runtime(),
                *[f"constexpr int {name} = {value};" for name, value in numbers.items()],
                *self._functions,
                *self._run(trace, unit),
                *self._other_entries(),
            ]
        )

    def constant(self, node: Array) -> Place:
        if node not in self.constants:
            self.constants[node] = self.given_size
            self.given_size += -(-node.size // _SECTOR) * _SECTOR
        return Place("k", self.constants[node])

    def function(self, lines: Sequence[str]) -> str:
        """Define a function with this body, and return its name."""
        name = f"part{len(self._functions)}"
        self._functions.append("\n".join([f"APART void {name}{_PARAMETERS} {{", *lines, "}"]))
        return name

    def unit(self, trace: Trace) -> _Unit:
        """The code of a trace, which is written once however often it is called."""
        if trace in self.units:
            return self.units[trace]
        assert trace.schedules
        fixed, main, inputs, outputs = trace.schedules
        early, start = _Writer(self, "", {}), self.prepared_size
        made = early.add(fixed, main.outer)
        self.prepared_size += early.size
        self._preparation.append(f"{self.function(early.lines)}(k + prepared + {start}, k, Key());")

        name = f"unit{len(self._preparation)}"
        self._numbers[f"{name}_number"] = len(self._preparation)
        writer = _Writer(
            self, name, {node: Place("(k + prepared)", start + early.offsets[node]) for node in made}
        )
        for node in inputs:
            writer.allocate(node)
        writer.add(main, [view.node for view in outputs])
        self._numbers[f"{name}_size"] = writer.size
        self._functions.append(f"#define {name} {self.function(writer.lines)}")
        ports = [*map(writer.place, inputs), *[writer.place(view.node, view.offset) for view in outputs]]
        self.units[trace] = _Unit(name, ports, writer.size + writer.beyond)
        return self.units[trace]

    def _run(self, trace: Trace, unit: _Unit) -> list[str]:
        """The entry that runs each chain for its steps, as `run` in `c/routines.c` does."""
        count, taken, given, carried = len(trace.sizes) - len(trace.results), [], [], []
        for number, (port, size, form) in enumerate(zip(unit.ports, trace.sizes, trace.forms)):
            array = f"({'bool' if form.dtype == torch.bool else 'Word'} *)job.arrays[{number}].start"
            if number < count:
                taken.append(f"transfer({port}, {array} + row * job.arrays[{number}].stride, {size});")
                continue
            given.append(f"transfer({array} + (step * job.rows + row) * {size}, {port}, {size});")
            if number < 2 * count and size == trace.sizes[number - count]:
                next_input = unit.ports[number - count]
                carried.append(f"if (job.carried > {number - count}) transfer({next_input}, {port}, {size});")
        return [
            f"{_ENTRY} run(Job<{len(trace.sizes)}> job) {{",
            "const Word *k = job.constants;",
            f"Word *memory = job.scratch + (i64)blockIdx.x * {self.scratch_size};",
            f"Word *s = memory + {self.memory_size};",
            "begin(memory, job.notebook, job.notebook_size);",
            "for (i64 row = blockIdx.x; row < job.rows; row += gridDim.x) {",
            *taken,
            _BARRIER,
            "for (i64 step = 0; step < job.steps; step++) {",
            f"{unit.name}(s, k, derived(derived(Key{{job.seed, 0}}, row), job.first + step));",
            *given,
            *carried,
            _BARRIER,
            "}}}",
        ]

    def _other_entries(self) -> list[str]:
        """`prepare`, and `variates`, which gives a replay the random numbers of one stream."""
        draws = [
            f"if (asked.distribution == {number}) {name}(derived(asked.key, asked.serial), asked.size, "
            + ", ".join(f"asked.arrays[{i}]" for i in range({"uniform": 1, "binomial": 3}.get(name, 2)))
            + ");"
            for number, name in enumerate(DISTRIBUTIONS)
            if name in self.distributions
        ]
        return [
            f"{_ENTRY} prepare(Word *k) {{",
            "fill_tables();",
            *self._preparation,
            "}",
            f"{_ENTRY} variates(Request asked) {{",
            *draws,
            "}\n",
        ]
