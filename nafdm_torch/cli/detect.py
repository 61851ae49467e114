"""``nafdm-detect``."""

import warnings

from nafdm_torch import checks
from nafdm_torch.cli.app import Config, run_command
from nafdm_torch.cli.configs import ConfigCatalog
from nafdm_torch.cli.effects import typed_keys
from nafdm_torch.errors import InputError

LIBRARY_KEYS = (
    "variables", "output", "output_dir", "overwrite", "frame_axis", "samples", "carrier_offset",
    "unit_power", "convention", "channel", "picture", "adapt", "adapt_steps",
)  # fmt: skip


def main() -> None:
    run_command("detect", detect)


def detect(config: Config, _: ConfigCatalog) -> None:
    from nafdm_torch.channels import Antennas, Pulse
    from nafdm_torch.cli import build, stages
    from nafdm_torch.cli.transmitter import build_transmitter
    from nafdm_torch.recordings.links import recorded_link, stored_beside
    from nafdm_torch.recordings.reading import read_variables
    from nafdm_torch.runs import recorded

    if config["input"] is None:
        raise InputError("input needs a value, as in input=frames.mat")
    source, node = checks.path("input", config["input"]), config["detector"]
    if stages.has_passes(node):
        raise InputError("detector.passes needs a code, and nafdm-detect does not decode")
    variables = read_variables(source, recorded.raw_type(config["samples"]), config["variables"])
    pilot, antennas = build.build_pilot(config), build.build_section(config, "antennas", Antennas)
    sent = build_transmitter(config, None, pilot, antennas.transmit)
    with warnings.catch_warnings(action="ignore"):
        pulse = build.build_section(config, "channel", Pulse.chosen)
    chosen = [""] if "experiment" in typed_keys() else typed_keys()
    link = recorded_link(variables, *sent, pilot, antennas, pulse, chosen).to(
        build.device_of(config)
    )

    if (variables.link or {}).get("samples") and not {"detector", ""} & {
        key.partition(".")[0] for key in chosen
    }:
        # What nafdm-transmit wrote needs no key: it brings its detector, or gets a strong one.
        stored = stored_beside(variables)
        own = stored and {"_target_": stored.detector["class"], "weights": str(stored.path)}
        usual = "UnfoldedVAMP" if link.waveform.is_precoded else "WindowedEP"
        node = own or {"_target_": f"nafdm_torch.{usual}"}
    if link.pilot and not variables.has_channel and "estimation" not in stages.stage_settings(node):
        node = node | {"estimation": "joint"}
    described = {"antennas": link.antennas.describe()} if link.antennas.is_array else {}
    described |= variables.link or link.transmitter.describe()
    with warnings.catch_warnings():
        if config["adapt"] is True:
            warnings.filterwarnings("ignore", ".*compensation=learned is untrained")
        detector = build.build_staged(node, link, described)

    keys = {key: config[key] for key in LIBRARY_KEYS}
    if keys["output"] is None and keys["output_dir"] is None:
        keys["output_dir"] = source.parent
    found = recorded.detect(link, detector, variables, **keys, say=print)
    print(f"{found.summary}\nOutput: {found.path}{f' and {found.picture}' * bool(found.picture)}")
