"""``nafdm-evaluate``."""

import warnings

from nafdm_torch import checks
from nafdm_torch.cli.app import Config, run_command
from nafdm_torch.cli.configs import ConfigCatalog
from nafdm_torch.cli.folders import output_folder
from nafdm_torch.cli.sweeps import Score
from nafdm_torch.errors import SettingWarning


def main() -> None:
    run_command("evaluate", evaluate)


def evaluate(config: Config, _: ConfigCatalog) -> Score:
    from nafdm_torch.analysis import emissions
    from nafdm_torch.cli.build import build, build_detectors, build_link, build_section
    from nafdm_torch.cli.scores import evaluation_score
    from nafdm_torch.reporting.tables import print_tables
    from nafdm_torch.runs import evaluation
    from nafdm_torch.runs.export import Export

    link = build_link(config)
    detectors = build_detectors(config, link)
    if (rotation := link.transmitter.learning().get("precoder")) is not None and not rotation.any():
        message = (
            "precoder=learned is untrained, and so the random one; run nafdm-train with the same "
            "settings, and give its weights.pt as a detector's weights"
        )
        warnings.warn(message, SettingWarning, stacklevel=2)
    if link.derived:
        print(link.derived, flush=True)
    if link.amplifier is not None:
        print(emissions(link).text(), flush=True)
    export = build_section(config, "export", Export)
    ways = ["fades"] * (config["sampling"] == "fades") + ["layers"] * bool(config["by_layer"])
    names = evaluation.run_names(link, detectors, config["seed"], *ways)
    folder = output_folder(config, *(f"evaluate-{name}" for name in names))
    keys = ("snr_db", "ebn0_db", "seed", "target_ber", "baselines", "multiplications", "overwrite")
    results = evaluation.evaluate(
        link,
        detectors,
        output_dir=folder,
        label="" if config["label"] is None else config["label"],
        executor=build(config["executor"], "executor"),
        export=export,
        config=config,
        **config["stop"],
        **{key: config[key] for key in (*keys, "sampling", "by_layer", "theory")},
    )
    axis = "snr_db" if config["ebn0_db"] is None else "ebn0_db"
    print_tables(results, evaluation.target_rates(config["target_ber"]), axis)
    if export.path is not None:
        print(f"Frames: {export.path}")
    print(f"Plot: {folder / 'ber.png'}\nData: {folder / 'results.csv'}")
    points = evaluation.DEFAULT_SNR_DB if config[axis] is None else config[axis]
    return evaluation_score(results, detectors, axis, checks.snr_points(axis, points), folder)
