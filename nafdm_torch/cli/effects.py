"""Settings that the other settings of a command leave without effect.

A constructor warns of what it can see for itself. The rules here need the whole config, or need to
know that a default value was typed.
"""

from collections.abc import Iterator
from typing import Any

from hydra.core.hydra_config import HydraConfig

from nafdm_torch.cli.radios import idle_hardware_keys
from nafdm_torch.errors import no_effect

Config = dict[str, Any]
#: For a key that has no default: it is set if it is there.
UNSET = object()


def typed_keys() -> list[str]:
    return [text.lstrip("+").partition("=")[0] for text in HydraConfig.get().overrides.task]


def warn_of_idle_settings(command: str, config: Config) -> None:
    typed = typed_keys()
    for key, default, reason in _idle(command, config, typed):
        value = _at(config, key, default)
        if key in typed or value != default:
            no_effect(key, reason)


def _at(config: Any, key: str, default: Any = None) -> Any:
    for name in key.split("."):
        if not isinstance(config, dict) or name not in config:
            return default
        config = config[name]
    return config


def _idle(command: str, config: Config, typed: list[str]) -> Iterator[tuple[str, Any, str]]:
    """Each key that has no effect, with its default and the reason."""

    def at(key: str) -> Any:
        return _at(config, key)

    def if_typed(prefix: str, reason: str) -> Iterator[tuple[str, Any, str]]:
        """For keys that an experiment file may hold for the sake of another command."""
        return ((key, UNSET, reason) for key in typed if f"{key}.".startswith(f"{prefix}."))

    yield from idle_hardware_keys(config)
    if at("csi.kappa") == 0 and at("data.kappa") is None:
        yield "csi.distribution", "disc", "at csi.kappa=0"
        yield "csi.per_path", False, "at csi.kappa=0"
    if len(str(at("channel.model") or "")) > 1 and at("channel.delay_spread_ns") == 300:
        yield from if_typed("channel.delay_spread_ns", "on a TDL profile whose delays are fixed")
    if at("channel.sample_rate_hz") is not None and at("channel.subcarrier_spacing_hz") == 30e3:
        yield from if_typed("channel.subcarrier_spacing_hz", "beside channel.sample_rate_hz")
    if at("executor.address") is not None:
        yield "executor.workers", None, "on a cluster that is running already"
    if command in ("evaluate", "detect"):
        names = [f"detectors.{name}" for name in at("detectors") or ()] or ["detector"]
        if all(at(f"{name}.weights") in (None, "pretrained") for name in names):
            for key in ("waveform.learnable", "modulation.learnable"):
                yield from if_typed(key, "outside training, without a file of weights")
        for name in names:
            for key in ("training", "learn_damping", "learn_temperature", "frozen"):
                yield from if_typed(f"{name}.{key}", "outside training")
    if command == "evaluate":
        if at("export.path") is None:
            yield "export.frames", 1000, "without export.path"
        if not str(at("export.path")).lower().endswith(".mat"):
            yield "export.mat_version", "5", "unless export.path is a .mat file"
        if at("code._target_") is not None and at("baselines"):
            yield from if_typed("baselines", "on a coded link")
    if command == "detect":
        yield from if_typed("seed", "in detection, which draws nothing")
    if command == "paper":
        for name in config["budgets"].keys() - {"quick", at("budget")}:
            yield from if_typed(f"budgets.{name}", f"at budget={at('budget')}")
    if command == "train":
        passes = at("detector.passes") not in (None, 1)
        if not passes:
            yield from if_typed(
                "code", "in training, which is on uncoded bits unless detector.passes is set"
            )
        if not at("waveform.learnable"):
            yield "optimizer.waveform_lr", 1e-4, "without waveform.learnable"
        looped = passes or at("detector.estimation") not in (None, "perfect")
        looped |= at("detector.compensation") not in (None, "none")
        if at("detector.weights") == "pretrained" and not looped:
            yield from if_typed(
                "detector.weights", "as pretrained: training starts anew, or from a file"
            )
        if at("data.file") is not None:
            yield from if_typed("csi", "on stored frames")
            for key in ("num_paths", "max_delay", "speed_kmh", "carrier_hz"):
                yield from if_typed(f"channel.{key}", "on stored frames")
