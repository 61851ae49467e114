"""The results of an evaluation. ``results.json`` is both the record and the state to resume."""

import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from torch import nn

from nafdm_torch import checks
from nafdm_torch.analysis import Baseline, spectral_efficiency, true_spectral_efficiency
from nafdm_torch.analysis.fades import Mixture
from nafdm_torch.compat.runs import differences, whole_summary
from nafdm_torch.detectors.common.weights import identify, is_fallback, training_of
from nafdm_torch.errors import InputError, suggest
from nafdm_torch.files.safe import check_format, check_readable, write_atomically
from nafdm_torch.files.table_csv import write_csv
from nafdm_torch.identity.fingerprints import Findings
from nafdm_torch.link import Link
from nafdm_torch.simulation.crossing import Estimate, crossing, slope, without_floor
from nafdm_torch.simulation.notebook import rate_table
from nafdm_torch.simulation.pooling import pool
from nafdm_torch.simulation.rows import layer_row, point_row
from nafdm_torch.simulation.tally import Tally

FORMAT = "nafdm-torch results"
# A run of plain frames is still written as version 1. An older reader would misread weighted ones.
FORMAT_VERSION = 2
FILE_NAME = "results.json"
CHANNEL_SUMS = ("channel_power", "channel_error", "known_data_error")
TABLES = ("groups", "streams", "stream_groups", "logit_losses", "weighted", "layers", "lots")
PACKAGES = ("nafdm-torch", "torch", "numpy", "numba", "scipy", "sionna-no-rt", "ray")


