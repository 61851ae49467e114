"""Names that a release had, and config keys that it lacked."""

import importlib
import sys
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from operator import attrgetter
from types import ModuleType
from typing import Any

PACKAGE = "nafdm_torch"
COMMON = (
    "base", "detection", "learned", "matching", "observation", "priors", "propagation", "recipes",
    "redetection", "weights", "window_grams",
)  # fmt: skip
SIMD = ("grids", "lane_types", "lanes", "transpose")
# Each former module, and those that now hold its content.
MOVED = {
    "block": ["description"],
    "cli.export": ["runs.export"],
    "cli.figures": ["paper.figures"],
    **{f"detectors.{name}": [f"detectors.common.{name}"] for name in COMMON},
    "detectors.front_end": ["detectors.common.system"],
    "detectors.linear": ["detectors.common.linear", "detectors.common.system"],
    **{f"kernels.{name}": [f"kernels.simd.{name}"] for name in SIMD},
    "kernels.jit": ["kernels.simd.cache", "kernels.simd.compiling", "kernels.simd.threads"],
    "reporting.claims": ["paper.claims"],
    "reporting.waveform_plots": ["paper.waveform_plots"],
}
# By module: each former name, and what it is now. One with a dot is of a class.
RENAMED = {
    "block": {"Block": "description:Described"},
    "channels.profiles": {"Radio": "channels.radio:Radio"},
    "cli.app": {"launch": "cli.app:run_command"},
    "cli.configs": {"Library": "cli.configs:ConfigCatalog"},
    "cli.plot": {name: f"reporting.overlay:{name}" for name in ("find_runs", "overlay")},
    "detectors.common.base": {"Detector.check_antennas": "check_link"},
    "detectors.common.weights": {"closest_shipped": "detectors.common.pretrained:closest_shipped"},
    "detectors.weights": {
        "closest_shipped": "detectors.common.pretrained:closest_shipped",
        "rebuild": "description:rebuild",
    },
    "kernels.equalizer": {"equalize": "kernels.equalizer:solve_frame"},
    "link": {"Link.frames_per_block": "frames_per_codeword"},
    "pilots.framing": {"Framing.slots": "subcarriers"},
    "training.stream": {"frame_losses": "training.losses:cross_entropy"},
    "waveforms.base": {"Waveform._current": "current"},
}
# A training's default folder is named after its config. So that a stored run is found again, the
# keys that version 0.1 lacked count only where they differ from these values.
LATER_KEYS: dict[str, Any] = {
    "antennas": {
        "receive": 1,
        "transmit": 1,
        "receive_correlation": 0,
        "transmit_correlation": 0,
        "powers_db": None,
    },
    "callbacks": {},
    "code.backend": "auto",
    "code.interleaver": "random",
    "channel.gaussian": False,
    "channel.pulse": None,
    "channel.whole_dopplers": False,
    "pilot.phase_deg": 0,
    "pilot.guards": None,
    "pilot.comb_spacing": None,
    "pilot.dmrs_symbols": None,
    "pilot": {"_target_": None},
    "channel.sample_rate_hz": None,
    "convention": {
        "doppler_sign": -1,
        "time_origin": "frame",
        "doppler_at": "receiver",
        "domain": "time",
    },
    "modulation.labels": "default",
    "modulation.points": "qam",
    "modulation.learnable": False,
    "oscillator.phase_noise_mask": None,
    "precoder": {"_target_": None},
    "optimizer.transmitter_lr": None,
    "waveform.prefix": "cyclic",
    "waveform.num_samples": None,
    "waveform.fill": False,
    "waveform.first_cp_length": None,
    "waveform.first_cp_every": 14,
    "data.labels": "bits",
    "loss": {"_target_": "nafdm_torch.training.cross_entropy"},
    "optimizer._target_": "torch.optim.Adam",
    "optimizer.betas": [0.9, 0.99],
    "schedule": {"_target_": "nafdm_torch.training.Cosine", "warmup": 0},
    "validation.keep": "best",
    "validation.file": None,
} | {
    f"data.{k}": None for k in ("alpha", "speed_kmh", "max_doppler", "kappa", "file", "frame_axis")
}


class FormerNames(MetaPathFinder, Loader):
    """Makes the modules that have moved, and adds former names to the others as they load."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, former = name.partition(".")
        if package != PACKAGE or former not in MOVED | RENAMED:
            return None
        if former in MOVED:
            return ModuleSpec(name, self)
        spec: Any = PathFinder.find_spec(name, path)
        if spec is not None:
            spec.loader.exec_module = partial(_load, spec.loader.exec_module)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__.partition(".")[2]]:
            found = vars(importlib.import_module(f"{PACKAGE}.{home}"))
            vars(module).update({name: found[name] for name in found if not name.startswith("__")})
        _load(lambda _: None, module)


def _load(execute: Any, module: ModuleType) -> None:
    execute(module)
    names = RENAMED.get(module.__name__.partition(".")[2], {})
    for former in (name for name in names if "." in name):
        cls, _, attribute = former.partition(".")
        setattr(getattr(module, cls), attribute, property(attrgetter(names[former])))

    def find(name: str) -> Any:
        if name not in names:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        home, _, present = names[name].partition(":")
        return getattr(importlib.import_module(f"{PACKAGE}.{home}"), present)

    vars(module)["__getattr__"] = find


def install() -> None:
    sys.meta_path.insert(0, FormerNames())
