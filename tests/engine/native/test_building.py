"""The compiler and the cache."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from natively import on_the_cpu
from runs import conjugate, sample

from pyro_mhaar import MHAARKernel
from pyro_mhaar._engine.native import cache, toolchain
from pyro_mhaar._engine.native.library import library
from pyro_mhaar._engine.native.toolchain import NoCompiler, compilers

pytestmark = on_the_cpu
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
        source = f'__attribute__((visibility("default"))) int answer(void) {{ return {number}; }}'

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
    assert len(list(home.iterdir())) == 3 and not home.stat().st_mode & 0o077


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


def test_the_least_recently_used_go_first(home, monkeypatch):
    builder = Builder()
    builder.load(0)
    monkeypatch.setattr(cache, "_MOST_BYTES", 2.5 * next(home.iterdir()).stat().st_size)
    (home / "notes.txt").write_text("the user's")
    for number in range(1, 7):
        builder.load(number)
        builder.load(0)
    assert builder.builds == 7 and len(list(home.glob("*.so"))) == 3 and (home / "notes.txt").exists()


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
