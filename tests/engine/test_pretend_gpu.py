"""The pretend GPU refuses what a real one does."""

import numpy as np
import pytest
import torch
from pretend import CPU, GPU, DeviceFault, pretend_gpu, without_gpu
from torch import Tensor


@without_gpu
@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x + torch.zeros(3),
        lambda x: x[:2].view(2, 1) * torch.rand(2),
        lambda x: torch.stack([x[0], torch.tensor(1.0)]),
        lambda x: x.gather(0, torch.arange(2)),
        lambda x: torch.zeros(3)[x.long()],
        lambda x: torch.zeros(()).add_(x[0]),
        lambda x: x.cpu() + x,
        lambda x: np.asarray(x),
        lambda x: x[3 * x.long()],
        lambda x: (-x).multinomial(1),
    ],
)
def test_what_cuda_refuses_is_refused(fault):
    with pretend_gpu(), pytest.raises(DeviceFault):
        fault(torch.ones(3, device=GPU))


@without_gpu
def test_what_cuda_allows_is_allowed_and_lands_on_the_device():
    with pretend_gpu():
        x = torch.ones(3).to(GPU)
        results = [x + torch.tensor(1.0), x[torch.arange(2)], x.new_tensor([1]), torch.eye(2).to(x), x.long()]
        with GPU:
            results.append(torch.zeros(2))
        assert {result.device for result in results} == {GPU}
        assert x.cpu().device == CPU and x.cpu().numpy().sum() == 3 and x.device == GPU


@without_gpu
@pytest.mark.parametrize(
    "read",
    [bool, float, Tensor.item, Tensor.tolist, Tensor.cpu, Tensor.nonzero, lambda x: x[x > 0]],
)
def test_a_hollow_tensor_cannot_be_read(read):
    with pretend_gpu() as gpu:
        x = torch.ones(1, device=GPU)
        read(x)
        with gpu.hollow():
            assert (x + 1).is_meta
            with pytest.raises(DeviceFault, match="host read"):
                read(x + 1)
