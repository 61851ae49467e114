"""``nafdm-detect``."""

from nafdm_torch import checks
from nafdm_torch.cli.app import Config, run_command
from nafdm_torch.cli.configs import ConfigCatalog
from nafdm_torch.errors import InputError


def main() -> None:
    run_command("detect", detect)


def detect(config: Config, _: ConfigCatalog) -> None:
    from nafdm_torch.cli.build import build_detector, build_recorded_transmitter, device_of
    from nafdm_torch.files.arrays import read_arrays, write_arrays
    from nafdm_torch.recordings import VARIABLES, Recording
    from nafdm_torch.recordings.reading import require_variables
    from nafdm_torch.runs.detection import detect_recording, output_file

    if config["input"] is None:
        raise InputError("input needs a value, as in input=frames.mat")
    source = checks.path("input", config["input"])
    arrays, names, kind = read_arrays(source, VARIABLES)
    require_variables(source, names)
    target, kind = output_file(
        source, kind, *(config[k] for k in ("output", "output_dir", "overwrite"))
    )
    waveform, qam, link = build_recorded_transmitter(config, source, arrays.get("link"))
    device = device_of(config)
    detector = build_detector(config["detector"], "detector", waveform.to(device), qam, link)
    try:
        recording = Recording.from_arrays(arrays, waveform, qam, config["frame_axis"])
        written, summary = detect_recording(recording, detector, qam, device)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    write_arrays(target, written, kind)
    print(f"{summary}\nOutput: {target}")
