"""The sections of a config that describe the hardware."""

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from nafdm_torch.cli.configs import read_yaml
from nafdm_torch.files.bundled import CONF

#: A block is there if one of these keys differs from its default.
SWITCHES = {
    "amplifier": ("model", "backoff_db"),
    "oscillator": (
        "carrier_offset",
        "phase_walk",
        "carrier_offset_hz",
        "phase_noise_mask",
        "linewidth_hz",
    ),
    "imbalance": ("gain_db", "phase_deg"),
    "converter": ("bits",),
    "clock": ("timing_error", "drift_ppm"),
    "dc_offset": ("level_db",),
}


@cache
def ideal_hardware() -> dict[str, Any]:
    return read_yaml(CONF / "hardware.yaml")


def is_on(config: Mapping[str, Any], block: str) -> bool:
    node, ideal = config.get(block), ideal_hardware()[block]
    if not isinstance(node, Mapping) or ideal is None:
        return node is not None
    return any(node.get(key) not in (None, ideal[key]) for key in SWITCHES[block])


def idle_hardware_keys(config: Mapping[str, Any]) -> Iterator[tuple[str, Any, str]]:
    """Those of a block that is off, each with its default and the reason."""
    for block, switches in SWITCHES.items():
        if not is_on(config, block):
            for key, default in ideal_hardware()[block].items():
                if key not in switches:
                    yield f"{block}.{key}", default, f"without {block}.{switches[-1]}"
