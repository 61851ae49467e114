"""``nafdm-plot``: finished runs in one plot, without running anything."""

import argparse
from pathlib import Path

from nafdm_torch import checks, former_names
from nafdm_torch.cli.exits import one_line_errors

__getattr__ = former_names.moved_to("reporting.overlay", "find_runs", "overlay")


def main() -> None:
    parser = argparse.ArgumentParser(description="Overlay finished evaluations in one plot.")
    parser.add_argument("runs", nargs="+", help="output folders, or folders of them")
    parser.add_argument(
        "-o", "--output", default="overlay", help="gets .png, .pdf, .csv, .mat and pgfplots' .tex"
    )
    parser.add_argument("-x", choices=("snr_db", "ebn0_db"), default="snr_db")
    parser.add_argument("-y", choices=("ber", "bler", "effective_se", "nmse"), default="ber")
    parser.add_argument("--detectors", nargs="+", help="only these")
    parser.add_argument("--title", default="")
    parser.add_argument("--style", help="ieee for a column of 3.5 in, or a style of Matplotlib")
    arguments = parser.parse_args()

    from nafdm_torch.reporting.overlay import write_overlay

    with one_line_errors():
        places: list[Path] = [checks.path("runs", place) for place in arguments.runs]
        options = {key: vars(arguments)[key] for key in ("x", "y", "detectors", "title", "style")}
        output = write_overlay(places, checks.path("--output", arguments.output), **options)
        print(f"Plot: {output}.png")
