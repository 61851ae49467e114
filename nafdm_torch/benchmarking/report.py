"""The files of a benchmark's folder."""

from pathlib import Path

from nafdm_torch.benchmarking import tables
from nafdm_torch.benchmarking.plots import COSTS, cost_figure
from nafdm_torch.benchmarking.scores import Scores
from nafdm_torch.files.safe import write_atomically
from nafdm_torch.files.table_csv import write_csv
from nafdm_torch.reporting.style import save


def report(scores: Scores, folder: Path) -> None:
    scores.save(folder)
    write_csv(folder / "results.csv", scores.rows())
    write_csv(folder / "table.csv", tables.summary_rows(scores))
    write_csv(folder / "differences.csv", tables.difference_rows(scores))
    write_atomically(folder / "table.md", tables.markdown(scores))
    write_atomically(folder / "table.tex", tables.latex(scores))
    for cost in COSTS:
        save(cost_figure(scores, cost), folder / cost)
