"""Drawing a set of figures into one folder, with the table of claims if it is the whole set."""

import time
from collections.abc import Mapping
from pathlib import Path

from nafdm_torch import checks
from nafdm_torch.files.safe import owning, write_atomically
from nafdm_torch.files.table_csv import write_csv
from nafdm_torch.paper import claims, error_rates, properties
from nafdm_torch.paper.figures import FigureJob
from nafdm_torch.reporting.style import save

KINDS = {
    "curves": error_rates.against_snr,
    "against_alpha": error_rates.against_alpha,
    "effective_channel": properties.effective_channel,
    "correlation": properties.correlation,
    "ici_amplitude": properties.ici_amplitude,
    "spectrum": properties.spectrum,
    "against_backoff": properties.against_backoff,
    "complexity": properties.complexity,
}


def draw_gallery(
    jobs: Mapping[str, FigureJob], folder: Path, budget: str, with_claims: bool
) -> None:
    """Write each figure as PNG, PDF and CSV under its name, and print where."""
    # A misspelt key or a missing extra should not wait for the figures before it.
    for job in jobs.values():
        checks.one_of("kind", job.spec.get("kind"), KINDS)
        for _, _, settings in job.runs():
            for chosen in job.choices(settings).values():
                job.link(chosen)
    with owning(folder):
        data = {}
        for name, job in jobs.items():
            started = time.monotonic()
            figure, data[name] = KINDS[job.spec["kind"]](job)
            save(figure, folder / name)
            write_csv(folder / f"{name}.csv", data[name])
            print(f"{folder / name}.png ({time.monotonic() - started:.0f} s)", flush=True)
        if with_claims:
            checked = claims.check_claims(data)
            write_csv(folder / "claims.csv", [claim.row() for claim in checked])
            write_atomically(folder / "claims.md", claims.as_markdown(checked, budget))
            print(f"{folder / 'claims.md'}")
