"""Putting Lightning on the link's device."""

from typing import Any

import torch
from lightning.pytorch.accelerators import AcceleratorRegistry, CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

from nafdm_torch.errors import InputError


class AnyDevice(CPUAccelerator):
    """For a kind of device that torch knows and Lightning does not, such as Intel's ``xpu``."""

    def setup_device(self, device: torch.device) -> None:
        """Tensors name their device, so there is nothing to select."""


def on_device(device: torch.device, options: dict[str, Any]) -> dict[str, Any]:
    """The ``Trainer``'s options, with ``device`` where they do not choose one."""
    single = options.get("devices", 1) == 1
    if device.type in AcceleratorRegistry:
        if single and device.type != "cpu" and device.index is not None:
            options = options | {"devices": [device.index]}
        return {"accelerator": device.type} | options
    if "accelerator" in options:
        return options
    if not single or options.get("strategy", "auto") != "auto":
        raise InputError(
            f"Lightning cannot spread a run over devices of the kind {device.type}; set "
            "trainer.devices=1, or pass an accelerator and a strategy of your own"
        )
    return options | {"accelerator": AnyDevice(), "strategy": SingleDeviceStrategy(device)}
