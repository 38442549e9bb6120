"""Every kernel runs in a batch, and can be stopped and resumed at any stage."""

import pytest
import torch
from runs import KERNELS, Stop, assert_same_draws, sample, stop_at


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.quick_one_in(3)
def test_a_run_stopped_in_warm_up_and_after_gives_the_draws_of_an_unbroken_one(name, tmp_path):
    make = KERNELS[name]
    unbroken = sample(make())
    for seed, stop in enumerate([stop_at("Warmup", 9), stop_at("Sample", 4)]):
        with pytest.raises(Stop):
            sample(make(), seed=seed, checkpoint=tmp_path, hook_fn=stop)
    resumed = sample(make(), seed=None, checkpoint=tmp_path)
    assert_same_draws(resumed, unbroken)
    assert resumed.diagnostics()["acceptance rate"] == unbroken.diagnostics()["acceptance rate"]
    assert resumed.kernel.explain() == unbroken.kernel.explain()
    draws = torch.cat(
        [x.reshape(3, -1).double() for x in resumed.get_samples(group_by_chain=True).values()], 1
    )
    assert len(draws.nan_to_num().unique(dim=0)) == 3
