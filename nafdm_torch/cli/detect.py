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
    from nafdm_torch.files.arrays import write_arrays
    from nafdm_torch.recordings.reading import Reading, read_variables
    from nafdm_torch.runs.detection import detect_recording, output_file

    if config["input"] is None:
        raise InputError("input needs a value, as in input=frames.mat")
    with section("channel"):
        pulse = Pulse.chosen(**config["channel"])
    reading = Reading(config["frame_axis"], build.build_convention(config), pulse)
    source = checks.path("input", config["input"])
    arrays, exported, kind = read_variables(source)
    target, kind = output_file(
        source, kind, *(config[k] for k in ("output", "output_dir", "overwrite"))
    )
    waveform, qam, link = build.build_recorded_transmitter(config, source, exported)
    device = build.device_of(config)
    detector = build.build_detector(config["detector"], "detector", waveform.to(device), qam, link)
    recording = reading.recording(source, arrays, exported, waveform, qam)
    written, summary = detect_recording(recording, detector, waveform, qam, device)
    write_arrays(target, written, kind)
    print(f"{summary}\nOutput: {target}")
