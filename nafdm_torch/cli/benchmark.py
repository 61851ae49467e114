"""``nafdm-benchmark``."""

from functools import partial
from typing import Any

from nafdm_torch.cli.app import Config, run_command
from nafdm_torch.cli.configs import ConfigCatalog
from nafdm_torch.cli.folders import output_folder
from nafdm_torch.cli.targets import build, instantiate, target_of
from nafdm_torch.digests import digest
from nafdm_torch.errors import InputError


def main() -> None:
    run_command("benchmark", benchmark)


def benchmark(config: Config, _: ConfigCatalog) -> None:
    from nafdm_torch import benchmarking
    from nafdm_torch.benchmarking import tables
    from nafdm_torch.cli.build import DETECTOR_KEYS
    from nafdm_torch.detectors.common.recipes import Recipe
    from nafdm_torch.reporting.tables import print_table

    nodes, networks, recipes = config.get("detectors") or {}, dict[str, Any](), {}
    for name, node in nodes.items():
        key = f"detectors.{name}"
        cls, options = target_of(node, key, 2, DETECTOR_KEYS)
        if node.get("weights") not in (None, "pretrained"):
            raise InputError(f"{key}.weights is set, but the benchmark trains anew; leave it out")
        recipe = Recipe.read(node["training"]) if "training" in node else Recipe.of(cls)
        networks[name], recipes[name] = partial(_built, cls, key, recipe, options), recipe
    folder = output_folder(config, f"benchmark-{digest([benchmarking.VERSION, nodes])}")
    scores = benchmarking.benchmark(
        networks,
        config["links"],
        folder,
        recipes=recipes,
        executor=build(config["executor"], "executor"),
        **{key: config[key] for key in ("seed", "rerun", "device", "overwrite")},
    )
    for link in scores.links:
        print_table(tables.table(scores, link))
        print(*tables.notes(scores, link), sep="\n")
    print(f"{tables.METHOD}\nTable: {folder / 'table.md'}\nPlot: {folder / 'multiplications.png'}")


def _built(cls: type, key: str, recipe: Any, options: Config, waveform: Any, qam: Any) -> Any:
    """From the recipe's start values, as ``nafdm-train`` builds it."""
    return instantiate(key, cls, waveform, qam, **recipe.start_options(qam) | options)
