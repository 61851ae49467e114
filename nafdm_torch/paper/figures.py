"""A figure config, and the evaluations that it stands for."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from torch import nn

from nafdm_torch import analysis, checks
from nafdm_torch.errors import InputError, section
from nafdm_torch.link import Link
from nafdm_torch.paper.waveform_plots import Rows
from nafdm_torch.reporting.style import MEASURES
from nafdm_torch.runs.evaluation import Evaluation, run_name
from nafdm_torch.simulation import StopRule

Config = dict[str, Any]

FIGURE_KEYS = (
    "kind",
    "title",
    "shared",
    "runs",
    "panels",
    "colour_by",
    "detector_labels",
    "frame_share",
    "only_by_name",
)
# What a run may hold beside the keys of an evaluation.
RUN_KEYS = ("alphas", "delay", "doppler", "ici_span", "sizes", "choices", "backoffs_db")
PANEL_KEYS = ("x", "y", "runs", "title", "snr_db", "points")


class Composer(Protocol):
    """Turns the settings of a run into a whole config, and that into objects."""

    def merged(self, base: Config, more: Config) -> Config: ...

    def compose(self, settings: Config) -> Config: ...

    def link(self, config: Config) -> Link: ...

    def detectors(self, config: Config, link: Link) -> dict[str, nn.Module]: ...

    def executor(self, config: Config) -> Any: ...


@dataclass
class FigureJob:
    """One figure config under a budget.

    Attributes:
        common: The seed, device and executor of every run.
        folder: Holds the evaluations, each in a folder named after its link and detectors.
    """

    spec: Config
    budget: Config
    common: Config
    composer: Composer
    folder: Path
    axis: str = field(default="snr_db", init=False)

    def __post_init__(self) -> None:
        checks.check_keys(self.spec, FIGURE_KEYS)
        if not isinstance(self.spec.get("runs"), dict) or not self.spec["runs"]:
            raise InputError("runs must map names to the settings of an evaluation")
        self.title = str(self.spec.get("title", ""))
        self.panels = self.spec.get("panels") or [{"y": "ber"}]
        for panel in self.panels:
            checks.check_keys(panel, PANEL_KEYS, "panels")
            checks.one_of("panels.y", panel.get("y"), MEASURES)
            checks.one_of("panels.x", panel.get("x", "snr_db"), ("snr_db", "ebn0_db"))
            for key in ("runs", "points"):
                for name in panel.get(key, ()):
                    checks.one_of(f"panels.{key}", name, self.spec["runs"])

    def runs(self) -> Iterator[tuple[str, str, Config]]:
        """Name, label and settings of each run."""
        for name, own in self.spec["runs"].items():
            settings = self._laid_over(self.spec.get("shared") or {}, own)
            yield name, str(settings.get("label", name)), settings

    def _laid_over(self, shared: Config, own: Config | None) -> Config:
        """Detectors and choices replace the shared ones; they do not add to them."""
        whole = {key: own[key] for key in ("detectors", "choices") if own and key in own}
        return self.composer.merged(shared, own or {}) | whole

    def config(self, settings: Config) -> Config:
        experiment = {key: value for key, value in settings.items() if key not in RUN_KEYS}
        config = self.composer.compose({"detectors": ["soft_id"]} | experiment)
        return config | {key: value for key, value in self.common.items() if key not in settings}

    def link(self, settings: Config) -> Link:
        return self.composer.link(self.config(settings) | {"device": "cpu"})

    def measure(self, name: str, label: str, settings: Config, thin: bool = True) -> Rows:
        """Run or resume one evaluation, and return its rows at the figure's points."""
        config, budget = self.config(settings), self.budget
        limit = budget["max_frames" if config["code"]["_target_"] is None else "max_codewords"]
        share = checks.positive_number("frame_share", self.spec.get("frame_share", 1), 1)
        stop = {
            "frame_errors": budget["frame_errors"],
            "max_frames": math.ceil(checks.whole_number("max_frames", limit, 1) * share),
            "skip_after_clean": thin,
        }
        config["stop"] = stop | settings.get("stop", {})
        with section("stop"):
            rule = StopRule(**config["stop"])
        link, seed = self.composer.link(config), config["seed"]
        detectors, executor = self.composer.detectors(config, link), self.composer.executor(config)
        points = config["snr_db"], config["ebn0_db"]
        evaluation = Evaluation(
            link, detectors, rule, seed, *points, executor, sampling=config["sampling"]
        )
        evaluation.results.config, evaluation.results.label = config, str(config["label"] or "")
        if thin:
            step = checks.whole_number("point_step", budget["point_step"], 1)
            evaluation.points = evaluation.points[::step]
        ways = ["fades"] * evaluation.results.is_weighted
        folder = self.folder / run_name(link, detectors, seed, *ways)
        results = evaluation.count(folder, baselines=False)
        self.axis, alpha = evaluation.axis, link.waveform.value("alpha")
        if link.code is None and any(panel["y"] == "bit_metric_rate" for panel in self.panels):
            limits = analysis.capacity(link, evaluation.points, seed).tolist()
            results.capacity = dict(zip(evaluation.points, limits, strict=True))
        rows = [row for row in results.rows() if row["snr_db"] in evaluation.points]
        for row in rows:
            row |= {"untrained": True} if results.is_untrained(row["detector"]) else {}
        return [{"run": name, "alpha": alpha} | row | {"label": label} for row in rows]

    def choices(self, settings: Config) -> dict[str, Config]:
        """The whole settings of each of a run's ``choices``."""
        if not isinstance(given := settings.get("choices", {"": None}), dict) or not given:
            raise InputError("choices must map names to settings, as runs does")
        return {str(name): self._laid_over(settings, own) for name, own in given.items()}

    def best_of(self, name: str, label: str, settings: Config) -> Rows:
        """At each point, the one of the run's ``choices`` that carries the most.

        That is by the bit-metric rate without a code, and by the goodput with one.
        """
        if "choices" not in settings:
            return self.measure(name, label, settings)
        best: dict[float, dict[str, Any]] = {}
        for choice, chosen in self.choices(settings).items():
            column = "goodput" if self.config(chosen)["code"]["_target_"] else "bit_metric_rate"
            for row in self.measure(name, label, chosen):
                if (point := row[self.axis]) not in best or row[column] > best[point][column]:
                    best[point] = row | {"choice": choice}
        return [best[point] for point in sorted(best)]
