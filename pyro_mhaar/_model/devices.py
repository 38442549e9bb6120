"""Sets torch's default device."""

import torch

from pyro_mhaar._compat import DEVICE_CONTEXT


def set_default_device(device: torch.device) -> None:
    """Make `device` the default.

    For the CPU the default is cleared, because a named device puts a Python hook before every torch function.
    """
    if device.type != "cpu":
        torch.set_default_device(device)
        return
    torch.set_default_device(None)
    # Torch 2.9 leaves a None behind, on which its own `get_default_device` then fails.
    vars(DEVICE_CONTEXT).pop("device_context", None)
