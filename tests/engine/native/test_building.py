"""The compiler and the cache."""

import _thread
import ctypes
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
from natively import on_the_cpu
from runs import conjugate, sample

from pyro_mhaar import MHAARKernel
from pyro_mhaar._engine.native import background, cache, toolchain
from pyro_mhaar._engine.native import library as building
from pyro_mhaar._engine.native.library import Library, library
from pyro_mhaar._engine.native.toolchain import NoCompiler, compilers

pytestmark = on_the_cpu
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files and processes")
SCRIPT = """
import sys, pyro, torch
from pyro_mhaar import MHAARKernel
from pyro_mhaar._engine.native import toolchain
if "hidden" in sys.argv:
    sys.modules["ziglang"] = None

def model():
    rate = pyro.sample("rate", pyro.distributions.Gamma(2.0, 1.0))
    pyro.sample("count", pyro.distributions.Poisson(rate), obs=torch.tensor(3.0))

for _ in range(2):
    pyro.set_rng_seed(0)
    mcmc = pyro.infer.MCMC(MHAARKernel(model, jit_compile=True), 30, 30, disable_progbar=True)
    mcmc.run()
print(mcmc.kernel.explain().splitlines()[-1], mcmc.get_samples()["rate"].sum().item())
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("PYRO_MHAAR_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


class Builder:
    def __init__(self):
        self.compiler, self.builds = next(compilers()), 0

    def load(self, number):
        source = building._text("vector.h") + f"EXPORT int answer(void) {{ return {number}; }}"

        def build(folder):
            self.builds += 1
            return self.compiler.build(source, [], folder)

        return cache.load(self.compiler.recipe(source, []), build).answer()


def test_a_library_is_built_once_for_each_source_compiler_and_processor(home):
    builder = Builder()
    assert [builder.load(number) for number in (1, 2, 1)] == [1, 2, 1] and builder.builds == 2
    assert "__VERSION__" in builder.compiler.macros
    builder.compiler = builder.compiler._replace(macros=builder.compiler.macros + "#define __OTHER__ 1")
    assert builder.load(1) == 1 and builder.builds == 3
    assert len(list(home.iterdir())) == 3 and (sys.platform == "win32" or not home.stat().st_mode & 0o077)


@posix_only
@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:2000], lambda data: data[:-1] + b"x"]
)
def test_a_damaged_file_is_built_again(home, damage):
    builder = Builder()
    builder.load(1)
    (path,) = home.iterdir()
    data = path.read_bytes()
    path.unlink()  # this process has it mapped
    path.write_bytes(damage(data))
    assert [builder.load(1), builder.load(1), builder.builds] == [1, 1, 2]


@posix_only
def test_a_folder_that_others_can_write_to_is_not_used(home):
    builder = Builder()
    builder.load(1)
    home.chmod(0o777)
    assert [builder.load(1), builder.load(2), builder.builds, len(list(home.iterdir()))] == [1, 2, 3, 1]


def test_a_folder_that_cannot_be_made_or_written_is_done_without(home, monkeypatch):
    home.write_text("a file")
    assert Builder().load(1) == 1
    home.unlink()
    builder, make = Builder(), os.mkdir
    builder.load(2)

    def read_only(path, *args, **kwargs):
        if Path(path).parent == home:
            raise OSError(30, "Read-only file system")
        make(path, *args, **kwargs)

    monkeypatch.setattr(os, "mkdir", read_only)
    assert [builder.load(2), builder.load(3), builder.builds, len(list(home.iterdir()))] == [2, 3, 2, 1]


@posix_only
def test_the_least_recently_used_go_first(home, monkeypatch):
    builder = Builder()
    builder.load(0)
    monkeypatch.setattr(cache, "_MOST_BYTES", 2.5 * next(home.iterdir()).stat().st_size)
    (home / "notes.txt").write_text("the user's")
    for number in range(1, 7):
        builder.load(number)
        builder.load(0)
    assert builder.builds == 7 and len(list(home.glob("*.so"))) == 3 and (home / "notes.txt").exists()


def test_a_library_that_cannot_be_moved_into_the_cache_is_not_built_twice(home, monkeypatch):
    def in_use(*_):
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(Path, "replace", in_use)
    builder = Builder()
    assert [builder.load(1), builder.builds] == [1, 1]


def test_windows_clears_the_builds_that_earlier_runs_could_not_delete(tmp_path, monkeypatch):
    builder = Builder()
    for name, age in ("mhaar-build-old", 2 * cache._ABANDONED), ("mhaar-build-new", 0), ("other", 10**6):
        (tmp_path / name).mkdir()
        os.utime(tmp_path / name, (time.time() - age,) * 2)
    monkeypatch.setattr(cache, "folder", lambda: None)
    monkeypatch.setattr(cache, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert builder.load(1) == 1
    assert [(tmp_path / name).exists() for name in ("mhaar-build-old", "mhaar-build-new", "other")] == [
        0,
        1,
        1,
    ]


def test_a_source_that_does_not_compile_says_why(home):
    with pytest.raises(NoCompiler, match="(?s)failed.*error"):
        Builder().load("oh no")
    assert not list(home.iterdir())


def run_script(*args, **variables):
    command = [sys.executable, "-c", SCRIPT, *args]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, check=True)


@pytest.mark.slow
def test_processes_that_race_and_one_that_comes_later_draw_the_same(home):
    with ThreadPoolExecutor() as pool:
        racing = [run.stdout for run in pool.map(lambda _: run_script(), range(2))]
    files = {path: path.stat().st_ino for path in home.iterdir()}
    assert racing == [run_script().stdout] * 2 and "native code" in racing[0]
    assert files == {path: path.stat().st_ino for path in home.iterdir()}


def test_without_a_compiler_it_says_once_how_to_get_one(tmp_path):
    run = run_script("hidden", PATH=str(tmp_path), CC="", PYTHONWARNINGS="always")
    assert "eager torch: no C compiler" in run.stdout and run.stderr.count("pip install ziglang") == 1


@pytest.mark.slow
def test_ziglang_serves_as_the_compiler(home, tmp_path):
    pytest.importorskip("ziglang")
    assert "native code" in run_script(PATH=str(tmp_path), CC="").stdout


@pytest.mark.filterwarnings("ignore::pyro_mhaar.SlowPathWarning")
@pytest.mark.parametrize("fault", ["no compiler", "compiler removed"])
def test_the_next_fit_tries_a_failed_build_again(fault, home, monkeypatch):
    def engine_used():
        kernel = MHAARKernel(conjugate, jit_compile=True)
        sample(kernel, 2, 2)
        return kernel.explain().splitlines()[-1]

    library.cache_clear()
    if fault == "no compiler":
        with monkeypatch.context() as patch:
            patch.setattr(toolchain, "_commands", list)
            assert "no C compiler" in engine_used()
    else:
        library()._compiler = library()._compiler._replace(command=[str(home / "removed")])
        assert "did not run" in engine_used()
    assert engine_used() == "The moves run as native code."


@pytest.fixture
def cores(monkeypatch):
    """Sets the number of cores, at first to two, in a process that has no library yet."""

    def allow(count):
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(count), raising=False)

    allow(2)
    library.cache_clear()
    yield allow
    building.stop_building()
    library.cache_clear()


@pytest.fixture
def builders(monkeypatch):
    """The thread of each run of the compiler."""
    threads, build = [], toolchain.Compiler.build

    def watched(*args):
        threads.append(threading.current_thread())
        return build(*args)

    monkeypatch.setattr(toolchain.Compiler, "build", watched)
    return threads


@pytest.fixture
def hung(cores, home, tmp_path, monkeypatch):
    """The process number of a compiler that `start_building` has started, and that hangs."""
    os.mkfifo(pipe := tmp_path / "started")
    compiler = toolchain.Compiler(["sh", "-c", 'echo $$ > "$0"; exec sleep 120', str(pipe)], "")
    monkeypatch.setattr(building, "compilers", lambda: [compiler])
    building.start_building()
    return int(pipe.read_text())


@pytest.mark.parametrize("count", [1, 2])
def test_the_runtime_is_built_once_and_ahead_only_with_a_second_core(count, cores, home, builders):
    cores(count)
    building.start_building()
    building.start_building()
    assert isinstance(library(), Library)
    assert [thread is threading.current_thread() for thread in builders] == [count == 1]


@pytest.mark.parametrize("count", [1, 2])
def test_many_kernels_are_shared_between_cores_and_found_again(count, cores, builders, monkeypatch):
    monkeypatch.setattr(building, "_WORTH_SHARING", 1)
    cores(count)
    kernels = [f"*(i64 *)a = {count}{i};" for i in range(3)]
    first, second = Library(next(compilers())), Library(next(compilers()))
    builders.clear()
    for each in (first, second):
        each.load(kernels)
        assert len(builders) == len(set(builders)) == count
    for i, kernel in enumerate(kernels):
        word = ctypes.c_int64()
        ctypes.CFUNCTYPE(None, ctypes.c_void_p)(second.addresses[kernel])(ctypes.byref(word))
        assert word.value == 10 * count + i


def test_rare_routines_and_maths_functions_take_one_run_of_the_compiler(cores, builders):
    found, kernel = library(), "*(double *)a = M.cosh(ALLF(0.0))[0];"
    builders.clear()
    found.load(["cumprod", "icumsum", kernel])
    assert len(builders) == 2
    number = ctypes.c_double()
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(found.addresses[kernel])(ctypes.byref(number))
    assert number.value == 1


@pytest.mark.parametrize("kernels", [["no good;", "return;"], ["return;", "so bad;"]])
def test_a_failure_of_either_part_is_a_failed_build(kernels, cores, monkeypatch):
    monkeypatch.setattr(building, "_WORTH_SHARING", 1)
    with pytest.raises(NoCompiler, match="failed"):
        library().load(kernels)
    assert library().failed


@pytest.mark.parametrize("waited", [False, True])
def test_a_failure_in_the_background_is_tried_again(waited, cores, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(toolchain, "_commands", list)
        building.start_building()
        building._started[os.getpid()].ended.wait()
    assert not waited or "no C compiler" in library()
    building.forget_failure()
    assert isinstance(library(), Library)


@posix_only
@pytest.mark.parametrize("ending", ["interrupt", "stop"])
def test_a_compiler_in_the_background_is_killed(ending, hung, home):
    if ending == "stop":
        building.stop_building()
    else:
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.2, signal.pthread_kill, [threading.get_ident(), signal.SIGINT]).start()
            library()
    with pytest.raises(ProcessLookupError):
        os.kill(hung, 0)
    assert not list(home.iterdir())


@posix_only
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_neither_waits_for_its_parents_build_nor_stops_it(hung):
    if not (child := os.fork()):
        try:
            building.compilers = lambda: [toolchain.Compiler(["false"], "")]
            building.start_building()
            os._exit("`false` failed" not in library())
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
    os.kill(hung, 0)


def test_a_wait_for_a_build_is_broken_off_though_no_signal_wakes_it():
    """So it is on Windows, where Ctrl-C only sets a flag."""
    finished = threading.Event()

    def work():
        for _ in range(1000):
            background.stop_if_cancelled()
            time.sleep(0.01)
        finished.set()

    with pytest.raises(KeyboardInterrupt):
        threading.Timer(0.2, _thread.interrupt_main).start()
        background.Background(work).result()
    assert not finished.is_set()


@pytest.mark.parametrize("name, seconds, lines", [("zig", 0.5, 1), ("zig", 0, 0), ("gcc", 0.5, 0)])
def test_only_a_slow_build_by_zig_is_announced(name, seconds, lines, monkeypatch, capsys):
    monkeypatch.setattr(building, "_ZIG_IS_SLOW", 0.2)
    monkeypatch.setattr(building, "compilers", lambda: [toolchain.Compiler([name, "cc"], "")])
    monkeypatch.setattr(building, "Library", lambda _: time.sleep(seconds))
    building._first_that_works()
    time.sleep(0.5 - seconds)
    assert capsys.readouterr().err.count("first time only") == lines


def test_work_is_done_on_the_spot_if_no_thread_can_start(cores, monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert background.results([lambda: 1, lambda: 2]) == [1, 2]
