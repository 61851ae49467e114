"""What the benchmark found, as plain data. The shipped rivals are stored in the same form."""

import json
import math
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from nafdm_torch import checks
from nafdm_torch.benchmarking import paired
from nafdm_torch.benchmarking.links import ML, VERSION
from nafdm_torch.errors import InputError, suggest
from nafdm_torch.files.safe import check_format, check_readable, write_atomically
from nafdm_torch.simulation.crossing import Estimate, crossing

FORMAT, FORMAT_VERSION, FILE_NAME = "nafdm-torch scores", 1, "scores.json"
SHIPPED = Path(__file__).with_name("shipped") / FILE_NAME


@dataclass(frozen=True)
class Score:
    """Of one detector on one link.

    Attributes:
        reason: Why it has no counts, if so.
        rows: Those of ``results.csv``, by rising SNR.
        lots: For each row, the bit errors in each lot of its frames.
        weights: The real numbers that it learned.
        multiplications: Real ones a frame; None if they cannot be counted.
        time: A symbol's on one core, over soft ID's on the same machine.
        lr: The best of the ``trials``, each of which is a rate and its validation score.
        seed: Of the training.
        identity: Its class and options.
    """

    link: str
    detector: str
    reason: str = ""
    rows: Sequence[dict[str, Any]] = ()
    lots: Sequence[Sequence[int]] = ()
    weights: int = 0
    multiplications: float | None = None
    time: float | None = None
    lr: float | None = None
    trials: Sequence[Sequence[float]] = ()
    seed: int | None = None
    identity: dict[str, Any] = field(default_factory=dict)


@dataclass
class Scores:
    """The benchmark's outcome.

    Attributes:
        links: By name: each one's ``describe()``.
        scores: One for each link and detector.
        own: The names of the networks that were handed in.
        version: Of the benchmark.
    """

    links: dict[str, dict[str, Any]]
    scores: list[Score]
    own: list[str] = field(default_factory=list)
    version: int = VERSION

    def __repr__(self) -> str:
        return f"<Scores of {', '.join(self.own) or 'the rivals'} on {', '.join(self.links)}>"

    def __str__(self) -> str:
        return self.markdown()

    def _repr_markdown_(self) -> str:
        return self.markdown()

    def markdown(self) -> str:
        """A table for each link, with the notes that a reader needs."""
        from nafdm_torch.benchmarking.tables import markdown

        return markdown(self)

    def plot(self, cost: str = "multiplications", style: str | None = None) -> Any:
        """A figure of the SNR needed against ``"multiplications"`` or ``"time"``."""
        from nafdm_torch.benchmarking.plots import cost_figure

        return cost_figure(self, checks.one_of("cost", cost, ("multiplications", "time")), style)

    def rows(self) -> list[dict[str, Any]]:
        """Those of ``results.csv``, with the column ``link``, for the rivals too."""
        return [{"link": score.link, **row} for score in self.scores for row in score.rows]

    def score(self, link: str, detector: str) -> Score:
        checks.one_of("link", link, self.links)
        known = {score.detector: score for score in self.scores if score.link == link}
        if detector not in known:
            raise InputError(f"{detector} was not run on {link}; {suggest(detector, known)}")
        return known[detector]

    def crossing(self, link: str, detector: str) -> Estimate:
        """The SNR in dB at the link's target BER, with its 95 % interval."""
        return crossing(self._counted(link, detector).rows, self.links[link]["target_ber"])

    def gap(self, link: str, detector: str, other: str = ML) -> Estimate:
        """The dB that ``detector`` needs more than ``other``, from the paired frames.

        Its value is None unless both reach the target.
        """
        if any(self.crossing(link, name).value is None for name in (detector, other)):
            return Estimate(None)
        return paired.difference(*(self._merits(link, name) for name in (detector, other)))

    def beats(self, link: str, detector: str, other: str) -> bool:
        """Whether it is ahead at the 5 % level, on the paired frames."""
        ours, theirs = (self._merits(link, name) for name in (detector, other))
        return paired.is_lower(ours, theirs)

    def ranked(self, link: str) -> list[Score]:
        """By the SNR needed. Those that never get there follow, by their lowest BER."""
        own = [score for score in self.scores if score.link == link]
        return sorted(own, key=lambda s: self._merits(link, s.detector)[0] if s.rows else math.inf)

    def _counted(self, link: str, detector: str) -> Score:
        if (score := self.score(link, detector)).reason:
            raise InputError(f"{detector} has no counts on {link}: {score.reason}")
        return score

    def _merits(self, link: str, detector: str) -> Any:
        score = self._counted(link, detector)
        points = tuple((row["snr_db"], row["bits"]) for row in score.rows)
        return paired.merits(points, tuple(map(tuple, score.lots)), self.links[link]["target_ber"])

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``scores.json``, which has a line for each score."""
        head = {"format": FORMAT, "format_version": FORMAT_VERSION, **asdict(self)}
        lines = ",\n".join(map(json.dumps, head.pop("scores")))
        text = f'{json.dumps(head)[:-1]}, "scores": [\n{lines}\n]}}\n'
        write_atomically(checks.path("folder", folder) / FILE_NAME, text)

    @classmethod
    def read(cls, path: str | os.PathLike[str] = SHIPPED) -> "Scores":
        """From a benchmark's folder or its ``scores.json``; by default the shipped rivals."""
        path = checks.path("path", path)
        path = path / FILE_NAME if path.is_dir() else path
        check_readable(path, "scores file", checks.MAX_WEIGHTS_BYTES)
        try:
            content = json.loads(path.read_bytes())
            check_format(content, path, FORMAT, FORMAT_VERSION)
            scores = [Score(**score) for score in content["scores"]]
            return cls(content["links"], scores, content["own"], content["version"])
        except InputError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is truncated, damaged or not a {FORMAT} file") from error
