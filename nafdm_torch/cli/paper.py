"""``nafdm-paper``."""

import time

from nafdm_torch import checks
from nafdm_torch.cli.app import Config, launch, output_folder
from nafdm_torch.cli.build import seed_of
from nafdm_torch.cli.configs import Library, check_keys, read_yaml
from nafdm_torch.cli.figures import FigureJob
from nafdm_torch.files.safe import owning, write_atomically
from nafdm_torch.files.table_csv import write_csv
from nafdm_torch.reporting import claims
from nafdm_torch.reporting.style import save

BUDGET_KEYS = ("frame_errors", "max_frames", "max_codewords", "point_step")


def main() -> None:
    launch("paper", paper)


def paper(config: Config, library: Library) -> None:
    name = checks.one_of("budget", config["budget"], config["budgets"])
    check_keys(config["budgets"][name], BUDGET_KEYS, f"budgets.{name}")
    budget = config["budgets"]["quick"] | config["budgets"][name]
    chosen = config["figure"] if isinstance(config["figure"], list) else [config["figure"]]
    built_in = library.options("figure")
    paths = [
        library.find("figure", str(figure))
        for figure in (built_in if chosen == ["all"] else chosen)
    ]
    folder = output_folder(config, f"paper-{name}")
    common = {"seed": seed_of(config), "device": config["device"], "executor": config["executor"]}
    runs = Library("evaluate", library.folders[1:])
    jobs = {
        path: FigureJob(read_yaml(path), budget, common, runs, folder / "runs") for path in paths
    }
    # A misspelt key or a missing extra should not wait for the figures before it.
    for job in jobs.values():
        for _, _, settings in job.runs():
            job.link(settings)

    with owning(folder):
        data = {}
        for path, job in jobs.items():
            started = time.monotonic()
            figure, rows = job.draw()
            save(figure, folder / path.stem)
            write_csv(folder / f"{path.stem}.csv", rows)
            if path == built_in.get(path.stem):
                data[path.stem] = rows
            print(f"{folder / path.stem}.png ({time.monotonic() - started:.0f} s)", flush=True)
        if chosen == ["all"]:
            checked = claims.check_claims(data)
            write_csv(folder / "claims.csv", [claim.row() for claim in checked])
            write_atomically(folder / "claims.md", claims.as_markdown(checked, name))
            print(f"{folder / 'claims.md'}")
