"""``nafdm-plot``: finished runs in one plot, without running anything."""

import argparse

from nafdm_torch import checks
from nafdm_torch.cli.exits import one_line_errors


def main() -> None:
    parser = argparse.ArgumentParser(
        description="Plot finished evaluations against the SNR, a swept key or their cost."
    )
    parser.add_argument("runs", nargs="+", help="output folders, or folders of them")
    parser.add_argument(
        "-o", "--output", default="overlay", help="gets .png, .pdf, .csv, .mat and pgfplots' .tex"
    )
    parser.add_argument(
        "-x",
        default="snr_db",
        help="snr_db or ebn0_db; a swept key, such as waveform.alpha; time or operations; "
        "or for one run layer, or prior for its EXIT chart",
    )
    parser.add_argument(
        "-y",
        default="ber",
        help="ber, bler, effective_se, nmse, bit_metric_rate or goodput; against a key also an "
        "SNR or a cost",
    )
    at = parser.add_argument_group("against a key or a cost, one of")
    for axis in ("snr", "ebn0"):
        text = "a curve for each of these points; by default all"
        at.add_argument(f"--{axis}-db", nargs="+", type=float, metavar="DB", help=text)
    for rate in ("ber", "bler"):
        text = f"plot the SNR at which the {rate.upper()} falls to this"
        at.add_argument(f"--target-{rate}", type=float, metavar="RATE", help=text)
    parser.add_argument("--detectors", nargs="+", help="only these")
    parser.add_argument("--streams", action="store_true", help="a curve for each stream")
    text = "keep apart the runs, and the trainings, that differ in their seed alone"
    parser.add_argument("--no-pool", dest="pool", action="store_false", help=text)
    parser.add_argument("--title", default="")
    parser.add_argument("--style", help="ieee for a column of 3.5 in, or a style of Matplotlib")
    arguments = parser.parse_args()

    from nafdm_torch.reporting.overlay import write_overlay

    with one_line_errors():
        places = [checks.path("runs", place) for place in arguments.runs]
        options = {k: value for k, value in vars(arguments).items() if k not in ("runs", "output")}
        output = write_overlay(places, checks.path("--output", arguments.output), **options)
        print(f"Plot: {output}.png")
