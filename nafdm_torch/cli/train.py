"""``nafdm-train``."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode

from nafdm_torch import checks
from nafdm_torch.cli.app import Config, run_command
from nafdm_torch.cli.configs import ConfigCatalog
from nafdm_torch.cli.effects import typed_keys
from nafdm_torch.cli.folders import output_folder, training_name
from nafdm_torch.cli.sweeps import Score
from nafdm_torch.errors import InputError, section
from nafdm_torch.files.table_csv import write_csv

USUAL_LOSS = "nafdm_torch.training.cross_entropy"
RATES = ("lr", "waveform_lr", "transmitter_lr")


def main() -> None:
    run_command("train", train)


def train(config: Config, _: ConfigCatalog) -> Score | None:
    from nafdm_torch.cli import build
    from nafdm_torch.cli.scores import training_score
    from nafdm_torch.cli.stages import has_passes, stage_settings
    from nafdm_torch.cli.targets import build_partial
    from nafdm_torch.compat.runs import recipe_for
    from nafdm_torch.detectors.common.recipes import Recipe
    from nafdm_torch.receivers import Compensator, staging
    from nafdm_torch.recordings import Convention
    from nafdm_torch.runs import training
    from nafdm_torch.training.checkpoints import stored_in
    from nafdm_torch.training.fit import WEIGHTS
    from nafdm_torch.training.trainer import starts_own_ranks

    # Only passes learn from a code, so one in a shared experiment file changes nothing else.
    uncoded = {} if has_passes(config["detector"]) else {"code": {"_target_": None}}
    link, seed = build.build_link(config | uncoded), checks.seed(config["seed"])
    if link.derived:
        print(link.derived, flush=True)
    with section("detector"):
        node = config["detector"]
        compensation = staging.compensation_of(node.get("weights"), stage_settings(node))
    if compensation == "learned":
        config = _under(config, Compensator.recipe)
    if learned := link.transmitter.learning():
        config = _under(config, _recipe(config, Recipe.of).for_transmitter(learned))
    # The folder's name must not follow an inherited recipe, which depends on what it holds.
    folder = output_folder(config, f"train-{training_name(_filled(config, Recipe()))}")
    recipe = _recipe(config, lambda cls: recipe_for(cls, stored_in(folder, config["overwrite"])))
    node = config["detector"]
    config = _filled(config, recipe)
    detector = build.build_untrained(node, recipe, link, seed)
    sweep = HydraConfig.get().mode == RunMode.MULTIRUN
    if sweep and config["trainer"]["devices"] != 1 and starts_own_ranks():
        # Lightning starts each further rank by repeating the command, which here is the sweep.
        raise InputError(
            "trainer.devices above 1 cannot be swept on one machine; run each job alone"
        )
    data, validation = dict(config["data"]), config["validation"]
    if data["snr_tilt"] == recipe.snr_tilt:
        data["snr_tilt"] = None
    if data["labels"] == "decisions" and data["batch_size"] == recipe.batch_size:
        data["batch_size"] = None
    before = _written(folder / WEIGHTS)
    outcome = training.train(
        link,
        detector,
        seed=seed,
        output_dir=folder,
        data=data.pop("file"),
        **data,
        convention=build.build_section(config, "convention", Convention),
        **{key: config["optimizer"][key] for key in RATES},
        optimizer=build_partial(config["optimizer"], "optimizer", 1, RATES),
        schedule=build_partial(config["schedule"], "schedule", 1),
        loss=None if _is_left_to(recipe, config["loss"]) else build.build_loss(config["loss"]),
        loss_from_layer=config["loss"].get("from_layer"),
        papr_penalty=config["loss"].get("papr_penalty", 0),
        callbacks=build.build_callbacks(config.get("callbacks")),
        validation_snr_db=validation["snr_db"],
        validation_frames=validation["frames"],
        validation_data=validation["file"],
        keep=validation["keep"],
        trainer=build.build_trainer_options(config["trainer"]),
        recipe=recipe,
        overwrite=config["overwrite"],
    )
    score = training_score(outcome, folder)
    if outcome.weights is not None:
        if score is not None and _written(outcome.weights) != before:
            write_csv(folder / "history.csv", score.history)
        print(f"Kept: step {outcome.kept_step} of {outcome.steps}\nWeights: {outcome.weights}")
        print(f"Inspect: tensorboard --logdir {folder}")
    return score


def _recipe(config: Config, inherited: Callable[[type], Any]) -> Any:
    """That of the detector's config, or else the one that its class has."""
    from nafdm_torch.cli.targets import class_of
    from nafdm_torch.detectors.common.recipes import Recipe

    if "training" in (node := config["detector"]):
        return Recipe.read(node["training"])
    return inherited(class_of(node, "detector"))


def _written(path: Path) -> int | None:
    """When, so that a run which was finished already can be left alone."""
    return path.stat().st_mtime_ns if path.exists() else None


def _under(config: Config, recipe: Any) -> Config:
    """With another recipe in place of the detector's, apart from what was typed."""
    theirs, typed = config["detector"].get("training") or {}, typed_keys()
    ours = asdict(recipe) | {k: v for k, v in theirs.items() if f"detector.training.{k}" in typed}
    config = config | {"detector": config["detector"] | {"training": ours}}
    for name in ("data", "optimizer", "trainer"):
        node = config[name]
        left = (k for k in node.keys() & ours if node[k] in ("recipe", theirs.get(k, "recipe")))
        config[name] = node | {k: ours[k] for k in left if f"{name}.{k}" not in typed}
    return config


def _is_left_to(recipe: Any, loss: Config) -> bool:
    """The loss is the recipe's, where nothing was said of it."""
    from nafdm_torch.cli.build import LOSS_KEYS

    node = {key: value for key, value in loss.items() if key not in LOSS_KEYS}
    unsaid = HydraConfig.get().runtime.choices["loss"] == "recipe"
    return unsaid and node == {"_target_": USUAL_LOSS} and recipe.loss != "bce"


def _filled(config: Config, recipe: Any) -> Config:
    """With the recipe's value for each setting that says ``recipe``."""
    return config | {
        name: {k: getattr(recipe, k, v) if v == "recipe" else v for k, v in config[name].items()}
        for name in ("data", "optimizer", "trainer")
    }
