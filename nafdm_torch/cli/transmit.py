"""``nafdm-transmit``."""

from typing import Any

from nafdm_torch.cli.app import Config, run_command
from nafdm_torch.cli.configs import ConfigCatalog
from nafdm_torch.cli.effects import typed_keys
from nafdm_torch.errors import InputError

LIBRARY_KEYS = (
    "frames", "bits", "burst", "gap", "samples", "sample_rate_hz", "peak", "seed", "overwrite",
)  # fmt: skip


def main() -> None:
    run_command("transmit", transmit)


def transmit(config: Config, _: ConfigCatalog) -> None:
    from nafdm_torch import checks
    from nafdm_torch.channels import Antennas
    from nafdm_torch.cli import build
    from nafdm_torch.cli.transmitter import build_transmitter
    from nafdm_torch.detectors.common.weights import load_detector
    from nafdm_torch.receivers.stage import innermost
    from nafdm_torch.recordings.links import assumed_link, with_fixed_chirps
    from nafdm_torch.runs import transmission
    from nafdm_torch.transmitter import describe_transmitter

    if config["output"] is None:
        raise InputError("output needs a value, as in output=frames.sigmf-meta")
    pilot, antennas = build.build_pilot(config), build.build_section(config, "antennas", Antennas)
    with_weights = config | {"detector": {"weights": config["weights"]}}
    waveform, qam = build_transmitter(with_weights, None, pilot, antennas.transmit)
    detector: Any = config["weights"] and innermost(load_detector(config["weights"]))
    typed = {key.partition(".")[0] for key in typed_keys()}
    if detector and not typed & {"waveform", "precoder", "modulation", "experiment"}:
        waveform, qam = with_fixed_chirps(detector.waveform), detector.constellation
    link = assumed_link(waveform, qam, pilot, antennas)
    if detector and describe_transmitter(detector.waveform, detector.constellation) != (
        link.transmitter.describe()
    ):
        detector = None
    output = checks.path("output_dir", config["output_dir"] or ".") / checks.path(
        "output", config["output"]
    )
    keys = {key: config[key] for key in LIBRARY_KEYS}
    sent = transmission.transmit(link, output, **keys, detector=detector)
    print(
        f"{sent.summary}\nOutput: {sent.path}, with {sent.metadata.name} and {sent.variables.name}"
    )