@dataclass
class Results:
    """Counts, and everything that they depend on.

    Attributes:
        link: ``Link.describe()``.
        seed: Of the evaluation stream.
        summary: What tables and plots need to know of the link.
        detectors: By name: class, options and a digest of the weights.
        tallies: By detector name and SNR. A point that was not run is absent.
        label: The run's name in overlaid plots.
        config: The resolved config of the last command that added to the run.
        fingerprint: What the link and the detectors did when they began, if the run is stored.
        multiplications: Real ones a frame, by detector name and SNR, where they could be counted.
        capacity: The channel's, in bits a sample and by SNR, if the baselines were worked out.
        mixtures: By SNR, if the frames are weighted: each depth of fade with its share of them.
        theory: What ``theory`` gave beside the baselines, as plain data.
    """

    link: dict[str, Any]
    seed: int
    summary: dict[str, Any]
    detectors: dict[str, dict[str, Any]]
    tallies: dict[tuple[str, float], Tally] = field(default_factory=dict)
    baselines: list[Baseline] = field(default_factory=list)
    label: str = ""
    config: dict[str, Any] = field(default_factory=dict)
    fingerprint: dict[str, Any] = field(default_factory=dict)
    multiplications: dict[tuple[str, float], float] = field(default_factory=dict)
    capacity: dict[float, float] = field(default_factory=dict)
    mixtures: dict[float, Mixture] = field(default_factory=dict)
    theory: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        points = sorted({snr for _, snr in self.tallies})
        span = f" from {points[0]:g} to {points[-1]:g} dB" if points else ""
        return (
            f"<Results of {', '.join(self.detectors)} at {len(points)} SNRs{span}: {self._title}>"
        )

    def _repr_html_(self) -> str:
        rates = ("ber", "bler") if self.summary["coded"] else ("ber",)
        tables = [rate_table(self.rows(), rate, self._title) for rate in rates]
        if self.num_streams > 1:
            tables.append(rate_table(self.by_stream().rows(), "ber", "each stream"))
        return "".join(tables)

    @property
    def _title(self) -> str:
        return "; ".join(filter(None, [self.label, self.summary["title"]]))

    @classmethod
    def start(cls, link: Link, detectors: Mapping[str, nn.Module], seed: int) -> "Results":
        summary = {
            "title": link.title,
            "derived": link.derived,
            "coded": link.code is not None,
            "payload_bits": link.payload_bits,
            "frames_per_block": link.frames_per_codeword,
            "snr_over_ebn0_db": link.snr_over_ebn0_db,
            "nominal_se": spectral_efficiency(link),
            "true_se": true_spectral_efficiency(link),
        }
        if link.code is not None:
            summary["decoder"], summary["code_rate"] = link.code.backend, link.code_rate
        results = cls(link.describe(), seed, summary, {})
        results.take_identities(detectors)
        return results

    def take_identities(self, detectors: Mapping[str, nn.Module]) -> None:
        self.detectors = {name: identify(detector) for name, detector in detectors.items()}
        self.summary["untrained"] = [name for name, one in detectors.items() if is_fallback(one)]
        trainings = {name: training_of(one) for name, one in detectors.items()}
        self.summary["trainings"] = {name: found for name, found in trainings.items() if found}

    def is_untrained(self, detector: str) -> bool:
        """Whether it ran on hand-set values, since there were no trained ones to be had."""
        return re.sub(r"_stream\d+$", "", detector) in self.summary.get("untrained", ())

    @property
    def is_weighted(self) -> bool:
        """Whether fades were drawn more often than they come."""
        return self.summary.get("sampling") == "fades" and "counted_plainly" not in self.summary

    @property
    def frames_identity(self) -> dict[str, Any]:
        return self.link | {"seed": self.seed, "sampling": "fades" if self.is_weighted else "plain"}

    def resume(self, folder: Path) -> None:
        """Take over the counts in ``folder``, or refuse if they are another experiment's."""
        if not (folder / FILE_NAME).exists():
            if (folder / "results.csv").exists():
                raise InputError(
                    f"output_dir={folder} holds a results.csv but no {FILE_NAME}; choose another"
                )
            return
        before = Results.read(folder)
        if "seeds" in before.summary:
            raise InputError(f"output_dir={folder} holds pooled runs, which cannot go on")
        counted = {name for name, _ in before.tallies}
        shared = {f"detectors.{name}": name for name in sorted(counted & self.detectors.keys())}
        found = differences(before.frames_identity, self.frames_identity)
        for part, name in shared.items():
            found += differences(before.detectors[name], self.detectors[name], part)
        findings = Findings(found)
        for part in () if found or not self.fingerprint else ("link", *shared):
            findings.compare(part, before.fingerprint.get(part), self.fingerprint[part])
        findings.settle(f"output_dir={folder} holds")
        # Counts stay under the fingerprint that they began with, or under none.
        for part in ("link", *(f"detectors.{name}" for name in counted)):
            self.fingerprint[part] = before.fingerprint.get(part)
        kept = {name: identity for name, identity in before.detectors.items() if name in counted}
        absent = kept.keys() - self.detectors.keys()
        self.summary["untrained"] += sorted(filter(before.is_untrained, absent))
        self.detectors, self.tallies = kept | self.detectors, before.tallies
        self.baselines, self.multiplications = before.baselines, before.multiplications
        self.capacity, self.mixtures = before.capacity, before.mixtures
        theirs = before.summary.get("trainings", {})
        self.summary["trainings"] |= {name: theirs[name] for name in absent & theirs.keys()}
        if before.summary.get("decoder") == "sionna":
            self.summary["decoder"] = "sionna"

    @staticmethod
    def pooled(runs: Sequence["Results"]) -> "Results":
        """The frames of evaluations that differ in their seed alone, counted together."""
        return pool(list(runs))

    def rows(self) -> list[dict[str, Any]]:
        """One for each detector and point: the columns of ``results.csv``."""
        return [self._row(name, snr, self.tallies[name, snr]) for name, snr in self._in_order()]

    def curve(self, detector: str) -> list[dict[str, Any]]:
        return [row for row in self.rows() if row["detector"] == detector]

    @property
    def num_streams(self) -> int:
        """How many have their errors counted apart. A codeword spans all, so a code makes it 1."""
        return max((len(tally.streams) for tally in self.tallies.values()), default=1) or 1

    def by_stream(self) -> "Results":
        """The run with a curve for each stream, under names such as ``mmse_stream0``.

        SNR and Eb/N0 stay those of all streams together.
        """
        if (count := self.num_streams) == 1:
            coded = self.summary["coded"] and self.link.get("antennas", {}).get("transmit", 1) > 1
            why = "a codeword spans all of them" if coded else "the link has only one"
            raise InputError(f"the streams have no errors of their own, since {why}")

        def named(name: str) -> list[str]:
            return [stream_name(name, number) for number in range(count)]

        shares = {key: self.summary[key] / count for key in ("nominal_se", "true_se")}
        return replace(
            self,
            summary=self.summary | shares | {"payload_bits": self.summary["payload_bits"] // count},
            detectors={own: found for name, found in self.detectors.items() for own in named(name)},
            tallies={
                (own, snr): tally.of_stream(number)
                for (name, snr), tally in self.tallies.items()
                for number, own in enumerate(named(name))
            },
            baselines=[],
            capacity={},
            theory={},
            multiplications={
                (own, snr): value
                for (name, snr), value in self.multiplications.items()
                for own in named(name)
            },
        )

    def crossing(
        self,
        detector: str,
        target: float,
        axis: str = "snr_db",
        rate: str = "ber",
        floor: bool = True,
    ) -> Estimate:
        """Where a detector's curve first falls to ``target``, with its 95 % interval.

        Args:
            detector: Its name in the evaluation.
            target: An error rate.
            axis: ``"snr_db"`` or ``"ebn0_db"``.
            rate: ``"ber"`` or ``"bler"``.
            floor: False takes the intervals of weighted frames as they are if there is no floor.
        """
        rows = self._known_curve(detector)
        return crossing(
            rows if checks.flag("floor", floor) else [without_floor(row) for row in rows],
            checks.positive_number("target", target, 1),
            checks.one_of("axis", axis, ("snr_db", "ebn0_db")),
            checks.one_of("rate", rate, ("ber", "bler")),
        )

    def snr_at(
        self, detector: str, target: float, axis: str = "snr_db", rate: str = "ber"
    ) -> float:
        """The value of :meth:`crossing` in dB; NaN unless points with errors lie on both sides."""
        value = self.crossing(detector, target, axis, rate).value
        return math.nan if value is None else value

    def slope(
        self, detector: str, snr_db: Sequence[float] | None = None, rate: str = "ber"
    ) -> Estimate:
        """The decades that a curve falls in 10 dB, with its 95 % interval: its diversity there.

        Args:
            detector: Its name in the evaluation.
            snr_db: The first and the last SNR; by default the last 10 dB that have errors.
            rate: ``"ber"`` or ``"bler"``.
        """
        span = None if snr_db is None else checks.span("snr_db", snr_db)
        rate = checks.one_of("rate", rate, ("ber", "bler"))
        return slope(self._known_curve(detector), rate, span)

    def layer_rows(self) -> list[dict[str, Any]]:
        """One for each detector, point and layer, from 1: the columns of ``layers.csv``.

        On a coded link, the BER is that of the coded bits.
        """
        return [
            {"detector": name, "snr_db": snr} | layer_row(self.summary, tally, number)
            for name, snr in self._in_order()
            for tally in [self.tallies[name, snr]]
            for number in range(len(tally.layers))
        ]

    def _known_curve(self, detector: str) -> list[dict[str, Any]]:
        if not (rows := self.curve(detector)):
            known = {name for name, _ in self.tallies}
            raise InputError(f"the detector {detector} was not run; {suggest(detector, known)}")
        return rows

    def _in_order(self) -> list[tuple[str, float]]:
        order = list(self.detectors)
        return sorted(self.tallies, key=lambda key: (order.index(key[0]), key[1]))

    def _row(self, name: str, snr_db: float, tally: Tally) -> dict[str, Any]:
        row = {"detector": name} | point_row(self.summary, self.label, snr_db, tally)
        return row | ({"capacity": self.capacity[snr_db]} if snr_db in self.capacity else {})

    @property
    def true_se(self) -> float:
        """Payload bits a sample, prefix included."""
        return self.summary["true_se"]

    def _state_of(self, row: dict[str, Any]) -> dict[str, Any]:
        """What the file holds beyond the row, where there is any."""
        tally = self.tallies[point := (row["detector"], row["snr_db"])]
        state = {key: getattr(tally, key) for key in CHANNEL_SUMS}
        for key in TABLES:
            state[key] = " ".join(",".join(map(str, line)) for line in getattr(tally, key))
        state["multiplications"] = self.multiplications.get(point)
        return {key: value for key, value in state.items() if value}

    def save(self, folder: Path | str) -> None:
        """Write ``results.json``, then the CSV files that follow from it, each atomically."""
        folder = checks.path("folder", folder)
        rows, baselines = self.rows(), [baseline._asdict() for baseline in self.baselines]
        content = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION if self.is_weighted else 1,
            "versions": {name: version for name in PACKAGES if (version := _version(name))},
            **{key: getattr(self, key) for key in ("label", "config", "link", "seed", "summary")},
            "detectors": self.detectors,
            "rows": [row | self._state_of(row) for row in rows],
            "baselines": baselines,
            "fingerprint": self.fingerprint,
            "mixtures": [{"snr_db": snr, "depths": own} for snr, own in self.mixtures.items()],
            "theory": self.theory,
        }
        write_atomically(folder / FILE_NAME, json.dumps(content, indent=1) + "\n")
        tables = {"results.csv": rows, "baselines.csv": baselines, "layers.csv": self.layer_rows()}
        for name, table in (tables | {"exit.csv": self.theory.get("exit", [])}).items():
            if table:
                write_csv(folder / name, table)
            else:
                (folder / name).unlink(missing_ok=True)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Results":
        """From an ``output_dir`` or its ``results.json``."""
        path = checks.path("path", path)
        path = path / FILE_NAME if path.is_dir() else path
        check_readable(path, "results file", checks.MAX_WEIGHTS_BYTES)
        try:
            content = json.loads(path.read_bytes())
            check_format(content, path, FORMAT, FORMAT_VERSION)
            summary = whole_summary(content["summary"], content["link"])
            results = cls(content["link"], content["seed"], summary, content["detectors"])
            results.label, results.config = content["label"], content["config"]
            results.fingerprint = content.get("fingerprint", {})
            results.mixtures = {one["snr_db"]: one["depths"] for one in content.get("mixtures", ())}
            results.theory = content.get("theory", {})
            results.baselines = [Baseline(**row) for row in content["baselines"]]
            for row in content["rows"]:
                results.tallies[point := (row["detector"], row["snr_db"])] = _tally_of(row)
                if "multiplications" in row:
                    results.multiplications[point] = float(row["multiplications"])
                if "capacity" in row:
                    results.capacity[row["snr_db"]] = float(row["capacity"])
            results.rows()
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, ZeroDivisionError) as error:
            raise InputError(f"{path} is truncated, damaged or not a {FORMAT} file") from error
        return results


def stream_name(detector: str, number: int) -> str:
    return f"{detector}_stream{number}"


def _tally_of(row: dict[str, Any]) -> Tally:
    row = dict.fromkeys(CHANNEL_SUMS, 0.0) | row
    for key in TABLES:
        row[key] = tuple(tuple(map(int, line.split(","))) for line in row.get(key, "").split())
    return Tally(**{f.name: row[f.name] for f in fields(Tally)})


@cache
def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
