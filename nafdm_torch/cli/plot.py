"""``nafdm-plot``: finished runs in one plot, without running anything."""

import argparse
from pathlib import Path

from nafdm_torch.cli.app import one_line_errors
from nafdm_torch.errors import InputError, MissingFileError, suggest
from nafdm_torch.files.table_csv import write_csv
from nafdm_torch.reporting.curves import DASHES, Curve, Panel, plot_panels
from nafdm_torch.reporting.style import DETECTOR_NAMES, line_style, save
from nafdm_torch.simulation.results import FILE_NAME, Results


def main() -> None:
    parser = argparse.ArgumentParser(description="Overlay finished evaluations in one plot.")
    parser.add_argument("runs", nargs="+", type=Path, help="output folders, or folders of them")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("overlay"), help="gets .png, .pdf and .csv"
    )
    parser.add_argument("-x", choices=("snr_db", "ebn0_db"), default="snr_db")
    parser.add_argument("-y", choices=("ber", "bler", "effective_se"), default="ber")
    parser.add_argument("--detectors", nargs="+", help="only these")
    parser.add_argument("--title", default="")
    arguments = parser.parse_args()
    with one_line_errors():
        curves = overlay(find_runs(arguments.runs), arguments.detectors)
        output = arguments.output
        output = output.with_suffix("") if output.suffix in (".png", ".pdf", ".csv") else output
        if output.name == "results" and output.with_name(FILE_NAME).exists():
            raise InputError(f"{output}.csv belongs to a run; choose another --output")
        save(plot_panels([Panel(curves, arguments.x, arguments.y)], arguments.title), output)
        write_csv(
            output.with_name(f"{output.name}.csv"), [row for curve in curves for row in curve.rows]
        )
        print(f"Plot: {output}.png")


def find_runs(places: list[Path]) -> dict[str, Results]:
    """By label; by folder where labels are missing or repeat."""
    files: list[Path] = []
    for place in places:
        if not (found := [place] if place.is_file() else sorted(place.rglob(FILE_NAME))):
            raise MissingFileError(f"{place} holds no {FILE_NAME}")
        files += found
    runs = {file: Results.read(file) for file in files}
    labels = [results.label or file.resolve().parent.name for file, results in runs.items()]
    return {
        label if labels.count(label) == 1 else f"{label} ({file.parent})": results
        for label, (file, results) in zip(labels, runs.items(), strict=True)
    }


def overlay(runs: dict[str, Results], wanted: list[str] | None) -> list[Curve]:
    """A colour for each run, and a marker and a dash for each detector."""
    known = list(dict.fromkeys(name for results in runs.values() for name in results.detectors))
    for name in set(wanted or ()) - set(known):
        raise InputError(f"no run has the detector {name}; {suggest(name, known)}")
    return [
        Curve(
            f"{label}: {DETECTOR_NAMES.get(name, name)}",
            [row | {"label": label} for row in rows],
            line_style(dash)
            | DASHES[dash % len(DASHES)]
            | ({"color": line_style(index)["color"]} if len(runs) > 1 else {}),
        )
        for index, (label, results) in enumerate(runs.items())
        for dash, name in enumerate(wanted or known)
        if (rows := results.curve(name))
    ]
