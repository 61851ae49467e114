"""The settings of a finished run under their config keys, with or without its config."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from nafdm_torch.description import describe
from nafdm_torch.hardware.chain import KINDS
from nafdm_torch.simulation import Results

#: The parts of an experiment. As a key, each of these holds the part's name, such as ``"EVA"``.
PARTS = (
    "detector",
    "waveform",
    "precoder",
    "modulation",
    "channel",
    "antennas",
    "csi",
    "pilot",
    "code",
)
#: What a link's description leaves out where it changes nothing.
ANTENNAS = {
    "receive": 1,
    "transmit": 1,
    "receive_correlation": 0.0,
    "transmit_correlation": 0.0,
    "powers_db": None,
}
#: Likewise, so that a sweep which switches a block on stays one curve.
IDEAL = {name: describe(kind()) for name, kind in KINDS.items()}
IDEAL["amplifier"]["backoff_db"] = IDEAL["converter"]["bits"] = None
IDEAL["dc_offset"]["level_db"] = None
#: Keys that are worked out from others, unless a config sets them.
DERIVED = (
    "waveform.c1", "waveform.c2", "waveform.cp_length", "code.length", "code.info_bits",
    "pilot.spread.delays", "pilot.spread.max_doppler", "waveform.precoder.values",
    "modulation.values",
)  # fmt: skip
#: Of a learned detector. Its other options come with its weights, unless a config sets them.
STRUCTURE = ("class", "iterations", "passes", "estimation", "turns")
#: Keys of a config that say where and how long a run counts, and not what.
BOOKKEEPING = (
    "output_dir",
    "label",
    "snr_db",
    "ebn0_db",
    "target_ber",
    "export",
    "baselines",
    "theory",
    "by_layer",
    "multiplications",
    "overwrite",
)


class Settings(NamedTuple):
    """Of one detector in one run. Its own options are under ``detector.``.

    Attributes:
        chosen: What the user chose. Points that differ here are of different experiments.
        described: All that the counts depend on: also what was derived, the weights, the seed,
            and a config of the user's own.
        values: All that can go on an axis: also the config, and the run's other detectors.
    """

    chosen: dict[str, Any]
    described: dict[str, Any]
    values: dict[str, Any]


def flattened(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Dotted keys, with values that can be hashed."""
    flat: dict[str, Any] = {}
    for name, value in tree.items():
        if isinstance(value, Mapping):
            flat |= flattened(value, f"{prefix}{name}.")
        else:
            flat[f"{prefix}{name}"] = _frozen(value)
    return flat


def _frozen(value: Any) -> Any:
    if isinstance(value, Mapping):
        return _frozen(list(value.items()))
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


def all_keys(tables: Iterable[Mapping[str, Any]]) -> list[str]:
    return list(dict.fromkeys(key for table in tables for key in table))


def differing(tables: Sequence[Mapping[str, Any]]) -> list[str]:
    """The keys that do not have the same value in all."""
    return [key for key in all_keys(tables) if len({table.get(key) for table in tables}) > 1]


def has_command_config(run: Results) -> bool:
    return all(isinstance(run.config.get(key), Mapping) for key in ("waveform", "detectors"))


def part_names(run: Results) -> dict[str, str]:
    """Such as ``{"waveform": "AFDM", "channel": "EVA", ...}``."""

    def kind(part: str, absent: str = "") -> str:
        return (run.link.get(part) or {}).get("class", absent).rpartition(".")[2]

    # Results keep the names of the waveform and the channel in their title alone.
    title = re.match(
        r"(.+?)(?: \(alpha .+?\))?, [^,]*\d[^,]*, ([^,]+), ([^,]+)", run.summary["title"]
    )
    order, ends = run.link["modulation"]["order"], _antennas(run)
    return {
        "waveform": title[1] if title else kind("waveform"),
        "modulation": title[2] if title else "BPSK" if order == 2 else f"{order}QAM",
        "channel": title[3] if title else kind("channel"),
        "antennas": f"{ends['receive']} \N{MULTIPLICATION SIGN} {ends['transmit']} antennas",
        "pilot": re.sub(
            r"(\w+)Pilot", lambda m: f"{m[1].lower()} pilot", kind("pilot", "no pilot")
        ),
        "precoder": _precoder(run),
        "code": kind("code", "uncoded").removesuffix("Code"),
    }


def _precoder(run: Results) -> str:
    precoder = run.link["waveform"].get("precoder")
    return (
        f"{'learned' if precoder.get('learnable') else 'random'} precoder"
        if precoder
        else "no precoder"
    )


def _antennas(run: Results) -> dict[str, Any]:
    return ANTENNAS | run.link.get("antennas", {})


def settings_of(run: Results, name: str, trust_config: bool) -> Settings:
    """``trust_config``: the run's config is a command's, and so tells what the user chose."""
    config = flattened({k: v for k, v in run.config.items() if k not in BOOKKEEPING})
    typed = {key for key, value in config.items() if trust_config and value is not None}
    link = flattened({part: tree for part, tree in run.link.items() if tree is not None})
    link |= flattened(_antennas(run), "antennas.")
    link |= flattened({name: ideal for name, ideal in IDEAL.items() if name not in run.link})
    if trust_config and config.get("waveform.fill"):
        # The user chose the samples, and the subcarriers follow from alpha.
        size = link.pop("waveform.num_samples", link["waveform.num_subcarriers"])
        link |= {"waveform.num_subcarriers": size, "waveform.fill": True}
    if "code.info_bits" in link:
        link["code.rate"] = round(link["code.info_bits"] / link["code.length"], 3)
    chosen = {key: value for key, value in link.items() if key not in DERIVED or key in typed}
    if "waveform.c1" in link:
        chosen["waveform.chirped"] = bool(link["waveform.c1"] or link.get("waveform.c2"))

    options, node = _options(run.detectors[name]), _node(run, name) if trust_config else {}
    own = options
    if "weights" in options:
        source = node.get("weights")
        structure = STRUCTURE[:1] if source == "pretrained" else STRUCTURE
        own = {k: v for k, v in options.items() if k in structure or node.get(k) is not None}
        own.pop("weights", None)
        if "weights" in node:
            own["training"] = {None: "untrained", "pretrained": "pretrained"}.get(source, "trained")
    chosen |= flattened(own, "detector.")

    described = part_names(run) | link | flattened(options, "detector.") | chosen
    described |= {"seed": run.seed, "sampling": run.frames_identity["sampling"], "detector": name}
    if not has_command_config(run):
        described = config | described
    others = flattened({n: _options(found) for n, found in run.detectors.items()}, "detectors.")
    files = {key: value for key, value in config.items() if key.endswith(".weights") and value}
    files |= {"detector.weights": node["weights"]} if node.get("weights") else {}
    return Settings(chosen, described, config | others | described | files)


def _options(identity: Mapping[str, Any]) -> dict[str, Any]:
    """As in a config, where a stage and the detector inside it share one section."""
    inner = identity.get("detector")
    own = flattened({key: value for key, value in identity.items() if key != "detector"})
    if not isinstance(inner, Mapping):
        return flattened(identity)
    held = _options(inner)
    return held | own | {"class": f"{own['class']} {held['class']}"}


def _node(run: Results, name: str) -> dict[str, Any]:
    """The config's section for a detector, whose name may have an ending such as ``_joint``."""
    nodes = run.config["detectors"]
    stems = [stem for stem in nodes if name == stem or name.startswith(f"{stem}_")]
    return flattened(nodes[max(stems, key=len)] or {}) if stems else {}
