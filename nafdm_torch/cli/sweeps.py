"""Gathering the scores of a sweep's jobs, wherever they ran, and ranking them at its end."""

import json
import re
import shutil
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any, ClassVar

from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from nafdm_torch.cli.exits import one_line_errors
from nafdm_torch.digests import digest
from nafdm_torch.errors import InputError
from nafdm_torch.files.safe import write_atomically


@dataclass(frozen=True)
class Score:
    """How a job did.

    Attributes:
        value: Lower is better. Hydra's sweeper gets it.
        folder: The run's.
        basis: What it was measured on. Only scores on the same basis can be compared.
        columns: More about the run, for its row in the ranking.
        history: A row for each validation of a training.
    """

    value: float
    folder: str
    basis: dict[str, Any]
    columns: dict[str, Any] = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)


class SweepStart(Callback):
    """Only a callback learns a sweep's settings in the process that launches its jobs."""

    latest: ClassVar[tuple[Path, bool] | None] = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        searches = not config.hydra.sweeper._target_.endswith("BasicSweeper")
        SweepStart.latest = Path(config.hydra.sweep.dir).absolute(), searches
        # Hydra would turn an exception into a warning, and go on.
        with one_line_errors():
            stores = "Optuna" in config.hydra.sweeper._target_ and config.hydra.sweeper.storage
            if (
                stores
                and metadata.version("optuna") < "3"
                and metadata.version("sqlalchemy") >= "2"
            ):
                raise InputError(
                    "hydra.sweeper.storage needs SQLAlchemy 1; run pip install 'sqlalchemy<2'"
                )


class Sweep:
    """Jobs may run on other machines, so each leaves its score in the sweep's folder."""

    def __init__(self, command: str) -> None:
        self.command, self.mailbox = command, f".scores-{uuid.uuid4().hex}"
        SweepStart.latest = None

    def run(self, job: str, task: Callable[[], Score | None]) -> Score | None:
        """A search can draw the same values twice. The second job waits, and finds the run done."""
        from filelock import FileLock

        settings = HydraConfig.get()
        folder = Path(settings.runtime.cwd, settings.sweep.dir, self.mailbox)
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / f"{digest(job)}.lock"):
            if (score := task()) is not None:
                record = json.dumps({"job": job, **asdict(score)})
                write_atomically(folder / f"{digest(score.folder)}.json", record)
        return score

    def finish(self) -> None:
        """Rank the jobs that gave a score. A grid of evaluations is for plotting, and is not."""
        if SweepStart.latest is None:
            return
        folder, searches = SweepStart.latest
        files = sorted((folder / self.mailbox).glob("*.json"))
        records = [json.loads(file.read_bytes()) for file in files]
        shutil.rmtree(folder / self.mailbox, ignore_errors=True)
        with suppress(OSError):
            folder.rmdir()  # If only the mailbox was in it.
        if searches and (best := folder / "optimization_results.yaml").exists():
            # The sweeper saw each key as a forced override.
            write_atomically(best, re.sub(r"(?m)^( +)\+\+", r"\1", best.read_text("utf-8")))
        if records and (searches or self.command == "train"):
            from nafdm_torch.reporting.ranking import report_ranking

            report_ranking(records, folder)
