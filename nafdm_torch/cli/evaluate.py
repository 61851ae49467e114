"""``nafdm-evaluate``."""

import time
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from torch import nn

from nafdm_torch import analysis, checks
from nafdm_torch.cli.app import Config, digest, launch, output_folder
from nafdm_torch.cli.build import build, build_detectors, build_link, section, seed_of
from nafdm_torch.cli.configs import Library
from nafdm_torch.cli.export import Export
from nafdm_torch.errors import InputError
from nafdm_torch.files.safe import owning
from nafdm_torch.link import Link
from nafdm_torch.simulation import Executor, Results, StopRule, Tally, simulate

DEFAULT_SNR_DB = [5 + 2.5 * step for step in range(11)]
SAVE_EVERY_SECONDS = 1.0


def main() -> None:
    launch("evaluate", evaluate)


def evaluate(config: Config, _: Library) -> None:
    evaluation = Evaluation.from_config(config)
    given = (
        config["target_ber"] if isinstance(config["target_ber"], list) else [config["target_ber"]]
    )
    targets = [checks.positive_number("target_ber", target, 0.5) for target in given]
    with section("export"):
        export = Export(**config["export"])
    export.check(evaluation.link, evaluation.points)
    folder = output_folder(config, f"evaluate-{evaluation.identity()}")

    from nafdm_torch.reporting.evaluation import report

    with owning(folder):
        results = evaluation.run(folder, checks.flag("baselines", config["baselines"]))
        export.write(evaluation.link, evaluation.points, results.seed)
        report(results, folder, targets, evaluation.axis)
    print(f"Plot: {folder / 'ber.png'}\nData: {folder / 'results.csv'}")


@dataclass
class Evaluation:
    """A checked config, ready to run. ``points`` are Es/N0, whichever ``axis`` they were set on."""

    link: Link
    detectors: dict[str, nn.Module]
    points: list[float]
    axis: str
    stop: StopRule
    executor: Executor
    results: Results

    @classmethod
    def from_config(cls, config: Config) -> "Evaluation":
        link = build_link(config)
        if config["snr_db"] is not None and config["ebn0_db"] is not None:
            raise InputError("snr_db and ebn0_db are both set; set one of them to null")
        axis = "snr_db" if config["ebn0_db"] is None else "ebn0_db"
        given = checks.snr_points(axis, DEFAULT_SNR_DB if config[axis] is None else config[axis])
        shift = link.snr_over_ebn0_db if axis == "ebn0_db" else 0
        points = sorted({round(point + shift, 10) + 0.0 for point in given})
        with section("stop"):
            stop = StopRule(**config["stop"])
        detectors = build_detectors(config, link)
        results = Results.start(link, detectors, seed_of(config))
        results.config, results.label = (
            config,
            "" if config["label"] is None else str(config["label"]),
        )
        return cls(
            link, detectors, points, axis, stop, build(config["executor"], "executor"), results
        )

    def identity(self) -> str:
        """A short name for the frames and the detectors, whatever the points and the budget."""
        return digest([self.results.link, self.results.seed, self.results.detectors])

    def run(self, folder: Path, baselines: bool) -> Results:
        """Start or resume in ``folder``, which the caller owns, saving as it goes."""
        results, saved = self.results, time.monotonic()
        results.resume(folder)
        columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
        console = Console(stderr=True)
        with Progress(
            *columns, console=console, transient=True, disable=not console.is_terminal
        ) as bar:
            task, last = bar.add_task("Starting", total=len(self.points)), None

            def on_block(snr: float) -> None:
                nonlocal saved, last
                tallies = [results.tallies.get((name, snr), Tally()) for name in self.detectors]
                slowest, position = min(tallies, key=self.stop.progress), self.points.index(snr)
                text = f"SNR {snr:g} dB: {slowest.frames:,} frames, {slowest.frame_errors} wrong"
                bar.update(task, description=text, completed=position + self.stop.progress(slowest))
                if time.monotonic() - saved > SAVE_EVERY_SECONDS:
                    results.save(folder)
                    # A log file gets a line for each point that takes a while, in place of the bar.
                    if not console.is_terminal and snr != last:
                        console.print(f"Point {position + 1} of {len(self.points)}, SNR {snr:g} dB")
                    saved, last = time.monotonic(), snr

            try:
                link, seed = self.link, results.seed
                simulate(
                    link,
                    self.detectors,
                    self.points,
                    self.stop,
                    seed,
                    results.tallies,
                    self.executor,
                    on_block,
                )
                points = sorted({snr for _, snr in results.tallies})
                results.baselines = analysis.baselines(link, points, seed) if baselines else []
            finally:
                if results.tallies:
                    results.save(folder)
        return results
