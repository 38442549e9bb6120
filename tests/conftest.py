import collections
import gc
import os
import signal
import tempfile

import pyro
import pytest
import torch
from hypothesis import settings

from pyro_mhaar._model.devices import set_default_device

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
# The tensors are small, and the suite runs in several processes.
torch.set_num_threads(1)
# A shell's background job inherits an ignored Ctrl-C, and some tests send one.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Compiled code is shared by the processes of one session, and kept out of the user's own cache.
if "PYRO_MHAAR_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="pyro-mhaar-tests-", ignore_cleanup_errors=True)
    os.environ["PYRO_MHAAR_CACHE"] = _cache.name


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of the cases of a test marked `quick_one_in(n)`, all but every n-th count as slow."""
    seen = collections.Counter()
    for item in items:
        if (mark := item.get_closest_marker("quick_one_in")) and not item.get_closest_marker("slow"):
            if seen[item.function] % mark.args[0]:
                item.add_marker(pytest.mark.slow)
            seen[item.function] += 1


def pytest_collection_finish():
    gc.freeze()  # or every full collection would walk all of torch, SciPy and the tests


@pytest.fixture(autouse=True)
def seeded(request):
    """Every test is seeded, in float64, and on CUDA wherever there is one, unless it is marked otherwise."""
    pyro.set_rng_seed(0)
    pyro.clear_param_store()
    torch.set_default_dtype(torch.float64)
    if torch.cuda.is_available() and not request.node.get_closest_marker("on_the_cpu"):
        torch.set_default_device("cuda")
    yield
    set_default_device(torch.device("cpu"))
    torch.set_default_dtype(torch.float32)


@pytest.fixture(
    params=[pytest.param(torch.float64, marks=pytest.mark.slow), torch.float32], ids=["float64", "float32"]
)
def each_dtype(request, seeded):
    """Runs a test in float32, which is what most users have, and among the long runs in float64 too."""
    torch.set_default_dtype(request.param)


@pytest.fixture
def in_float32(seeded):
    """Runs a test in float32 alone."""
    torch.set_default_dtype(torch.float32)
