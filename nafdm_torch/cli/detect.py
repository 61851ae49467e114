"""``nafdm-detect``."""

from nafdm_torch import checks
from nafdm_torch.cli.app import Config, run_command
from nafdm_torch.cli.configs import ConfigCatalog
from nafdm_torch.errors import InputError, section


def main() -> None:
    run_command("detect", detect)


def detect(config: Config, _: ConfigCatalog) -> None:
    from nafdm_torch.channels import Pulse
    from nafdm_torch.cli import build
    from nafdm_torch.cli.recorded import build_recorded_detector, build_recorded_link
    from nafdm_torch.files.arrays import write_arrays
    from nafdm_torch.receivers import Receiver
    from nafdm_torch.recordings.reading import Reading, read_variables
    from nafdm_torch.runs.detection import detect_recording, estimate_recording, output_file

    if config["input"] is None:
        raise InputError("input needs a value, as in input=frames.mat")
    with section("channel"):
        pulse = Pulse.chosen(**config["channel"])
    reading = Reading(config["frame_axis"], build.build_convention(config), pulse)
    variables = read_variables(checks.path("input", config["input"]))
    target, kind = output_file(
        variables.source,
        variables.format,
        *(config[k] for k in ("output", "output_dir", "overwrite")),
    )
    link = build_recorded_link(config, variables, pulse)
    detector = build_recorded_detector(config["detector"], variables, link)
    if isinstance(detector, Receiver):
        recording, known = (
            reading.recording(variables, link, False),
            "noise_var" in variables.arrays,
        )
        written, summary = estimate_recording(recording, detector, link, reading.convention, known)
    else:
        written, summary = detect_recording(reading.recording(variables, link), detector, link)
    write_arrays(target, written, kind)
    print(f"{summary}\nOutput: {target}")
