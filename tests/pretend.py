"""A pretend GPU, and the tests that it catches what a real one would.

Its tensors are CPU tensors whose storage carries a mark. They report the device `cuda:0` and obey CUDA's
rules on mixing, so a whole run can be checked. Inside `hollow()` they become `meta` tensors, which have no
values to read.
"""

import contextlib
import traceback
from unittest import mock

import pytest
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, _get_current_function_mode_stack, _pop_mode_temporarily
from torch.utils._device import DeviceContext, _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only
from warps import stand_in

from pyro_mhaar._engine.native import functions, interception
from pyro_mhaar._model.record import tracer

GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
without_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="the whole suite runs on the real GPU")

_ANY_MIX = {"copy_", "broadcast_tensors", "expand_as", "view_as", "reshape_as"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# Besides those tagged pointwise, these take a 0-d CPU tensor for a number.
_TAKE_NUMBERS = {"where", "masked_fill", "masked_fill_", "fill_", "rsub", "floor_divide", "result_type"}
_TAKE_NUMBERS |= {"__and__", "__or__", "__iand__", "__ior__", "max", "min"}
# These wait for the GPU, though on `meta` they may pass.
_WAITING = {"_linalg_check_errors", "linalg_cholesky", "linalg_solve", "linalg_inv", "linalg_eigh"}
_WAITING |= {"item", "_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select"}
# Torch 2.9 has none for the second.
_NO_META_FORM = {"binomial", "_standard_gamma"}
# The host raises these. On a GPU the same faults end the process.
_ASSERTED = (
    "out of bounds",
    "out of range",
    "invalid multinomial",
    "probability tensor",
    "invalid Poisson",
)


class DeviceFault(BaseException):
    """No `except Exception` in the code under test can swallow it."""


def on_gpu(tensor):
    with torch._C.DisableTorchFunction():
        return tensor.is_meta or hasattr(tensor.untyped_storage(), "on_gpu")


def _mark(tensor, gpu):
    with torch._C.DisableTorchFunction():
        storage = tensor.untyped_storage()
    if gpu:
        storage.on_gpu = True
    else:
        vars(storage).pop("on_gpu", None)
    return tensor


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


class _Operations(TorchDispatchMode):
    """Puts results where their inputs are, and refuses the mixtures that CUDA refuses."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            return self._run(func, func.overloadpacket.__name__, args, kwargs or {})

    def _run(self, func, name, args, kwargs):
        inputs = _tensors((args, kwargs))
        host = [tensor for tensor in inputs if not on_gpu(tensor)]
        if len(host) == len(inputs):
            return func(*args, **kwargs)
        if host and not self._may_mix(func, name, args, host):
            raise DeviceFault(f"mixed devices in {func}")
        self.gpu.host_reads += name == "_local_scalar_dense"
        if self.gpu.is_hollow:
            return self._run_hollow(func, name, args, kwargs)
        try:
            result = func(*args, **kwargs)
        except (IndexError, RuntimeError) as error:
            if any(text in str(error) for text in _ASSERTED):
                raise DeviceFault(f"device-side assert in {func}") from error
            raise
        old = {tensor.untyped_storage()._cdata for tensor in host}
        for tensor in _tensors(result):
            if tensor.untyped_storage()._cdata not in old:
                _mark(tensor, True)
        return result

    def _may_mix(self, func, name, args, host):
        numbers = all(tensor.dim() == 0 for tensor in host)
        if name in _ANY_MIX:
            return numbers or not self.gpu.is_hollow
        if name in _INDEXING:
            values = all(on_gpu(x) or x.dim() == 0 for x in _tensors(args[2:]))
            return on_gpu(args[0]) and values and (numbers or not self.gpu.is_hollow)
        if func._schema.is_mutable and not on_gpu(args[0]):
            return False
        return numbers and (torch.Tag.pointwise in func.tags or name in _TAKE_NUMBERS)

    def _run_hollow(self, func, name, args, kwargs):
        masked = name in _INDEXING and any(index.dtype == torch.bool for index in _tensors(args[1]))
        if name in _WAITING or masked:
            raise DeviceFault(f"host read in {func}")
        self.gpu.callers |= {frame.f_code for frame, _ in traceback.walk_stack(None)}
        if kwargs.get("device"):
            kwargs = kwargs | {"device": torch.device("meta")}
        args, kwargs = tree_map_only(Tensor, lambda x: x.to("meta") if on_gpu(x) else x, (args, kwargs))
        return torch.empty_like(args[0]) if name in _NO_META_FORM else func(*args, **kwargs)


class _Functions(TorchFunctionMode):
    """Answers questions about devices, and stands in for making and moving tensors."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), dict(kwargs or {})
        if name == "__get__" and func.__self__.__name__ in ("device", "is_cuda", "is_cpu"):
            gpu = on_gpu(args[0])
            return {"device": GPU if gpu else CPU, "is_cuda": gpu, "is_cpu": not gpu}[func.__self__.__name__]
        if name in ("numpy", "__array__") and on_gpu(args[0]) and not kwargs.get("force"):
            raise DeviceFault("NumPy cannot read a tensor on the GPU")
        if name in ("tolist", "numpy") and on_gpu(args[0]):
            self.gpu.transfer("host read")
        if isinstance(func, torch._ops.OpOverload) or func is torch.device:
            return func(*args, **kwargs)
        if name in ("to", "cpu", "type_as"):
            return self._move(name, args[0], args[1:], kwargs)
        device = kwargs.get("device")
        if device is None and func in _device_constructors():
            defaults = [
                mode for mode in _get_current_function_mode_stack() if isinstance(mode, DeviceContext)
            ]
            device = defaults[-1].device if defaults else None
        if device is None and name in ("new", "new_tensor"):
            device = GPU if on_gpu(args[0]) else CPU
        if device is None:
            return func(*args, **kwargs)
        if name in ("as_tensor", "asarray") and isinstance(args[0], Tensor):
            return self._move("to", args[0], (device, kwargs.get("dtype")), {})
        gpu = torch.device(device).type == "cuda"
        if gpu and name in ("tensor", "as_tensor", "new_tensor"):
            self.gpu.transfer("copy to the device")
        made = func(*args, **kwargs | {"device": "meta" if gpu and self.gpu.is_hollow else CPU})
        return _mark(made, gpu)

    def _move(self, name, tensor, args, kwargs):
        was = gpu = on_gpu(tensor)
        dtype = tensor.dtype
        for arg in (*args, kwargs.get("device"), kwargs.get("dtype"), CPU if name == "cpu" else None):
            if isinstance(arg, Tensor):
                gpu, dtype = on_gpu(arg), arg.dtype
            elif isinstance(arg, torch.dtype):
                dtype = arg
            elif isinstance(arg, torch.device | str):
                gpu = torch.device(arg).type == "cuda"
        if gpu != was:
            self.gpu.transfer("host read" if was else "copy to the device")
        layout = kwargs.get("memory_format", torch.preserve_format)
        return _mark(
            tensor.to(dtype, copy=gpu != was or kwargs.get("copy", False), memory_format=layout), gpu
        )


class PretendGPU:
    def __init__(self):
        self.is_hollow, self.host_reads = False, 0
        #: The code of the functions that have worked on hollow tensors.
        self.callers = set()

    def transfer(self, what):
        self.host_reads += what == "host read"
        if self.is_hollow:
            raise DeviceFault(what)

    @contextlib.contextmanager
    def hollow(self):
        self.is_hollow = True
        try:
            yield
        finally:
            self.is_hollow = False


@contextlib.contextmanager
def pretend_gpu():
    """Within it the device `GPU` exists. CUDA code runs on an emulated warp, through `gpu.driver`."""
    gpu, decompose = PretendGPU(), torch._ops.OpOverload.decompose

    def watching(mode):
        dispatch = mode.__torch_dispatch__

        def watched(*args, **kwargs):
            # Torch leaves all function modes before it reaches a tracer.
            with _Functions(gpu):
                return dispatch(*args, **kwargs)

        return mock.patch.object(mode, "__torch_dispatch__", watched)

    @contextlib.contextmanager
    def with_this_mode_alone():
        with _disable_current_modes(), _Operations(gpu):
            yield

    def decomposed(*args, **kwargs):
        # A function mode would send the operation back to the tracer whole.
        with _pop_mode_temporarily() if _get_current_function_mode_stack() else contextlib.nullcontext():
            return decompose(*args, **kwargs)

    driver = {
        "get_rng_state": lambda device: torch.get_rng_state(),
        "set_rng_state": lambda state, device: torch.set_rng_state(state),
    }
    with (
        watching(tracer._Operations),
        watching(interception._Mode),
        mock.patch.object(functions, "disable_current_modes", with_this_mode_alone),
        mock.patch.object(torch._ops.OpOverload, "decompose", decomposed),
        stand_in() as gpu.driver,
        mock.patch.multiple(torch.cuda, **driver),
        # Under a dispatch mode, inference mode cannot make views of ordinary tensors.
        mock.patch.object(torch._C, "_InferenceMode", lambda mode: torch.no_grad()),
        _Functions(gpu),
        _Operations(gpu),
    ):
        yield gpu
